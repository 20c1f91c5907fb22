//! Serves an organism's listeners as tools to a Model Context Protocol client.

use std::io;

use futures_util::StreamExt;
use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use serde_json::{Value, json};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::sync::oneshot;
use tokio::time::{Duration, Instant, sleep_until};

use crate::contract::{Contract, Json, JsonBuf, JsonKind, Spliced};
use crate::kinds::mcp::wire::{self, RpcError};
use crate::message::{Name, Payload, media};
use crate::pipeline::{Header, Outcome, Replies};
use crate::pump::{Access, Caller, Event, Pump, new_label};

/// Whom a request is answered for.
pub(crate) struct Requester {
    pub caller: Caller,
    /// That of the conversation, if the request calls a tool.
    pub label: Name,
    /// A signal on it cancels that conversation.
    pub cancelled: Option<oneshot::Receiver<()>>,
    /// Whether pictures and the like are blocks of their own. Clients on stdio find them in the text.
    pub attaches_media: bool,
}

/// Serves on stdin and stdout until the client has left.
pub(crate) async fn serve(pump: Pump) -> io::Result<()> {
    let lines =
        futures_util::stream::unfold(BufReader::new(tokio::io::stdin()), async |mut input| {
            Some((wire::read_line(&mut input).await.transpose()?, input))
        });
    let (mut lines, mut output) = (std::pin::pin!(lines), tokio::io::stdout());
    // Set at the end of input.
    let mut deadline = None;
    let mut open = FuturesUnordered::<BoxFuture<'_, Value>>::new();
    // By the request's id, as JSON text. A request whose entry is gone has been cancelled.
    let mut cancellers = foldhash::HashMap::<String, oneshot::Sender<()>>::default();
    loop {
        let response = tokio::select! {
            Some(response) = open.next() => match cancellers.remove(&response["id"].to_string()) {
                Some(_) => response,
                None => continue,
            },
            () = sleep_until(deadline.unwrap_or_else(Instant::now)),
                if deadline.is_some() && !open.is_empty() => return Ok(()),
            line = lines.next(), if deadline.is_none() && open.len() < MAX_OPEN => {
                let Some(line) = line else {
                    deadline = Some(Instant::now() + GRACE);
                    continue;
                };
                let Ok(request) = JsonBuf::read(&line?) else { continue };
                let request = Spliced::split(request, wire::ARGUMENTS);
                match (request["method"].as_str(), &request["id"]) {
                    (Some(wire::CANCELLED), _) => {
                        let id = request["params"]["requestId"].to_string();
                        cancellers.remove(&id).map(|canceller| canceller.send(()));
                        continue;
                    }
                    (Some(_), Value::Null) => continue,
                    (Some(_), id) if !cancellers.contains_key(&id.to_string()) => {
                        let (canceller, cancelled) = oneshot::channel();
                        cancellers.insert(id.to_string(), canceller);
                        let (pump, requester) = (&pump, on_stdio(cancelled));
                        open.push(Box::pin(async move {
                            wire::response(&request["id"], answer(pump, &request, requester).await)
                        }));
                        continue;
                    }
                    (None, _) if request.get("result").or(request.get("error")).is_some() => continue,
                    (_, id) => {
                        let why = "it is not a request, or its id is in use";
                        wire::response(id, Err(RpcError::new(INVALID_REQUEST, why)))
                    }
                }
            }
            else => return Ok(()),
        };
        output.write_all(&wire::line(&response)).await?;
        output.flush().await?;
    }
}

fn on_stdio(cancelled: oneshot::Receiver<()>) -> Requester {
    let caller = Caller { access: Access::Anonymous, ..Caller::operator("mcp") };
    Requester { caller, label: new_label(), cancelled: Some(cancelled), attaches_media: false }
}

pub(crate) async fn answer(
    pump: &Pump,
    request: &Spliced,
    requester: Requester,
) -> Result<Value, RpcError> {
    let (method, params) = (request["method"].as_str().unwrap_or_default(), &request["params"]);
    let is_stateless = is_stateless(&params["_meta"])?;
    let mut result = match method {
        "initialize" => {
            let asked = &params["protocolVersion"];
            let version = wire::HANDSHAKES.into_iter().find(|version| asked == version);
            return Ok(json!({
                "protocolVersion": version.unwrap_or(wire::HANDSHAKES[0]),
                "capabilities": {"tools": {}},
                "serverInfo": wire::implementation(),
            }));
        }
        "ping" if !is_stateless => json!({}),
        "server/discover" if is_stateless => json!({
            "supportedVersions": versions(),
            "capabilities": {"tools": {}},
            "_meta": {"io.modelcontextprotocol/serverInfo": wire::implementation()},
        }),
        "tools/list" => json!({"tools": tools(pump, &requester.caller)}),
        "tools/call" => call(pump, params, request.part(), requester).await?,
        _ => return Err(RpcError::new(wire::METHOD_NOT_FOUND, method)),
    };
    if is_stateless {
        result["resultType"] = "complete".into();
        if method != "tools/call" {
            (result["ttlMs"], result["cacheScope"]) = (0.into(), "private".into());
        }
    }
    Ok(result)
}

/// Whether a request with this `_meta` is in the version that has no handshake.
pub(crate) fn is_stateless(meta: &Value) -> Result<bool, RpcError> {
    match &meta[wire::VERSION_KEY] {
        Value::Null => Ok(false),
        asked if !versions().iter().any(|version| asked == version) => Err(RpcError {
            data: json!({"requested": asked, "supported": versions()}),
            ..RpcError::new(UNSUPPORTED_VERSION, "Unsupported protocol version")
        }),
        _ if !meta[wire::CAPABILITIES_KEY].is_object() => {
            Err(RpcError::new(INVALID_PARAMS, format!("_meta lacks {}", wire::CAPABILITIES_KEY)))
        }
        asked => Ok(asked == wire::STATELESS),
    }
}

