//! The one stream of a client's conversations, as JSON events. SSE, the WebSocket and AG-UI are
//! views of it.

use foldhash::{HashMap, HashSet};
use serde_json::{Value, json};

use super::prose::Prose;
use crate::contract::Spliced;
use crate::message::{Kind, Message, Name, Role, SYSTEM, Style, ThreadId, readable};
use crate::pump::outbox::{Progress, Wait};
use crate::pump::{Caller, Client, Event, Events, Listener, Pump, Reply, Watched, said};

pub(super) struct Feed {
    events: Events,
    pump: Pump,
    caller: Caller,
    /// The outputs that models are writing, by their threads.
    outputs: HashMap<ThreadId, Output>,
    parts: u64,
    /// The labels that it has watched since before any model began to write.
    fresh: HashSet<Name>,
}

struct Output {
    label: Name,
    part: u64,
    prose: Prose,
}

impl Feed {
    pub fn connect(pump: &Pump, caller: Caller, window: usize) -> (Client, Self) {
        let (client, events) = pump.connect_watcher(caller.clone(), window);
        let (outputs, fresh) = Default::default();
        (client, Self { events, pump: pump.clone(), caller, outputs, parts: 0, fresh })
    }

    /// `None` once the client is dropped, and nothing more will come for it.
    pub async fn next(&mut self) -> Option<Spliced> {
        loop {
            let watched = self.events.next_watched().await?;
            if let Some(event) = self.view(watched) {
                return Some(event);
            }
        }
    }

    /// The next event, if there is one without waiting.
    pub fn ready(&mut self) -> Option<Spliced> {
        loop {
            let watched = self.events.ready_watched()?;
            if let Some(event) = self.view(watched) {
                return Some(event);
            }
        }
    }

    fn view(&mut self, watched: Watched) -> Option<Spliced> {
        Some(match watched {
            Watched::Event(Event::Stored { thread, id, duplicate }) => {
                self.fresh.extend((!duplicate).then(|| Name::from(&*thread)));
                json!({"event": "stored", "thread": thread, "id": id, "duplicate": duplicate})
                    .into()
            }
            Watched::Event(Event::Reply(reply)) => {
                let name = if is_notice(&reply) { "notice" } else { "reply" };
                let mut event = about(name, reply.thread(), reply.message());
                // A refusal that is stored nowhere has no number.
                if reply.message().id != 0 {
                    event["seq"] = reply.message().id.into();
                }
                event
            }
            Watched::Event(Event::Done { thread }) => {
                self.fresh.remove(&*thread);
                self.outputs.retain(|_, output| *output.label != *thread);
                json!({"event": "done", "thread": thread}).into()
            }
            Watched::Progress(label, progress) => match *progress {
                Progress::Posted(message) => self.posted(&label, &message)?,
                Progress::Held(call, wait) => self.held(&label, &call, wait)?,
                Progress::Text { thread, listener, text, .. } => {
                    self.text(label, thread, &listener, text)?.into()
                }
            },
        })
    }

    fn posted(&self, label: &str, message: &Message) -> Option<Spliced> {
        let name = match message.kind {
            Kind::Call if message.from == self.caller.name => "sent",
            _ if !self.sees_calls() => return None,
            Kind::Call => "call",
            // The pump's own words to a listener, such as `<done>`, answer no call.
            Kind::Reply if message.from == SYSTEM => return None,
            Kind::Reply | Kind::Huh => "result",
        };
        let mut event = about(name, label, message);
        event["seq"] = message.id.into();
        if name == "call" {
            event["handoff"] = (message.in_reply_to != 0).into();
        } else if name == "result" {
            let is_answer = message.in_reply_to != 0 && message.role != Role::Correction;
            event["call"] = is_answer.then_some(message.in_reply_to).into();
        }
        Some(event)
    }

    fn held(&self, label: &str, call: &Message, wait: Wait) -> Option<Spliced> {
        let Caller { name, access, .. } = &self.caller;
        let (table, is_question) = (self.pump.table(), wait != Wait::Approval);
        let may_decide = wait != Wait::HandedOver && table.may_decide(name, *access, &call.to);
        if !may_decide && !self.sees_calls() && call.from != *name {
            return None;
        }
        let mut event = about(if is_question { "question" } else { "approval" }, label, call);
        (event["call"], event["may_decide"]) = (call.id.into(), may_decide.into());
        if is_question {
            event["question"] = said(call.payload.xml()).into();
            event["schema"] = table.get(&call.to).map_or(json!({}), |own| reply_schema(own));
        } else {
            event["text"] = readable(call.payload.xml(), Style::Unambiguous).into();
        }
        Some(event)
    }

    fn text(
        &mut self,
        label: Name,
        thread: ThreadId,
        from: &Name,
        piece: Option<String>,
    ) -> Option<Value> {
        let table = self.pump.table();
        let may_call = table.visibility(&self.caller.name, self.caller.access).includes(from);
        // One who comes in the middle of an output cannot tell the inside of a call from prose.
        let is_shown = self.sees_calls() || (may_call && self.fresh.contains(&label));
        let listener = table.get(from).filter(|_| is_shown)?;
        let (part, text) = match piece {
            Some(piece) => {
                let output = self.outputs.entry(thread).or_insert_with(|| {
                    self.parts += 1;
                    Output { label: label.clone(), part: self.parts, prose: Prose::default() }
                });
                let is_payload = |root: &str| {
                    table.sender_for(listener).listeners(root).next().is_some()
                        || listener.returns.iter().any(|reply| reply.contract.root() == root)
                };
                (output.part, output.prose.push(&piece, &is_payload))
            }
            None => self.outputs.remove(&thread).map(|own| (own.part, own.prose.finish()))?,
        };
        (!text.is_empty()).then(
            || json!({"event": "text", "thread": label, "from": from, "part": part, "text": text}),
        )
    }

    pub fn sees_calls(&self) -> bool {
        self.pump.table().sees_calls(&self.caller.name, self.caller.access)
    }
}

/// Whether it is a word from the pump about the conversation, and so answers nothing.
pub(super) fn is_notice(reply: &Reply) -> bool {
    reply.from() == SYSTEM && reply.payload().huh().is_none()
}

/// The JSON Schema of a listener's own replies.
pub(super) fn reply_schema(listener: &Listener) -> Value {
    let mut all: Vec<_> =
        listener.returns.iter().map(|own| own.contract.json_schema().clone()).collect();
    if all.len() > 1 { json!({"anyOf": all}) } else { all.pop().unwrap_or_else(|| json!({})) }
}

fn about(event: &str, label: &str, message: &Message) -> Spliced {
    let payload = &message.payload;
    let event = json!({
        "event": event,
        "thread": label,
        "from": message.from,
        "to": message.to,
        "root": payload.root(),
        "payload": payload.xml(),
    });
    Spliced::new(event, &["value"], payload.json().into_owned())
}
