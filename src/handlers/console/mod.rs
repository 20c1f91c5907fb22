//! The console: a person, or a pipe, as a listener. `<boot/>` opens it; from then on what is typed
//! goes in as a client's messages, so the console holds no slot while it waits.

mod command;
mod editor;
mod news;
mod screen;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Notify, mpsc};

pub(crate) use screen::{reader_has_gone, restore_terminal, show_above_prompt, write_stdout};

use self::command::Command;
use self::news::Ticker;
use super::Handled;
use super::lines::Lines;
use crate::message::{Huh, Name};
use crate::pipeline::Outcome;
use crate::pump::{Attendance, Caller, Client, Delivery, Event, Events, Handler, Output, Pump};

#[derive(Default)]
pub(crate) struct Console {
    booted: Notify,
}

impl Handler for Console {
    fn handle(&self, _: Delivery) -> Handled<'_> {
        self.open();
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
    pub fn open(&self) {
        self.booted.notify_one();
    }

    /// Serves from `<boot/>` until the input has ended and every reply is shown. `afterwards` says
    /// whether anyone is left to approve calls when the input has ended.
    pub async fn serve(
        &self,
        pump: &Pump,
        seat: Seat,
        afterwards: Attendance,
        stop: impl Future<Output = ()>,
    ) -> std::io::Result<()> {
        let ticker = Ticker::new(pump, seat.name.clone());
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
        let shown = ticker.switch();
        let typing = async {
            tokio::select! {
                result = obey(typed, client, pump, &shown) => result?,
                () = stop => return Ok(()),
            }
            pump.attend(afterwards).await;
            Ok(())
        };
        tokio::try_join!(typing, show_replies(events, ticker, pump)).map(drop)
    }
}

async fn obey(
    mut typed: mpsc::Receiver<Line>,
    client: Client,
    pump: &Pump,
    telemetry: &AtomicBool,
) -> std::io::Result<()> {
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
            Command::Telemetry(shown) => telemetry.store(shown, Ordering::Relaxed),
            Command::Decide { id, denial } => news::decide(pump, id, denial).await?,
            Command::Quit => break,
        }
    }
    Ok(())
}

async fn show_replies(mut events: Events, mut ticker: Ticker, pump: &Pump) -> std::io::Result<()> {
    // Calls may have been held at boot, before anyone was listening.
    pump.approvals().await.iter().try_for_each(|held| ticker.held(held))?;
    loop {
        tokio::select! {
            // What a model wrote on the way to an answer is shown before that answer.
            biased;
            note = ticker.next() => ticker.show(note)?,
            event = events.next() => match event {
                Some(Event::Reply(reply)) => screen::show(&screen::render(&reply))?,
                Some(_) => {}
                None => return Ok(()),
            }
        }
    }
}

/// How many lines may be in progress before the console stops reading.
const WINDOW: usize = 64;
