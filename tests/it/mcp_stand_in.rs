//! A loopback MCP server on streamable HTTP that speaks one era of the protocol, and can restart.
//! A tool answers with its `result`, or else with its arguments.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Era {
    /// 2026-07-28, which has no handshake and no sessions.
    Stateless,
    /// With how it refuses a session that it does not know.
    Handshake(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    NotFound,
    ErrorWithoutId,
    ErrorWithId,
    PlainText,
}

pub struct McpStandIn {
    pub url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    era: Era,
    tools: Value,
    restarts: usize,
    calls: Vec<Value>,
    /// Where notifications go, each with the id of its subscription.
    streams: Vec<(TcpStream, Value)>,
}

impl McpStandIn {
    /// A tool with `"crash": STATUS` restarts the server once it has run, and then answers with
    /// that status, or for 0 not at all. One with `asks` first wants that input, and takes it for its arguments.
    pub fn new(era: Era, tools: Value) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/mcp", socket.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State {
            era,
            tools,
            restarts: 0,
            calls: Vec::new(),
            streams: Vec::new(),
        }));
        let shared = state.clone();
        std::thread::spawn(move || {
            for stream in socket.incoming().map(Result::unwrap) {
                let shared = shared.clone();
                std::thread::spawn(move || {
                    read(&stream).map(|request| shared.lock().unwrap().answer(&request, stream))
                });
            }
        });
        Self { url, state }
    }

    /// The arguments of each call that has run.
    pub fn calls(&self) -> Vec<Value> {
        self.state.lock().unwrap().calls.clone()
    }

    pub fn is_listened_to(&self) -> bool {
        !self.state.lock().unwrap().streams.is_empty()
    }

    pub fn restart(&self, tools: Value) {
        let mut state = self.state.lock().unwrap();
        state.tools = tools;
        state.restart();
    }

    pub fn change_tools(&self, tools: Value) {
        let mut state = self.state.lock().unwrap();
        state.tools = tools;
        for (stream, id) in &state.streams {
            notify(stream, "notifications/tools/list_changed", id, json!({}));
        }
    }
}

struct Request {
    verb: String,
    session: Option<String>,
    body: Value,
}

impl State {
    fn restart(&mut self) {
        self.restarts += 1;
        self.streams.clear();
    }

    fn answer(&mut self, Request { verb, session, body }: &Request, stream: TcpStream) {
        let (id, method) = (&body["id"], body["method"].as_str().unwrap_or_default());
        let own_session = format!("session-{}", self.restarts);
        let error = |id: &Value, code: i32, message: &str| json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message}});
        if let Era::Handshake(refusal) = self.era
            && method != "initialize"
            && session.as_ref() != Some(&own_session)
        {
            return match refusal {
                Refusal::NotFound => respond(&stream, 404, "", &json!("no such session")),
                Refusal::PlainText => respond(&stream, 400, "", &json!("no such session")),
                Refusal::ErrorWithId => {
                    respond(&stream, 400, "", &error(id, -32000, "no such session"))
                }
                Refusal::ErrorWithoutId => {
                    respond(&stream, 400, "", &error(&Value::Null, -32000, "no such session"))
                }
            };
        }
        let mut result = json!({"capabilities": {"tools": {"listChanged": true}}});
        let mut header = String::new();
        match (self.era == Era::Stateless, verb.as_str(), method) {
            (false, "GET", _) | (true, _, "subscriptions/listen") => {
                (&stream)
                    .write_all(
                        b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\nretry: 100\n\n",
                    )
                    .ok();
                if !id.is_null() {
                    let accepted = json!({"notifications": {"toolsListChanged": true}});
                    notify(&stream, "notifications/subscriptions/acknowledged", id, accepted);
                }
                return self.streams.push((stream, id.clone()));
            }
            _ if id.is_null() => return respond(&stream, 202, "", &json!("")),
            (false, _, "initialize") => {
                result["protocolVersion"] = "2025-06-18".into();
                result["serverInfo"] = json!({"name": "stand-in", "version": "1"});
                header = format!("mcp-session-id: {own_session}\r\n");
            }
            (true, ..)
                if body["params"]["_meta"]["io.modelcontextprotocol/protocolVersion"]
                    != "2026-07-28" =>
            {
                return respond(&stream, 400, "", &error(id, -32602, "no protocol version"));
            }
            (true, _, "server/discover") => result["supportedVersions"] = json!(["2026-07-28"]),
            (false, _, "ping") => result = json!({}),
            // Three to a page.
            (.., "tools/list") => {
                let at = body["params"]["cursor"].as_str().map_or(0, |at| at.parse().unwrap());
                let rest = &self.tools.as_array().unwrap()[at..];
                let next = (rest.len() > 3).then(|| (at + 3).to_string());
                result = json!({"tools": rest[..rest.len().min(3)], "nextCursor": next});
            }
            (.., "tools/call") => {
                let Some(tool) = self
                    .tools
                    .as_array()
                    .unwrap()
                    .iter()
                    .find(|tool| tool["name"] == body["params"]["name"])
                    .cloned()
                else {
                    return respond(&stream, 200, "", &error(id, -32602, "no such tool"));
                };
                if tool["asks"].is_object() && body["params"]["requestState"] != "asked" {
                    let result = json!({"resultType": "input_required", "inputRequests": tool["asks"], "requestState": "asked"});
                    return respond(&stream, 200, "", &json!({"id": id, "result": result}));
                }
                let arguments =
                    body["params"].get("inputResponses").unwrap_or(&body["params"]["arguments"]);
                self.calls.push(arguments.clone());
                if let Some(status) = tool["crash"].as_u64() {
                    self.restart();
                    if status > 0 {
                        respond(&stream, status, "", &error(&Value::Null, -32000, "it went down"));
                    }
                    return;
                }
                let echo = json!({"content": [{"type": "text", "text": arguments.to_string()}]});
                result = tool.get("result").cloned().unwrap_or(echo);
            }
            _ => return respond(&stream, 404, "", &error(id, -32601, "no such method")),
        }
        if self.era == Era::Stateless {
            result["resultType"] = "complete".into();
            if method != "tools/call" {
                (result["ttlMs"], result["cacheScope"]) = (3_600_000.into(), "public".into());
            }
        }
        respond(&stream, 200, &header, &json!({"jsonrpc": "2.0", "id": id, "result": result}));
    }
}

fn read(stream: &TcpStream) -> Option<Request> {
    let mut reader = BufReader::new(stream);
    let head: Vec<_> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name));
    let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).ok()?;
    Some(Request {
        verb: head.first()?.split(' ').next()?.to_owned(),
        session: header("mcp-session-id: ").map(str::to_owned),
        body: serde_json::from_slice(&body).unwrap_or_default(),
    })
}

/// A string is sent as plain text.
fn respond(mut stream: &TcpStream, status: u64, header: &str, body: &Value) {
    let (kind, body) = body.as_str().map_or_else(
        || ("application/json", body.to_string()),
        |text| ("text/plain", text.to_owned()),
    );
    let head =
        format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-type: {kind}\r\n{header}");
    stream.write_all(format!("{head}content-length: {}\r\n\r\n{body}", body.len()).as_bytes()).ok();
}

fn notify(mut stream: &TcpStream, method: &str, subscription: &Value, mut params: Value) {
    if !subscription.is_null() {
        params["_meta"] = json!({"io.modelcontextprotocol/subscriptionId": subscription});
    }
    let message = json!({"jsonrpc": "2.0", "method": method, "params": params});
    stream.write_all(format!("data: {message}\n\n").as_bytes()).ok();
}
