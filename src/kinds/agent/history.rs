//! The part of a thread's history that a model is shown, and where its summary stands.

use std::collections::VecDeque;

use super::note::{Note, Summary, is_note};
use super::repeats::{self, Step};
use super::settings::Terms;
use crate::llm::Attachment;
use crate::message::{Kind, Message, Role, media};
use crate::pump::Delivery;

/// With a summary, `messages` has four parts. First come single messages that are never dropped,
/// then from `resumed` on those that the summary covers, whose results are cleared. From `covered`
/// on they are whole, but up to `squeezed` their results may be cut shorter than usual.
pub(super) struct History {
    /// The one that is being handled is the last. The only notes among them are those of runs.
    pub messages: Vec<Message>,
    pub summary: Option<Summary>,
    pub resumed: usize,
    pub covered: usize,
    pub squeezed: usize,
    /// Whether messages are gone that no summary covers.
    pub has_gap: bool,
    /// The ids of what the pump still keeps, and may drop once there is a new summary.
    pub unused: Vec<u64>,
}

impl History {
    pub fn new(delivery: &Delivery, terms: &Terms) -> Self {
        let all = || delivery.history().iter().chain([delivery.message()]);
        let start = first_shown(all(), terms);
        let mut messages = Vec::with_capacity(delivery.history().len() + 1);
        let (mut unused, mut latest) = (Vec::new(), None);
        let mut has_gap = false;
        for (at, message) in all().enumerate() {
            if is_note(message, FORGOTTEN) {
                has_gap = true;
            } else if at < start {
                has_gap = true;
                unused.push(message.id);
            } else if Summary::is_in(message) {
                latest = Some((message, messages.len()));
                unused.push(message.id);
            } else if message.role != Role::Note || Note::is_in(message) {
                messages.push(message.clone());
            }
        }
        let summary = latest.and_then(|(note, _)| Summary::read(note));
        let squeezed = latest.map_or(0, |(_, at)| at);
        let place = |id: Option<u64>| match id {
            Some(id) => messages[..squeezed].iter().position(|own| own.id == id).unwrap_or(0),
            None => squeezed,
        };
        let (resumed, covered) =
            summary.as_ref().map_or((0, 0), |own| (place(own.resumes), place(own.next)));
        has_gap |= summary.as_ref().is_some_and(|summary| summary.follows_gap);
        has_gap &= !terms.amnesiac;
        let resumed = resumed.min(covered);
        Self { messages, summary, resumed, covered, squeezed, has_gap, unused }
    }

    /// The places of the message that is being answered, newest first. For a hand-off, that is the
    /// message which the other agent was answering too.
    pub fn task(&self) -> Vec<usize> {
        let mut places = Vec::new();
        for (at, message) in self.messages.iter().enumerate().rev() {
            places.extend(message.begins_exchange().then_some(at));
            if message.begins_exchange() && !is_handoff(message) {
                break;
            }
        }
        places
    }

    /// Where the agent's own messages start: after the latest hand-off.
    pub fn own_start(&self) -> usize {
        self.messages.iter().rposition(is_handoff).map_or(0, |at| at + 1)
    }

    /// Where the messages start that have followed from the one being answered.
    pub fn work_start(&self) -> usize {
        self.messages.iter().rposition(Message::begins_exchange).map_or(0, |at| at + 1)
    }

    pub fn task_id(&self) -> u64 {
        self.messages[..self.work_start()].last().map_or(0, |task| task.id)
    }

    /// How many calls the agent has made for the message that it is answering.
    pub fn calls(&self) -> usize {
        count_calls(&self.messages[self.work_start()..])
            + self.summary_of_task().map_or(0, |summary| summary.calls)
    }

    /// At least the latest `most` of its steps for that message, if there are so many.
    pub fn steps(&self, most: usize) -> Vec<Step> {
        let shown = repeats::steps(&self.messages[self.work_start()..], most);
        match self.summary_of_task().filter(|_| shown.len() < most) {
            Some(summary) => [&summary.steps[..], &shown[..]].concat(),
            None => shown,
        }
    }

    fn summary_of_task(&self) -> Option<&Summary> {
        self.summary.as_ref().filter(|summary| summary.task == self.task_id())
    }
}

pub(super) fn is_handoff(message: &Message) -> bool {
    message.begins_exchange() && message.in_reply_to != 0
}

pub(super) fn count_calls(messages: &[Message]) -> usize {
    messages.iter().filter(|message| message.is_sent() && message.kind() == Kind::Call).count()
}

/// About how many bytes of a prompt a message takes, if a result has at most `max_result_bytes`.
pub(super) fn weight(message: &Message, max_result_bytes: usize) -> usize {
    let xml = message.payload().xml();
    let attached = media::find(xml);
    let text = xml.len() - attached.iter().map(|base64| base64.len()).sum::<usize>();
    let attached = attached.iter().map(|base64| base64.len().min(Attachment::WEIGHT));
    attached.sum::<usize>() + if message.is_response() { text.min(max_result_bytes) } else { text }
}

/// The present exchange is shown, and whole ones before it. Leaving one out changes the prompt's
/// beginning, so each time enough go to make room for several more.
fn first_shown<'m>(messages: impl Iterator<Item = &'m Message> + Clone, terms: &Terms) -> usize {
    const DEFAULT_BYTES: usize = 128 << 10;
    let max = match (terms.max_history_bytes, terms.context_tokens) {
        _ if terms.amnesiac => 0,
        (None, Some(_)) => return 0,
        (max, _) => max.unwrap_or(DEFAULT_BYTES),
    };
    if messages.clone().map(|own| own.payload().xml().len()).sum::<usize>() <= max {
        return 0;
    }
    // Where each exchange that is kept starts, with the bytes before it.
    let (mut kept, mut bytes) = (VecDeque::from([(0, 0)]), 0);
    for (at, message) in messages.enumerate().filter(|(_, own)| own.role != Role::Note) {
        let begins = message.begins_exchange() && !is_handoff(message) && bytes > 0;
        kept.extend(begins.then_some((at, bytes)));
        bytes += weight(message, terms.result_bytes());
        if bytes - kept[0].1 > max {
            while kept.len() > 1 && bytes - kept[0].1 > max - max / 4 {
                kept.pop_front();
            }
        }
    }
    kept[0].0
}

/// The root tag of the pump's note that it has dropped a part of the history.
const FORGOTTEN: &str = "forgotten";
