//! `send`: to an organism that is booted for the purpose, or to one that is running.

use std::io;

use futures_util::FutureExt;
use smol_str::ToSmolStr;

use super::args::SendArguments;
use super::input::{BATCH_BYTES, Input};
use super::output::Printer;
use super::{Done, Failure, complain, cores, signals, threads_beside_a_reader, verdict};
use crate::bus::Remote;
use crate::kinds::console::write_stdout;
use crate::message::ThreadId;
use crate::organism::Organism;
use crate::pipeline::{Limits, Outcome};
use crate::pump::{Approver, Caller, Events, Reply};
use crate::task;

pub(super) fn local(organism: Organism, arguments: SendArguments) -> Done {
    organism.cache_schemas();
    let input =
        Input::open(arguments.message.clone(), arguments.lines, organism.table().limits.text)?;
    let threads = if arguments.lines { threads_beside_a_reader(&organism) } else { cores() };
    signals::run_on(threads, |stop| async move {
        let running = organism.start().await?;
        // A line must not continue the conversation of an earlier run's line of the same number.
        let bare_scope = ThreadId::random().to_smolstr();
        let (pump, caller) =
            (running.pump().clone(), Caller { bare_scope, ..Caller::operator("cli") });
        let (client, events) = pump.connect(caller.clone(), arguments.in_flight as usize);
        let mut batches = input.prepared(move |number, message| {
            let found = match message {
                Ok(text) => pump.extract(&caller, &text, None),
                Err(huh) => Outcome::Refused(huh).into(),
            };
            (found, number.map(|number| number.to_smolstr()))
        });
        let (pump, ending) = (running.pump().clone(), stop.clone());
        task::spawn(async move {
            tokio::select! {
            // A long timer would keep the replies from ending.
            () = ending.asked() => pump.set_approver(Approver::Later).await,
            () = pump.failed() => ending.ask(),
            }
        });
        let sending = async move {
            while let Some(batch) = batches.next(&stop).await {
                for (found, label) in batch {
                    client.submit_all(found, label).await;
                }
            }
            Ok(())
        };
        let printing = tokio::spawn(print_replies(events, arguments));
        let ((), passed) =
            tokio::try_join!(sending, async { printing.await.map_err(io::Error::other)? })?;
        running.drain().await?;
        verdict(passed)
    })
}

pub(super) fn remote(url: String, arguments: SendArguments) -> Done {
    // The organism has its own limit, which is not known here.
    let mut batches = Input::open(
        arguments.message.clone(),
        arguments.lines,
        Limits { max_message_bytes: 256 << 20, ..Limits::default() },
    )?
    .prepared(|number, message| (number, message));
    signals::run_on(1, |stop| async move {
        let remote = Remote {
            url: &url,
            token: arguments.token.as_deref(),
            authority: arguments.ca.as_deref(),
        };
        let (mut outbound, mut inbound) =
            remote.connect(arguments.json, arguments.in_flight).await.map_err(Failure::Usage)?;
        let sending = async {
            let mut passed = true;
            while let Some(batch) = batches.next(&stop).await {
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

/// Prints until the client is done, and says whether no reply was a huh.
async fn print_replies(mut events: Events, arguments: SendArguments) -> io::Result<bool> {
    let (printer, mut passed) = (Printer::start(), true);
    let formatting = async {
        while let Some(first) = events.next_reply().await {
            // Replies that are ready together are written together, and none waits for a later one.
            let (mut replies, mut bytes, mut next) = (Vec::with_capacity(64), 0, Some(first));
            while let Some(reply) = next {
                passed &= reply.payload().huh().is_none();
                bytes += reply.payload().xml().len() + size_of::<Reply>();
                replies.push(reply);
                next = (bytes < BATCH_BYTES).then(|| events.ready_reply()).flatten();
            }
            printer
                .print_with(move |out| {
                    for reply in replies {
                        match (arguments.json, arguments.lines) {
                            (true, _) => out.push_str(&reply.to_json()),
                            (_, true) => reply.write_line(out),
                            _ => reply.write_envelope(out),
                        }
                        out.push('\n');
                    }
                })
                .await;
        }
    };
    tokio::select! {
        biased;
        () = formatting => {}
        () = printer.closed() => {}
    }
    printer.finish().await.map(|()| passed)
}
