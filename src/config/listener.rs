//! The settings of one listener, and of one entry under `types`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::{fields, unused};
use crate::kinds::{HandlerKeys, HandlerSettings};
use crate::message::{self, BOOT};
use crate::pump::{Automaton, Gather};
use crate::settings::reader::{choice, count, duration, names, number, path, switch, text};
use crate::settings::{At, Item, Reader, Yaml, section, settings};
use crate::xml;

#[derive(Clone, Default)]
pub(crate) struct ListenerSettings {
    pub name: At<String>,
    pub root_tag: Option<At<String>>,
    pub payload: PayloadSettings,
    /// `None` if it is at fault.
    pub handler: Option<At<HandlerSettings>>,
    /// It sees those that are in each of these two lists that is given.
    pub tools: Option<Tools>,
    pub visible_tools: Option<Tools>,
    pub handoffs: Option<Tools>,
    pub protocol: Option<At<Arc<Automaton>>>,
    pub returns: Option<Vec<At<String>>>,
    /// `None` if replies pass it by.
    pub gather: Option<Gather>,
    pub max_retries: Option<u32>,
    pub strict: bool,
    pub needs_approval: bool,
    pub from_model: bool,
    pub parallel: Option<bool>,
    pub timeout: Option<Duration>,
    pub max_concurrent: Option<usize>,
    pub max_queue: Option<usize>,
    /// The keys that are written, for a warning about one that has no effect.
    pub given: Vec<At<String>>,
    pub has_reply_only_io: bool,
}

/// The listeners that a listener or a client sees.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tools {
    pub all: bool,
    pub names: Vec<At<String>>,
}

/// What a listener and a type both say about their payload.
#[derive(Debug, Clone, Default)]
pub(crate) struct PayloadSettings {
    pub description: Option<String>,
    pub namespace: Option<String>,
    pub schema: Option<At<SchemaSettings>>,
}

#[derive(Debug, Clone)]
pub(crate) enum SchemaSettings {
    File(PathBuf),
    Json(serde_json::Value),
}

/// The names that `<from>` may have without a listener or a client being so named.
const RESERVED_NAMES: [&str; 6] = [message::SYSTEM, "cli", "exchange", "mcp", "admin", "anonymous"];

settings! {
    struct ListenerKeys {
        /// Letters, digits, -, _ and dots.
        name: At<String> = name(),
        /// The root tag of the payloads that it takes.
        root_tag: Option<At<String>> = root_tag().optional(),
        /// Whether replies pass up, or wake it.
        handles_replies as "on_reply": bool = choice(&[("bubble", false), ("handle", true)]).or(false),
        /// Whether broken XML is repaired.
        repair: bool = switch().or(true),
        /// Whether each call is held for a person.
        approval: bool = choice(&[("required", true), ("none", false)]).or(false),
        /// Whether its output is a model's text, as an agent's is.
        from_model: bool = switch().or(false),
        /// For one run of the handler.
        timeout: Option<Duration> = duration().optional(),
        /// Messages from outside that may wait.
        max_queue: Option<usize> = count().optional(),
        ..payload: PayloadKeys,
        ..calls: CallKeys,
        ..handler: HandlerKeys,
    }
}

settings! {
    /// What a listener and an entry under `agents` may both say.
    #[derive(Clone)]
    pub(super) struct CallKeys {
        /// The listeners that it may call, or all.
        pub tools: Option<Tools> = tools().optional(),
        /// The listeners to which it may pass the conversation, with its history.
        pub handoffs: Option<Tools> = names().map(|names| Tools { all: false, names }).optional(),
        /// The order of its calls and its reply, as a regular expression such as `test+ deploy? answer`.
        pub protocol: Option<At<Arc<Automaton>>> = protocol().optional(),
        /// The types of its replies.
        pub returns: Option<Vec<At<String>>> = names().optional(),
        /// When replies wake it.
        pub gather: Option<Gather> = choice(&GATHER).optional(),
        /// Huhs in a row before they pass up.
        pub max_retries: Option<u32> = number(0..=100).map(|most| most as u32).optional(),
        /// With false, the calls in one output run in the order written.
        pub parallel: Option<bool> = switch().optional(),
        /// Runs at once, on each node.
        pub max_concurrent: Option<usize> = count().optional(),
    }
}

settings! {
    struct PayloadKeys {
        /// An XSD 1.0 file that declares the root tag.
        schema: Option<At<SchemaSettings>> = path().map(SchemaSettings::File).located().optional(),
        /// Each field's type, or one type for a root that holds only a value.
        fields: Option<At<SchemaSettings>> = fields().located().optional(),
        /// The payload's XML namespace.
        namespace: Option<String> = namespace().optional(),
        /// For prompts and help.
        description: Option<String> = text().map(|text| text.trim().to_owned()).optional(),
    }
}

