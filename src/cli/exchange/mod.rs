//! `exchange`: topics, claims and workers, for scripts.

mod args;
mod inspect;
pub(super) mod plugboard;

use std::io::IsTerminal;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};

pub(super) use args::ExchangeArguments;

use self::args::{About, RunArguments, Verb};
use super::{DEFAULT_FILE, Done, Failure, complain, print, signals, verdict};
use crate::config::ExchangeSettings;
use crate::exchange::{Draft, ExchangeClient, Filter, JOBS, Location, Record};
use crate::kinds::child::Program;
use crate::pipeline::Limits;
use crate::settings::Project;
use crate::worker::{Conventions, Worker};
use crate::{organism, xml};

pub(super) fn run(arguments: ExchangeArguments, config: Option<&Path>) -> Done {
    let config = config.unwrap_or(Path::new(DEFAULT_FILE));
    let usual = || {
        ExchangeSettings::usual(&Project::new(config.parent().unwrap_or(Path::new("")).to_owned()))
    };
    let configured =
        || organism::peek(config).map_or_else(usual, |settings| settings.exchange).location;
    let location = match arguments.database.clone() {
        Some(url) if url.to_string_lossy().contains("://") => {
            return Err(Failure::Usage(
                "--database is a SQLite file; for NATS, name the organism with -c".into(),
            ));
        }
        file => file.map_or_else(configured, Location::File),
    };
    let writes =
        matches!(arguments.verb, Verb::Publish { .. } | Verb::Request { .. } | Verb::Run(_));
    match &location {
        Location::File(file) if !writes && !file.exists() => {
            complain(&format!(
                "warning: there was no exchange at {}, so this one is new",
                file.display()
            ));
        }
        _ => {}
    }
    let (json, recheck) = (arguments.json, arguments.recheck());
    match arguments.verb {
        Verb::Run(arguments) => {
            let worker = worker(arguments, recheck)?;
            signals::run(|stop| async move {
                Ok(worker.run(&ExchangeClient::open(&location).await?, stop.asked()).await?)
            })
        }
        verb => signals::run_here(Box::pin(async {
            let session = Session {
                exchange: ExchangeClient::open_blocking(&location).await?,
                json,
                recheck,
            };
            let done = session.execute(verb).await;
            session.exchange.flush().await;
            done
        })),
    }
}

struct Session {
    exchange: ExchangeClient,
    json: bool,
    recheck: Duration,
}

impl Session {
    async fn execute(&self, verb: Verb) -> Done {
        match verb {
            Verb::Publish { topic, body, parent_id, conversation_id, about } => self.published(
                &self
                    .exchange
                    .publish(Draft { parent_id, conversation_id, ..draft(topic, body, about)? })
                    .await?,
            ),
            Verb::Read { topic, conversation, follow } => {
                self.read(Filter { topic, conversation, after: 0 }, follow).await
            }
            Verb::Request { topic, success_topic, failure_topic, body, about, timeout_seconds } => {
                let mut draft = draft(topic, body, about)?;
                draft.metadata["reply"] =
                    json!({"success_topic": success_topic, "failure_topic": failure_topic});
                self.request(draft, timeout_seconds).await
            }
            Verb::Check { conversation_id, success_topic, failure_topic } => {
                self.check(conversation_id, [success_topic, failure_topic]).await
            }
            Verb::Inspect { message, conversation } => {
                inspect::print_tree(&self.exchange, message, conversation, self.json).await
            }
            Verb::Notify { once } => self.notify(once).await,
            Verb::DeadLetters => {
                let mut after = 0;
                while let page @ [.., (last, _)] =
                    self.exchange.dead_letters(after).await?.as_slice()
                {
                    page.iter().try_for_each(|(_, letter)| self.show(letter))?;
                    after = *last;
                }
                Ok(())
            }
            Verb::Resend { id } => match self.exchange.resend(&id).await? {
                Some(copy) => self.published(&copy),
                None => Err(Failure::Usage(format!(
                    "{id} is not a dead letter, or the call that led to it is no longer kept"
                ))),
            },
            Verb::Run(_) => unreachable!("a worker has a runtime of its own"),
        }
    }

    async fn read(&self, mut filter: Filter, follow: bool) -> Done {
        let subject = filter.conversation.as_deref().or(filter.topic.as_deref()).unwrap_or(JOBS);
        let mut notifier = if follow { Some(self.exchange.notifier(subject).await) } else { None };
        loop {
            let page = self.exchange.read(filter.clone()).await?;
            page.iter().try_for_each(|record| self.show(record))?;
            match (page.last(), &mut notifier) {
                (Some(last), _) => filter.after = last.seq,
                (None, Some(notifier)) => notifier.wait(self.recheck).await,
                (None, None) => return Ok(()),
            }
        }
    }

