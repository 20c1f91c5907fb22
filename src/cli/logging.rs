//! Logs go to stderr, or above the console's prompt when there is one.

use std::io::{self, IsTerminal, Write};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::kinds::console;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Format {
    #[default]
    Text,
    /// One object a line
    Json,
}

pub(super) fn start(level: LevelFilter, format: Format) {
    // Below `warn`, what the libraries say is noise, and may hold the headers of requests.
    let targets =
        Targets::new().with_target("xmlpump", level).with_default(level.min(LevelFilter::WARN));
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(|| Log);
    let lines = match format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    // A program that embeds the command line may have its own subscriber, which then stands.
    tracing_subscriber::registry().with(lines.with_filter(targets)).try_init().ok();
}

struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let shown = || {
            io::stderr().is_terminal() && console::show_above_prompt(&String::from_utf8_lossy(line))
        };
        if !console::reader_has_gone() && !shown() {
            io::stderr().write_all(line)?;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
