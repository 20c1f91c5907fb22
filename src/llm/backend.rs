//! Where a model is served, which key opens it, and how it is spoken to.

use reqwest::Url;

use super::Rates;
use super::prompt::MediaKind;

/// One model at one endpoint.
#[derive(Clone, PartialEq)]
pub(crate) struct Backend {
    /// Agents that name the same backend share its rates.
    pub name: Option<String>,
    pub model: String,
    pub rates: Rates,
    /// With `None`, here and in `media`, the agent's setting holds, or else the default.
    pub calls: Option<Calls>,
    pub media: Option<Vec<MediaKind>>,
    pub api: Option<Api>,
    pub num_ctx: Option<usize>,
    pub(super) provider: Provider,
    base: Url,
    key: Option<String>,
    /// The variable that should have held the key, if one is needed and there is none.
    pub missing_key: Option<String>,
}

/// How a model makes its calls.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Calls {
    #[default]
    Xml,
    Native,
    Grammar,
}

/// One of OpenAI's two protocols.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Api {
    Chat,
    Responses,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Protocol {
    Anthropic,
    Chat,
    Responses,
    Gemini,
    Ollama,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Provider {
    Anthropic,
    OpenAi,
    Azure,
    Gemini,
    OpenRouter,
    XAi,
    Ollama,
    Vllm,
    SgLang,
    LlamaCpp,
    /// Any other server that speaks Chat Completions.
    Compatible,
}

impl Provider {
    pub const ALL: [(&str, Self); 10] = [
        ("anthropic", Self::Anthropic),
        ("openai", Self::OpenAi),
        ("azure", Self::Azure),
        ("gemini", Self::Gemini),
        ("openrouter", Self::OpenRouter),
        ("xai", Self::XAi),
        ("ollama", Self::Ollama),
        ("vllm", Self::Vllm),
        ("sglang", Self::SgLang),
        ("llama.cpp", Self::LlamaCpp),
    ];

    pub fn of_model(model: &str, has_endpoint: bool) -> Option<Self> {
        match model {
            _ if model.starts_with("claude") => Some(Self::Anthropic),
            _ if model.starts_with("grok") => Some(Self::XAi),
            _ if is_openais_own(model) => Some(Self::OpenAi),
            _ if has_endpoint => Some(Self::Compatible),
            _ => model.starts_with("gemini").then_some(Self::Gemini),
        }
    }

    fn endpoint(self) -> Option<&'static str> {
        match self {
            Self::Anthropic => Some("https://api.anthropic.com"),
            Self::OpenAi => Some("https://api.openai.com"),
            Self::Gemini => Some("https://generativelanguage.googleapis.com"),
            Self::OpenRouter => Some("https://openrouter.ai/api"),
            Self::XAi => Some("https://api.x.ai"),
            Self::Ollama => Some("http://127.0.0.1:11434"),
            _ => None,
        }
    }

    /// The variables with its key and its base URL.
    fn variables(self) -> Option<[&'static str; 2]> {
        match self {
            Self::Anthropic => Some(["ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"]),
            Self::OpenAi => Some(["OPENAI_API_KEY", "OPENAI_BASE_URL"]),
            Self::Azure => Some(["AZURE_OPENAI_API_KEY", "AZURE_OPENAI_ENDPOINT"]),
            Self::Gemini => Some(["GEMINI_API_KEY", "GEMINI_BASE_URL"]),
            Self::OpenRouter => Some(["OPENROUTER_API_KEY", "OPENROUTER_BASE_URL"]),
            Self::XAi => Some(["XAI_API_KEY", "XAI_BASE_URL"]),
            _ => None,
        }
    }
}

impl Backend {
    /// `variable` reads the environment.
    pub fn new(
        model: &str,
        provider: Option<Provider>,
        endpoint: Option<&str>,
        key_variable: Option<&str>,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let provider = provider.or(Provider::of_model(model, endpoint.is_some()));
        let provider = provider.ok_or_else(|| {
            format!("\"{model}\" is not a well-known model, so give its provider or its endpoint")
        })?;
        let own = endpoint.map(str::to_owned).or_else(|| variable(provider.variables()?[1]));
        let url =
            own.as_deref().or(provider.endpoint()).ok_or("this provider needs an endpoint")?;
        let base = Url::parse(url).ok().filter(|url| url.scheme().starts_with("http"));
        let base = base.ok_or("the endpoint must be a URL that starts with http:// or https://")?;

        let name = key_variable.or(provider.variables().map(|[key, _]| key));
        let key = name.and_then(variable).map(|key| key.trim().to_owned());
        let key = key.filter(|key| !key.is_empty());
        // A server of one's own that only speaks OpenAI's protocol seldom wants a key.
        let is_optional = key_variable.is_none()
            && own.is_some()
            && provider == Provider::OpenAi
            && !is_openais_own(model);
        Ok(Self {
            name: None,
            model: model.to_owned(),
            rates: Rates::default(),
            calls: None,
            media: None,
            api: None,
            num_ctx: None,
            provider,
            base,
            missing_key: name.filter(|_| key.is_none() && !is_optional).map(str::to_owned),
            key,
        })
    }

