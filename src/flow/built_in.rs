//! The types that every flow knows.

use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use crate::contract::{self, Contract, Schema};
use crate::pipeline::Pipeline;

pub(super) const TUPLE: &str = "tuple";
pub(super) const JSON: &str = "json";
pub(super) const STRING: &str = "string";
pub(super) const CONTROL_TYPE: &str = "control";
pub(super) const CONTROL_REPLY_TYPE: &str = "control-reply";
pub(super) const TELEMETRY_TYPE: &str = "telemetry";

fn json_schemas() -> [(&'static str, Value); 3] {
    let (text, count) = (json!({"type": "string"}), json!({"type": "integer"}));
    let one_of = |words: &[&str]| json!({"type": "string", "enum": words});
    let object = |properties: Value, required: &[&str]| json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false});
    let action = one_of(&["pause", "resume", "dump", "clear"]);
    let message =
        object(json!({"from": text, "to": text, "payload": text}), &["from", "to", "payload"]);
    let reply = json!({
        "kind": one_of(&["ack", "memory"]),
        "action": action,
        "messages": {"type": "array", "items": message},
    });
    let telemetry = json!({
        "kind": one_of(&["usage", "thinking"]),
        "agent": text,
        "model": text,
        "prompt_tokens": count,
        "completion_tokens": count,
        "milliseconds": count,
        "text": text,
    });
    [
        (CONTROL_TYPE, object(json!({"action": action}), &["action"])),
        (CONTROL_REPLY_TYPE, object(reply, &["kind", "action"])),
        (TELEMETRY_TYPE, object(telemetry, &["kind", "agent"])),
    ]
}

pub(super) fn built_in(root: &str) -> &'static Arc<Pipeline> {
    BUILT_IN.iter().find(|pipeline| pipeline.contract.root() == root).expect("it is listed")
}

/// An organism may declare a type of the same name, which is then like any other.
pub(super) fn is_built_in(contract: &Arc<Contract>, root: &str) -> bool {
    contract.root() == root && Arc::ptr_eq(contract, &built_in(root).contract)
}

pub(super) static BUILT_IN: LazyLock<Vec<Arc<Pipeline>>> = LazyLock::new(|| {
    let text = [JSON, STRING, "answer"].map(|root| (root, json!({"type": "string"})));
    let typed = text.into_iter().chain(json_schemas()).map(|(root, json)| {
        let xsd = contract::json_schema_to_xsd(&json, root, "").expect("it is ours");
        Contract::new(Schema::from_text(xsd).expect("it compiles"), root, None)
            .expect("it has its root")
    });
    let open = [TUPLE, "result"].map(|root| Contract::open(root, ""));
    typed.chain(open).map(|contract| pipeline(Arc::new(contract))).collect()
});

pub(super) fn pipeline(contract: Arc<Contract>) -> Arc<Pipeline> {
    Arc::new(Pipeline { name: contract.root().into(), contract, repair: true, typed: false })
}
