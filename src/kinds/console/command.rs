//! What a line typed at the console means, and how it may be completed.

use serde_json::{Value, json};

use crate::contract::{Contract, did_you_mean};
use crate::message::{Code, Huh, Name};
use crate::pipeline::{Outcome, Pipeline, Replies, Visibility};
use crate::pump::{Answer, Listener, Table};
use crate::xml;

pub(super) enum Command {
    Nothing,
    Send(String),
    Checked(Outcome),
    /// A line of plain text.
    Say {
        to: Name,
        text: String,
    },
    NewChat,
    Show(String),
    Thread(Option<Name>),
    Cancel,
    Telemetry(bool),
    /// With no id, it means the only call that is held.
    Decide {
        id: Option<u64>,
        denial: Option<String>,
    },
    /// With no id, it means the only question.
    Answer {
        id: Option<u64>,
        answer: Answer,
    },
    Quit,
}

const COMMANDS: &[(&str, &str)] = &[
    ("/help", "this text; /help NAME describes one listener"),
    ("/list", "the listeners"),
    (
        "/thread",
        "/thread LABEL keeps to one conversation; /thread alone goes back to a new one each line",
    ),
    ("/new", "begin a new chat with the agent"),
    ("/cancel", "cancel all that you sent and is still running"),
    ("/approve", "/approve [ID] lets a held call run"),
    ("/deny", "/deny [ID] [REASON] refuses it, or a question"),
    ("/answer", "/answer [ID] TEXT answers a question"),
    ("/handoff", "/handoff [ID] NAME [NOTE] passes on a conversation that was handed to you"),
    ("/usage", "the tokens that each agent has spent"),
    (
        "/telemetry",
        "/telemetry off hides what models write, call and spend; /telemetry on shows it",
    ),
    ("/quit", "finish the running work and leave (so does Ctrl-D)"),
];

pub(super) fn greeting(organism: &str, table: &Table, agents: &[Name]) -> String {
    let first = addressable(table).find_map(|listener| listener.pipeline.contract.example());
    let hint = first
        .filter(|example| example.len() < 80)
        .map_or(String::new(), |example| format!("Try {example} or type "));
    let hint = match agents {
        [only] => format!("Write to {only} in plain words. Type /new for a new chat, or "),
        _ => hint,
    };
    let names: Vec<_> = addressable(table).map(|listener| &**listener.name()).collect();
    let listeners = if names.is_empty() {
        "none".into()
    } else {
        xml::clip(&names.join(", "), 300).into_owned()
    };
    format!(
        "Welcome to {organism}, on xmlpump {}. Listeners: {listeners}.\n{hint}/help for more.",
        env!("CARGO_PKG_VERSION")
    )
}

