//! The settings of one listener, and of one entry under `types`.

use std::path::PathBuf;
use std::time::Duration;

use super::handler::HandlerSettings;
use super::reader::{At, Item, Section};
use super::{Place, fields, handler};
use crate::message::{self, BOOT};
use crate::pump::Gather;
use crate::xml;

#[derive(Debug, Clone, Default)]
pub(crate) struct ListenerSettings {
    pub name: At<String>,
    pub root_tag: Option<At<String>>,
    pub payload: PayloadSettings,
    /// `None` if it is at fault.
    pub handler: Option<At<HandlerSettings>>,
    /// It sees those that are in each of these two lists that is given.
    pub tools: Option<Tools>,
    pub visible_tools: Option<Tools>,
    pub returns: Option<Vec<At<String>>>,
    /// `None` if replies pass it by.
    pub gather: Option<Gather>,
    pub max_retries: Option<u32>,
    pub strict: bool,
    pub needs_approval: bool,
    pub timeout: Option<Duration>,
    pub max_concurrent: Option<usize>,
    pub max_queue: Option<usize>,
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

pub(super) fn read(item: Item<'_>, place: &Place) -> Option<ListenerSettings> {
    let mut section = Item { key: "a listener", ..item }.section()?;
    let name = section.require("name").and_then(name);
    let root_tag =
        section.get("root_tag").and_then(|item| {
            Some(item.at(
                item.text().filter(|&tag| tag == BOOT || check_root_tag(item, tag))?.to_owned(),
            ))
        });
    let handler = handler::read(&mut section, place);
    let is_agent = handler.as_ref().is_some_and(|handler| handler.value.agent_name().is_some());
    if handler.as_ref().is_some_and(|handler| matches!(handler.value, HandlerSettings::Flow { .. }))
    {
        let own = ["tools", "returns", "on_reply", "max_retries"]
            .into_iter()
            .filter_map(|key| section.get(key));
        own.for_each(|item| _ = item.fault::<()>("for a flow, its wiring decides this"));
    }
    let on_reply = section
        .get("on_reply")
        .and_then(|item| item.choice(&[("bubble", false), ("handle", true)]));
    let gather = section.get("gather").and_then(|item| match on_reply {
        _ if is_agent => gather(item),
        Some(true) => gather(item),
        _ => item.fault("it needs on_reply: handle"),
    });
    let settings = ListenerSettings {
        root_tag,
        payload: payload(&mut section, place),
        handler,
        tools: section.get("tools").map(tools),
        returns: section.get("returns").map(Item::names),
        gather: gather.or((on_reply == Some(true) && !is_agent).then_some(Gather::Each)),
        max_retries: section.get("max_retries").and_then(retries),
        strict: section.get("repair").and_then(Item::switch) == Some(false),
        needs_approval: section
            .get("approval")
            .and_then(|item| item.choice(&[("required", true), ("none", false)]))
            == Some(true),
        timeout: section.get("timeout").and_then(Item::duration),
        max_concurrent: section.get("max_concurrent").and_then(Item::count),
        max_queue: section.get("max_queue").and_then(Item::count),
        ..ListenerSettings::default()
    };
    Some(ListenerSettings { name: name?, ..settings })
}

pub(super) fn retries(item: Item<'_>) -> Option<u32> {
    item.number(0..=100).map(|retries| retries as u32)
}

pub(super) fn tools(item: Item<'_>) -> Tools {
    let all =
        matches!(&item.node.value, super::yaml::Value::Scalar { text, .. } if &**text == "all");
    Tools { all, names: if all { Vec::new() } else { item.names() } }
}

pub(super) fn gather(item: Item<'_>) -> Option<Gather> {
    item.choice(&[("each", Gather::Each), ("all", Gather::All), ("first", Gather::First)])
}

/// The name of a listener or a client. It is used in paths and addresses, so it is kept plain.
pub(super) fn name(item: Item<'_>) -> Option<At<String>> {
    let name = item.text()?;
    if RESERVED_NAMES.contains(&name) || message::is_introspection(name) {
        return item.fault(format!("\"{name}\" is reserved"));
    }
    item.located().filter(|_| check_name(item, name))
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

pub(super) fn payload(section: &mut Section<'_>, place: &Place) -> PayloadSettings {
    let schema = match (section.get("schema"), section.get("fields")) {
        (Some(_), Some(fields)) => fields.fault("give schema or fields, not both"),
        (Some(file), _) => {
            file.text().map(|path| file.at(SchemaSettings::File(place.folder.join(path))))
        }
        (_, Some(fields)) => Some(fields.at(SchemaSettings::Json(fields::json_schema(fields)))),
        (None, None) => None,
    };
    let namespace = section.get("namespace").and_then(|item| match item.text()? {
        message::ENVELOPE_NAMESPACE | message::PRIVILEGED_NAMESPACE | xml::XML_NAMESPACE => {
            item.fault("it is reserved")
        }
        text if xml::first_forbidden(text).is_some() => {
            item.fault("it holds a character that XML does not allow")
        }
        text => Some(text.to_owned()),
    });
    let description =
        section.get("description").and_then(Item::text).map(|text| text.trim().to_owned());
    PayloadSettings { description, namespace, schema }
}

pub(super) fn check_root_tag(item: Item<'_>, tag: &str) -> bool {
    let fault = match tag {
        _ if !xml::is_name(tag) => "is not an XML name",
        _ if message::is_reserved(tag) => "is reserved",
        _ => return true,
    };
    item.fault::<()>(format!("\"{tag}\" {fault}")).is_some()
}
