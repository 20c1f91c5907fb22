//! A thread's prompt as its last run left it, so that the next run renders only the new messages.
//!
//! It only saves work. A prompt is the same with it and without it, which a debug build checks.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};

use super::history::History;
use super::native_turns::NativeState;
use super::requester::lock;
use super::toolset::BuiltIn;
use super::turns::Turns;
use crate::llm::Body;
use crate::message::{Kind, Name, Role};
use crate::pump::Table;

pub(super) struct Checkpoint {
    pub beginning: Arc<Body>,
    pub position: Position,
    /// It has all the turns but the last, which may still grow.
    pub body: Body,
    pub turns: Turns,
    pub native: NativeState,
}

/// The first messages of a history, and how they are shown.
#[derive(PartialEq)]
pub(super) struct Position {
    pub count: usize,
    first_and_last: [u64; 2],
    parts: [usize; 4],
    has_gap: bool,
}

impl Position {
    /// The end of `history`, unless later messages may change how it is shown. A failed attempt is
    /// shown only for a while, and a call's number depends on the unanswered calls before it.
    pub fn at_end(history: &History) -> Option<Self> {
        let latest = || history.messages.iter().rev().filter(|own| own.role != Role::Note);
        let mut responses = latest().take_while(|own| own.is_response());
        let mut others = latest().take_while(|own| !own.is_response());
        let is_open = responses.any(|own| own.role == Role::Correction)
            || others.any(|own| own.is_sent() && own.kind() == Kind::Call);
        Self::at(history, history.messages.len()).filter(|_| !is_open)
    }

    /// Whether `history` has these messages first, and goes on with a new step. A huh that has waited
    /// behind results may be about an attempt whose place is among them.
    pub fn begins(&self, history: &History) -> bool {
        let later = || history.messages.iter().skip(self.count);
        Self::at(history, self.count).as_ref() == Some(self)
            && later().find(|own| own.role != Role::Note).is_some_and(|own| !own.is_response())
            && later().all(|own| own.role != Role::Correction)
    }

    fn at(history: &History, count: usize) -> Option<Self> {
        let History { messages, resumed, covered, squeezed, has_gap, .. } = history;
        let messages = messages.get(..count)?;
        Some(Self {
            count,
            first_and_last: [messages.first()?.id, messages.last()?.id],
            parts: [*resumed, *covered, *squeezed, history.own_start()],
            has_gap: *has_gap,
        })
    }
}

/// The beginnings of an agent's latest prompts for its first backend.
#[derive(Default)]
pub(super) struct Beginnings(Mutex<VecDeque<(Key, Arc<Body>)>>);

/// All that a beginning depends on, besides the agent's settings.
pub(super) struct Key {
    /// The pump's. It holds the agent, so it must not be kept alive from here.
    pub table: Weak<Table>,
    pub built_in: Vec<(BuiltIn, Name)>,
    pub describes_paging: bool,
    /// The tools on demand that were loaded before the summary, and all that are loaded.
    pub tools: [Vec<String>; 2],
}

impl Beginnings {
    pub fn get(&self, key: Key, make: impl FnOnce() -> Body) -> Arc<Body> {
        const MOST: usize = 16;
        let is_same = |own: &Key| {
            own.table.ptr_eq(&key.table)
                && (&own.built_in, own.describes_paging, &own.tools)
                    == (&key.built_in, key.describes_paging, &key.tools)
        };
        if let Some((_, body)) = lock(&self.0).iter().find(|(own, _)| is_same(own)) {
            return body.clone();
        }
        let (body, mut all) = (Arc::new(make()), lock(&self.0));
        all.retain(|(own, _)| own.table.strong_count() > 0);
        all.truncate(MOST - 1);
        all.push_front((key, body.clone()));
        body
    }
}
