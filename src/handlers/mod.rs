//! The kinds of handler, one to a file or folder.

pub(crate) mod agent;
pub(crate) mod builtin;
mod capability;
pub(crate) mod child;
pub(crate) mod console;
pub(crate) mod exec;
pub(crate) mod flow;
pub(crate) mod http;
pub(crate) mod introspection;
pub(crate) mod io;
pub(crate) mod lines;
#[cfg(feature = "mcp")]
pub(crate) mod mcp;
pub(crate) mod process;
pub(crate) mod queue;
#[cfg(feature = "sandbox")]
pub(crate) mod sandbox;

pub use capability::Capability;
pub(crate) use capability::PayloadType;

use crate::message::Huh;
use crate::pump::Output;

pub(crate) type Handled<'a> = futures_util::future::BoxFuture<'a, Result<Output, Huh>>;