pub(crate) fn versions() -> Vec<&'static str> {
    wire::HANDSHAKES.into_iter().rev().chain([wire::STATELESS]).collect()
}

fn tools(pump: &Pump, caller: &Caller) -> Vec<Value> {
    let table = pump.table();
    let sees = table.visibility(&caller.name, caller.access);
    let tools =
        table.callable().filter(|listener| sees.includes(listener.name())).map(|listener| {
            let contract = &listener.pipeline.contract;
            let schema = match contract.json_schema() {
                schema if is_wrapped(contract) => {
                    json!({"type": "object", "properties": {INPUT: schema}, "required": [INPUT]})
                }
                schema => schema.clone(),
            };
            let description = listener
                .description
                .clone()
                .unwrap_or_else(|| format!("Takes <{}>.", contract.root()));
            json!({"name": listener.name(), "description": description, "inputSchema": schema})
        });
    tools.collect()
}

async fn call(
    pump: &Pump,
    params: &Value,
    arguments: Json<'_>,
    Requester { caller, label, mut cancelled, attaches_media }: Requester,
) -> Result<Value, RpcError> {
    let (table, none) = (pump.table(), json!({}));
    let arguments = if arguments.is_null() { Json::Value(&none) } else { arguments };
    let Some(name) = params["name"].as_str().filter(|_| arguments.kind() == JsonKind::Object)
    else {
        return Err(RpcError::new(
            INVALID_PARAMS,
            "name must be a string, and arguments an object",
        ));
    };
    let named =
        table.sender(table.visibility(&caller.name, caller.access), Replies::None).named(name);
    let pipeline = named.map_err(|huh| RpcError::new(INVALID_PARAMS, huh.to_string()))?;
    let value = arguments.get(INPUT).filter(|_| is_wrapped(&pipeline.contract));
    let outcome = match pipeline.check_any_json(value.unwrap_or(arguments), &table.limits.text) {
        Ok(payload) => Outcome::Call { to: pipeline.name.clone(), payload },
        Err(huh) => Outcome::Refused(huh),
    };
    // A call may wait for days, and must not keep the listeners of an old table alive.
    drop(table);
    let conversation = pump.conversation_of(&caller, &label);
    let (client, mut events) = pump.connect(caller, 1);
    client.send_checked(vec![outcome], label, &Header::default()).await;
    drop(client);
    let (mut content, mut has_failed) = (Vec::new(), false);
    loop {
        let event = tokio::select! {
            event = events.next() => event,
            Some(_) = OptionFuture::from(cancelled.as_mut()) => {
                cancelled = None;
                pump.cancel(conversation).await;
                continue;
            }
        };
        let reply = match event {
            Some(Event::Reply(reply)) => reply,
            Some(Event::Stored { .. }) => continue,
            Some(Event::Done { .. }) => break,
            None => return Err(RpcError::new(INTERNAL_ERROR, STOPPING)),
        };
        has_failed |= reply.payload().huh().is_some();
        content.extend(blocks(reply.payload(), attaches_media));
    }
    Ok(json!({"content": content, "isError": has_failed}))
}

/// A reply as the content of a result.
fn blocks(reply: &Payload, attaches_media: bool) -> Vec<Value> {
    let json = reply.json();
    let mut text = match reply.huh() {
        Some(huh) => huh.to_string(),
        None => json.view().to_text().into_owned(),
    };
    let (xml, mut attached) = (reply.xml(), Vec::new());
    for range in if attaches_media { media::find(xml) } else { Vec::new() } {
        let before = xml[..range.start].rsplit(" media-type=\"").next().unwrap_or_default();
        let (media_type, written) = (before.split('"').next(), xml[range].trim());
        let (data, number) = (written.split_whitespace().collect::<String>(), attached.len() + 1);
        // In JSON text, its line ends are escaped.
        let spelt =
            if json.view().is_string() { written.into() } else { json!(written).to_string() };
        text = text.replacen(spelt.trim_matches('"'), &format!("(attachment {number})"), 1);
        attached.push(match media_type.and_then(|own| own.split('/').next()) {
            Some(kind @ ("image" | "audio")) => {
                json!({"type": kind, "mimeType": media_type, "data": data})
            }
            _ => {
                let uri = format!("attachment:{number}");
                let resource = json!({"uri": uri, "mimeType": media_type, "blob": data});
                json!({"type": "resource", "resource": resource})
            }
        });
    }
    attached.insert(0, json!({"type": "text", "text": text}));
    attached
}

fn is_wrapped(contract: &Contract) -> bool {
    contract.json_schema()["type"] != "object"
}

/// A tool's arguments are always an object, so a payload that is not one goes under this key.
const INPUT: &str = "input";
/// With this many requests open, no more are read.
const MAX_OPEN: usize = 1024;
/// How long open requests may still take after the end of input.
const GRACE: Duration = Duration::from_secs(5);

const STOPPING: &str = "the organism is stopping, and the call may finish after its next start";

pub(crate) const INVALID_REQUEST: i64 = -32600;
pub(crate) const INVALID_PARAMS: i64 = -32602;
const INTERNAL_ERROR: i64 = -32603;
const UNSUPPORTED_VERSION: i64 = -32022;
