//! Calls that are held until a person decides on them.

use super::{Core, Work};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Payload, ThreadId};
use crate::pump::{Approval, News, Note};

/// Whether there is anyone to decide.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Attendance {
    Present,
    /// Calls that need approval are denied.
    #[default]
    Absent,
}

impl Core {
    pub(in crate::pump) fn approvals(&self) -> Vec<Approval> {
        let held = self.held.iter().filter_map(|(&id, thread)| {
            self.threads.get(thread)?.calls.iter().find(|work| work.message.id == id)
        });
        held.map(approval).collect()
    }

    /// Lets a held call run, or with a `denial` refuses it. Returns whether one had that id.
    pub(in crate::pump) fn decide(&mut self, call: u64, denial: Option<&str>) -> bool {
        let Some(id) = self.held.remove(&call) else { return false };
        let Some(thread) = self.threads.get_mut(&id) else { return false };
        let Some(place) = thread.calls.iter().position(|work| work.message.id == call) else {
            return false;
        };
        thread.calls[place].held = false;
        if let Some((why, work)) = denial.and_then(|why| Some((why, thread.calls.remove(place)?))) {
            self.stations.entry(thread.listener.clone()).or_default().queued -= 1;
            let huh = Huh::new(
                Code::Denied,
                format!("the call to {} was denied: {why}", thread.listener),
            );
            self.fail(id, work.cause, Payload::from_huh(huh));
            self.wake(id);
            self.end(work, Ending::Answered);
        } else {
            self.wake(id);
        }
        true
    }

    pub(in crate::pump) fn attend(&mut self, attendance: Attendance) {
        self.attendance = attendance;
    }

    pub(super) fn hold(&mut self, id: ThreadId, conversation: ThreadId, work: &Work) {
        self.held.insert(work.message.id, id);
        let Some(client) = self.conversations.get(&conversation).map(|found| found.client.clone())
        else {
            return;
        };
        if self.attendance == Attendance::Present {
            let (listener, news) = (work.message.to.clone(), News::Held(approval(work)));
            self.table.telemetry.tell(|| Note { conversation, client, thread: id, listener, news });
        }
    }

    pub(super) fn deny_unattended(&mut self) {
        while let Some(&call) =
            self.held.keys().next().filter(|_| self.attendance == Attendance::Absent)
        {
            self.decide(
                call,
                Some("it needs approval, and there is no console or admin channel to give it"),
            );
        }
    }
}

fn approval(work: &Work) -> Approval {
    let message = &work.message;
    Approval {
        id: message.id,
        from: message.from.clone(),
        to: message.to.clone(),
        payload: message.payload.clone(),
    }
}
