//! `POST /webhooks/NAME`: a signed delivery becomes one message, whose id is the delivery's.

use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use percent_encoding::percent_decode;
use serde_json::{Map, Value, json};

use super::access::Webhook;
use super::request::{self, Answer, Refusal, malformed, parse_any};
use super::signature::required;
use super::{Shared, commands};
use crate::config::Scheme;
use crate::contract::{Build, Json, JsonBuf, JsonKind, JsonText};
use crate::message::{Code, Huh, Name};
use crate::pipeline::{Header, Outcome};
use crate::pump::{Caller, Event, Pump};
use crate::{task, xml};

pub(super) async fn deliver(
    State(shared): State<Arc<Shared>>,
    Path(name): Path<String>,
    request: Request,
) -> Answer {
    let missing = || Huh::new(Code::NoRoute, "there is no webhook of this name").retryable(false);
    let webhook = shared.access_control.webhook(&name).ok_or_else(missing)?;
    let (parts, body) = request.into_parts();
    let (headers, pump) = (&parts.headers, &shared.pump);
    let unsigned = |why| Refusal::new(StatusCode::UNAUTHORIZED, Huh::new(Code::Denied, why));
    webhook.verifier.claimed(headers).map_err(unsigned)?;
    let (body, _room) = request::read(&shared, &shared.deliveries, body).await?;
    webhook.verifier.verify(headers, &body).map_err(unsigned)?;
    // Only now, so that strangers cannot use up the sender's allowance.
    request::check_rate(&webhook.principal)?;
    let accepting =
        tokio::time::timeout(shared.settings.timeout, accept(pump, webhook, headers, body));
    let late = || Huh::new(Code::Timeout, "the delivery was not stored in time (bus.timeout)");
    let answer = accepting.await.unwrap_or_else(|_| Err(Refusal::unavailable(late())));
    // A sender seldom shows its user the answer.
    answer.inspect_err(|refusal| tracing::warn!("webhook {name}: {}", refusal.huh))
}

async fn accept(pump: &Pump, webhook: &Webhook, headers: &HeaderMap, body: Vec<u8>) -> Answer {
    let Webhook { settings, verifier, principal } = webhook;
    let id = required(headers, &verifier.id_header).map_err(malformed)?;
    let (label, body) = (commands::label(None, Some(id))?, text(headers, body)?);
    let event = match settings.scheme {
        Scheme::GitHub => required(headers, "x-github-event").ok().map(str::to_owned),
        Scheme::Standard => {
            let json = parse_any(body.as_bytes()).ok();
            json.and_then(|json| Some(json.view().get("type")?.as_str()?.into_owned()))
        }
    };
    let is_wanted = match &settings.events {
        Some(wanted) => event.as_ref().is_some_and(|event| wanted.contains(event)),
        None => settings.scheme != Scheme::GitHub || event.as_deref() != Some("ping"),
    };
    if !is_wanted {
        return Ok(request::json(StatusCode::OK, &json!({"id": id, "status": "ignored"})));
    }
    // No name has a space, so this scope is no client's.
    let scope = format!("the webhook {}", settings.name.value).into();
    let caller =
        Caller { scope, is_one_shot: true, ..principal.caller(false, None, false, headers) };
    // The error would list the organism's listeners.
    let pipeline = commands::listener(pump, &caller, &settings.to.value).map_err(|_| {
        Refusal::unavailable(Huh::new(Code::NoRoute, "the webhook's listener is not there"))
    })?;
    let (size, own_id) = (body.len(), id.to_owned());
    let read: commands::Read = Box::new(move |to, limits| {
        let value = payload(to.contract.json_schema(), &body, event, own_id)?;
        commands::check(to, value.view(), limits)
    });
    let call = commands::call(pump, pipeline, size, read).await?;
    let (status, word) = match store(pump, caller, call, label).await? {
        true => (StatusCode::ACCEPTED, "stored"),
        false => (StatusCode::OK, "duplicate"),
    };
    Ok(request::json(status, &json!({"id": id, "status": word})))
}