pub(super) fn parse(line: &str, table: &Table, agents: &[Name]) -> Command {
    let line = line.trim();
    let (word, rest) =
        line.split_once(char::is_whitespace).map_or((line, ""), |(word, rest)| (word, rest.trim()));
    let everyone = table.sender(&Visibility::All, Replies::None);
    let has_call = |line| {
        everyone.extract(line).iter().any(|found| matches!(found.outcome, Outcome::Call { .. }))
    };
    match (word, word.strip_prefix('@')) {
        ("", _) => Command::Nothing,
        (_, Some(to)) if rest.starts_with('<') => {
            let mut envelope = String::from("<message>");
            xml::push_element(&mut envelope, "to", to);
            Command::Send(format!("{envelope}{rest}</message>"))
        }
        (_, Some(to)) => {
            let call = everyone.named(to).and_then(|pipeline| shorthand(pipeline, rest, table));
            Command::Checked(call.unwrap_or_else(Outcome::Refused))
        }
        ("/help", _) if rest.is_empty() => Command::Show(help()),
        ("/help", _) => match everyone.named(rest.trim_start_matches('@')) {
            Ok(pipeline) => {
                Command::Show(table.get(&pipeline.name).map(|l| l.describe()).unwrap_or_default())
            }
            Err(huh) => Command::Checked(Outcome::Refused(huh)),
        },
        ("/list", _) => Command::Show(list(table)),
        ("/thread", _) => Command::Thread((!rest.is_empty()).then(|| rest.into())),
        ("/approve" | "/deny", _) => {
            let (id, reason) = split_id(rest);
            match word {
                "/deny" => Command::Decide {
                    id,
                    denial: Some(
                        if reason.is_empty() { "no reason was given" } else { reason }.into(),
                    ),
                },
                _ if reason.is_empty() => Command::Decide { id, denial: None },
                _ => Command::Show("/approve takes only the number of a held call.".into()),
            }
        }
        ("/answer", _) => {
            // A number alone is the answer itself.
            let (id, text) =
                Some(split_id(rest)).filter(|own| !own.1.is_empty()).unwrap_or((None, rest));
            Command::Answer { id, answer: Answer::Reply(text.into()) }
        }
        ("/handoff", _) => {
            let (id, rest) = split_id(rest);
            let (to, note) = rest.split_once(char::is_whitespace).unwrap_or((rest, ""));
            let (to, note) = (to.trim_start_matches('@').into(), note.trim().into());
            Command::Answer { id, answer: Answer::HandOff { to, note } }
        }
        ("/new", _) => Command::NewChat,
        ("/usage", _) => Command::Show(usage(table)),
        ("/telemetry", _) => Command::Telemetry(rest != "off"),
        ("/cancel", _) => Command::Cancel,
        ("/quit" | "/exit", _) => Command::Quit,
        _ if word.starts_with('/') => {
            let hint = did_you_mean(word, COMMANDS.iter().map(|(name, _)| *name));
            let stop = if hint.is_empty() { "." } else { "" };
            Command::Show(format!("There is no command {word}{hint}{stop} See /help."))
        }
        _ if agents.is_empty() || line.starts_with('<') || has_call(line) => {
            Command::Send(line.to_owned())
        }
        _ => match agents {
            [only] => Command::Say { to: only.clone(), text: line.to_owned() },
            _ => Command::Show(format!(
                "There are several agents: {}. Write @NAME first, or give the console agent: NAME.",
                agents.join(", ")
            )),
        },
    }
}

/// The number of a held call, if the text begins with one, and the rest.
fn split_id(text: &str) -> (Option<u64>, &str) {
    let (first, more) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    first.trim_start_matches('#').parse().map_or((None, text), |id| (Some(id), more.trim()))
}

/// Where the word before the cursor starts, and what it may become.
pub(super) fn complete(typed: &str, table: &Table) -> (usize, Vec<String>) {
    let start = typed.trim_end_matches(|c: char| !c.is_whitespace()).len();
    let contracts = || addressable(table).map(|listener| &*listener.pipeline.contract);
    let addressed = typed.strip_prefix('@').and_then(|rest| table.get(rest.split(' ').next()?));
    let mut all: Vec<String> = match (start, addressed) {
        (0, _) if typed.starts_with('<') => {
            contracts().filter_map(Contract::example).map(str::to_owned).collect()
        }
        (0, _) => {
            let names = addressable(table).map(|listener| format!("@{} ", listener.name()));
            names.chain(COMMANDS.iter().map(|(name, _)| (*name).to_owned())).collect()
        }
        (_, Some(listener)) => {
            listener.pipeline.contract.keys().iter().map(|(key, _)| format!("{key}=")).collect()
        }
        _ if typed.starts_with("/help") => {
            addressable(table).map(|listener| listener.name().to_string()).collect()
        }
        _ => Vec::new(),
    };
    all.retain(|candidate| candidate.starts_with(&typed[start..]));
    all.dedup();
    (start, all)
}

