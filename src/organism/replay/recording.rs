//! A stored conversation as the runs of its handlers.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use crate::exchange::Record;
use crate::message::{Code, Kind, Message, Name, Payload, SYSTEM};
use crate::pump::{Activity, Usage};

#[derive(Default)]
pub(super) struct Recording {
    /// The calls that came from outside, each with its text as it was sent.
    pub inputs: Vec<(Message, String)>,
    /// Those, and all that followed from them but the system's signals.
    pub lines: Vec<Line>,
    pub runs: Vec<Run>,
    /// The replies that listeners gave to their own calls to the system, by the call's id.
    pub own_replies: HashMap<u64, Payload>,
}

pub(super) struct Line {
    pub message: Message,
    /// The call that its sender was working on.
    pub opening: Option<Payload>,
    /// For a reply, how many came before it from the same run.
    pub rank: usize,
}

#[derive(Clone)]
pub(super) struct Run {
    pub handled: Message,
    /// The call that began the exchange on its thread.
    pub opening: Option<Payload>,
    pub activities: Vec<Activity>,
    pub outputs: Vec<Message>,
    /// Who it is to wait for, and how many messages they had had when it ended.
    pub after: (Name, usize),
    began: i64,
    pub took: Duration,
}

pub(super) fn is_signal(message: &Message) -> bool {
    message.kind == Kind::Reply && message.from() == SYSTEM
}

impl Recording {
    /// What a client sent and had refused is not kept whole, so it cannot be sent again, and its
    /// huh counts only `with_refusals`.
    pub fn new(records: Vec<Record>, with_refusals: bool) -> Self {
        let (mut own, mut places, mut openings) = (Self::default(), HashMap::new(), HashMap::new());
        let mut counts = HashMap::<Name, usize>::new();
        for record in records {
            let (id, at, pump) =
                (record.id.clone(), record.created_at, record.metadata["pump"].clone());
            let cause = record
                .parent_id
                .as_ref()
                .and_then(|parent| places.get(parent))
                .map(|&at: &usize| &mut own.runs[at]);
            if pump["kind"].as_str().is_some_and(|kind| Kind::parse(kind).is_none()) {
                cause.into_iter().for_each(|run| run.activities.push(activity(&record)));
                continue;
            }
            let Some(message) = record.into_message() else { continue };
            if let Some(run) = cause.as_ref().filter(|run| run.handled.to == SYSTEM) {
                own.own_replies.insert(run.handled.id, message.payload.clone());
            }
            let had = |name: &Name| counts.get(name).copied().unwrap_or(0);
            let mut line = Line { message: message.clone(), opening: None, rank: 0 };
            match cause {
                Some(_) if is_signal(&message) => {}
                Some(run) => {
                    if run.outputs.is_empty() {
                        run.after = (message.to.clone(), had(&message.to));
                        run.took = Duration::from_millis((at - run.began).max(0).cast_unsigned());
                    }
                    let replies = run.outputs.iter().filter(|earlier| {
                        earlier.kind == Kind::Reply && message.kind == Kind::Reply
                    });
                    (line.opening, line.rank) = (run.opening.clone(), replies.count());
                    run.outputs.push(message.clone());
                }
                None if message.kind == Kind::Call && message.from() != SYSTEM => {
                    own.inputs.push((
                        message.clone(),
                        pump["raw"].as_str().unwrap_or(message.payload.xml()).into(),
                    ));
                }
                None if with_refusals => {}
                None => continue,
            }
            if message.kind == Kind::Call {
                openings.insert(pump["thread"].to_string(), message.payload.clone());
            }
            places.insert(id, own.runs.len());
            own.runs.push(Run {
                handled: message.clone(),
                opening: openings.get(&pump["thread"].to_string()).cloned(),
                activities: Vec::new(),
                outputs: Vec::new(),
                // One with no output may have lost a race, and must not win it now.
                after: (message.from.clone(), had(&message.from) + 1),
                began: at,
                took: Duration::ZERO,
            });
            if !is_signal(&message) {
                *counts.entry(message.to).or_default() += 1;
                own.lines.push(line);
            }
        }
        // Of the replies that were gathered for one run, the last stands for all.
        own.runs.retain(|run| {
            // After a hand-off, the pump passes a client's message on without running its listener.
            let is_forwarded = matches!(&run.outputs[..], [only] if only.kind == Kind::Call
                && only.from == run.handled.from
                && only.from != run.handled.to);
            let has_acted = !run.outputs.is_empty() || !run.activities.is_empty();
            // A call that its sender's protocol refused has reached no handler. The huh about a
            // handler's own reply differs in that it repeats the reply.
            let huh = run.outputs.first().and_then(|first| first.payload.huh());
            let is_refused = run.handled.kind == Kind::Call
                && huh.is_some_and(|huh| huh.code() == Code::OutOfOrder && huh.attempt().is_none());
            !is_forwarded && !is_refused && (run.handled.kind == Kind::Call || has_acted)
        });
        own
    }
}

fn activity(record: &Record) -> Activity {
    let pump = &record.metadata["pump"];
    let count = |key: &str| pump[key].as_u64().unwrap_or(0);
    let mut details = pump.as_object().cloned().unwrap_or_default();
    for own in ["serial", "kind", "thread", "input_tokens", "output_tokens", "seconds"] {
        details.remove(own);
    }
    Activity {
        kind: pump["kind"].as_str().unwrap_or_default().into(),
        usage: Usage { input: count("input_tokens"), output: count("output_tokens") },
        began: SystemTime::now(),
        took: Duration::ZERO,
        text: record.body.clone(),
        details: details.into(),
    }
}
