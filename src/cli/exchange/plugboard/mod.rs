//! The binary under the name `plugboard`: that tool's command line, on our exchange.

mod args;
mod notices;
mod show;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use serde_json::{Map, Value};
use tracing::level_filters::LevelFilter;

use self::args::{About, Arguments, RunArguments, Topics, Verb};
use self::notices::Tracking;
use super::{checked, from_stdin, typed_program};
use crate::cli::{Done, Failure, complain, logging, signals, verdict};
use crate::exchange::{Draft, ExchangeClient, Filter, Record};
use crate::worker::{Conventions, Worker};

/// `None` unless the program was started under that name.
pub(in crate::cli) fn main() -> Option<ExitCode> {
    std::env::args_os().next().filter(|own| Path::new(own).ends_with("plugboard"))?;
    let Arguments { database, verb } = Arguments::parse();
    logging::start(LevelFilter::WARN, logging::Format::Text);
    let result = match verb {
        Verb::Run(arguments) => worker(arguments).and_then(|worker| {
            signals::run(|stop| async move {
                Ok(worker.run(&open(&database).await?, stop.asked()).await?)
            })
        }),
        verb => signals::run_here(Box::pin(async {
            execute(&open(&database).await?, &Tracking::beside(&database), verb).await
        })),
    };
    let report = match result {
        Ok(()) => return Some(ExitCode::SUCCESS),
        Err(Failure::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return Some(ExitCode::SUCCESS);
        }
        Err(Failure::Status(code)) => return Some(code.into()),
        Err(Failure::Refused) => return Some(ExitCode::FAILURE),
        Err(Failure::Config(faults)) => faults.to_string(),
        Err(Failure::Usage(error)) => error,
        Err(Failure::Io(error)) => error.to_string(),
    };
    complain(&report);
    Some(ExitCode::FAILURE)
}

async fn open(database: &Path) -> Result<ExchangeClient, Failure> {
    let (exchange, copy) = ExchangeClient::open_for_plugboard(database.to_owned()).await?;
    // A script may be parsing stderr.
    if let Some(copy) = copy.filter(|_| io::stderr().is_terminal()) {
        let (original, copy) = (database.display(), copy.display());
        complain(&format!("{original} is left as it is; its messages are now kept in {copy}"));
    }
    Ok(exchange)
}

async fn execute(exchange: &ExchangeClient, tracking: &Tracking, verb: Verb) -> Done {
    match verb {
        Verb::Publish { topic, body, parent_id, conversation_id, metadata_json, about } => {
            let draft = draft(topic, body, metadata_json, &about)?;
            let record = exchange.publish(Draft { parent_id, conversation_id, ..draft }).await?;
            let tracked = tracking.add(&record);
            show::published(&record, about.json);
            show::line(&record.id).and(tracked)
        }
        Verb::Read { topic, conversation } => {
            each(exchange, Filter { topic, conversation, after: 0 }, show::row).await
        }
        Verb::Check { conversation_id, topics, json } => {
            let reply = last_reply(exchange, &conversation_id, &topics.into()).await?;
            show::state(&conversation_id, reply.as_ref(), json)?;
            verdict(reply.is_none_or(|(is_success, _)| is_success))
        }
        Verb::Notify { once, poll_seconds } => loop {
            for tracked in tracking.waiting()? {
                if let Some((is_success, reply)) =
                    last_reply(exchange, &tracked.0, &tracked.1).await?
                {
                    tracking.notify(&tracked, is_success, &reply)?;
                }
            }
            if once {
                return Ok(());
            }
            tokio::time::sleep(seconds(poll_seconds).max(Duration::from_millis(50))).await;
        },
        Verb::Request { topic, topics, body, about, wait_timeout_ms, recheck_ms } => {
            let draft = draft(topic, body.map_or_else(from_stdin, Ok)?, None, &about)?;
            let recheck = recheck(wait_timeout_ms, recheck_ms);
            request(exchange, draft, topics.into(), about.json, recheck).await
        }
        Verb::Inspect { message: Some(id), .. } => {
            let Some(record) = exchange.find(&id).await? else { return Ok(()) };
            show::message(&record)?;
            show::claims(&id, &exchange.claims(&id).await?)
        }
        Verb::Inspect { conversation, .. } => {
            each(exchange, Filter { conversation, ..Filter::default() }, show::message).await
        }
        Verb::Run(_) => unreachable!("a worker has a runtime of its own"),
    }
}