/// `a=2 b=3`, or plain text for a listener that takes only one thing.
fn shorthand(pipeline: &Pipeline, words: &str, table: &Table) -> Result<Outcome, Huh> {
    let keys = pipeline.contract.keys();
    let first = words.split_once('=').map(|(key, _)| key).filter(|key| xml::is_name(key));
    let required: Vec<_> = keys.iter().filter(|(_, required)| *required).collect();
    let value = match (first, required.as_slice()) {
        _ if keys.is_empty() && (first.is_none() || pipeline.contract.source().is_some()) => {
            words.into()
        }
        (None, [(only, _)]) if !words.is_empty() => json!({*only: words}),
        _ => {
            pairs(words).map_err(|huh| huh.with_example(&pipeline.contract).with_attempt(words))?
        }
    };
    let limits = &table.limits.text;
    let text = pipeline.contract.write_json(&value, limits.bounds).map_err(Huh::invalid)?;
    Ok(Outcome::Call { to: pipeline.name.clone(), payload: pipeline.check(&text, limits)? })
}

fn pairs(words: &str) -> Result<Value, Huh> {
    let malformed = |error: String| Huh::new(Code::Malformed, error);
    let mut object = json!({});
    for word in split_words(words).ok_or_else(|| malformed("a quote is never closed".into()))? {
        let (path, text) = word.split_once('=').ok_or_else(|| {
            malformed(format!(
                "\"{word}\" is not name=value; put quotes around a value with spaces"
            ))
        })?;
        let mut place = &mut object;
        for step in path.splitn(32, '.') {
            if !place.is_object() && !place.is_null() {
                return Err(malformed(format!("{path} is given inside a value")));
            }
            place = &mut place[step];
        }
        match place {
            Value::Null => *place = text.into(),
            Value::Array(items) => items.push(text.into()),
            _ => *place = json!([place.take(), text]),
        }
    }
    Ok(object)
}

/// Splits at spaces. Quotes count only around a whole value, so `it's` and `C:\dir` stay as typed.
fn split_words(mut rest: &str) -> Option<Vec<String>> {
    let mut words = Vec::new();
    while !rest.is_empty() {
        let plain = rest.split(char::is_whitespace).next()?;
        let (word, length) =
            match plain.split_once('=').map(|(key, value)| (key, value.chars().next())) {
                Some((key, Some(quote @ ('"' | '\'')))) => {
                    let (value, _) = rest[key.len() + 2..].split_once(quote)?;
                    (format!("{key}={value}"), key.len() + value.len() + 3)
                }
                _ => (plain.to_owned(), plain.len()),
            };
        words.push(word);
        rest = rest[length..].trim_start();
    }
    Some(words)
}

fn help() -> String {
    let sending = [
        ("plain words", "write to the agent, in one chat that goes on"),
        ("<tag>…</tag>", "send a payload to every listener of that tag"),
        ("@name a=1 b=\"x y\"", "send to one listener; a field may repeat, and a.b=1 nests"),
        ("@name text", "the same, for a listener that takes one thing"),
    ];
    let lines: Vec<_> =
        sending.iter().chain(COMMANDS).map(|(what, does)| format!("  {what:<18} {does}")).collect();
    format!("{}\nTab completes names and fields. A line that ends in \\ goes on.", lines.join("\n"))
}

fn list(table: &Table) -> String {
    let width = addressable(table).map(|listener| listener.name().len()).max().unwrap_or(0);
    let line = |listener: &Listener| {
        let (name, root) = (listener.name(), listener.pipeline.contract.root());
        format!(
            "  @{name:<width$}  <{root}>  {}",
            listener.description.as_deref().unwrap_or_default()
        )
    };
    addressable(table).map(line).collect::<Vec<_>>().join("\n")
}

fn usage(table: &Table) -> String {
    let lines = addressable(table).filter_map(|listener| {
        let usage = listener.meter.as_ref()?.usage();
        Some(format!("  {}: {} tokens in, {} out\n", listener.name(), usage.input, usage.output))
    });
    Some(lines.collect::<String>())
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| "There is no agent.".into())
}

fn addressable(table: &Table) -> impl Iterator<Item = &Listener> {
    table.callable().map(|listener| &**listener)
}
