//! How far a listener has come in its protocol, for one call that it was given.
//!
//! These types are part of the stored format: a field may be added with a default, but none may be
//! renamed or change its meaning without a migration.

use serde::{Deserialize, Serialize};

use super::{Positions, Protocol};
use crate::message::{Name, ThreadId};

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::pump) struct Progress {
    /// Whose protocol it is. The thread is another's while a hand-off may still fail.
    pub owner: Name,
    /// That of the expression under which `state` was reached.
    fingerprint: u64,
    pub state: Positions,
    /// The steps that have counted, each with how often in a row: a listener's name for a call, and
    /// `<root>` for a reply. A changed protocol is run over them.
    done: Vec<(Name, u32)>,
    /// Whether the oldest of them have been dropped.
    is_cut: bool,
    /// Whether its protocol has changed so that it cannot go on.
    pub is_lost: bool,
    /// The calls that are steps and have not ended, in the order in which they were made.
    pub open: Vec<OpenStep>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(in crate::pump) struct OpenStep {
    pub thread: ThreadId,
    pub to: Name,
    pub turn: u64,
}

/// What becomes of the first call that waits.
pub(in crate::pump) enum Verdict {
    Start,
    Wait,
    Refuse,
}

/// Bounds the thread's record, which is stored at every step.
const MAX_DONE: usize = 128;

impl Progress {
    pub fn new(owner: Name, protocol: &Protocol) -> Self {
        let (fingerprint, state) = (protocol.automaton.fingerprint, protocol.automaton.start);
        let (done, open) = (Vec::new(), Vec::new());
        Self { owner, fingerprint, state, done, is_cut: false, is_lost: false, open }
    }

    /// `running` are the steps that have started and not ended. A step starts beside them only if
    /// all stay allowed whichever of them succeed, and in whatever order.
    pub fn judge(&self, protocol: &Protocol, step: Positions, running: &[Positions]) -> Verdict {
        let after = |state, step| protocol.automaton.after(state, step);
        let commutes = |next| {
            let mut all = running.iter().chain([&step]);
            all.all(|&own| after(self.state, own) == Some(next) && after(next, own) == Some(next))
        };
        match after(self.state, step) {
            None if running.is_empty() => Verdict::Refuse,
            Some(next) if running.is_empty() || commutes(next) => Verdict::Start,
            _ => Verdict::Wait,
        }
    }

    /// Carries the steps so far over to this protocol. Returns whether it is a new one.
    pub fn adopt(&mut self, protocol: &Protocol) -> bool {
        let automaton = &protocol.automaton;
        if std::mem::replace(&mut self.fingerprint, automaton.fingerprint) == automaton.fingerprint
        {
            return false;
        }
        let mut steps = self.done.iter().flat_map(|(step, times)| (0..*times).map(move |_| step));
        let state = steps.try_fold(automaton.start, |state, step| after(protocol, state, step));
        self.set_state(state.filter(|_| !self.is_cut));
        true
    }

    pub fn lose(&mut self) {
        self.set_state(None);
    }

    /// The steps that have counted, as in `test{2} deploy`.
    pub fn describe(&self) -> String {
        let steps = self.done.iter().map(|(step, times)| match times {
            1 => step.to_string(),
            _ => format!("{step}{{{times}}}"),
        });
        let all = self.is_cut.then(|| "…".to_owned()).into_iter().chain(steps);
        all.collect::<Vec<_>>().join(" ")
    }

    /// `step` is a listener's name, or `<root>` for a reply.
    pub fn count(&mut self, protocol: &Protocol, step: Name) {
        self.set_state(after(protocol, self.state, &step));
        match self.done.last_mut() {
            Some((last, times)) if *last == step => *times = times.saturating_add(1),
            _ => self.done.push((step, 1)),
        }
        if self.done.len() > MAX_DONE {
            self.done.remove(0);
            self.is_cut = true;
        }
    }

    fn set_state(&mut self, state: Option<Positions>) {
        self.is_lost |= state.is_none();
        self.state = state.filter(|_| !self.is_lost).unwrap_or(0);
    }
}

/// `step` is as [`Progress::done`] has it. A call that the protocol does not name changes nothing.
fn after(protocol: &Protocol, state: Positions, step: &str) -> Option<Positions> {
    let root = step.strip_prefix('<').and_then(|rest| rest.strip_suffix('>'));
    match root.map(|root| protocol.reply(root)).or_else(|| protocol.call(step)) {
        Some(step) => protocol.automaton.after(state, step),
        None => Some(state),
    }
}
