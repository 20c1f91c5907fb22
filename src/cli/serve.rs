//! `run` and `send`: the commands that boot the organism.

use std::io::{self, BufReader};
use std::os::unix::ffi::OsStringExt;

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::args::SendArguments;
use super::signals::{self, Stop};
use super::{Done, verdict};
use crate::handlers::console::write_stdout;
use crate::handlers::lines::Lines;
use crate::organism::Organism;
use crate::pipeline::{Limits, Outcome};
use crate::pump::{Caller, Client, Event, Events};

pub(super) fn run(organism: Organism) -> Done {
    organism.cache_schemas();
    signals::run(|stop| async move {
        let name = organism.name().to_owned();
        let running = organism.start().await?;
        match running.console() {
            Some((console, seat)) => console.serve(seat, stop.asked()).await?,
            None => {
                tracing::info!("{name} is running; Ctrl-C ends it");
                stop.asked().await;
            }
        }
        running.drain().await;
        Ok(())
    })
}

pub(super) fn send(organism: Organism, send: SendArguments) -> Done {
    organism.cache_schemas();
    let limits = organism.table().limits.text;
    let single = match &send.message {
        _ if send.lines => None,
        Some(message) if message != "-" => Some(message.clone().into_vec()),
        _ => Some(super::read(None, limits.max_message_bytes)?),
    };
    signals::run(|stop| async move {
        let running = organism.start().await?;
        let (client, events) =
            running.pump().connect(Caller::named("cli"), send.in_flight as usize);
        let printing = on_thread(move |runtime| print_replies(events, send.json, runtime));
        let sending = async move {
            match single {
                Some(bytes) => client.send_bytes(&bytes, None).await,
                None => send_lines(client, limits, stop).await,
            }
            Ok(())
        };
        let ((), passed) =
            tokio::try_join!(sending, async { printing.await.map_err(io::Error::other)? })?;
        running.drain().await;
        verdict(passed)
    })
}

/// Sends the lines of stdin until it ends or a signal comes. Reading cannot be interrupted, so
/// the reader holds no client: the replies can then end while it still waits.
async fn send_lines(client: Client, limits: Limits, stop: Stop) {
    const BATCH: usize = 64;
    let (sender, mut receiver) = tokio::sync::mpsc::channel(BATCH);
    std::thread::spawn(move || {
        Lines::new(BufReader::with_capacity(64 << 10, io::stdin().lock()), limits)
            .try_for_each(|line| sender.blocking_send(line))
    });
    let mut lines = Vec::with_capacity(BATCH);
    let sending = async {
        while receiver.recv_many(&mut lines, BATCH).await > 0 {
            for (number, line) in lines.drain(..) {
                let label = Some(number.to_string().into());
                match line {
                    Ok(text) => client.send_labelled(&text, label).await,
                    Err(huh) => client.send_outcome(Outcome::Refused(huh), label).await,
                }
            }
        }
    };
    tokio::select! {
        () = sending => {}
        () = stop.asked() => {}
    }
}

/// Prints until the client is done, and says whether no reply was a huh.
fn print_replies(mut events: Events, json: bool, runtime: &Handle) -> io::Result<bool> {
    let (mut out, mut passed) = (String::new(), true);
    loop {
        // Replies that are ready together are written together, and none waits for a later one.
        let ready = events.ready();
        if ready.is_none() || out.len() > 64 << 10 {
            write_stdout(&out)?;
            out.clear();
        }
        match ready.or_else(|| runtime.block_on(events.next())) {
            None => return Ok(passed),
            Some(Event::Reply(reply)) => {
                passed &= reply.payload().huh().is_none();
                if json {
                    out.push_str(&reply.to_json().to_string())
                } else {
                    reply.write_envelope(&mut out)
                }
                out.push('\n');
            }
            Some(Event::Done { .. }) => {}
        }
    }
}

/// Runs blocking work on a thread that the process does not wait for.
fn on_thread<T: Send + 'static>(
    work: impl FnOnce(&Handle) -> T + Send + 'static,
) -> oneshot::Receiver<T> {
    let ((sender, result), runtime) = (oneshot::channel(), Handle::current());
    std::thread::spawn(move || sender.send(work(&runtime)).is_ok());
    result
}
