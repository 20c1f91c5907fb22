//! The privileged channel: signed commands, on a port of their own. Nothing above imports this.

mod audit;
mod client;
mod commands;

mod protocol;
mod server;
mod ui;
mod views;

pub(crate) use client::{Connection, Request};

pub(crate) use server::{Admin, URL_FILE};
pub(crate) use ui::Inspector;
