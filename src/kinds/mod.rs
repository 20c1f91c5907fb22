//! The kinds of listener. Each is one module, which holds its settings, its checks and its handler.

pub(crate) mod agent;
mod calculator;
pub(crate) mod console;
mod exec;
mod files;
mod flow;
mod google;
mod http;
mod human;
pub(crate) mod introspection;
#[cfg(feature = "mcp")]
pub(crate) mod mcp;
mod memory;
mod process;
mod python;
mod queue;
#[cfg(feature = "sandbox")]
pub(crate) mod sandbox;
mod shell;
mod timer;
mod web;

// What the kinds share.
mod calls;
mod capability;
pub(crate) mod child;
mod io;
mod kind;
pub(crate) mod lines;
mod registry;

pub use capability::Capability;
pub(crate) use capability::PayloadType;
pub(crate) use kind::{Built, Context, Group, Kind, Links, Made, Member, Shared, TIMEOUT};
use registry::register;
pub(crate) use registry::{HandlerKeys, HandlerSettings};
