//! What each verified command does.

use std::time::Instant;

use clap::ValueEnum;
use serde_json::{Value, json};

use super::protocol::Refusal;
use crate::exchange::Posted;
use crate::message::{Message, PRIVILEGED_NAMESPACE, ThreadId};
use crate::organism::{ChangeError, Control, GraphFormat};
use crate::pump::{Approval, Caller, News, Note, Pump};
use crate::xml::{self, Document, ElementRef};

/// The name of the element to answer with, and its JSON form.
type Answer = Result<(&'static str, Value), Refusal>;

pub(super) struct Commands {
    pub control: Control,
    pub started: Instant,
}

impl Commands {
    /// `subscribe` and `shutdown` are only acknowledged here; the connection carries them out.
    pub async fn run(&self, request: &Document<'_>, command: ElementRef<'_>) -> Answer {
        let pump = &self.control.pump;
        let attribute = |name| command.attribute("", name).unwrap_or_default();
        let not_found = |what, key| {
            Refusal::new("not-found", format!("there is no {what} \"{}\"", attribute(key)))
        };
        let thread = || ThreadId::parse(attribute("id")).ok_or_else(|| not_found("thread", "id"));
        match command.local() {
            "add-listener" => {
                let viewers =
                    attribute("visible-to").split_whitespace().map(str::to_owned).collect();
                changed(self.control.add(&command.text(), viewers).await)
            }
            "remove-listener" => changed(self.control.remove(attribute("name")).await),
            "hot-reload" => changed(self.control.reload().await),
            "list-listeners" => Ok(("listeners", listeners(pump).await)),
            "get-schema" => {
                let xsd = pump
                    .table()
                    .get(attribute("name"))
                    .map(|listener| listener.pipeline.contract.xsd());
                Ok(("schema", xsd.ok_or_else(|| not_found("listener", "name"))?.into()))
            }
            "get-status" => Ok(("status", self.status().await)),
            "get-graph" => {
                let format = GraphFormat::from_str(attribute("format"), false).unwrap_or_default();
                Ok(("graph", self.control.look(|organism| organism.draw(format)).await.into()))
            }
            "list-threads" => {
                let mut threads = pump.conversations(MAX_LISTED + 1).await;
                let truncated = threads.len() > MAX_LISTED;
                threads.truncate(MAX_LISTED);
                Ok(("threads", json!({"thread": threads, "truncated": truncated})))
            }
            "get-thread" => match pump.conversation(thread()?).await {
                (tree, history) if tree.is_empty() && history.is_empty() => {
                    Err(not_found("thread", "id"))
                }
                (tree, history) => Ok((
                    "conversation",
                    json!({"thread": tree, "message": history.iter().map(posted).collect::<Vec<_>>()}),
                )),
            },
            "inject-message" => {
                let replies =
                    pump.ask(Caller::operator("admin"), &injected(request, command)).await;
                let replies: Vec<_> =
                    replies.iter().map(|reply| message(reply.message(), reply.thread())).collect();
                Ok(("ack", json!({"reply": replies})))
            }
            "list-approvals" => Ok((
                "approvals",
                json!({"call": pump.approvals().await.iter().take(MAX_LISTED).map(held).collect::<Vec<_>>()}),
            )),
            verb @ ("approve-call" | "deny-call") => {
                let reason =
                    Some(command.text().trim().to_owned()).filter(|reason| !reason.is_empty());
                let denial = (verb == "deny-call")
                    .then(|| reason.unwrap_or_else(|| "no reason was given".into()));
                match attribute("id").parse() {
                    Ok(id) if pump.decide(id, denial).await => Ok(("ack", json!({}))),
                    _ => Err(not_found("held call", "id")),
                }
            }
            "cancel-thread" if !pump.cancel(thread()?).await => Err(not_found("thread", "id")),
            _ => Ok(("ack", json!({}))),
        }
    }

    async fn status(&self) -> Value {
        let status = self.control.pump.status().await.unwrap_or_default();
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "uptime-seconds": self.started.elapsed().as_secs(),
            "listeners": self.control.pump.table().listeners().len(),
            "messages": status.messages,
            "delivered": status.delivered,
            "answered": status.answered,
            "dead-letters": status.dead_letters,
            "open": status.open,
            "running": status.running,
            "threads": status.threads,
            "conversations": status.conversations,
            "repair": status.repairs.iter().map(|(kind, count)| json!({"kind": kind, "count": count})).collect::<Vec<_>>(),
        })
    }
}

