//! Turns the pump's marks into spans. A message from outside is a trace, and each call in it is a
//! span under its caller's, which lasts until all that the call caused has ended.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use foldhash::HashMap;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use serde_json::json;
use tokio::sync::mpsc;

use crate::exchange::Posted;
use crate::llm::{Ending, ModelRequest};
use crate::message::{Kind, Message, ThreadId, TraceParent};
use crate::pump::{Mark, Observer};
use crate::xml;

/// For each trace. Those past it are left out.
const MAX_SPANS: usize = 4096;
const MAX_PAYLOAD_BYTES: usize = 16 << 10;

pub(super) struct Tracer {
    pub queue: SpanQueue,
    pub sample: f64,
    pub has_payloads: bool,
    /// By turn. `None` if it is not sampled.
    pub open: Mutex<HashMap<u64, Option<Trace>>>,
}

/// The way to the exporter. A trace that does not fit is dropped whole.
pub(super) struct SpanQueue {
    pub spans: mpsc::Sender<Span>,
    pub dropped: Arc<AtomicUsize>,
}

pub(super) struct Trace {
    /// Each with the place of its parent. The first is the root.
    spans: Vec<(Span, usize)>,
    /// The span of each thread's latest call.
    threads: HashMap<ThreadId, usize>,
    conversation: ThreadId,
}

impl Observer for Tracer {
    fn observe(&self, at: SystemTime, marks: &[Mark], posted: &[Posted]) {
        let (mut open, at) = (self.open.lock().unwrap_or_else(PoisonError::into_inner), nanos(at));
        for mark in marks {
            match mark {
                Mark::Start => open.clear(),
                Mark::Began { turn, conversation, client, parent } => {
                    open.insert(
                        *turn,
                        self.begin(format!("message from {client}"), *conversation, *parent, at),
                    );
                }
                Mark::Running { turn, conversation, thread, caller, message, is_metered } => {
                    let resumed =
                        || self.begin("message taken up again".into(), *conversation, None, at);
                    if let Some(trace) = open.entry(*turn).or_insert_with(resumed)
                        && (message.kind == Kind::Call || !trace.threads.contains_key(thread))
                    {
                        let parent = caller
                            .and_then(|caller| trace.threads.get(&caller).copied())
                            .unwrap_or(0);
                        let place = trace.add(self.call(message, *thread, *is_metered, at), parent);
                        trace.threads.extend(place.map(|place| (*thread, place)));
                    }
                }
                Mark::Ran { turn, thread, failure, activities, .. } => {
                    let Some(Some(trace)) = open.get_mut(turn) else { continue };
                    let Some(&place) = trace.threads.get(thread) else { continue };
                    failure.inspect(|code| fail(&mut trace.spans[place].0, code.as_str()));
                    for request in activities.iter().filter_map(ModelRequest::from_activity) {
                        trace.add(self.chat(&request), place);
                    }
                    trace.extend(place, at);
                }
                Mark::Ended { .. } => {}
            }
        }
        for Posted { message, answers, .. } in posted {
            if let Some((huh, Some(trace))) =
                message.payload.huh().zip(answers.and_then(|turn| open.get_mut(&turn)))
            {
                fail(&mut trace.spans[0].0, huh.code().as_str());
            }
        }
        for mark in marks {
            if let Mark::Ended { turn } = mark
                && let Some(Some(mut trace)) = open.remove(turn)
            {
                trace.extend(0, at);
                self.queue.send(trace.spans.into_iter().map(|(span, _)| span).collect());
            }
        }
    }
}

impl Tracer {
    /// A client that names a parent has decided whether it is sampled.
    fn begin(
        &self,
        name: String,
        conversation: ThreadId,
        parent: Option<TraceParent>,
        at: u64,
    ) -> Option<Trace> {
        parent.map_or_else(|| fastrand::f64() < self.sample, |parent| parent.is_sampled).then(
            || {
                let mut root = span(
                    name,
                    SpanKind::Server,
                    at,
                    vec![text("gen_ai.conversation.id", conversation)],
                );
                root.trace_id = parent
                    .map_or_else(|| fastrand::u128(1..).to_be_bytes(), |parent| parent.trace)
                    .into();
                root.parent_span_id = parent.map(|parent| parent.span.into()).unwrap_or_default();
                Trace { spans: vec![(root, 0)], threads: HashMap::default(), conversation }
            },
        )
    }

