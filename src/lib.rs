//! A runtime for swarms of LLM agents, tools and people that talk in XML.
//!
//! One YAML file declares the listeners. Every message is repaired, canonicalized and validated
//! before a handler sees it, and every failure comes back to its sender as a [`Huh`].
//!
//! ```
//! use schemars::JsonSchema;
//! use serde::Deserialize;
//! use xmlpump::{Capability, Organism};
//!
//! /// Greets someone by name.
//! #[derive(Deserialize, JsonSchema)]
//! struct Greet {
//!     name: String,
//! }
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let greet = Capability::typed(|Greet { name }| async move { Ok(format!("Hello, {name}")) });
//! let running = Organism::builder()
//!     .capability("greeter.greet", greet)
//!     .parse("listeners: [{name: greeter, capability: greeter.greet}]", ".")?
//!     .start()
//!     .await?;
//!
//! let replies = running.ask("<greet><name>R&D</name></greet>").await;
//! assert_eq!(replies[0].payload().xml(), "<result>Hello, R&amp;D</result>");
//! running.drain().await?;
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

// In the order of their layers: each imports only from those before it.
mod json;
mod task;
mod xml;

mod contract;

mod keys;
mod message;
mod port;

mod pipeline;

mod exchange;

mod pump;

#[cfg(feature = "nats")]
mod cluster;

mod flow;
mod llm;
mod monitor;
#[cfg(feature = "sandbox")]
mod sandbox;

mod settings;
mod sse;

mod kinds;

mod config;
mod organism;

mod admin;
mod bus;
#[cfg(feature = "mcp")]
mod mcp;
mod worker;

mod cli;

#[cfg(doctest)]
#[doc = include_str!("../docs/listeners.md")]
struct Manual;

pub use cli::main;
pub use contract::Fault;
pub use kinds::Capability;
pub use message::{Code, Huh, Kind, Message, Payload, ThreadId};
pub use organism::{Builder, ConfigError, Organism, Running};
#[cfg(fuzzing)]
#[doc(hidden)]
pub use pipeline::invariants;
pub use pump::{Client, Delivery, Event, Events, Output, Reply, Status};
