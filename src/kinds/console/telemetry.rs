//! What the console shows beside replies: models at work.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::broadcast::{self, error::RecvError};

use super::screen;
use crate::message::{Kind, Message, Name, Style, ThreadId, readable};
use crate::pump::{Pump, Table, TelemetryEvent, Update};
use crate::xml;

pub(super) struct TelemetryPrinter {
    events: broadcast::Receiver<TelemetryEvent>,
    /// The console's name. Others' conversations would only drown out its own.
    own: Name,
    shown: Arc<AtomicBool>,
    /// The unfinished line of each model that is writing, and whether it is thinking.
    lines: HashMap<ThreadId, (String, bool)>,
}

impl TelemetryPrinter {
    pub fn new(pump: &Pump, own: Name) -> Self {
        Self {
            events: pump.table().telemetry.subscribe(),
            own,
            shown: Arc::new(true.into()),
            lines: HashMap::new(),
        }
    }

    pub fn switch(&self) -> Arc<AtomicBool> {
        self.shown.clone()
    }

    pub fn is_own(&self, client: &Name) -> bool {
        *client == self.own
    }

    /// `None` if some events were missed.
    pub async fn next(&mut self) -> Option<TelemetryEvent> {
        match self.events.recv().await {
            Err(RecvError::Closed) => std::future::pending().await,
            received => received.ok(),
        }
    }

    /// After events were missed, the rest of an unfinished line may be among them.
    pub fn drop_lines(&mut self) {
        self.lines.clear();
    }

    /// One line for a model's call, or for a huh that the model gets.
    pub fn show_step(&self, message: &Message, table: &Table) -> io::Result<()> {
        const MAX_BYTES: usize = 160;
        let Message { kind, from, to, payload, .. } = message;
        let is_model = |name: &str| table.get(name).is_some_and(|own| own.meter.is_some());
        // Such a call is shown whole when it is held.
        let is_held = table.get(to).is_some_and(|own| own.needs_approval || own.asks_person);
        let line = match (kind, payload.huh()) {
            _ if !self.shown.load(Ordering::Relaxed) => return Ok(()),
            (Kind::Call, _) if is_model(from) && !is_held => {
                format!("{from} calls {to}: {}", readable(payload.xml(), Style::Raw))
            }
            (_, Some(huh)) if is_model(to) => format!("{to} is told: {huh}"),
            _ => return Ok(()),
        };
        let words: Vec<_> = line.split_whitespace().take(MAX_BYTES).collect();
        screen::show(&format!("  {}", xml::clip(&words.join(" "), MAX_BYTES)))
    }

    pub fn show(&mut self, event: TelemetryEvent) -> io::Result<()> {
        let TelemetryEvent { thread, listener, update, client, .. } = event;
        let (mut line, was_thinking) = self.lines.remove(&thread).unwrap_or_default();
        let show = |text: &str, thinking: bool| match text.trim() {
            "" => Ok(()),
            text => screen::show(&format!(
                "  {listener} {} {text}",
                if thinking { "thinks" } else { "|" }
            )),
        };
        let (more, thinking) = match update {
            Update::Held(_) => return Ok(()),
            _ if client != self.own || !self.shown.load(Ordering::Relaxed) => return Ok(()),
            Update::Text(text) => (text, false),
            Update::Thinking(text) => (text, true),
            Update::Usage { model, usage, took } => {
                show(&line, was_thinking)?;
                return screen::show(&format!(
                    "  {listener} used {} + {} tokens of {model} in {took:.1?}",
                    usage.input, usage.output
                ));
            }
        };
        if thinking != was_thinking {
            show(&std::mem::take(&mut line), was_thinking)?;
        }
        line.push_str(&more);
        // A line is shown when it ends, or at a space once it is long, so that prose also streams.
        const WIDTH: usize = 100;
        let long = || (line.len() > WIDTH).then(|| line.rfind(' ').unwrap_or(line.len()));
        let ready = line.rfind('\n').or_else(long).unwrap_or(0);
        line[..ready].lines().try_for_each(|text| show(text, thinking))?;
        self.lines.insert(thread, (line.split_off(ready), thinking));
        Ok(())
    }
}
