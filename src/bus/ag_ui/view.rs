//! Turns a conversation's events into those of one AG-UI run.

use std::fmt::Write;

use serde_json::{Value, json};

use super::input::UNKNOWN_INTERRUPT;
use crate::contract::{JsonBuf, JsonKind, Spliced};
use crate::message::Name;
use crate::pump::new_label;

#[derive(Default)]
pub(super) struct View {
    /// What is ready to be sent.
    pub out: String,
    pub is_over: bool,
    /// The approvals and questions that are the user's to answer.
    pub waiting: Vec<Value>,
    /// `threadId` and `runId`.
    ids: Value,
    client: Name,
    sees_calls: bool,
    /// The seq of the last message that the client has.
    seen: u64,
    /// Whether it resumes interrupts of which nothing has shown that they ever were.
    is_doubtful: bool,
    draft: Option<Draft>,
    /// Each call that has had no result: its seq, its sender and its listener.
    calls: Vec<[Value; 3]>,
    /// Whether a reply has come since the last work. In a cluster, text can arrive after its reply.
    has_replied: bool,
    /// The last reply.
    outcome: Spliced,
}

/// The text message that is open.
struct Draft {
    id: String,
    part: Value,
    text: String,
}

impl View {
    pub fn new(ids: Value, client: Name, sees_calls: bool) -> Self {
        let mut view = Self { ids: ids.clone(), client, sees_calls, ..Self::default() };
        view.emit("RUN_STARTED", ids);
        view
    }

    pub fn resume_from(&mut self, seen: u64, is_known: bool) {
        (self.seen, self.is_doubtful) = (seen, !is_known);
    }

    pub fn push(&mut self, mut event: Spliced) {
        if self.is_over {
            return;
        }
        let name = event["event"].as_str().unwrap_or_default();
        self.seen = self.seen.max(event["seq"].as_u64().unwrap_or(0));
        self.is_doubtful &= name == "done";
        self.has_replied &= !matches!(name, "call" | "result");
        match name {
            "text" => self.text(&event),
            "call" => self.call(&event),
            "result" => self.result(&event),
            "reply" => self.reply(event),
            "notice" => {
                let value = event.take_part().unwrap_or(Value::Null.into());
                self.emit_any(
                    "CUSTOM",
                    Spliced::new(json!({"name": event["root"]}), &["value"], value),
                )
            }
            "approval" | "question" if event["may_decide"] == true => {
                self.waiting.retain(|own| own["call"] != event["call"]);
                self.waiting.push(event.take());
            }
            "done" => self.finish(),
            _ => {}
        }
    }

    /// Ends the run, if anything waits for the user.
    pub fn interrupt(&mut self) {
        if self.waiting.is_empty() || self.is_over {
            return;
        }
        let calls = self.waiting.iter().filter_map(|event| event["call"].as_u64());
        let seen = calls.fold(self.seen, u64::max);
        let interrupts: Vec<_> = self.waiting.iter().map(|own| self.describe(own, seen)).collect();
        self.end(json!({"type": "interrupt", "interrupts": interrupts}), None);
    }

    pub fn fail(&mut self, code: &str, message: &str) {
        self.close_draft();
        self.emit("RUN_ERROR", json!({"message": message, "code": code}));
        self.is_over = true;
    }

    fn describe(&self, event: &Value, seen: u64) -> Value {
        let id = format!("{}-{seen}", event["call"]);
        // The client's own message is no tool call.
        let is_shown = self.sees_calls && event["from"] != self.client.as_str();
        let (reason, message, key, value) = match event["question"].as_str() {
            Some(question) => {
                ("input_required", question.into(), "answer", event["schema"].clone())
            }
            None => {
                let message = format!("Call {}? {}", text(&event["to"]), text(&event["text"]));
                let reason = if is_shown { "tool_call" } else { "confirmation" };
                (reason, message, "approved", json!({"type": "boolean"}))
            }
        };
        let schema = json!({"type": "object", "properties": {key: value}, "required": [key]});
        let mut interrupt =
            json!({"id": id, "reason": reason, "message": message, "responseSchema": schema});
        if is_shown {
            interrupt["toolCallId"] = event["call"].to_string().into();
        }
        interrupt
    }

    fn text(&mut self, event: &Value) {
        // An agent that another has called writes to that one, and not to the user.
        if self.has_replied || self.calls.iter().any(|[_, _, to]| *to == event["from"]) {
            return;
        }
        if self.draft.as_ref().is_none_or(|draft| draft.part != event["part"]) {
            self.open_draft(event["part"].clone());
        }
        self.write(&text(&event["text"]));
    }