    async fn request(&self, mut draft: Draft, timeout: Option<Duration>) -> Done {
        let id = draft.id.insert(uuid::Uuid::new_v4().to_string()).clone();
        let mut notifier = self.exchange.notifier(&id).await;
        let request = self.exchange.publish(draft).await?;
        complain(&ids(&request));
        let (topics, mut filter) = (
            request.reply_topics(),
            Filter { conversation: Some(id), after: request.seq, topic: None },
        );
        let waiting = async {
            loop {
                match self.ending(&mut filter, &topics).await? {
                    Some(ending) => return Ok::<_, Failure>(ending),
                    None => notifier.wait(self.recheck).await,
                }
            }
        };
        let Ok(ending) = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), waiting).await
        else {
            complain("no reply came in time; the request is still published");
            return verdict(false);
        };
        let (state, reply) = ending?;
        match &reply.body {
            _ if self.json => print(&format!("{}\n", with_state(state, &reply)))?,
            body if std::io::stdout().is_terminal() => {
                print(&format!("{}\n", xml::printable(body.trim_end())))?
            }
            body => print(body)?,
        }
        verdict(state == SUCCESS)
    }

    async fn check(&self, conversation: String, topics: [String; 2]) -> Done {
        let mut filter = Filter { conversation: Some(conversation.clone()), ..Filter::default() };
        // The last word counts, since a dead letter may have been sent again.
        let mut ending = None;
        while let Some(later) = self.ending(&mut filter, &topics).await? {
            ending = Some(later);
        }
        if filter.after == 0 {
            complain(&format!("warning: there is no message in the conversation {conversation}"));
        }
        print(&match &ending {
            Some((state, reply)) if self.json => format!("{}\n", with_state(state, reply)),
            Some((state, reply)) => {
                xml::printable(&format!("{state}\n{}\n", reply.body.trim_end())).into_owned()
            }
            None if self.json => {
                format!("{}\n", json!({"state": "pending", "conversation_id": conversation}))
            }
            None => "pending\n".into(),
        })?;
        verdict(ending.is_none_or(|(state, _)| state == SUCCESS))
    }

    /// The first reply that ends a conversation. `filter` is moved past all that has been looked at.
    async fn ending(
        &self,
        filter: &mut Filter,
        topics: &[String; 2],
    ) -> Result<Option<(&'static str, Record)>, Failure> {
        while let page @ [.., last] = self.exchange.read(filter.clone()).await?.as_slice() {
            filter.after = last.seq;
            if let Some((state, reply)) =
                page.iter().find_map(|record| Some((state(record, topics)?, record)))
            {
                filter.after = reply.seq;
                return Ok(Some((state, reply.clone())));
            }
        }
        Ok(None)
    }

    async fn notify(&self, once: bool) -> Done {
        let mut notifier = self.exchange.notifier(JOBS).await;
        loop {
            let Some((request, reply)) = self.exchange.take_notice().await? else {
                if once {
                    return Ok(());
                }
                notifier.wait(self.recheck).await;
                continue;
            };
            // A worker's own verdict counts, whichever topics it was told to use.
            let claims = self.exchange.claims(&request.id).await?;
            let is_completed = claims.iter().any(|claim| {
                claim.result_id.as_ref() == Some(&reply.id) && claim.status == "completed"
            });
            let state = if is_completed {
                SUCCESS
            } else {
                state(&reply, &request.reply_topics()).unwrap_or(FAILURE)
            };
            print(&match self.json {
                true => format!("{}\n", with_state(state, &reply)),
                false => xml::printable(&format!(
                    "{} {}: {state}, on {}\n",
                    request.topic, request.conversation_id, reply.topic
                ))
                .into_owned(),
            })?;
        }
    }

    fn published(&self, record: &Record) -> Done {
        print(&format!("{}\n", if self.json { to_json(record).to_string() } else { ids(record) }))
    }

    fn show(&self, record: &Record) -> Done {
        let value = to_json(record);
        if self.json {
            return print(&format!("{value}\n"));
        }
        let line = format!(
            "{}\t{}\t{}\t{}\n",
            value["created_at"].as_str().unwrap_or_default(),
            record.id,
            record.topic,
            record.body.trim_end_matches('\n')
        );
        print(&xml::printable(&line))
    }
}

