//! The privileged channel: signed commands, on a port of their own. Nothing above imports this.

mod audit;
mod client;
mod commands;
mod keys;
mod protocol;
mod server;

pub(crate) use client::{Connection, Request};
pub(crate) use keys::{generate, read_private};
pub(crate) use server::{Admin, URL_FILE};