    /// A key whose value its provider cannot honour, and why.
    pub fn conflict(&self) -> Option<(&'static str, String)> {
        use Provider::{Anthropic, LlamaCpp, SgLang, Vllm};
        let (model, protocol) = (&self.model, self.protocol());
        let takes_grammar = matches!(self.provider, LlamaCpp | Vllm | SgLang);
        let takes_pdf = self.media.as_ref().is_some_and(|all| all.contains(&MediaKind::Pdf));
        let (key, why) = match self.calls() {
            Calls::Grammar if !takes_grammar => {
                ("calls", "takes no grammar; one needs provider: llama.cpp, vllm or sglang")
            }
            Calls::Grammar if protocol != Protocol::Chat => {
                ("calls", "takes a grammar only with api: chat")
            }
            _ if self.api.is_some() && self.provider == Anthropic => {
                ("api", "has only Anthropic's own protocol")
            }
            _ if self.num_ctx.is_some() && protocol != Protocol::Ollama => {
                ("num_ctx", "takes no num_ctx; that is for provider: ollama, with no api")
            }
            _ if takes_pdf && protocol == Protocol::Ollama => ("media", "takes no PDF"),
            _ => return None,
        };
        Some((key, format!("the backend of {model} {why}")))
    }

    pub fn calls(&self) -> Calls {
        self.calls.unwrap_or_default()
    }

    /// Who may be sent what this backend's model has signed, or the ids that it gave its calls.
    pub fn origin(&self) -> String {
        format!("{:?}/{:?}/{}", self.provider, self.protocol(), self.model)
    }

    pub(super) fn media(&self) -> &[MediaKind] {
        use Provider::{Anthropic, Azure, Gemini, OpenAi, OpenRouter};
        match (self.media.as_deref(), self.provider) {
            // Its agent may have said so, for other backends.
            (Some(all), _) if self.protocol() == Protocol::Ollama => {
                if all.contains(&MediaKind::Image) { &[MediaKind::Image] } else { &[] }
            }
            (Some(all), _) => all,
            (None, Anthropic | OpenAi | Azure | Gemini | OpenRouter) => {
                &[MediaKind::Image, MediaKind::Pdf]
            }
            (None, _) => &[MediaKind::Image],
        }
    }

    pub(super) fn protocol(&self) -> Protocol {
        let path = self.base.path().trim_end_matches('/');
        match (self.provider, self.api) {
            (Provider::Anthropic, _) => Protocol::Anthropic,
            (_, Some(Api::Chat)) => Protocol::Chat,
            (_, Some(Api::Responses)) => Protocol::Responses,
            // Such a path names their route for Chat Completions.
            (Provider::Gemini, _) if !path.ends_with("/openai") => Protocol::Gemini,
            (Provider::Ollama, _) if !path.ends_with("/v1") || self.num_ctx.is_some() => {
                Protocol::Ollama
            }
            _ if path.ends_with("/responses") => Protocol::Responses,
            _ if path.ends_with("/chat/completions") || path.contains("/deployments/") => {
                Protocol::Chat
            }
            (Provider::OpenAi | Provider::Azure, _) if self.needs_responses() => {
                Protocol::Responses
            }
            _ => Protocol::Chat,
        }
    }

    /// Some models are served only there, and from GPT-5.4 on they reason beside tools only there.
    fn needs_responses(&self) -> bool {
        let is_only_there = self.model.contains("-pro") || self.model.contains("-codex");
        let is_better_there =
            self.base.host_str() == Some("api.openai.com") || version(&self.model) >= (5, 4);
        is_openais_own(&self.model)
            && (is_only_there || (is_better_there && self.calls() == Calls::Native))
    }

