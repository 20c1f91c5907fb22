//! The four requests about the organism itself. Each tells only of what its asker sees.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::message::{Code, Huh, INTROSPECTION};
use crate::pipeline::Replies;
use crate::pump::{Access, Delivery, Handled, Handler, Listener, Output};
use crate::settings::reader::choice;
use crate::settings::{Reader, section, settings};
use crate::xml;

/// Who may make a request.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Policy {
    All,
    #[default]
    Admin,
    None,
}

/// One for each of [`INTROSPECTION`], in its order.
pub(crate) type Policies = [Policy; INTROSPECTION.len()];

settings! {
    struct MetaKeys {
        /// For list-capabilities.
        allow_list_capabilities: Policy = policy().or_default(),
        /// For request-schema.
        allow_schema_requests: Policy = policy().or_default(),
        /// For request-example. By default, the same as for request-schema.
        allow_example_requests: Option<Policy> = policy().optional(),
        /// For request-prompt. By default, the same as for request-schema.
        allow_prompt_requests: Option<Policy> = policy().optional(),
    }
}

/// The `meta` section.
pub(crate) fn policies() -> Reader<Policies> {
    section().map(|keys: MetaKeys| {
        let schema = keys.allow_schema_requests;
        [
            keys.allow_list_capabilities,
            schema,
            keys.allow_example_requests.unwrap_or(schema),
            keys.allow_prompt_requests.unwrap_or(schema),
        ]
    })
}

fn policy() -> Reader<Policy> {
    choice(&[("all", Policy::All), ("admin", Policy::Admin), ("none", Policy::None)])
}

pub(crate) struct Introspection(pub Policy);

impl Handler for Introspection {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(std::future::ready(self.answer(&delivery)))
    }
}

impl Introspection {
    fn answer(&self, delivery: &Delivery) -> Result<Output, Huh> {
        let (table, request) = (&delivery.table, delivery.payload().root());
        if !(self.0 == Policy::All
            || (self.0 == Policy::Admin && delivery.access == Access::Operator))
        {
            return Err(Huh::new(
                Code::Denied,
                format!("<{request}> is not allowed for you (meta)"),
            ));
        }
        let asker = table
            .sender(table.visibility(delivery.message().from(), delivery.access), Replies::None);
        let subjects = match subject(delivery.payload().value()) {
            Some(name) => vec![asker.named(name)?],
            None if matches!(request, "list-capabilities" | "request-prompt") => asker.visible(),
            None => {
                return Err(Huh::invalid(format!(
                    "name the listener, as in <{request} name=\"calculator\"/>"
                )));
            }
        };
        let mut listeners = subjects.iter().filter_map(|pipeline| table.get(&pipeline.name));
        let (root, text) = match request {
            "list-capabilities" => {
                let all: Vec<_> = listeners.map(capability).collect();
                return Ok(Output::new()
                    .json_reply(Some("capabilities".into()), json!({"capability": all})));
            }
            "request-prompt" => (
                "prompt",
                listeners.map(|listener| listener.describe()).collect::<Vec<_>>().join("\n"),
            ),
            "request-schema" => {
                ("schema", listeners.map(|listener| listener.pipeline.contract.xsd()).collect())
            }
            _ => {
                let example =
                    listeners.next().and_then(|listener| listener.pipeline.contract.example());
                (
                    "example",
                    example
                        .ok_or_else(|| Huh::failed("no example could be made for this schema"))?
                        .to_owned(),
                )
            }
        };
        Ok(Output::new().json_reply(Some(root.into()), xml::printable(&text).into()))
    }
}

/// The listener that a request names, in an attribute, a child or its text.
fn subject(request: &Value) -> Option<&str> {
    let named = request.as_object().and_then(|fields| fields.values().next()).unwrap_or(request);
    named.as_str().map(str::trim).filter(|name| !name.is_empty())
}

fn capability(listener: &Arc<Listener>) -> Value {
    let contract = &listener.pipeline.contract;
    json!({
        "name": &**listener.name(),
        "root-tag": contract.root(),
        "namespace": Some(contract.namespace()).filter(|namespace| !namespace.is_empty()),
        "description": listener.description.as_deref().map(xml::printable),
    })
}
