//! The pump: it routes, schedules and dispatches, and knows one [`Handler`] trait.
//!
//! One task owns all the bookkeeping ([`core`]) and takes events in batches ([`driver`]).
//! Everything that reads or writes XML happens outside it, in the senders' and handlers' tasks.

mod client;
#[cfg(feature = "nats")]
pub(crate) mod cluster;
mod core;
mod dispatch;
mod driver;
mod events;
mod fair;
mod handle;
mod handler;
mod observe;
mod packed;
mod question;
mod table;
mod telemetry;
mod ticket;

pub use self::core::Status;
pub(crate) use self::core::{Attendance, ListenerStatus, ThreadStatus};
pub(crate) use client::Caller;
pub use client::Client;
pub use events::{Event, Events, Reply};
pub(crate) use handle::Pump;
pub use handler::{Delivery, Output};
pub(crate) use handler::{Handler, Notes};
pub(crate) use observe::{Mark, Observer};
pub(crate) use question::NodeStatus;
#[cfg(feature = "nats")]
pub(crate) use question::Revision;
pub(crate) use table::{Access, Gather, Limits, Listener, Membership, Table};
pub(crate) use telemetry::{
    Account, Approval, Consultation, Consultations, Ending, Meter, News, Note, Telemetry, Usage,
};
