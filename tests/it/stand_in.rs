//! A loopback server that stands in for every provider. It answers as scripted, but only to a
//! request that keeps the provider's rules.

mod output;
mod request;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

pub use self::output::{ModelOutput, signature};
pub use self::request::{Protocol, Seen};
use crate::support::*;

pub const KEY: &str = "sk-test-0123456789";

#[derive(Clone)]
pub enum Act {
    /// Text, with the reason for stopping in Anthropic's words.
    Stop(String, &'static str),
    Output(ModelOutput),
    /// A body that is no stream.
    Json(Value),
    Status(u16, &'static str, Value),
    /// A stream of exactly these events.
    Events(Vec<Value>),
    /// Some text, and then an error event.
    Error(&'static str),
    /// Some text, and then the connection closes.
    Drop,
    /// Some text, and then nothing until the client leaves.
    Hang,
}

pub fn say(text: &str) -> Act {
    Act::Stop(text.to_owned(), "end_turn")
}

/// Text and native calls, after signed thinking.
pub fn output(text: &str, calls: &[(&str, &str)]) -> ModelOutput {
    let calls = calls.iter().map(|(name, arguments)| ((*name).into(), (*arguments).into()));
    ModelOutput { text: text.into(), calls: calls.collect(), is_cut: false }
}

pub fn calls(calls: &[(&str, &str)]) -> Act {
    Act::Output(output("", calls))
}

/// A call in the way that the request asks for. The arguments are simple values, with no markup.
pub fn call(seen: &Seen, name: &str, arguments: &Value) -> Act {
    if !seen.tools.is_empty() {
        return calls(&[(name, &arguments.to_string())]);
    }
    let element = |(key, value): (&String, &Value)| {
        format!("<{key}>{}</{key}>", value.as_str().map_or(value.to_string(), str::to_owned))
    };
    let inside: String = arguments.as_object().unwrap().iter().map(element).collect();
    say(&format!("<{name}>{inside}</{name}>"))
}

/// A backend for each value of `calls`, as keys of an agent.
pub const MODES: [&str; 3] = [
    "model: claude-sonnet-4-6",
    "model: claude-sonnet-4-6, calls: native",
    "provider: llama.cpp, model: small, endpoint: '@URL', calls: grammar",
];

/// A backend for each provider and protocol, as keys of an agent.
pub const BACKENDS: [&str; 9] = [
    "model: claude-sonnet-5-6",
    "model: gpt-6.1-terra",
    "model: gpt-6.1-terra, api: chat",
    "model: gemini-3.8-flash",
    "provider: ollama, model: llama3.2, endpoint: '@URL'",
    "provider: openrouter, model: anthropic/claude-sonnet-4.6",
    "provider: azure, model: ours, api: responses",
    "provider: azure, model: ours, endpoint: '@URL/?api-version=2024-10-21'",
    "model: grok-4.6",
];

pub struct StandIn {
    pub url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
    pub hang_ups: Arc<AtomicUsize>,
}

impl StandIn {
    /// The last act is repeated.
    pub fn scripted(acts: &[Act]) -> Self {
        let (acts, next) = (acts.to_vec(), AtomicUsize::new(0));
        Self::new(move |_| acts[next.fetch_add(1, Ordering::SeqCst).min(acts.len() - 1)].clone())
    }

    pub fn new(model: impl Fn(&Seen) -> Act + Send + Sync + 'static) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self {
            url: format!("http://{}", socket.local_addr().unwrap()),
            seen: Arc::default(),
            hang_ups: Arc::default(),
        };
        let shared = Arc::new((model, server.seen.clone(), server.hang_ups.clone()));
        std::thread::spawn(move || {
            for mut stream in socket.incoming().map(Result::unwrap) {
                let shared = shared.clone();
                std::thread::spawn(move || {
                    let (model, all, hang_ups) = &*shared;
                    let seen = read(&stream);
                    all.lock().unwrap().push(seen.clone());
                    let act = seen.broken_rule.map_or_else(
                        || model(&seen),
                        |rule| {
                            Act::Status(
                                400,
                                "",
                                json!({"type": "invalid_request_error", "message": rule}),
                            )
                        },
                    );
                    stream.set_nodelay(true).unwrap();
                    // Seven bytes at a time, so that chunks end inside events and characters.
                    respond(&act, &seen)
                        .as_bytes()
                        .chunks(7)
                        .try_for_each(|piece| stream.write_all(piece))
                        .ok();
                    if matches!(act, Act::Hang) {
                        stream.read_to_end(&mut Vec::new()).ok();
                        hang_ups.fetch_add(1, Ordering::SeqCst);
                    }
                });
            }
        });
        server
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    /// A folder whose `.env` points the hosted providers here.
    pub fn project(&self, yaml: &str) -> Project {
        let url = &self.url;
        let keys = ["ANTHROPIC", "AZURE_OPENAI", "GEMINI", "OPENROUTER", "XAI"];
        let keys = keys.map(|name| format!("{name}_API_KEY={KEY}\n")).concat();
        let variables = format!(
            "{keys}OPENAI_API_KEY='{KEY}'\nANTHROPIC_BASE_URL={url}\nOPENAI_BASE_URL={url}/v1/
AZURE_OPENAI_ENDPOINT={url}\nGEMINI_BASE_URL={url}\nOPENROUTER_BASE_URL={url}/api\nXAI_BASE_URL={url}\n"
        );
        Project::new(&yaml.replace("@URL", url)).with(".env", variables)
    }
}

fn read(stream: &TcpStream) -> Seen {
    let mut reader = BufReader::new(stream);
    let head: Vec<_> =
        reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| {
        head.iter().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(": ")?.to_owned()))
    };
    let mut body = vec![0; header("content-length").unwrap().parse().unwrap()];
    reader.read_exact(&mut body).unwrap();
    Seen::new(head[0].split(' ').nth(1).unwrap(), &header, serde_json::from_slice(&body).unwrap())
}

/// Every whole answer costs 100 tokens in and 20 out.
fn respond(act: &Act, seen: &Seen) -> String {
    let (text, stop) = match act {
        Act::Status(status, headers, error) => {
            return format!(
                "HTTP/1.1 {status} No\r\n{headers}content-type: application/json\r\nconnection: close\r\n\r\n{}",
                json!({"error": error})
            );
        }
        Act::Json(body) => {
            return format!(
                "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n{body}"
            );
        }
        Act::Output(output) => return respond(&Act::Events(output.events(seen)), seen),
        Act::Stop(text, _) if !matches!(seen.protocol, Protocol::Anthropic | Protocol::Chat) => {
            return respond(&Act::Output(output(text, &[])), seen);
        }
        Act::Events(events) if seen.protocol == Protocol::Ollama => {
            let lines: String = events.iter().map(|event| format!("{event}\n")).collect();
            return format!(
                "HTTP/1.1 200 OK\r\ncontent-type: application/x-ndjson\r\nconnection: close\r\n\r\n{lines}"
            );
        }
        Act::Events(events) => {
            let stream: String = events.iter().map(|event| format!("data: {event}\n\n")).collect();
            return format!(
                "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n{stream}"
            );
        }
        Act::Stop(text, stop) => (text.as_str(), Some(*stop)),
        _ => ("<answer>unfinished</answer>", None),
    };
    let pieces = output::pieces(text);
    let mut events = Vec::new();
    if seen.path == "/v1/messages" {
        let usage = json!({"input_tokens": 10, "cache_creation_input_tokens": 30, "cache_read_input_tokens": 60, "output_tokens": 1});
        events.extend([
            json!({"type": "message_start", "message": {"content": [], "usage": usage}}),
            json!({"type": "content_block_start", "index": 0, "content_block": {"type": "thinking", "thinking": ""}}),
            json!({"type": "content_block_delta", "index": 0, "delta": {"type": "thinking_delta", "thinking": "Perhaps <answer>no</answer>."}}),
            json!({"type": "ping"}),
        ]);
        events.extend(pieces.iter().map(|text| json!({"type": "content_block_delta", "index": 1, "delta": {"type": "text_delta", "text": text}})));
        events.extend(stop.into_iter().flat_map(|stop| {
            [json!({"type": "message_delta", "delta": {"stop_reason": stop}, "usage": {"output_tokens": 20}}), json!({"type": "message_stop"})]
        }));
    } else {
        let key = if stop == Some("refusal") { "refusal" } else { "content" };
        events.push(json!({"choices": [{"delta": {"role": "assistant", "content": null}, "finish_reason": null}]}));
        events.extend(
            pieces
                .iter()
                .map(|text| json!({"choices": [{"delta": {key: text}, "finish_reason": null}]})),
        );
        events.extend(stop.map(|stop| json!({"choices": [{"delta": {}, "finish_reason": if stop == "max_tokens" { "length" } else { "stop" }}]})));
        let counted = stop.is_some() && seen.body["stream_options"]["include_usage"] == true;
        events.extend(counted.then(
            || json!({"choices": [], "usage": {"prompt_tokens": 100, "completion_tokens": 20}}),
        ));
    }
    if let Act::Error(kind) = act {
        events.push(json!({"type": "error", "error": {"type": kind, "message": "it broke"}}));
    }
    let done = if stop.is_some() && seen.path != "/v1/messages" { "data: [DONE]\n\n" } else { "" };
    let stream: String =
        events.iter().map(|event| format!("event: any\r\ndata: {event}\r\n\r\n")).collect();
    format!(
        "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n: hello\n\n{stream}{done}"
    )
}
