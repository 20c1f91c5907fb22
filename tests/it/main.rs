//! Every test that goes through the public API or the binary. It is one crate so that it links once.

#![cfg_attr(
    not(all(feature = "nats", feature = "otel", feature = "sandbox")),
    allow(dead_code, unused_imports)
)]

#[cfg(feature = "sandbox")]
mod guests;
#[cfg(feature = "mcp")]
mod mcp_stand_in;
mod nats;
mod network;
mod stand_in;
mod support;

mod accounting;
mod admin;
mod agents;
mod approval;
mod bus;
mod children;
mod cli;
#[cfg(feature = "nats")]
mod cluster;
#[cfg(feature = "nats")]
mod cluster_access;
#[cfg(feature = "nats")]
mod cluster_faults;
mod config;
mod console;
mod contracts;
mod crashes;
mod encodings;
mod examples;
mod exchange_behaviour;
mod exchange_file;
mod exchange_verbs;
mod exec;
mod files;
mod flow_agents;
mod flow_checks;
mod flow_control;
mod flow_laws;
mod flows;
mod grammar;
mod http;
mod huh;
mod introspection;
mod invariants;
mod layers;
mod manual;
#[cfg(feature = "mcp")]
mod mcp;
#[cfg(feature = "mcp")]
mod mcp_client;
mod media;
mod model_io;
mod monitoring;
mod native_calls;
mod process;
mod providers;
mod recovery;
mod reload;
mod repair;
mod replay;
mod routing;
#[cfg(feature = "sandbox")]
mod sandbox;
mod secrets;
mod unused_settings;
mod workers;
mod xsd;
