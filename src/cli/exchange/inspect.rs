//! `exchange inspect`: a conversation as a tree of messages and their claims.

use std::collections::{HashMap, HashSet};

use super::super::{Done, Failure, print};
use super::to_json;
use crate::exchange::{ExchangeClient, Record};
use crate::xml;

pub(super) async fn print_tree(
    exchange: &ExchangeClient,
    message: Option<String>,
    conversation: Option<String>,
    json: bool,
) -> Done {
    let missing = |id: &str| Failure::Usage(format!("there is no message or conversation {id}"));
    let conversation = match (&message, conversation) {
        (Some(id), _) => exchange.find(id).await?.ok_or_else(|| missing(id))?.conversation_id,
        (None, id) => id.unwrap_or_default(),
    };
    let all = exchange.conversation(&conversation, usize::MAX, None).await?;
    let ids: HashSet<_> = all.iter().map(|record| &record.id).collect();
    let mut children: HashMap<_, Vec<&Record>> = HashMap::new();
    for record in all.iter().rev() {
        children
            .entry(record.parent_id.as_ref().filter(|parent| ids.contains(parent)))
            .or_default()
            .push(record);
    }
    let roots = match &message {
        Some(id) => all.iter().filter(|record| record.id == *id).collect(),
        None => children.remove(&None).ok_or_else(|| missing(&conversation))?,
    };
    let mut next: Vec<_> = roots.into_iter().map(|record| (record, 0)).collect();
    while let Some((record, depth)) = next.pop() {
        let (claims, mut value) = (exchange.claims(&record.id).await?, to_json(record));
        (value["depth"], value["claims"]) = (depth.into(), serde_json::json!(claims));
        let indent = "  ".repeat(depth.min(32));
        let (at, producer) = (
            value["created_at"].as_str().unwrap_or_default(),
            record.producer.as_deref().unwrap_or("-"),
        );
        let mut text = format!("{indent}{} {} by {producer} at {at}\n", record.topic, record.id);
        text.extend(record.body.lines().map(|line| format!("{indent}  | {line}\n")));
        text.extend(claims.iter().map(|claim| {
            format!(
                "{indent}  claim {}: {}, by {} {}\n",
                claim.id, claim.status, claim.worker_group, claim.worker_instance_id
            )
        }));
        print(&if json { format!("{value}\n") } else { xml::printable(&text).into_owned() })?;
        next.extend(
            children
                .remove(&Some(&record.id))
                .into_iter()
                .flatten()
                .map(|child| (child, depth + 1)),
        );
    }
    Ok(())
}