/// Returns whether the delivery is new.
async fn store(pump: &Pump, caller: Caller, call: Outcome, id: Name) -> Result<bool, Refusal> {
    let header = Header { id: Some(id.to_string()), ..Header::default() };
    let (sender, (client, mut events)) = (caller.name.clone(), pump.connect(caller, 1));
    client.send_checked(vec![call], id, &header).await;
    drop(client);
    let is_new = match events.next().await {
        Some(Event::Stored { duplicate, .. }) => !duplicate,
        other => {
            let huh = match &other {
                Some(Event::Reply(reply)) => reply.payload().huh().cloned(),
                _ => None,
            };
            return Err(Refusal::unavailable(huh.unwrap_or_else(request::interrupted)));
        }
    };
    // The replies would be dead letters if no one took them.
    task::spawn(async move {
        while let Some(reply) = events.next_reply().await {
            if let Some(huh) = reply.payload().huh().filter(|_| is_new) {
                tracing::warn!(delivery = reply.thread(), "{sender}: {huh}");
            }
        }
    });
    Ok(is_new)
}

/// Unless it is told otherwise, GitHub sends its JSON as the one field of a form.
fn text(headers: &HeaderMap, mut body: Vec<u8>) -> Result<String, Huh> {
    let media_type = headers.get(header::CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let is_form = media_type.starts_with(b"application/x-www-form-urlencoded");
    if is_form && body.starts_with(b"payload=") && !body.contains(&b'&') {
        body.iter_mut().filter(|byte| **byte == b'+').for_each(|byte| *byte = b' ');
        body = percent_decode(&body["payload=".len()..]).collect();
    }
    String::from_utf8(body).map_err(|_| malformed("the body is not UTF-8"))
}

/// The typed JSON of the message. All of it is data: none is read as XML.
fn payload(schema: &Value, body: &str, event: Option<String>, id: String) -> Result<JsonBuf, Huh> {
    let none = Map::new();
    let fields = schema["properties"].as_object().unwrap_or(&none);
    let is_own = |key: &String| [EVENT, ID, BODY, MARKUP].contains(&key.as_str());
    let takes_json = !fields.keys().all(is_own)
        || schema["type"] == "array"
        || schema.get("additionalProperties").is_some();
    let mut whole = match takes_json {
        true => parse_any(body.as_bytes())?,
        false if fields.keys().all(|key| key == MARKUP) => Value::from(body).into(),
        false => json!({}).into(),
    };
    for (key, value) in [(EVENT, event.as_deref()), (ID, Some(&*id)), (BODY, Some(body))] {
        if fields.contains_key(key) {
            if whole.view().kind() != JsonKind::Object {
                return Err(malformed("it is not a JSON object"));
            }
            whole.insert(key, Value::from(value).into());
        }
    }
    Ok(match whole.view() {
        json @ Json::Value(_) => JsonBuf::Value(declared(json, schema)),
        json @ Json::Text(_) => JsonBuf::Text(declared::<JsonText>(json, schema)),
    })
}

/// The fields that a listener may declare besides those of the body.
const EVENT: &str = "webhook_event";
const ID: &str = "webhook_id";
const BODY: &str = "webhook_body";
/// The one key of typed JSON whose text can be read as XML.
const MARKUP: &str = "$xml";

/// The part of `value` that `schema` names. A sender has far more keys than a listener needs.
fn declared<J: Build>(value: Json<'_>, schema: &Value) -> J {
    let schema = schema["anyOf"].get(0).unwrap_or(schema);
    match (value.kind(), value.as_str()) {
        // The sender cannot mend it, and the delivery would be lost.
        (_, Some(text)) => Value::from(xml::spell_forbidden(&text)).into(),
        (JsonKind::Array, _) => J::array(value.items().map(|own| declared(own, &schema["items"]))),
        (JsonKind::Object, _) => {
            let (fields, others) = (&schema["properties"], schema.get("additionalProperties"));
            let mut kept = J::Partial::default();
            for (key, value) in value.members().filter(|(key, _)| key != MARKUP) {
                // Without `properties`, any key will do.
                if let Some(own) =
                    fields.get(&*key).or(others).or(fields.is_null().then_some(fields))
                {
                    J::insert(&mut kept, &key, declared(value, own));
                }
            }
            J::object(kept)
        }
        _ => value.parsed().into_owned().into(),
    }
}
