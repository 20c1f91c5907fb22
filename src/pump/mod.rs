//! The pump: it routes, schedules and dispatches, and knows one [`Handler`] trait.
//!
//! One task owns all the bookkeeping ([`core`]) and takes events in batches ([`driver`]).
//! Everything that reads or writes XML happens outside it, in the senders' and handlers' tasks.

mod activity;
mod client;
mod core;
mod delivery;
pub(crate) mod dispatch;
pub(crate) mod driver;
mod events;
mod fair;
mod handle;
mod hash;
mod held;
pub(crate) mod input;
mod node;
mod observe;
pub(crate) mod outbox;
mod output;
pub(crate) mod packed;
mod protocol;
mod reply;
mod resume;
pub(crate) mod submission;
mod table;
mod telemetry;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

pub use self::core::Status;
pub(crate) use self::core::{Approver, ListenerStatus, ThreadStatus};
pub(crate) use activity::{Account, Activity, ActivityLog, Details, Meter, Usage};
pub use client::Client;
pub(crate) use client::{Caller, new_label};
pub use delivery::Delivery;
pub(crate) use events::Watched;
pub use events::{Event, Events};
pub(crate) use handle::Pump;
pub(crate) use held::{Answer, HeldCall, Question, payload_of_text, said};
#[cfg(feature = "nats")]
pub(crate) use node::Revision;
pub(crate) use node::{Membership, NodeStatus};
pub(crate) use observe::{Mark, Observer};
pub use output::Output;
pub(crate) use protocol::{Automaton, Positions, Protocol};
pub use reply::Reply;
pub(crate) use table::{Access, ClientTerms, Gather, Limits, Listener, Table};
pub(crate) use telemetry::{Approval, Telemetry, TelemetryEvent, Update};

use crate::message::{Huh, Payload};

/// What a listener does with a message.
///
/// A handler keeps no state between messages: who sent one, on which thread, and what came before
/// are all in the [`Delivery`]. It is called concurrently for different threads, and never twice
/// at once for the same thread. On a timeout or a cancellation its future is dropped.
pub(crate) trait Handler: Any + Send + Sync {
    /// Handles one message. An error, like a panic, goes to the caller as a `<huh>`.
    fn handle(&self, delivery: Delivery) -> Handled<'_>;

    /// A handler for just one call and the replies that follow it, under [`Gather::Scoped`].
    ///
    /// The pump keeps it until the call ends, across a reload too, but never saves it. So it may
    /// cache what it has worked out from the thread's history, and nothing else.
    fn for_call(&self) -> Option<Arc<dyn Handler>> {
        None
    }

    /// How long a call must wait before it is handled. The pump stores when that is, and until then
    /// the call has no task, no timeout and none of the organism's slots.
    fn delay(&self, _call: &Payload) -> Option<Duration> {
        None
    }

    /// Whether it never waits, and does nothing but give its output. The pump then need not store a
    /// message before handling it, so that a call and its reply are one commit.
    fn is_instant(&self) -> bool {
        false
    }

    /// Whether it is given its conversation's [`Account`], which names the client, though it spends
    /// no tokens.
    fn needs_account(&self) -> bool {
        false
    }

    /// Whether it keeps its thread's history short itself, by notes that replace messages. The pump
    /// then trims only a history that is far past the limits.
    fn bounds_history(&self) -> bool {
        false
    }

    /// Called once before the first message, to warm up whatever is slow to start.
    fn start(&self) {}

    /// Called once when the organism has drained.
    fn stop(&self) -> BoxFuture<'_, ()> {
        Box::pin(std::future::ready(()))
    }
}

pub(crate) type Handled<'a> = BoxFuture<'a, Result<Output, Huh>>;