pub(super) fn posted(posted: &Posted) -> Value {
    let mut value = message(&posted.message, &posted.thread.to_string());
    value["at"] = humantime::format_rfc3339_millis(posted.at).to_string().into();
    value["conversation"] = posted.conversation.to_string().into();
    value
}

pub(super) fn note(note: &Note) -> Value {
    let (key, news) = match &note.news {
        News::Text(text) => ("text", xml::printable(text).into()),
        News::Thinking(text) => ("thinking", xml::printable(text).into()),
        News::Usage { model, usage, took } => (
            "usage",
            json!({"model": model, "input-tokens": usage.input, "output-tokens": usage.output, "seconds": took.as_secs_f64()}),
        ),
        News::Held(call) => ("held", held(call)),
    };
    json!({"listener": &*note.listener, "conversation": note.conversation.to_string(), "thread": note.thread.to_string(), key: news})
}

fn held(call: &Approval) -> Value {
    json!({"id": call.id.to_string(), "from": &*call.from, "to": &*call.to, "payload": call.payload.xml()})
}

fn message(message: &Message, thread: &str) -> Value {
    let (kind, payload) = (message.kind().as_str(), message.payload());
    json!({"thread": thread, "kind": kind, "from": message.from(), "to": message.to(), "root": payload.root(), "payload": payload.xml()})
}

async fn listeners(pump: &Pump) -> Value {
    let all = pump.listeners().await.into_iter().map(|(listener, status)| {
        let (contract, mut value) = (&listener.pipeline.contract, json!(status));
        if let Some(usage) = listener.meter.as_ref().map(|meter| meter.usage()) {
            (value["input-tokens"], value["output-tokens"]) =
                (usage.input.into(), usage.output.into());
        }
        value["name"] = (**listener.name()).into();
        value["root-tag"] = contract.root().into();
        value["handler"] = listener.kind.as_str().into();
        value["namespace"] =
            Some(contract.namespace()).filter(|namespace| !namespace.is_empty()).into();
        value["description"] = listener.description.as_deref().map(xml::printable).into();
        value
    });
    json!({"listener": all.collect::<Vec<_>>()})
}

fn changed(result: Result<impl serde::Serialize, ChangeError>) -> Answer {
    result.map(|changes| ("ack", json!(changes))).map_err(|error| {
        let code = match error {
            ChangeError::Invalid(_) => "invalid-config",
            ChangeError::Exists(_) => "exists",
            ChangeError::NotFound(_) => "not-found",
            ChangeError::NeedsRestart(_) => "needs-restart",
        };
        Refusal::new(code, error)
    })
}

/// The message in an `<inject-message>`. One that is written as an element has inherited the
/// channel's namespace, which is not meant to be its own.
fn injected(request: &Document<'_>, command: ElementRef<'_>) -> String {
    let Some(written) = command.children().next() else { return command.text().into_owned() };
    let mut copy = request.clone();
    for index in written.index..written.end() {
        if request
            .element(index)
            .is_some_and(|e| e.namespace() == PRIVILEGED_NAMESPACE && e.name() == e.local())
        {
            copy.adopt(index, "");
        }
    }
    copy.element(written.index).map(|element| xml::canonicalize(element, 0)).unwrap_or_default()
}

const MAX_LISTED: usize = 10_000;
