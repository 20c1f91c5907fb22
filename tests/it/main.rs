//! Every test that goes through the public API or the binary. It is one crate so that it links once.

mod support;

mod accounting;
mod cli;
mod config;
mod console;
mod contracts;
mod encodings;
mod exec;
mod files;
mod flow_control;
mod http;
mod huh;
mod invariants;
mod process;
mod repair;
mod routing;
mod xsd;
