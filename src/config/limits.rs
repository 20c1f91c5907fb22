//! The `limits` section.

use std::time::Duration;

use crate::pipeline;
use crate::pump::Limits;
use crate::settings::reader::{count, duration, number, size};
use crate::settings::{Reader, section, settings};
use crate::xml::Bounds;

settings! {
    struct LimitKeys {
        /// One message, or one handler's output.
        max_message_bytes: usize = size(MAX_MESSAGE_BYTES).or(Limits::default().text.max_message_bytes),
        /// Nested elements.
        max_depth: usize = number(1..=MAX_DEPTH).or(Limits::default().text.bounds.max_depth),
        /// On one element.
        max_attributes: usize = number(1..=10_000).or(Limits::default().text.bounds.max_attributes),
        /// In one text.
        max_payloads: usize = count().or(Limits::default().text.max_payloads),
        /// The longest chain of deliveries: 256 by default, or 1,024 if an agent has `context_tokens`.
        max_hops: usize = count().or(Limits::default().max_hops),
        /// Deliveries that one message may cause.
        max_fanout: usize = count().or(Limits::default().max_fanout),
        /// Handlers at once.
        max_concurrent: usize = count().or(Limits::default().max_concurrent),
        /// Messages from outside that wait for one listener.
        max_queue: usize = count().or(Limits::default().max_queue),
        /// Deliveries queued or running.
        max_backlog: usize = count().or(Limits::default().max_backlog),
        /// Messages from outside in progress.
        max_conversations: usize = count().or(Limits::default().max_conversations),
        /// Finished conversations that keep a history.
        max_idle_conversations: usize = count().or(Limits::default().max_idle_conversations),
        /// Messages in a thread's history.
        max_history: usize = count().or(Limits::default().max_history),
        /// Starts before a delivery is a dead letter.
        max_attempts: usize = count().or(Limits::default().max_attempts),
        /// How long a finished conversation keeps its history in memory.
        idle_timeout: Duration = duration().or(Limits::default().idle_timeout),
    }
}

pub(super) fn limits() -> Reader<Limits> {
    section().map(|keys: LimitKeys| Limits {
        text: pipeline::Limits {
            max_message_bytes: keys.max_message_bytes,
            max_payloads: keys.max_payloads,
            bounds: Bounds { max_depth: keys.max_depth, max_attributes: keys.max_attributes },
        },
        max_hops: keys.max_hops,
        max_fanout: keys.max_fanout,
        max_concurrent: keys.max_concurrent,
        max_queue: keys.max_queue,
        max_backlog: keys.max_backlog,
        max_conversations: keys.max_conversations,
        max_idle_conversations: keys.max_idle_conversations,
        max_history: keys.max_history,
        max_attempts: keys.max_attempts,
        idle_timeout: keys.idle_timeout,
        budget: None,
    })
}

/// The default of `max_hops` where an agent is set up for long tasks. A step takes two.
pub(super) const LONG_TASK_HOPS: usize = 1024;
/// Offsets into a message are 32 bits wide.
const MAX_MESSAGE_BYTES: usize = 1 << 30;
/// Every walk over a payload recurses, and must fit a thread's stack.
const MAX_DEPTH: usize = 512;
