//! The WebSocket.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::extract::{Extension, Query, State};
use axum::http::HeaderMap;
use axum::response::Response;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use serde_json::Value;
use tokio_tungstenite::tungstenite;

use super::Shared;
use super::access::{PROTOCOL, Principal};
use super::commands::{self, Decision};
use super::feed::Feed;
use super::frames::{self, Format};
use super::request::{Options, malformed, parse_any, too_large};
use crate::contract::JsonBuf;
use crate::message::{Huh, Name};
use crate::pipeline::{Header, Outcome};
use crate::pump::{Caller, Client, Event, Events, Pump, new_label};

pub(super) async fn open(
    State(shared): State<Arc<Shared>>,
    Extension(principal): Extension<Arc<Principal>>,
    Query(options): Query<Options>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let max = shared.max_frame_bytes();
    let upgrade = upgrade.protocols([PROTOCOL]).max_frame_size(max).max_message_size(max);
    upgrade.read_buffer_size(8 << 10).on_upgrade(move |socket| async move {
        let window = options.in_flight.unwrap_or(usize::MAX).min(shared.settings.max_in_flight);
        let receipts = options.receipts || options.events;
        let caller = principal.caller(true, options.session.as_deref(), receipts, &headers);
        let watcher = options.events.then(|| caller.clone());
        let (client, source) = if options.events {
            let (client, feed) = Feed::connect(&shared.pump, caller, window);
            (client, Source::Feed(Box::new(feed)))
        } else {
            let (client, events) = shared.pump.connect(caller, window);
            (client, Source::Replies(events, options.format))
        };
        let (mut sink, mut stream) = socket.split();
        let reading = async {
            tokio::select! {
                ending = read(&mut stream, client, watcher, &principal, &shared) => ending,
                () = shared.stopped() => Ok(close_code::AWAY),
            }
        };
        if let Ok((code, ())) = tokio::try_join!(reading, write(&mut sink, source)) {
            sink.send(Message::Close(Some(CloseFrame { code, reason: "".into() }))).await.ok();
            // Closing with input unread would reset the connection, and the last replies with it.
            let farewell = async { while let Some(Ok(_)) = stream.next().await {} };
            tokio::time::timeout(Duration::from_secs(1), farewell).await.ok();
        }
    })
}

/// The connection is lost, so nothing more can be written.
struct Disconnected;

/// Reads until the client has no more to send, and gives the code to close with. A `watcher` may
/// also write JSON.
async fn read(
    stream: &mut SplitStream<WebSocket>,
    client: Client,
    watcher: Option<Caller>,
    principal: &Principal,
    shared: &Shared,
) -> Result<u16, Disconnected> {
    loop {
        let frame = match stream.next().await.ok_or(Disconnected)? {
            Ok(Message::Close(_)) => continue,
            Ok(frame) => frame,
            Err(error) => {
                let Ok(tungstenite::Error::Capacity(_)) =
                    error.into_inner().downcast().map(|error| *error)
                else {
                    return Err(Disconnected);
                };
                client.send_outcome(Outcome::Refused(too_large(shared)), None).await;
                return Ok(close_code::SIZE);
            }
        };
        // A client that is too fast is slowed, and loses nothing.
        while let Err(wait) = principal.check_rate() {
            tokio::time::sleep(wait).await;
        }
        let flow = match (frame, &watcher) {
            (Message::Text(text), Some(caller)) if text.trim_start().starts_with('{') => {
                Box::pin(execute_json(&shared.pump, caller, &client, &text)).await;
                ControlFlow::Continue(())
            }
            (Message::Text(text), _) => frames::execute(&client, &text).await,
            (Message::Binary(bytes), _) => {
                let limits = shared.pump.table().limits.text;
                frames::execute_bytes(&client, &bytes, limits).await
            }
            _ => continue,
        };
        if flow.is_break() {
            return Ok(close_code::NORMAL);
        }
    }
}

/// What is wrong with a command comes back as a huh, as it does for XML.
async fn execute_json(pump: &Pump, caller: &Caller, client: &Client, text: &str) {
    let read = parse_any(text.as_bytes()).and_then(|mut command| {
        let (value, command) = (command.take("value"), command.into_value());
        let given = ["thread", "cancel", "resume"].iter().find_map(|key| command[key].as_str());
        Ok((commands::label(given, command["id"].as_str())?, command, value))
    });
    let (label, refusal) = match read {
        Ok((label, command, value)) => {
            let done = run(pump, caller, client, &label, (command, value, text.len())).await;
            (label, done.err())
        }
        Err(huh) => (new_label(), Some(huh)),
    };
    if let Some(huh) = refusal {
        client.send_checked(vec![Outcome::Refused(huh)], label, &Header::default()).await;
    }
}

async fn run(
    pump: &Pump,
    caller: &Caller,
    client: &Client,
    label: &Name,
    (command, value, size): (Value, Option<JsonBuf>, usize),
) -> Result<(), Huh> {
    if let Some(name) = command["to"].as_str() {
        let pipeline = commands::listener(pump, caller, name)?;
        let id = command["id"].as_str().filter(|id| !id.is_empty()).map(str::to_owned);
        let value = value.unwrap_or_else(|| Value::Object(Default::default()).into());
        let read: commands::Read =
            Box::new(move |to, limits| commands::check(to, value.view(), limits));
        let call = commands::call(pump, pipeline, size, read).await?;
        client.send_checked(vec![call], label.clone(), &Header { id, ..Header::default() }).await;
    } else if let Some(call) = command["call"].as_u64() {
        commands::decide(pump, caller, (label, call), Decision::read(&command)?).await?;
    } else if command["cancel"].is_string() {
        client.cancel_and_settle(label).await;
    } else if command["resume"].is_string() {
        let after = command.get("after").map_or(Some(0), Value::as_u64);
        client.resume(label, after.ok_or_else(|| malformed("after must be a seq"))?).await;
    } else {
        return Err(malformed("a command has a listener in to, a call, a cancel or a resume"));
    }
    Ok(())
}

/// What the server's frames are made of.
enum Source {
    Replies(Events, Format),
    Feed(Box<Feed>),
}

impl Source {
    async fn next(&mut self) -> Option<String> {
        match self {
            Self::Replies(events, format) => Some(frame(&events.next().await?, *format)),
            Self::Feed(feed) => Some(feed.next().await?.to_string()),
        }
    }

    fn ready(&mut self) -> Option<String> {
        match self {
            Self::Replies(events, format) => Some(frame(&events.ready()?, *format)),
            Self::Feed(feed) => Some(feed.ready()?.to_string()),
        }
    }
}

fn frame(event: &Event, format: Format) -> String {
    let mut frame = String::with_capacity(128);
    format.write(event, false, &mut frame);
    frame
}

async fn write(
    sink: &mut SplitSink<WebSocket, Message>,
    mut source: Source,
) -> Result<(), Disconnected> {
    // A ping now and then finds out a peer that has vanished, and keeps proxies from giving up.
    const PING_INTERVAL: Duration = Duration::from_secs(30);
    let mut pings =
        tokio::time::interval_at(tokio::time::Instant::now() + PING_INTERVAL, PING_INTERVAL);
    loop {
        let mut next = tokio::select! {
            frame = source.next() => match frame {
                None => return Ok(()),
                frame => frame,
            },
            _ = pings.tick() => {
                sink.feed(Message::Ping(Default::default())).await.or(Err(Disconnected))?;
                None
            }
        };
        while let Some(frame) = next {
            sink.feed(frame.into()).await.or(Err(Disconnected))?;
            next = source.ready();
        }
        sink.flush().await.or(Err(Disconnected))?;
    }
}
