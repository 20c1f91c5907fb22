//! Where a model is served, and which key opens it.

use super::Rates;

/// One model at one endpoint.
#[derive(Clone, PartialEq)]
pub(crate) struct Backend {
    /// Agents that name the same backend share its rates.
    pub name: Option<String>,
    pub model: String,
    pub rates: Rates,
    pub(super) protocol: Protocol,
    /// With its `/v1`.
    pub(super) base: String,
    pub(super) key: Option<String>,
    /// The variable that should have held the key, if one is needed and there is none.
    pub missing_key: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    Anthropic,
    OpenAi,
}

/// What a `provider` implies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Preset {
    protocol: Protocol,
    endpoint: Option<&'static str>,
    /// Its variables are this with `_API_KEY` and `_BASE_URL`.
    prefix: Option<&'static str>,
}

impl Preset {
    pub const ALL: [(&str, Self); 6] = [
        ("anthropic", Self::ANTHROPIC),
        ("openai", Self::OPENAI),
        ("xai", Self::XAI),
        ("ollama", Self { endpoint: Some("http://127.0.0.1:11434"), ..Self::COMPATIBLE }),
        ("vllm", Self::COMPATIBLE),
        ("llama.cpp", Self::COMPATIBLE),
    ];
    const ANTHROPIC: Self = Self {
        protocol: Protocol::Anthropic,
        endpoint: Some("https://api.anthropic.com"),
        prefix: Some("ANTHROPIC"),
    };
    const OPENAI: Self = Self {
        endpoint: Some("https://api.openai.com"),
        prefix: Some("OPENAI"),
        ..Self::COMPATIBLE
    };
    const XAI: Self =
        Self { endpoint: Some("https://api.x.ai"), prefix: Some("XAI"), ..Self::COMPATIBLE };
    const COMPATIBLE: Self = Self { protocol: Protocol::OpenAi, endpoint: None, prefix: None };

    fn of_model(model: &str) -> Option<Self> {
        match model {
            _ if model.starts_with("claude") => Some(Self::ANTHROPIC),
            _ if model.starts_with("grok") => Some(Self::XAI),
            _ => is_openais_own(model).then_some(Self::OPENAI),
        }
    }
}

impl Backend {
    /// `variable` reads the environment.
    pub fn new(
        model: &str,
        provider: Option<Preset>,
        endpoint: Option<&str>,
        key_variable: Option<&str>,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let preset = provider.or(Preset::of_model(model)).or(endpoint.map(|_| Preset::COMPATIBLE));
        let preset = preset.ok_or_else(|| {
            format!("\"{model}\" is not a well-known model, so give its provider or its endpoint")
        })?;
        let own = endpoint
            .map(str::to_owned)
            .or_else(|| variable(&format!("{}_BASE_URL", preset.prefix?)));
        let url = own.as_deref().or(preset.endpoint).ok_or("this provider needs an endpoint")?;
        let url = reqwest::Url::parse(url).ok().filter(|url| url.scheme().starts_with("http"));
        let url = url.ok_or("the endpoint must be a URL that starts with http:// or https://")?;
        let is_versioned = url.path().split('/').any(|step| {
            step.starts_with('v') && step[1..].starts_with(|c: char| c.is_ascii_digit())
        });
        let base = format!(
            "{}{}",
            url.as_str().trim_end_matches('/'),
            if is_versioned { "" } else { "/v1" }
        );

        let name = key_variable
            .map(str::to_owned)
            .or(preset.prefix.map(|prefix| format!("{prefix}_API_KEY")));
        let key = name
            .as_deref()
            .and_then(&variable)
            .map(|key| key.trim().to_owned())
            .filter(|key| !key.is_empty());
        // A server of one's own that only speaks OpenAI's protocol seldom wants a key.
        let is_optional = key_variable.is_none()
            && own.is_some()
            && preset == Preset::OPENAI
            && !is_openais_own(model);
        // Anthropic's own names for these two end in -0.
        let is_short = own.is_none() && matches!(model, "claude-sonnet-4" | "claude-opus-4");
        Ok(Self {
            name: None,
            model: if is_short { format!("{model}-0") } else { model.to_owned() },
            rates: Rates::default(),
            protocol: preset.protocol,
            base,
            missing_key: name.filter(|_| key.is_none() && !is_optional),
            key,
        })
    }

    /// As OpenTelemetry names it. A server that speaks another's protocol goes by that name.
    pub(super) fn provider(&self) -> &'static str {
        match self.protocol {
            Protocol::Anthropic => "anthropic",
            Protocol::OpenAi if self.model.starts_with("grok") => "x_ai",
            Protocol::OpenAi => "openai",
        }
    }

    /// Blanks out the key, which a provider may echo in an error.
    pub(super) fn redact(&self, text: &str) -> String {
        let text =
            self.key.as_ref().map_or_else(|| text.to_owned(), |key| text.replace(key, "[secret]"));
        crate::xml::printable(&crate::xml::clip(&text, 1024)).into_owned()
    }
}

impl std::fmt::Debug for Backend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Backend").field("model", &self.model).finish_non_exhaustive()
    }
}

pub(super) fn is_openais_own(model: &str) -> bool {
    let is_o_series =
        model.strip_prefix('o').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
    is_o_series
        || model.starts_with("chatgpt")
        || (model.starts_with("gpt-") && !model.starts_with("gpt-oss"))
}
