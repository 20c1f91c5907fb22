//! plugboard's output. Scripts parse it, so each format is fixed, down to the order of JSON keys.

use std::io::IsTerminal;
use std::time::SystemTime;

use serde_json::{Value, json};

use crate::cli::{Done, complain};
use crate::exchange::{Claim, Record, date, millis};
use crate::xml;

/// A pipe gets the text as it is, and a terminal gets no control characters.
pub(super) fn line(text: &str) -> Done {
    let text = if std::io::stdout().is_terminal() { xml::printable(text) } else { text.into() };
    crate::cli::print(&format!("{text}\n"))
}

pub(super) fn published(Record { id, conversation_id, topic, .. }: &Record, as_json: bool) {
    complain(&if as_json {
        json!({
            "conversation_id": conversation_id,
            "event": "published",
            "message_id": id,
            "topic": topic,
        })
        .to_string()
    } else {
        stamped(&format!(
            "published message_id={id} conversation_id={conversation_id} topic={topic}"
        ))
    });
}

pub(super) fn row(record: &Record) -> Done {
    line(&format!("{}\t{}\t{}", date(record.created_at), record.topic, record.body))
}

/// `reply` has whether it is a success.
pub(super) fn state(conversation: &str, reply: Option<&(bool, Record)>, as_json: bool) -> Done {
    let Some((is_success, Record { id, topic, body, .. })) = reply else {
        return line(&match as_json {
            true => json!({"conversation_id": conversation, "state": "pending"}).to_string(),
            false => stamped(&format!("pending conversation_id={conversation}")),
        });
    };
    let state = if *is_success { "success" } else { "failure" };
    line(&match as_json {
        true => json!({
            "body": body,
            "conversation_id": conversation,
            "message_id": id,
            "state": state,
            "topic": topic,
        })
        .to_string(),
        false => stamped(&format!(
            "{state} conversation_id={conversation} message_id={id} topic={topic}\n{body}"
        )),
    })
}

pub(super) fn message(record: &Record) -> Done {
    let Record { id, topic, conversation_id, body, .. } = record;
    let [parent, producer] =
        [&record.parent_id, &record.producer].map(|own| own.as_deref().unwrap_or("-"));
    let metadata = match &record.metadata {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        value => value.to_string(),
    };
    line(&format!(
        "message {id} topic={topic} conversation={conversation_id} parent={parent} \
         producer={producer}\ncreated_at={}\nbody={body}\nmetadata_json={metadata}",
        date(record.created_at)
    ))
}

/// plugboard has four statuses, and forgets an expired claim once its job is claimed again.
pub(super) fn claims(message: &str, claims: &[Claim]) -> Done {
    for (number, claim) in claims.iter().enumerate() {
        let (state, status) = match claim.status.as_str() {
            "expired" if number + 1 < claims.len() => continue,
            "expired" => ("expired_active", "active"),
            "active" => ("live_active", "active"),
            "dead" | "resent" => ("terminal", "timed_out"),
            status => ("terminal", status),
        };
        let Claim { id, worker_group, worker_instance_id, .. } = claim;
        line(&format!(
            "claim {id} message_id={message} state={state} status={status} \
             worker_group={worker_group} worker_instance_id={worker_instance_id} \
             claimed_at={} lease_until={} completed_at={}",
            date(claim.claimed_at),
            date(claim.lease_until),
            claim.completed_at.as_deref().unwrap_or("-"),
        ))?;
    }
    Ok(())
}

fn stamped(text: &str) -> String {
    format!("[{}] {text}", date(millis(SystemTime::now())))
}
