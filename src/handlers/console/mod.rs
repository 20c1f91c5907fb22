//! The console: a person, or a pipe, as a listener. `<boot/>` opens it; from then on what is typed
//! goes in as a client's messages, so the console holds no slot while it waits.

mod command;
mod editor;
mod screen;

use std::io::IsTerminal;
use std::path::PathBuf;

use tokio::sync::{Notify, mpsc};

pub(crate) use screen::{reader_has_gone, restore_terminal, show_above_prompt, write_stdout};

use self::command::Command;
use super::Handled;
use super::lines::Lines;
use crate::message::{Huh, Name};
use crate::pipeline::Outcome;
use crate::pump::{Caller, Client, Delivery, Event, Events, Handler, Output, Pump};

#[derive(Default)]
pub(crate) struct Console {
    booted: Notify,
}

impl Handler for Console {
    fn handle(&self, _: Delivery) -> Handled<'_> {
        self.booted.notify_one();
        Box::pin(async { Ok(Output::new()) })
    }
}

/// What a console needs to know of its organism.
pub(crate) struct Seat {
    pub name: Name,
    pub organism: String,
    pub history: Option<PathBuf>,
}

/// A line of input, or why it cannot be read.
type Line = Result<String, Huh>;

impl Console {
    /// Serves from `<boot/>` until the input has ended and every reply is shown.
    pub async fn serve(
        &self,
        pump: &Pump,
        seat: Seat,
        stop: impl Future<Output = ()>,
    ) -> std::io::Result<()> {
        self.booted.notified().await;
        screen::show(&command::greeting(&seat.organism, &pump.table()))?;
        let (client, events) = pump.connect(Caller::operator(&seat.name), WINDOW);
        let (lines, typed) = mpsc::channel(1);
        let (organism, history) = (pump.clone(), seat.history.clone());
        // Reading stdin cannot be interrupted, so it has a thread that the process does not wait for.
        std::thread::spawn(move || {
            if std::io::stdin().is_terminal() {
                editor::read(&organism, history.as_deref(), &lines);
            } else {
                let limits = organism.table().limits.text;
                Lines::new(std::io::stdin().lock(), limits)
                    .try_for_each(|(_, line)| lines.blocking_send(line))
                    .ok();
            }
        });
        let typing = async {
            tokio::select! {
                result = obey(typed, client, pump) => result,
                () = stop => Ok(()),
            }
        };
        tokio::try_join!(typing, show_replies(events)).map(drop)
    }
}

async fn obey(mut typed: mpsc::Receiver<Line>, client: Client, pump: &Pump) -> std::io::Result<()> {
    let mut label = None;
    while let Some(line) = typed.recv().await {
        match line.map_or_else(
            |huh| Command::Checked(Outcome::Refused(huh)),
            |line| command::parse(&line, &pump.table()),
        ) {
            Command::Nothing => {}
            Command::Send(text) => client.send_labelled(&text, label.clone()).await,
            Command::Checked(outcome) => client.send_outcome(outcome, label.clone()).await,
            Command::Show(text) => screen::show(&text)?,
            Command::Thread(new) => label = new,
            Command::Cancel => client.cancel_all().await,
            Command::Quit => break,
        }
    }
    Ok(())
}

async fn show_replies(mut events: Events) -> std::io::Result<()> {
    while let Some(event) = events.next().await {
        if let Event::Reply(reply) = event {
            screen::show(&screen::render(&reply))?;
        }
    }
    Ok(())
}

/// How many lines may be in progress before the console stops reading.
const WINDOW: usize = 64;
