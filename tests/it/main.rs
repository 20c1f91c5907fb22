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
mod ag_ui;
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
mod event_streams;
mod examples;
mod exchange_behaviour;
mod exchange_file;
mod exchange_verbs;
mod exec;
mod file_tools;
mod files;
mod flow_agents;
mod flow_checks;
mod flow_control;
mod flow_laws;
mod flow_streams;
mod flows;
mod grammar;
mod handoffs;
mod http;
mod huh;
mod human;
mod introspection;
mod invariants;
mod json_routes;
mod layers;
mod long_chats;
mod long_tasks;
mod manual;
#[cfg(feature = "mcp")]
mod mcp;
#[cfg(feature = "mcp")]
mod mcp_client;
#[cfg(feature = "mcp")]
mod mcp_http;
mod media;
mod memory;
mod model_io;
mod monitoring;
mod native_calls;
mod plugboard;
mod process;
mod protocols;
mod providers;
mod python;
mod python_package;
mod recovery;
mod reload;
mod repair;
mod replay;
mod routing;
#[cfg(feature = "sandbox")]
mod sandbox;
#[cfg(feature = "sandbox")]
mod sandbox_shell;
mod schedules;
mod secrets;
mod shell;
mod skills;
mod templates;
mod unused_settings;
#[cfg(feature = "sandbox")]
mod wasi_suite;
mod web_chat;
mod web_tools;
mod webhooks;
mod workers;
mod xml_conformance;
mod xml_pipeline;
mod xsd;
