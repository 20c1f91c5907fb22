//! `GET /openapi.json`: the listeners that the caller may call, in OpenAPI 3.1.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::Shared;
use super::feed::reply_schema;
use super::request::{self, Admitted, Answer, encoded};
use crate::pump::{Listener, Table};

/// All that is the same for every organism. `x-listener` is the pattern of a listener's path.
const TEMPLATE: &str = include_str!("openapi.json");

pub(super) async fn describe(State(shared): State<Arc<Shared>>, request: Request) -> Answer {
    let Admitted { caller, .. } = Admitted::new(shared.clone(), request)?;
    let (table, mut document) = (shared.pump.table(), request::parse(TEMPLATE.as_bytes())?);
    let pattern = document.as_object_mut().and_then(|all| all.shift_remove("x-listener"));
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    if shared.settings.is_anonymous() {
        document["security"] = json!([]);
    }
    let sees = table.visibility(&caller.name, caller.access);
    for listener in table.callable().filter(|listener| sees.includes(listener.name())) {
        let (mut operation, name) = (pattern.clone().unwrap_or_default(), listener.name());
        operation["operationId"] = name.as_str().into();
        if let Some(description) = &listener.description {
            operation["description"] = description.as_str().into();
        }
        let (takes, gives) =
            (listener.pipeline.contract.json_schema().clone(), reply(listener, &table));
        operation["requestBody"]["content"][JSON]["schema"] = takes;
        operation["responses"]["207"]["content"][JSON]["schema"]["items"] = gives.clone();
        operation["responses"]["200"]["content"][JSON]["schema"] = gives;
        document["paths"][format!("/listeners/{}", encoded(name))]["post"] = operation;
    }
    Ok(request::json(StatusCode::OK, &document))
}

fn reply(listener: &Listener, table: &Table) -> Value {
    // The replies of the listeners that it calls then pass up to its caller.
    let forwards = listener.gather.is_none() && table.tools_of(listener).next().is_some();
    if forwards { json!({}) } else { reply_schema(listener) }
}

const JSON: &str = "application/json";
