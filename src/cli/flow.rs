//! `flow`: stdin through a flow to stdout.

use std::io::{self, Write};
use std::path::Path;

use super::input::Input;
use super::output::Printer;
use super::{DEFAULT_FILE, Done, Failure, complain, signals};
use crate::flow::{End, Event, Format, Reader, Stream};
use crate::message::Payload;
use crate::organism::Organism;
use crate::pump::Caller;

#[derive(clap::Args)]
pub(super) struct FlowArguments {
    /// The flow
    name: String,
    /// Read and write JSON Lines, in place of one XML payload a line
    #[arg(long)]
    json: bool,
    /// Read each line as a string, and write strings as they are
    #[arg(long, conflicts_with = "json")]
    text: bool,
    /// Print all that crosses each edge, and how it ends, to stderr
    #[arg(long)]
    trace: bool,
}

/// Reports the steps that can never do their work as faults of the file.
pub(super) fn check(organism: &Organism, file: Option<&Path>) -> Done {
    let (file, mut done) = (file.unwrap_or(Path::new(DEFAULT_FILE)).display(), Ok(()));
    let names = organism.settings().flows.iter().map(|spec| &spec.name.text);
    for graph in names.filter_map(|name| organism.flow(name).ok()) {
        for (line, defect) in &graph.defects {
            complain(&format!("{file}:{line}: flow {}: {defect}", graph.name));
            done = Err(Failure::Status(2));
        }
    }
    done
}

pub(super) fn run(organism: Organism, arguments: FlowArguments) -> Done {
    let FlowArguments { name, json, text, trace } = arguments;
    let format = match (json, text) {
        (true, _) => Format::Json,
        (_, true) => Format::Text,
        _ => Format::Xml,
    };
    organism.flow(&name).map_err(Failure::Usage)?;
    let threads = super::threads_beside_a_reader(&organism);
    signals::run_on(threads, |stop| async move {
        let running = organism.start().await?;
        let graph = running
            .control()
            .look(|organism| organism.flow(&name))
            .await
            .map_err(Failure::Usage)?;
        let limits = running.pump().table().limits.text;
        let reader = Reader::new(graph.clone(), limits);
        let mut batches = graph.has_input().then(|| {
            let input = if text { Input::Text(limits) } else { Input::Lines(limits) };
            input.prepared(move |number, line| {
                let (huh, untyped) = match line {
                    Ok(line) => match reader.read(format, &line) {
                        Ok(item) => return Ok(item),
                        Err(huh) => (huh, reader.read_untyped(format, &line)),
                    },
                    Err(huh) => (huh, Vec::new()),
                };
                Err((huh.within(format_args!("line {}", number.unwrap_or(1))), untyped))
            })
        });
        let mut stream = Stream::new(graph, running.pump(), Caller::operator("cli"), trace);
        let (printer, mut waiting) = (Printer::start(), Vec::new().into_iter());
        let mut is_interrupted = false;
        loop {
            while stream.machine.wants_input() {
                match waiting.next() {
                    Some(Ok(item)) => stream.machine.push(item),
                    Some(Err((huh, untyped))) => stream.machine.push_invalid(huh, untyped),
                    None => break,
                }
            }
            let (mut out, mut traced) = (String::new(), String::new());
            stream
                .act(|event| match event {
                    Event::Output(item) => item.write_line(format, &mut out),
                    Event::Trace(line) => traced.push_str(&crate::xml::printable(&line)),
                    Event::Command(..) => {}
                })
                .await;
            io::stderr().write_all(traced.as_bytes()).ok();
            printer.print(out).await;
            if stream.machine.is_over() {
                break;
            }
            let wants_input = stream.machine.wants_input();
            if wants_input && waiting.len() > 0 {
                continue;
            }
            tokio::select! {
                biased;
                () = printer.closed() => stream.machine.close(),
                () = stop.asked(), if !is_interrupted => {
                    is_interrupted = true;
                    stream.machine.end_input(End::Closed);
                }
                () = stream.listen() => {}
                batch = async { batches.as_mut()?.next(&stop).await }, if wants_input => match batch {
                    Some(batch) => waiting = batch.into_iter(),
                    None if stop.is_asked() => {}
                    None => stream.machine.end_input(End::Finished),
                },
            }
        }
        let (ended, printed) = (stream.finish().await, printer.finish().await);
        running.drain().await?;
        ended.map_err(|huh| {
            complain(Payload::from_huh(huh).xml());
            Failure::Refused
        })?;
        Ok(printed?)
    })
}