    /// Whether a chat template that its user chose turns the request into a prompt.
    pub(super) fn is_self_hosted(&self) -> bool {
        use Provider::{Compatible, LlamaCpp, SgLang, Vllm};
        matches!(self.provider, Compatible | LlamaCpp | SgLang | Vllm)
    }

    /// Where a request for a completion goes. The endpoint's query is kept.
    pub(super) fn url(&self) -> Url {
        let (protocol, path) = (self.protocol(), self.path());
        let is_versioned = path.split('/').any(|step| {
            step.strip_prefix('v')
                .is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
        });
        let is_dated = self.base.query_pairs().any(|(key, _)| key == "api-version");
        let middle = match (self.provider, protocol) {
            (_, Protocol::Ollama) => return self.url_at_root("/api/chat"),
            _ if is_versioned || path.contains("/deployments/") => String::new(),
            (Provider::Azure, _) => {
                let openai = if path.ends_with("/openai") { "" } else { "/openai" };
                match (is_dated, protocol) {
                    (true, Protocol::Chat) => format!("{openai}/deployments/{}", self.model),
                    (true, _) => openai.into(),
                    (false, _) => format!("{openai}/v1"),
                }
            }
            (Provider::Gemini, Protocol::Gemini) => "/v1beta".into(),
            (Provider::Gemini, _) => "/v1beta/openai".into(),
            _ => "/v1".into(),
        };
        let mut url = self.base.clone();
        let route = match protocol {
            Protocol::Anthropic => "messages".into(),
            Protocol::Responses => "responses".into(),
            Protocol::Gemini => {
                url.query_pairs_mut().append_pair("alt", "sse");
                format!("models/{}:streamGenerateContent", self.model.trim_start_matches("models/"))
            }
            Protocol::Chat | Protocol::Ollama => "chat/completions".into(),
        };
        url.set_path(&format!("{path}{middle}/{route}"));
        url
    }

    /// A route of the server that is not under `/v1`.
    pub(super) fn url_at_root(&self, route: &str) -> Url {
        let mut url = self.base.clone();
        url.set_path(&format!("{}{route}", self.path().trim_end_matches("/v1")));
        url
    }

    /// The endpoint's path, without a route that the user has pasted with it.
    fn path(&self) -> &str {
        let path = self.base.path().trim_end_matches('/');
        let routes = ["/chat/completions", "/responses", "/api/chat"];
        routes.iter().find_map(|route| path.strip_suffix(route)).unwrap_or(path)
    }

    /// A request that carries the key.
    pub(super) fn post(&self, client: &reqwest::Client, url: Url) -> reqwest::RequestBuilder {
        let (mut request, protocol) = (client.post(url), self.protocol());
        if protocol == Protocol::Anthropic {
            request = request.header("anthropic-version", "2023-06-01");
        }
        match (&self.key, self.provider, protocol) {
            (None, ..) => request,
            (Some(key), _, Protocol::Anthropic) => request.header("x-api-key", key),
            (Some(key), _, Protocol::Gemini) => request.header("x-goog-api-key", key),
            (Some(key), Provider::Azure, _) => request.header("api-key", key),
            (Some(key), ..) => request.bearer_auth(key),
        }
    }

    /// As OpenTelemetry names it. A server that speaks another's protocol goes by that name.
    pub(super) fn provider_name(&self) -> &'static str {
        match self.provider {
            Provider::Anthropic => "anthropic",
            Provider::Azure => "azure.ai.openai",
            Provider::Gemini => "gcp.gemini",
            _ if self.protocol() == Protocol::Ollama => "ollama",
            _ if self.model.starts_with("grok") => "x_ai",
            _ => "openai",
        }
    }

    /// A tool's result may hold the key. One as short as a local server's `EMPTY` is no secret.
    pub(super) fn without_key(&self, body: &str) -> String {
        let key = self.key.as_ref().filter(|key| key.len() >= 12 && body.contains(*key));
        key.map_or_else(|| body.to_owned(), |key| body.replace(key, "[secret]"))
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

/// The first two small numbers in a model's name: 4 and 6 in `claude-sonnet-4-6`.
pub(super) fn version(model: &str) -> (u32, u32) {
    let numbers = model.split(['-', '.']).filter_map(|part| part.parse::<u32>().ok());
    // What follows a year is a date.
    let mut numbers = numbers.take_while(|number| *number < 100);
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}
