//! The console: a person, or a pipe, as a listener. `<boot/>` opens it; from then on what is typed
//! goes in as a client's messages, so the console holds no slot while it waits.

mod chat;
mod command;
mod editor;
mod held;
mod screen;
mod telemetry;

use std::any::Any;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Notify, mpsc};

pub(crate) use screen::{reader_has_gone, restore_terminal, show_above_prompt, write_stdout};

use self::chat::Chat;
use self::command::Command;
use self::held::EndOfInput;
use self::telemetry::TelemetryPrinter;
use super::lines::Lines;
use super::{Built, Context, Kind, Links, Made, register};
use crate::contract::did_you_mean;
use crate::message::{BOOT, Huh, Name};
use crate::pipeline::{Outcome, Visibility};
use crate::pump::outbox::Progress;
use crate::pump::{
    Approver, Caller, Client, Delivery, Event, Events, Handled, Handler, Listener, Output, Pump,
    Table, TelemetryEvent, Update, Watched,
};
use crate::settings::reader::text;
use crate::settings::settings;

register!(Settings, capabilities["console"]);

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// The listener that gets a line of plain text; by default, the only agent.
        agent: Option<String> = text().optional(),
    }
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let console = Console { agent: self.agent.clone(), booted: Notify::new() };
        Ok(Built { root_tag: Some(BOOT), ..Built::new(console) }.into())
    }

    fn link(&self, listener: &mut Listener, links: &Links<'_>) -> Vec<String> {
        (listener.sees, listener.is_local) = (Visibility::All, true);
        let is_second = links.earlier.iter().any(|other| Console::of(other).is_some());
        let faults = [
            (!listener.boots()).then_some("root_tag: the console listens for boot"),
            is_second.then_some("an organism has at most one console"),
        ];
        let others = || links.names.iter().copied().filter(|name| listener.name() != name);
        let unknown = self.agent.as_ref().filter(|agent| others().all(|name| name != *agent));
        let unknown = unknown.map(|agent| {
            format!(
                "agent: there is no listener named \"{agent}\"{}",
                did_you_mean(agent, others())
            )
        });
        faults.into_iter().flatten().map(str::to_owned).chain(unknown).collect()
    }
}

pub(crate) struct Console {
    agent: Option<String>,
    booted: Notify,
}

impl Handler for Console {
    fn handle(&self, _: Delivery) -> Handled<'_> {
        self.open();
        Box::pin(async { Ok(Output::new()) })
    }
}

/// What a console needs to know of its organism.
pub(crate) struct ConsoleOptions {
    pub name: Name,
    pub organism: String,
    pub history: Option<PathBuf>,
}

/// A line of input, or why it cannot be read.
type Line = Result<String, Huh>;

impl Console {
    /// The organism's console, if it has one, with its name.
    pub fn find(table: &Table) -> Option<(Name, Arc<Self>)> {
        table
            .listeners()
            .iter()
            .find_map(|listener| Some((listener.name().clone(), Self::of(listener)?)))
    }

