//! Decides which results and turns give way to a summary, and changes the history so.

use serde::{Deserialize, Serialize};

use super::history::{History, count_calls, weight};
use super::paging::{CLEARED_BYTES, MIN_BYTES};
use super::repeats;
use crate::message::{Message, Role};

/// It is stored with the run's last request, for a replay to follow.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Compaction {
    /// How many messages are dropped, but for the task, and how many the summary covers.
    dropped: usize,
    pub covered: usize,
    /// Whether the conversation's first message stays, since it often is the real task.
    keeps_first: bool,
    /// A lower bound on the results that stay.
    result_bytes: Option<usize>,
}

/// What the history may take, in bytes.
#[derive(Clone, Copy)]
pub(super) struct ByteLimits {
    pub prompt: usize,
    pub result: usize,
    /// In the pump, where results are whole.
    pub stored: usize,
}

/// What a prompt adds to a message: its turn, and a result's frame.
const OVERHEAD: usize = 100;

impl Compaction {
    /// The newest steps stay whole in a quarter of the room, and those before them stay with their
    /// results cleared in a fifth. With the summary, that leaves room for many more steps, so the
    /// prompt's beginning seldom changes.
    pub fn plan(history: &History, room: ByteLimits) -> Self {
        let (messages, task) = (&history.messages, history.task());
        let size = |start: usize, end: usize, result_bytes: usize| -> usize {
            let places = (start..end).filter(|at| !task.contains(at));
            places.map(|at| OVERHEAD + weight(&messages[at], result_bytes)).sum()
        };
        // The earliest step from which on all before `end` fits in `left`.
        let earliest = |floor: usize, mut end: usize, mut left: usize, result_bytes: usize| {
            let mut stored_left = room.stored / 3;
            for start in (floor..end).rev().filter(|at| *at == floor || starts_step(messages, *at))
            {
                let (shown, stored) =
                    (size(start, end, result_bytes), stored(&messages[start..end]));
                if shown > left || stored > stored_left {
                    break;
                }
                (end, left, stored_left) = (start, left - shown, stored_left - stored);
            }
            end
        };
        let end = messages.len();
        let (mut covered, mut result_bytes) =
            (earliest(history.covered, end, room.prompt / 4, room.result), None);
        // The model has not seen the results of its last step, so they stay if they can.
        let last = (history.covered..end).rfind(|at| starts_step(messages, *at));
        if let Some(last) = last.filter(|_| covered == end) {
            let results = messages[last..].iter().filter(|own| own.is_response()).count();
            let each = (room.prompt / 2).saturating_sub(size(last, end, 0)) / results.max(1);
            if size(last, end, room.result) <= room.prompt / 2 {
                covered = last;
            } else if each >= MIN_BYTES {
                (covered, result_bytes) = (last, Some(each));
            }
        }
        let dropped = earliest(history.resumed, covered, room.prompt / 5, CLEARED_BYTES);
        let keeps_first = messages
            .first()
            .is_some_and(|first| first.begins_exchange() && weight(first, 0) <= room.prompt / 8);
        Self { dropped, covered, keeps_first, result_bytes }
    }

    pub fn changes(&self, history: &History) -> bool {
        let before = history.summary.as_ref().and_then(|summary| summary.result_bytes);
        let is_squeezed = history.squeezed == history.messages.len()
            && before.is_some_and(|before| Some(before) <= self.result_bytes);
        self.covered > history.covered
            || self.goes(history).contains(&true)
            || (self.result_bytes.is_some() && !is_squeezed)
    }

    /// `text` is `None` if the summary stays as it is. `tools` are those that stay loaded.
    pub fn apply(
        self,
        history: &mut History,
        text: Option<String>,
        tools: Vec<String>,
        max_repeats: usize,
    ) {
        let (goes, task) = (self.goes(history), history.task_id());
        let mut summary = history.summary.take().unwrap_or_default();
        if std::mem::replace(&mut summary.task, task) != task {
            (summary.calls, summary.steps) = (0, Vec::new());
        }
        let work = history.messages.get(history.work_start()..goes.len()).unwrap_or_default();
        let window = repeats::window(max_repeats);
        summary.calls += count_calls(work);
        summary.steps.extend(repeats::steps(work, window));
        summary.steps.drain(..summary.steps.len().saturating_sub(window));

        let (mut goes_next, count) = (goes.iter(), goes.iter().filter(|goes| **goes).count());
        let gone = history.messages.extract_if(.., |_| goes_next.next() == Some(&true));
        history.unused.extend(gone.map(|message| message.id));
        history.squeezed = history.messages.len();
        history.covered = self.covered.saturating_sub(count).min(history.squeezed);
        history.resumed = (goes.len() - count).min(history.covered);

        let id = |at: usize| history.messages.get(at).map(|message| message.id);
        (summary.resumes, summary.next) = (id(history.resumed), id(history.covered));
        (summary.result_bytes, summary.tools) = (self.result_bytes, tools);
        summary.follows_gap = history.has_gap;
        summary.has_dropped |= count > 0;
        if let Some(text) = text {
            summary.text = text;
        }
        history.summary = Some(summary);
    }

    /// For each of the first messages, whether it goes.
    fn goes(&self, history: &History) -> Vec<bool> {
        let (task, end) = (history.task(), self.dropped.min(history.messages.len()));
        (0..end).map(|at| !(task.contains(&at) || (at == 0 && self.keeps_first))).collect()
    }
}

pub(super) fn stored(messages: &[Message]) -> usize {
    messages.iter().map(|message| message.payload().xml().len()).sum()
}

/// A step is a message to the agent, or one output with what came of it. It is never split, since
/// providers refuse a call without its result.
fn starts_step(messages: &[Message], at: usize) -> bool {
    let is_output = |message: &Message| matches!(message.role, Role::Sent | Role::Note);
    messages[at].begins_exchange()
        || (is_output(&messages[at]) && !messages[..at].last().is_some_and(is_output))
}
