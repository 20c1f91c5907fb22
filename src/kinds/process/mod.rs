//! `process`: one warm child that takes many requests at once, as JSON Lines matched by id.

mod warm;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(super) use self::warm::{Child, Process};
use super::child::{self, Environment, Program};
use super::{Built, Context, Kind, Made, register};
use crate::contract::{Json, JsonBuf};
use crate::message::{Huh, Message, MessageJson};
use crate::pump::{Delivery, Handled, Handler, Output};
use crate::settings::settings;

register!(Settings, key "process");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// A warm program that speaks JSON Lines.
        process: Program = child::program(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
    }
}

impl Kind for Settings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let program = self.process.with_env(&self.env);
        let process = Process::new(context.listener.into(), program, context.limits.text);
        Ok(Built { reads_json: true, ..Built::new(JsonLines(process)) }.into())
    }

    fn keeps_limits(&self) -> bool {
        true
    }

    fn warning(&self) -> Option<String> {
        self.process.with_env(&self.env).missing()
    }
}

struct JsonLines(Process);

#[derive(Serialize)]
struct Request<'a> {
    id: u64,
    delivery: String,
    kind: &'a str,
    from: &'a str,
    thread: String,
    root: &'a str,
    payload: &'a str,
    value: Json<'a>,
    open_calls: usize,
    history: Vec<MessageJson<'a>>,
}

#[derive(Deserialize)]
struct Response {
    error: Option<String>,
    payload: Option<String>,
    root: Option<String>,
    #[serde(default)]
    calls: Vec<Call>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Call {
    to: String,
    value: Value,
}

impl Handler for JsonLines {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(async move {
            let (id, message) = (self.0.next_id(), delivery.message());
            let request = message.payload().with_json(|value| {
                serde_json::to_vec(&Request {
                    id,
                    delivery: delivery.id(),
                    kind: message.kind().as_str(),
                    from: message.from(),
                    thread: delivery.thread().to_string(),
                    root: message.payload().root(),
                    payload: message.payload().xml(),
                    value,
                    open_calls: delivery.open_calls(),
                    history: delivery.history().iter().map(Message::to_json).collect(),
                })
            })?;
            let child = self.0.child().await?;
            read_response(self.0.ask(&child, id, request, delivery.deadline).await?)
        })
    }

    fn start(&self) {
        self.0.start();
    }

    fn stop(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.0.stop())
    }
}

fn read_response(mut response: JsonBuf) -> Result<Output, Huh> {
    const KEYS: [&str; 5] = ["error", "payload", "value", "calls", "root"];
    let value = response.take("value").filter(|value| !value.view().is_null());
    let response = response.into_value();
    let keys = || {
        response.as_object().into_iter().flat_map(|object| object.keys()).filter(|key| *key != "id")
    };
    if let Some(stray) = keys().next().filter(|_| !keys().any(|key| KEYS.contains(&key.as_str()))) {
        return Err(Huh::failed(format!(
            "the answer has the key \"{stray}\", but none of {}",
            KEYS.join(", ")
        )));
    }
    let response: Response = serde_json::from_value(response)
        .map_err(|e| Huh::failed(format!("the answer is wrong: {e}")))?;
    if let Some(error) = response.error {
        return Err(Huh::failed(error));
    }
    let output = response
        .calls
        .into_iter()
        .fold(Output::new(), |output, call| output.call(call.to, call.value));
    Ok(match (response.payload, value) {
        (Some(text), _) => output.xml(text),
        (None, Some(value)) => output.any_json_reply(response.root, value),
        (None, None) => output,
    })
}