    fn of(listener: &Listener) -> Option<Arc<Self>> {
        (listener.handler.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// Those that a line of plain text may be meant for. A reload may change them.
    fn agents(table: &Table) -> Vec<Name> {
        let named = Self::find(table).and_then(|(_, console)| console.agent.clone());
        let metered = table.callable().filter(|listener| listener.meter.is_some());
        named.map_or_else(
            || metered.map(|own| own.name().clone()).collect(),
            |name| vec![name.into()],
        )
    }

    pub fn open(&self) {
        self.booted.notify_one();
    }

    /// Serves from `<boot/>` until the input has ended and every reply is shown. `afterwards` says
    /// whether anyone is left to approve calls when the input has ended.
    pub async fn serve(
        &self,
        pump: &Pump,
        options: ConsoleOptions,
        afterwards: Approver,
        stop: impl Future<Output = ()>,
    ) -> std::io::Result<()> {
        let printer = TelemetryPrinter::new(pump, options.name.clone());
        self.booted.notified().await;
        let agents = Self::agents(&pump.table());
        screen::show(&command::greeting(&options.organism, &pump.table(), &agents))?;
        let chat = Chat::open(options.history.as_ref().map(|file| file.with_file_name("chat")));
        let (client, events) = pump.connect(Caller::operator(&options.name), WINDOW);
        let (lines, typed) = mpsc::channel(1);
        let (organism, history) = (pump.clone(), options.history.clone());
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
        let (shown, end) = (printer.switch(), EndOfInput::default());
        let typing = async {
            tokio::select! {
                result = execute(typed, client, pump, &chat, &shown) => result?,
                () = stop => return Ok(()),
            }
            pump.set_approver(afterwards).await;
            if afterwards == Approver::Present {
                end.reach(pump).await;
            }
            Ok(())
        };
        tokio::try_join!(typing, show_replies(events, printer, pump, &chat, &end)).map(drop)
    }
}

async fn execute(
    mut typed: mpsc::Receiver<Line>,
    client: Client,
    pump: &Pump,
    chat: &Chat,
    shows_telemetry: &AtomicBool,
) -> std::io::Result<()> {
    chat.resume(&client).await;
    // A watcher that resumes would be told, at every start, that an old chat's messages are gone.
    let client = client.into_watcher();
    let mut label = None;
    while let Some(line) = typed.recv().await {
        match line.map_or_else(
            |huh| Command::Checked(Outcome::Refused(huh)),
            |line| command::parse(&line, &pump.table(), &Console::agents(&pump.table())),
        ) {
            Command::Nothing => {}
            Command::Send(text) => client.send_labelled(&text, label.clone()).await,
            Command::Checked(outcome) => client.send_outcome(outcome, label.clone()).await,
            Command::Say { to, text } => {
                let label = label.clone().unwrap_or_else(|| chat.label());
                let own = Console::find(&pump.table()).map(|(name, _)| name).unwrap_or_default();
                let conversation = pump.derive(&[own.as_bytes(), label.as_bytes()]);
                if !held::answer_own(pump, conversation, &text).await? {
                    client.send_outcome(chat::call(&to, &text, &pump.table()), Some(label)).await;
                }
            }
            Command::NewChat => {
                label = None;
                chat.begin();
            }
            Command::Show(text) => screen::show(&text)?,
            Command::Thread(new) => label = new,
            Command::Cancel => client.cancel_all().await,
            Command::Telemetry(shown) => shows_telemetry.store(shown, Ordering::Relaxed),
            Command::Decide { id, denial } => held::decide(pump, id, denial).await?,
            Command::Answer { id, answer } => held::answer(pump, id, answer).await?,
            Command::Quit => break,
        }
    }
    Ok(())
}

async fn show_replies(
    mut events: Events,
    mut printer: TelemetryPrinter,
    pump: &Pump,
    chat: &Chat,
    end: &EndOfInput,
) -> std::io::Result<()> {
    // Calls may have been held at boot, before anyone was listening.
    let mut listed = held::show_unlisted(pump, &Default::default()).await?;
    loop {
        tokio::select! {
            // What a model wrote on the way to an answer is shown before that answer.
            biased;
            note = printer.next() => match note {
                Some(TelemetryEvent { conversation, client, update: Update::Held(call), .. }) => {
                    if printer.is_own(&client) {
                        // It is announced before its commit, and the calls beside it only after.
                        // The pump answers a query after that commit too.
                        pump.held(Some(conversation)).await;
                        while let Some(event) = events.ready_watched() {
                            show_event(event, &printer, pump, chat)?;
                        }
                    }
                    if !listed.contains(&call.id) {
                        held::announce(pump, conversation, call).await?;
                    }
                    end.explain_wait(pump).await;
                }
                Some(event) => printer.show(event)?,
                None => {
                    printer.drop_lines();
                    listed = held::show_unlisted(pump, &listed).await?;
                    end.explain_wait(pump).await;
                }
            },
            event = events.next_watched() => match event {
                Some(event) => show_event(event, &printer, pump, chat)?,
                None => return Ok(()),
            }
        }
    }
}

fn show_event(
    event: Watched,
    printer: &TelemetryPrinter,
    pump: &Pump,
    chat: &Chat,
) -> std::io::Result<()> {
    match event {
        Watched::Event(Event::Reply(reply)) => chat.show(&reply),
        Watched::Progress(_, progress) => match *progress {
            Progress::Posted(message) => printer.show_step(&message, &pump.table()),
            _ => Ok(()),
        },
        Watched::Event(_) => Ok(()),
    }
}

/// How many lines may be in progress before the console stops reading.
const WINDOW: usize = 64;
