//! The first difference between two runs of a conversation.

use std::collections::HashMap;

use super::recording::Line;
use crate::message::{Message, Payload};

pub(crate) enum Comparison {
    /// With how many messages there were.
    Same(usize),
    /// `matched` messages of the recording come before it.
    Different { matched: usize, recorded: Option<Message>, now: Option<Message> },
}

/// Calls that run side by side may end in any order, so a message is known by what caused it, and
/// not by when it came.
pub(super) fn compare(recorded: &[Line], now: &[Line]) -> Comparison {
    let (missing, extra) = (unmatched(recorded, now), unmatched(now, recorded));
    let (matched, lost) =
        missing.first().map_or((recorded.len(), None), |&at| (at, Some(&recorded[at])));
    let distance =
        |new: &&Line| lost.map(|old| (route(old) != route(new), project(old) != project(new)));
    match (lost, extra.iter().map(|&at| &now[at]).min_by_key(distance)) {
        (None, None) => Comparison::Same(matched),
        (lost, new) => {
            let [recorded, now] = [lost, new].map(|line| line.map(|line| line.message.clone()));
            Comparison::Different { matched, recorded, now }
        }
    }
}

fn route(Line { message, .. }: &Line) -> [&str; 3] {
    [message.kind.as_str(), message.from(), message.to()]
}

fn project(line: &Line) -> (Option<&str>, usize) {
    (line.opening.as_ref().map(Payload::xml), line.rank)
}

/// The places in `these` of the messages that `those` does not have as often.
fn unmatched<'a>(these: &'a [Line], those: &'a [Line]) -> Vec<usize> {
    let key = |line: &'a Line| (route(line), project(line), line.message.payload.xml());
    let mut counts = HashMap::<_, isize>::new();
    those.iter().for_each(|line| *counts.entry(key(line)).or_default() += 1);
    let is_extra = |at: &usize| {
        let count = counts.entry(key(&these[*at])).or_default();
        *count -= 1;
        *count < 0
    };
    (0..these.len()).filter(is_extra).collect()
}
