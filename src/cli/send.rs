//! `send`: to an organism that is booted for the purpose, or to one that is running.

use std::io::{self, BufReader};
use std::os::unix::ffi::OsStringExt;

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use super::args::SendArguments;
use super::signals::{self, Stop};
use super::{Done, Failure, complain, verdict};
use crate::bus::Remote;
use crate::handlers::console::write_stdout;
use crate::handlers::lines::Lines;
use crate::message::Huh;
use crate::organism::Organism;
use crate::pipeline::{Limits, Outcome};
use crate::pump::{Caller, Event, Events};

pub(super) fn local(organism: Organism, arguments: SendArguments) -> Done {
    organism.cache_schemas();
    let mut input = Input::open(&arguments, organism.table().limits.text)?;
    signals::run(|stop| async move {
        let running = organism.start().await?;
        let (client, events) =
            running.pump().connect(Caller::operator("cli"), arguments.in_flight as usize);
        let ((finished, printing), runtime) = (oneshot::channel(), Handle::current());
        // Writing may block for ever, so it has a thread that the process does not wait for.
        std::thread::spawn(move || {
            finished.send(print_replies(events, &arguments, &runtime)).is_ok()
        });
        let (pump, ending) = (running.pump().clone(), stop.clone());
        tokio::spawn(async move {
            pump.failed().await;
            ending.ask();
        });
        let sending = async move {
            while let Some(batch) = input.next(&stop).await {
                for (number, message) in batch {
                    let label = number.map(|number| number.to_string().into());
                    match message {
                        Ok(text) => client.send_labelled(&text, label).await,
                        Err(huh) => client.send_outcome(Outcome::Refused(huh), label).await,
                    }
                }
            }
            Ok(())
        };
        let ((), passed) =
            tokio::try_join!(sending, async { printing.await.map_err(io::Error::other)? })?;
        running.drain().await?;
        verdict(passed)
    })
}

pub(super) fn remote(url: String, arguments: SendArguments) -> Done {
    // The organism has its own limit, which is not known here.
    let mut input =
        Input::open(&arguments, Limits { max_message_bytes: 256 << 20, ..Limits::default() })?;
    signals::run(|stop| async move {
        let remote = Remote {
            url: &url,
            token: arguments.token.as_deref(),
            authority: arguments.ca.as_deref(),
        };
        let (mut outbound, mut inbound) =
            remote.connect(arguments.json, arguments.in_flight).await.map_err(Failure::Usage)?;
        let sending = async {
            let mut passed = true;
            while let Some(batch) = input.next(&stop).await {
                for (number, message) in batch {
                    passed &= message.is_ok();
                    match message {
                        Ok(text) => outbound.feed(&text, number).await,
                        Err(huh) => complain(&format!("message {}: {huh}", number.unwrap_or(1))),
                    }
                }
                outbound.flush().await;
            }
            outbound.finish().await;
            Ok(passed)
        };
        let printing = async {
            let (mut out, mut passed) = (String::new(), true);
            loop {
                let ready = inbound.next().now_or_never();
                if !matches!(ready, Some(Ok(Some(_)))) || out.len() > BATCH_BYTES {
                    write_stdout(&std::mem::take(&mut out))?;
                }
                let next = if let Some(ready) = ready { ready } else { inbound.next().await };
                let Some((reply, is_huh)) = next.map_err(Failure::Usage)? else {
                    return Ok::<_, Failure>(passed);
                };
                passed &= !is_huh;
                out.push_str(&if arguments.lines { reply.replace('\n', "&#xA;") } else { reply });
                out.push('\n');
            }
        };
        let (sent, answered) = tokio::try_join!(sending, printing)?;
        verdict(sent && answered)
    })
}

/// A message with its line number, if it is one of several.
type Numbered = (Option<u64>, Result<String, Huh>);

/// The messages to send. Reading stdin cannot be interrupted, so a thread of its own does it.
struct Input(mpsc::Receiver<Numbered>);

impl Input {
    fn open(arguments: &SendArguments, limits: Limits) -> Result<Self, Failure> {
        let (sender, receiver) = mpsc::channel(BATCH);
        if arguments.lines {
            std::thread::spawn(move || {
                let mut lines =
                    Lines::new(BufReader::with_capacity(BATCH_BYTES, io::stdin().lock()), limits);
                lines
                    .try_for_each(|(number, line)| sender.blocking_send((Some(number), line)))
                    .is_ok()
            });
        } else {
            let bytes = match arguments.message.clone().filter(|message| message != "-") {
                Some(message) => message.into_vec(),
                None => super::read(None, limits.max_message_bytes)?,
            };
            sender.try_send((None, limits.decode(&bytes).map(Into::into))).ok();
        }
        Ok(Self(receiver))
    }

    /// The messages that are ready; `None` when the input has ended or a signal has come.
    async fn next(&mut self, stop: &Stop) -> Option<Vec<Numbered>> {
        let mut batch = Vec::new();
        tokio::select! {
            biased;
            () = stop.asked() => None,
            count = self.0.recv_many(&mut batch, BATCH) => (count > 0).then_some(batch),
        }
    }
}

/// Prints until the client is done, and says whether no reply was a huh.
fn print_replies(
    mut events: Events,
    arguments: &SendArguments,
    runtime: &Handle,
) -> io::Result<bool> {
    let (mut out, mut passed) = (String::new(), true);
    loop {
        // Replies that are ready together are written together, and none waits for a later one.
        let ready = events.ready();
        if ready.is_none() || out.len() > BATCH_BYTES {
            write_stdout(&out)?;
            out.clear();
        }
        let Some(event) = ready.or_else(|| runtime.block_on(events.next())) else {
            return Ok(passed);
        };
        let Event::Reply(reply) = event else { continue };
        passed &= reply.payload().huh().is_none();
        match (arguments.json, arguments.lines) {
            (true, _) => out.push_str(&reply.to_json().to_string()),
            (_, true) => reply.write_line(&mut out),
            _ => reply.write_envelope(&mut out),
        }
        out.push('\n');
    }
}

const BATCH: usize = 64;
const BATCH_BYTES: usize = 64 << 10;