const SUCCESS: &str = "success";
const FAILURE: &str = "failure";

fn state(record: &Record, [success, failure]: &[String; 2]) -> Option<&'static str> {
    match &record.topic {
        topic if topic == success => Some(SUCCESS),
        topic if topic == failure => Some(FAILURE),
        topic => topic.ends_with(".timed_out").then_some("timed_out"),
    }
}

fn to_json(record: &Record) -> Value {
    let mut value = json!(record);
    value["message_id"] = record.id.as_str().into();
    value
}

fn with_state(state: &str, reply: &Record) -> Value {
    let mut value = to_json(reply);
    value["state"] = state.into();
    value
}

fn ids(record: &Record) -> String {
    format!("published message_id={} conversation_id={}", record.id, record.conversation_id)
}

fn draft(
    topic: String,
    body: Option<String>,
    About { producer, metadata_json, meta }: About,
) -> Result<Draft, Failure> {
    let usage = |error: String| Failure::Usage(error);
    let mut metadata = match metadata_json.map(|text| text.parse::<Value>()) {
        None => Value::Null,
        Some(Ok(object @ Value::Object(_))) => object,
        Some(_) => return Err(usage("--metadata-json takes a JSON object".into())),
    };
    for pair in meta {
        let (key, value) = pair
            .split_once('=')
            .ok_or_else(|| usage(format!("--meta takes K=V, not \"{pair}\"")))?;
        metadata[key] = value.into();
    }
    let draft = checked(Draft { topic, producer, metadata, ..Draft::default() })?;
    Ok(Draft { body: body.map_or_else(from_stdin, Ok)?, ..draft })
}

/// Refuses a topic or metadata that the exchange or a worker could not handle.
fn checked(draft: Draft) -> Result<Draft, Failure> {
    let (Draft { topic, metadata, .. }, usage) = (&draft, Failure::Usage);
    if topic.is_empty() || topic.len() > 256 || topic.contains(char::is_control) {
        return Err(usage("a topic has 1 to 256 bytes, and no control character".into()));
    }
    if metadata.get("pump").is_some() || metadata.get("reply").is_some() {
        return Err(usage("the metadata keys pump and reply are the exchange's own".into()));
    }
    // A worker gets it in an environment variable.
    if metadata.to_string().len() > 64 << 10 {
        return Err(usage("metadata may have at most 64 KiB".into()));
    }
    // It is stored inside a record, which must still be within what a parser takes.
    if format!("{}{metadata}{}", "[".repeat(27), "]".repeat(27)).parse::<Value>().is_err() {
        return Err(usage("metadata may be at most 100 levels deep".into()));
    }
    Ok(draft)
}

/// UTF-8 is kept to the byte. Anything else must say what it is.
fn from_stdin() -> Result<String, Failure> {
    let limits = Limits::default();
    let bytes = super::read(None, limits.max_message_bytes)?;
    match std::str::from_utf8(&bytes) {
        Ok(text) if bytes.len() <= limits.max_message_bytes => Ok(text.to_owned()),
        _ => limits
            .decode(&bytes)
            .map(Into::into)
            .map_err(|huh| Failure::Usage(huh.faults()[0].error.clone())),
    }
}

fn worker(arguments: RunArguments, recheck: Duration) -> Result<Worker, Failure> {
    let RunArguments {
        topic,
        success_topic,
        failure_topic,
        timeout_seconds,
        lease_seconds,
        runner_name,
        concurrency,
        once,
        command,
    } = arguments;
    if [&success_topic, &failure_topic].contains(&&topic) {
        return Err(Failure::Usage(
            "a worker that published on its own topic would never end".into(),
        ));
    }
    if once && concurrency > 1 {
        complain("warning: --concurrency has no effect, since --once takes only one job");
    }
    let program = typed_program(command)?;
    let group = runner_name.unwrap_or_else(|| format!("{topic}-worker"));
    let (timeout, lease, concurrency) = (timeout_seconds, lease_seconds, concurrency.into());
    Ok(Worker {
        topic,
        success_topic,
        failure_topic,
        group,
        program,
        timeout,
        lease,
        recheck,
        concurrency,
        once,
        conventions: Conventions::Own,
    })
}

fn typed_program(command: Vec<String>) -> Result<Program, Failure> {
    // The command is the user's own, typed beside this one, so it gets the same environment.
    let env = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value)))
        .collect();
    let program = Program { words: command, folder: std::env::current_dir()?, env };
    if !program.is_found() {
        return Err(Failure::Usage(format!("the program {} is not found", program.name())));
    }
    Ok(program)
}
