//! A loopback server that stands in for both providers. It answers as scripted, but only to a
//! request that keeps the provider's rules.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::*;

pub const KEY: &str = "sk-test-0123456789";

#[derive(Clone)]
pub enum Act {
    /// Text, with the reason for stopping in Anthropic's words.
    Stop(String, &'static str),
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

/// A request as the model would see it.
#[derive(Clone, Debug)]
pub struct Seen {
    pub path: String,
    pub body: Value,
    pub system: String,
    /// The user's and the assistant's, by turns.
    pub turns: Vec<String>,
}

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
                    let (seen, broken_rule) = read(&stream);
                    all.lock().unwrap().push(seen.clone());
                    let act = broken_rule.map_or_else(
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

    /// A folder whose `.env` points both providers here.
    pub fn project(&self, yaml: &str) -> Project {
        let url = &self.url;
        Project::new(&yaml.replace("@URL", url))
            .with(".env", format!("ANTHROPIC_API_KEY={KEY}\nOPENAI_API_KEY='{KEY}'\nANTHROPIC_BASE_URL={url}\nOPENAI_BASE_URL={url}/v1/\n"))
    }
}

fn read(stream: &TcpStream) -> (Seen, Option<&'static str>) {
    let mut reader = BufReader::new(stream);
    let head: Vec<_> =
        reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let header =
        |name: &str| head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    let mut body = vec![0; header("content-length").unwrap().parse().unwrap()];
    reader.read_exact(&mut body).unwrap();
    let (path, body): (_, Value) =
        (head[0].split(' ').nth(1).unwrap().to_owned(), serde_json::from_slice(&body).unwrap());
    let (model, is_anthropic) = (body["model"].as_str().unwrap(), path == "/v1/messages");
    let (system, messages) = match is_anthropic {
        true => (
            body["system"]
                .as_array()
                .unwrap()
                .iter()
                .map(|block| block["text"].as_str().unwrap())
                .collect(),
            &body["messages"].as_array().unwrap()[..],
        ),
        false => (
            body["messages"][0]["content"].as_str().unwrap().to_owned(),
            &body["messages"].as_array().unwrap()[1..],
        ),
    };
    let turns: Vec<_> =
        messages.iter().map(|message| message["content"].as_str().unwrap().to_owned()).collect();
    let (budget, is_new_claude) = (
        body["thinking"]["budget_tokens"].as_u64(),
        model.contains("sonnet-5") || model.contains("opus-4-7"),
    );
    let rules = [
        (is_anthropic || path == "/v1/chat/completions", "no such path"),
        (
            messages
                .iter()
                .zip(["user", "assistant"].iter().cycle())
                .all(|(message, role)| message["role"] == *role),
            "roles must alternate",
        ),
        (turns.len() % 2 == 1, "the last turn must be the user's"),
        (turns.iter().all(|text| !text.trim().is_empty()), "text must not be empty"),
        (body["stop"].is_null() && body["stop_sequences"].is_null(), "stop is not supported"),
        (
            !is_anthropic
                || (header("x-api-key") == Some(KEY)
                    && header("anthropic-version") == Some("2023-06-01")),
            "bad headers",
        ),
        (!is_anthropic || body["max_tokens"].is_u64(), "max_tokens is required"),
        (
            budget
                .is_none_or(|budget| budget >= 1024 && Some(budget) < body["max_tokens"].as_u64()),
            "bad budget_tokens",
        ),
        (
            !is_new_claude || (budget.is_none() && body["temperature"].is_null()),
            "not supported by this model",
        ),
        (
            !model.starts_with("gpt-5")
                || (body["max_tokens"].is_null()
                    && header("authorization") == Some(&format!("Bearer {KEY}"))),
            "use max_completion_tokens",
        ),
        (
            model != "llama3.2"
                || (body["max_tokens"].is_u64() && header("authorization").is_none()),
            "Ollama reads only max_tokens, and needs no key",
        ),
    ];
    (
        Seen { path, body: body.clone(), system, turns },
        rules.into_iter().find(|(kept, _)| !kept).map(|(_, rule)| rule),
    )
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
        Act::Events(events) => {
            let stream: String = events.iter().map(|event| format!("data: {event}\n\n")).collect();
            return format!(
                "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n{stream}"
            );
        }
        Act::Stop(text, stop) => (text.as_str(), Some(*stop)),
        _ => ("<answer>unfinished</answer>", None),
    };
    let pieces =
        text.chars().collect::<Vec<_>>().chunks(5).map(String::from_iter).collect::<Vec<_>>();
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
