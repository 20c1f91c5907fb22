//! `llm` and `llm_backends`, as the `backends` that each agent tries.

use super::tree::{Mapping, Notes, list, text, word};
use crate::llm::Provider;
use crate::settings::{Entry, Node, Yaml};

/// There, a backend is an endpoint that may serve many models. Here it is one model at an endpoint.
pub(super) struct Models {
    /// In the order of their priority.
    endpoints: Vec<Endpoint>,
    retries: Option<Entry>,
    /// The backends that some agent has needed.
    named: Vec<Entry>,
}

struct Endpoint {
    name: String,
    priority: i64,
    model: Option<String>,
    supported: Vec<Node>,
    timeout: Option<Entry>,
    /// As the keys of one of our backends, but for `model`.
    keys: Mapping,
}

impl Models {
    pub fn take(top: &mut Mapping, notes: &mut Notes) -> Self {
        let (mut nodes, mut retries) = (top.take_list("llm_backends", notes), None);
        if let Some(mut llm) = top.take_mapping("llm", notes) {
            nodes.extend(llm.take_list("backends", notes));
            retries = llm.take("retries");
            if let Some(strategy) = llm.take("strategy")
                && !word(&strategy.node).is_some_and(|own| own.eq_ignore_ascii_case("failover"))
            {
                notes.rewrite(&strategy, "write failover, since backends are always tried in turn");
            }
            for key in ["retry_base_delay", "retry_max_delay"] {
                notes.ignore(&mut llm, key, "the waits between retries are fixed");
            }
            llm.finish("llm", notes);
        }
        let mut endpoints: Vec<_> =
            nodes.iter().filter_map(|own| Endpoint::read(own, notes)).collect();
        endpoints.sort_by_key(|endpoint| endpoint.priority);
        Self { endpoints, retries, named: Vec::new() }
    }

    pub fn has_own_model(&self) -> bool {
        self.endpoints.iter().any(|endpoint| endpoint.model.is_some())
    }

    /// Gives `agent` its backends: those that serve `model`, then those with a model of their own.
    pub fn serve(&mut self, agent: &mut Mapping, model: Option<Entry>) {
        let wanted = model.as_ref().and_then(|model| word(&model.node));
        let mut pairs: Vec<_> = (self.endpoints.iter().enumerate())
            .filter_map(|(number, endpoint)| match wanted.filter(|own| endpoint.serves(own)) {
                Some(wanted) => Some((false, number, wanted)),
                None => Some((true, number, endpoint.model.as_deref()?)),
            })
            .collect();
        pairs.sort_unstable();
        let mut names = Vec::new();
        for &(_, number, model) in &pairs {
            let Endpoint { name, keys, .. } = &self.endpoints[number];
            let is_taken = self.endpoints[..number].iter().any(|other| other.name == *name);
            let name = if is_taken {
                format!("{name}-{number}/{model}")
            } else {
                format!("{name}/{model}")
            };
            if self.named.iter().all(|known| *known.key != name) {
                let mut backend = keys.clone();
                backend.set("model", text(keys.line, model));
                self.named.push(Entry {
                    key: name.as_str().into(),
                    line: keys.line,
                    node: backend.into(),
                });
            }
            names.push(text(agent.line, &name));
        }
        let timeout = pairs.first().and_then(|own| self.endpoints[own.1].timeout.as_ref());
        if let Some(timeout) = timeout {
            let seconds = word(&timeout.node).unwrap_or_default();
            agent.set("request_timeout", text(timeout.line, &format!("{seconds}s")));
        }
        self.retries.iter().for_each(|own| agent.set("request_retries", own.node.clone()));
        agent.set("backends", list(agent.line, names));
        // If no endpoint serves it, its name tells its provider, as for any agent.
        if pairs.first().is_none_or(|(is_fallback, ..)| *is_fallback) {
            agent.entries.extend(model.clone());
        }
    }

    pub fn finish(self, top: &mut Mapping, notes: &mut Notes) {
        if let Some(first) = self.endpoints.first().filter(|_| self.named.is_empty()) {
            let warning =
                "these backends have no effect, since no listener with agent: true uses them";
            notes.unused.push((first.keys.line, warning.into()));
        }
        for entry in self.named {
            top.adopt_in(["backends", &entry.key.clone()], Some(entry), notes);
        }
    }
}

impl Endpoint {
    fn read(node: &Node, notes: &mut Notes) -> Option<Self> {
        let Some(mut own) = Mapping::of(node).filter(|own| own.word("provider").is_some()) else {
            notes.to_rewrite.push((node.line, "a backend: give its provider".into()));
            return None;
        };
        let name = own.word("name").or(own.word("provider"))?.to_owned();
        let (model, mut keys) = (own.word("model").map(str::to_owned), Mapping::new(own.line));
        let priority = own.take("priority").and_then(|entry| {
            let number = word(&entry.node).and_then(|own| own.parse().ok());
            number.is_none().then(|| notes.rewrite(&entry, "write a whole number"));
            number
        });
        for (theirs, ours) in [
            ("provider", "provider"),
            ("api_key_env", "api_key_env"),
            ("base_url", "endpoint"),
            ("rate_limit_tpm", "tokens_per_minute"),
            ("max_concurrent", "max_concurrent"),
        ] {
            let given = own.take(theirs).filter(|entry| !matches!(entry.node.value, Yaml::Null));
            keys.adopt(ours, given, notes);
        }
        notes.refuse(&mut own, "api_key", "put the key in .env, and write api_key_env: VARIABLE");
        let (supported, timeout) = (own.take_list("supported_models", notes), own.take("timeout"));
        own.entries.retain(|entry| !matches!(&*entry.key, "name" | "model"));
        own.finish("a backend", notes);
        // These are the defaults of its two lists.
        let priority = priority.unwrap_or(i64::from(model.is_none()));
        Some(Self { name, priority, model, supported, timeout, keys })
    }

    fn serves(&self, model: &str) -> bool {
        if !self.supported.is_empty() {
            return self
                .supported
                .iter()
                .filter_map(word)
                .any(|own| own.eq_ignore_ascii_case(model));
        }
        let given = self.keys.word("provider").unwrap_or_default();
        let provider = Provider::ALL.iter().find(|(name, _)| name.eq_ignore_ascii_case(given));
        let provider = provider.map(|(_, provider)| *provider);
        let is_local = provider == Some(Provider::Ollama) || self.keys.get("endpoint").is_some();
        let maker = Provider::of_model(model, false);
        self.model.as_deref() == Some(model) || maker.map_or(is_local, |own| Some(own) == provider)
    }
}