    fn call(&mut self, event: &Spliced) {
        let id = event["seq"].to_string();
        let mut start = json!({"toolCallId": id, "toolCallName": event["to"]});
        if let Some(draft) = &self.draft {
            start["parentMessageId"] = draft.id.as_str().into();
        }
        self.close_draft();
        let arguments = match event.part() {
            object if object.kind() == JsonKind::Object => object.to_string(),
            other => format!("{{\"input\":{other}}}"),
        };
        self.emit("TOOL_CALL_START", start);
        self.emit("TOOL_CALL_ARGS", json!({"toolCallId": id, "delta": arguments}));
        self.emit("TOOL_CALL_END", json!({"toolCallId": id}));
        // A hand-off has no result: its listener now writes to the user.
        if event["handoff"] != true {
            self.calls.push(["seq", "from", "to"].map(|key| event[key].clone()));
        }
    }

    fn result(&mut self, event: &Spliced) {
        // A flow's steps reply without naming the call.
        let open = self.calls.iter().position(|[seq, from, to]| match &event["call"] {
            Value::Null => *from == event["to"] && *to == event["from"],
            call => call == seq,
        });
        let open = open.and_then(|at| self.calls.remove(at)[0].as_u64());
        let Some(call) = open.or(event["call"].as_u64()) else { return };
        self.close_draft();
        let (id, content) = (format!("result-{}", event["seq"]), content(event));
        let call = call.to_string();
        let fields =
            json!({"messageId": id, "toolCallId": call, "content": content, "role": "tool"});
        self.emit("TOOL_CALL_RESULT", fields);
    }

    /// What was streamed is completed if it began the reply, and otherwise followed by it.
    fn reply(&mut self, event: Spliced) {
        if event["root"] != "huh" {
            let whole = content(&event);
            let so_far = self.draft.as_ref().map(|draft| draft.text.as_str());
            let rest = so_far.and_then(|so_far| match whole.trim_start().strip_prefix(so_far) {
                None => so_far.trim_end().ends_with(whole.trim()).then_some(""),
                rest => rest,
            });
            if rest.is_none() && !whole.is_empty() {
                self.open_draft(Value::Null);
            }
            self.write(rest.unwrap_or(&whole));
        }
        self.close_draft();
        // A huh with no number is about the stream, whose work goes on.
        (self.has_replied, self.outcome) = (!event["seq"].is_null(), event);
    }

    fn finish(&mut self) {
        let mut outcome = std::mem::take(&mut self.outcome);
        if self.is_doubtful {
            self.fail("malformed", UNKNOWN_INTERRUPT);
        } else if outcome["root"] == "huh" {
            self.fail(&text(&outcome["value"]["code"]), &content(&outcome));
        } else {
            self.end(json!({"type": "success"}), outcome.take_part());
        }
    }

    fn end(&mut self, outcome: Value, result: Option<JsonBuf>) {
        self.close_draft();
        let mut fields = self.ids.clone();
        fields["outcome"] = outcome;
        let fields = match result.filter(|result| !result.view().is_null()) {
            Some(result) => Spliced::new(fields, &["result"], result),
            None => fields.into(),
        };
        self.emit_any("RUN_FINISHED", fields);
        self.is_over = true;
    }

    fn open_draft(&mut self, part: Value) {
        self.close_draft();
        let id = new_label().to_string();
        self.emit("TEXT_MESSAGE_START", json!({"messageId": id, "role": "assistant"}));
        self.draft = Some(Draft { id, part, text: String::new() });
    }

    fn write(&mut self, delta: &str) {
        if let Some(draft) = self.draft.as_mut().filter(|_| !delta.is_empty()) {
            draft.text.push_str(delta);
            let fields = json!({"messageId": draft.id, "delta": delta});
            self.emit("TEXT_MESSAGE_CONTENT", fields);
        }
    }

    fn close_draft(&mut self) {
        if let Some(draft) = self.draft.take() {
            self.emit("TEXT_MESSAGE_END", json!({"messageId": draft.id}));
        }
    }

    fn emit(&mut self, kind: &str, fields: Value) {
        self.emit_any(kind, fields.into());
    }

    fn emit_any(&mut self, kind: &str, mut fields: Spliced) {
        fields["type"] = kind.into();
        write!(self.out, "data: {fields}\n\n").ok();
    }
}

/// A reply or a result, as the text of a message.
fn content(event: &Spliced) -> String {
    let value = &event["value"];
    match event["root"] == "huh" {
        true => format!("{}: {}", text(&value["code"]), text(&value["error"])),
        false => event.part().to_text().into_owned(),
    }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