    fn call(&self, message: &Message, thread: ThreadId, is_agent: bool, at: u64) -> Span {
        let (operation, key) = if is_agent {
            ("invoke_agent", "gen_ai.agent.name")
        } else {
            ("execute_tool", "gen_ai.tool.name")
        };
        let mut attributes = vec![
            text("gen_ai.operation.name", operation),
            text(key, message.to()),
            text("xmlpump.thread", thread),
            number("xmlpump.repairs", message.payload.repairs().len() as u64),
        ];
        attributes.extend(
            self.has_payloads.then(|| {
                text("xmlpump.payload", xml::clip(message.payload.xml(), MAX_PAYLOAD_BYTES))
            }),
        );
        span(format!("{operation} {}", message.to()), SpanKind::Internal, at, attributes)
    }

    fn chat(
        &self,
        ModelRequest { model, provider, usage, began, took, text: output, ending, .. }: &ModelRequest,
    ) -> Span {
        let mut attributes = vec![
            text("gen_ai.operation.name", "chat"),
            text("gen_ai.provider.name", provider),
            text("gen_ai.request.model", model),
            number("gen_ai.usage.input_tokens", usage.input),
            number("gen_ai.usage.output_tokens", usage.output),
        ];
        if let Some(ending) = ending.filter(|_| self.has_payloads) {
            let reason = match ending {
                Ending::Whole => "stop",
                Ending::Cut => "length",
                Ending::Invalid => "error",
                Ending::Refused => "content_filter",
            };
            let parts = json!([{"type": "text", "content": xml::clip(output, MAX_PAYLOAD_BYTES)}]);
            attributes.push(text(
                "gen_ai.output.messages",
                json!([{"role": "assistant", "parts": parts, "finish_reason": reason}]),
            ));
        }
        let mut span = span(format!("chat {model}"), SpanKind::Client, nanos(*began), attributes);
        span.end_time_unix_nano += took.as_nanos() as u64;
        if ending.is_none() {
            fail(&mut span, "_OTHER");
        }
        span
    }
}

impl SpanQueue {
    pub fn send(&self, trace: Vec<Span>) {
        match self.spans.try_reserve_many(trace.len()) {
            Ok(places) => places.zip(trace).for_each(|(place, span)| place.send(span)),
            Err(_) => _ = self.dropped.fetch_add(trace.len(), Relaxed),
        }
    }
}

impl Trace {
    fn add(&mut self, mut span: Span, parent: usize) -> Option<usize> {
        (self.spans.len() < MAX_SPANS).then(|| {
            let above = &self.spans[parent].0;
            (span.trace_id, span.parent_span_id) = (above.trace_id.clone(), above.span_id.clone());
            span.attributes.push(text("gen_ai.conversation.id", self.conversation));
            self.spans.push((span, parent));
            self.spans.len() - 1
        })
    }

    /// Makes a span, and all above it, last until now.
    fn extend(&mut self, mut place: usize, at: u64) {
        while place > 0 {
            self.spans[place].0.end_time_unix_nano = at;
            place = self.spans[place].1;
        }
        self.spans[0].0.end_time_unix_nano = at;
    }
}

fn span(name: String, kind: SpanKind, at: u64, attributes: Vec<KeyValue>) -> Span {
    let span_id = fastrand::u64(1..).to_be_bytes().into();
    Span {
        span_id,
        name,
        kind: kind.into(),
        start_time_unix_nano: at,
        end_time_unix_nano: at,
        attributes,
        ..Span::default()
    }
}

/// Only the code is told, since a huh's text quotes the payload.
fn fail(span: &mut Span, code: &str) {
    if span
        .status
        .replace(Status { code: StatusCode::Error.into(), message: String::new() })
        .is_none()
    {
        span.attributes.push(text("error.type", code));
    }
}

pub(super) fn text(key: &str, value: impl ToString) -> KeyValue {
    attribute(key, Value::StringValue(value.to_string()))
}

fn number(key: &str, value: u64) -> KeyValue {
    attribute(key, Value::IntValue(value.cast_signed()))
}

fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

fn nanos(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}