const GATHER: [(&str, Gather); 3] =
    [("each", Gather::Each), ("all", Gather::All), ("first", Gather::First)];

pub(super) fn listener() -> Reader<ListenerSettings> {
    let keys = section::<ListenerKeys>().called("a listener").defined_as("listener");
    keys.check(|item, keys| {
        let (HandlerKeys(handler), calls) = (keys.handler, keys.calls);
        let is_agent = handler.as_ref().is_some_and(|handler| agent_name(&handler.value).is_some());
        if !is_agent && !keys.handles_replies {
            item.get("gather").map(|gather| gather.fault::<()>("it needs on_reply: handle"));
        }
        unused::warn_of_listener(item, is_agent);
        Some(ListenerSettings {
            given: item.keys(),
            has_reply_only_io: unused::has_reply_only_io(item),
            name: keys.name,
            root_tag: keys.root_tag,
            payload: keys.payload.check(item),
            handler,
            tools: calls.tools,
            visible_tools: None,
            handoffs: calls.handoffs,
            protocol: calls.protocol,
            returns: calls.returns,
            gather: calls.gather.or((keys.handles_replies && !is_agent).then_some(Gather::Each)),
            max_retries: calls.max_retries,
            strict: !keys.repair,
            needs_approval: keys.approval,
            from_model: keys.from_model,
            parallel: calls.parallel,
            timeout: keys.timeout,
            max_concurrent: calls.max_concurrent,
            max_queue: keys.max_queue,
        })
    })
}

/// An entry under `types`.
pub(super) fn named_type() -> Reader<(At<String>, PayloadSettings)> {
    section::<PayloadKeys>().check(|item, keys| {
        let payload = keys.check(item);
        check_root_tag(item, item.key).then(|| (item.at(item.key.to_owned()), payload))
    })
}

/// NAME, if this is `capability: llm.NAME`.
pub(super) fn agent_name(handler: &HandlerSettings) -> Option<&str> {
    handler.capability()?.strip_prefix("llm.")
}

impl PayloadKeys {
    fn check(self, mapping: Item<'_>) -> PayloadSettings {
        let schema = match mapping.get("schema").and(mapping.get("fields")) {
            Some(fields) => fields.fault("give schema or fields, not both"),
            None => self.schema.or(self.fields),
        };
        PayloadSettings { description: self.description, namespace: self.namespace, schema }
    }
}

pub(super) fn tools() -> Reader<Tools> {
    let all = choice(&[("all", ())]).map(|()| Tools { all: true, names: Vec::new() });
    let is_all =
        |item: Item<'_>| matches!(&item.node.value, Yaml::Scalar { text, .. } if &**text == "all");
    names().map(|names| Tools { all: false, names }).or_when(is_all, all).defined_as("tools")
}

/// The name of a listener or a client. It is used in paths and addresses, so it is kept plain.
pub(super) fn name() -> Reader<At<String>> {
    text().with_schema(|| json!({"pattern": r"^[^\s.][^\s]*$"})).check(|item, name| {
        if RESERVED_NAMES.contains(&&*name) || message::is_introspection(&name) {
            return item.fault(format!("\"{name}\" is reserved"));
        }
        check_name(item, &name).then(|| item.at(name))
    })
}

pub(super) fn check_name(item: Item<'_>, name: &str) -> bool {
    let plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    let is_sound =
        (1..=128).contains(&name.len()) && !name.starts_with('.') && name.chars().all(plain);
    let fault = || {
        format!("\"{name}\" must be 1 to 128 letters, digits, -, _ or ., and not start with a dot")
    };
    is_sound || item.fault::<()>(fault()).is_some()
}

fn root_tag() -> Reader<At<String>> {
    text().check(|item, tag| (tag == BOOT || check_root_tag(item, &tag)).then(|| item.at(tag)))
}

fn check_root_tag(item: Item<'_>, tag: &str) -> bool {
    let fault = match tag {
        _ if !xml::is_name(tag) => "is not an XML name",
        _ if message::is_reserved(tag) => "is reserved",
        _ => return true,
    };
    item.fault::<()>(format!("\"{tag}\" {fault}")).is_some()
}

fn protocol() -> Reader<At<Arc<Automaton>>> {
    text().check(|item, text| item.check(Automaton::parse(&text))).map(Arc::new).located()
}

fn fields() -> Reader<SchemaSettings> {
    Reader::new(
        || json!({"type": ["object", "array", "string"]}),
        |item| Some(SchemaSettings::Json(fields::json_schema(item))),
    )
}

fn namespace() -> Reader<String> {
    text().check(|item, namespace| match &*namespace {
        message::ENVELOPE_NAMESPACE | message::PRIVILEGED_NAMESPACE | xml::XML_NAMESPACE => {
            item.fault("it is reserved")
        }
        text if xml::first_forbidden(text).is_some() => {
            item.fault("it holds a character that XML does not allow")
        }
        _ => Some(namespace),
    })
}