async fn each(exchange: &ExchangeClient, mut filter: Filter, show: fn(&Record) -> Done) -> Done {
    while let page @ [.., last] = exchange.read(filter.clone()).await?.as_slice() {
        page.iter().try_for_each(show)?;
        filter.after = last.seq;
    }
    Ok(())
}

async fn request(
    exchange: &ExchangeClient,
    mut draft: Draft,
    topics: [String; 2],
    as_json: bool,
    recheck: Duration,
) -> Done {
    let id = draft.id.insert(uuid::Uuid::new_v4().to_string()).clone();
    let mut notifier = exchange.notifier(&id).await;
    let request = exchange.publish(draft).await?;
    show::published(&request, as_json);
    let mut filter = Filter { conversation: Some(id), after: request.seq, topic: None };
    loop {
        let page = exchange.read(filter.clone()).await?;
        if let Some(reply) = page.iter().find(|own| topics.contains(&own.topic)) {
            show::line(&reply.body)?;
            return verdict(reply.topic == topics[0]);
        }
        match page.last() {
            Some(last) => filter.after = last.seq,
            None => notifier.wait(recheck).await,
        }
    }
}

/// The latest message on either topic, and whether that is the first of them.
async fn last_reply(
    exchange: &ExchangeClient,
    conversation: &str,
    topics: &[String; 2],
) -> Result<Option<(bool, Record)>, Failure> {
    let mut filter = Filter { conversation: Some(conversation.into()), ..Filter::default() };
    let mut reply = None;
    while let page @ [.., last] = exchange.read(filter.clone()).await?.as_slice() {
        reply = page.iter().rfind(|own| topics.contains(&own.topic)).cloned().or(reply);
        filter.after = last.seq;
    }
    Ok(reply.map(|reply| (reply.topic == topics[0], reply)))
}

/// A value that is not JSON is a string, in `--meta` and in `--metadata-json`.
fn draft(
    topic: String,
    body: String,
    metadata: Option<String>,
    about: &About,
) -> Result<Draft, Failure> {
    let value = |text: &str| text.parse().unwrap_or_else(|_| Value::from(text));
    let (mut metadata, mut meta) = (metadata.as_deref().map_or(Value::Null, value), Map::new());
    for pair in &about.meta {
        let (key, text) =
            pair.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or_else(|| {
                Failure::Usage(format!("--meta: expected KEY=VALUE, found \"{pair}\""))
            })?;
        meta.insert(key.into(), value(text));
    }
    if !meta.is_empty() {
        if !(metadata.is_null() || metadata.is_object()) {
            return Err(Failure::Usage("with --meta, --metadata-json takes a JSON object".into()));
        }
        metadata["meta"] = meta.into();
        metadata.sort_all_objects();
    }
    checked(Draft { topic, body, producer: about.producer.clone(), metadata, ..Draft::default() })
}

fn worker(arguments: RunArguments) -> Result<Worker, Failure> {
    let RunArguments { topic, topics, timeout_seconds, lease_seconds, .. } = arguments;
    Ok(Worker {
        group: arguments.runner_name.unwrap_or_else(|| format!("{topic}-worker")),
        topic,
        success_topic: topics.success_topic,
        failure_topic: topics.failure_topic,
        program: typed_program(arguments.command)?,
        timeout: seconds(timeout_seconds),
        lease: seconds(lease_seconds.unwrap_or(timeout_seconds.saturating_add(30)).max(1)),
        recheck: recheck(arguments.wait_timeout_ms, arguments.idle_sleep_ms),
        concurrency: 1,
        once: arguments.once,
        conventions: Conventions::Plugboard,
    })
}

impl From<Topics> for [String; 2] {
    fn from(topics: Topics) -> Self {
        [topics.success_topic, topics.failure_topic]
    }
}

/// A deadline further off would overflow the clock.
fn seconds(count: u64) -> Duration {
    Duration::from_secs(count.min(1_000_000_000))
}

fn recheck(one: u64, other: u64) -> Duration {
    Duration::from_millis(one.min(other).max(1))
}
