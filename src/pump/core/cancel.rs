//! Cancelling a thread with all that is under it.

use super::thread::Step;
use super::{Action, Cause, Changed, Core, State, Thread, Work};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Kind, Message, Payload, ThreadId};
use crate::pump::Gather;

impl Core {
    /// Cancels a conversation or one thread. Returns whether there was anything by that id.
    pub(in crate::pump) fn cancel(&mut self, id: ThreadId) -> bool {
        let huh = Huh::new(Code::Cancelled, "the thread was cancelled");
        if self.conversations.contains_key(&id) {
            self.end_conversation(id, &huh);
        } else if let Some(thread) = self.threads.get(&id) {
            let (caller, call) = (thread.parent, (thread.call, thread.caller_retries));
            let work = self.remove_subtrees(vec![id]);
            self.abandon(work, caller, call, &huh);
        } else {
            return false;
        }
        true
    }

    /// Stops all of a conversation's work. A chat keeps its history, since its client may go on. The
    /// account stays too, so that cancelling is no way round a budget.
    pub(super) fn end_conversation(&mut self, id: ThreadId, huh: &Huh) {
        let firsts = self.continued_threads(id).into_iter();
        let chats: Vec<_> = firsts.filter_map(|id| Some((id, self.take_chat(id)?))).collect();
        let roots = self.conversations.get(&id).map(|found| found.threads.to_vec());
        let work = self.remove_subtrees(roots.unwrap_or_default());
        chats.into_iter().for_each(|(id, chat)| self.add_first_thread(id, chat));
        self.abandon(work, None, (0, 0), huh);
    }

    /// A thread with no work that has the history of thread `id`, if that is a chat.
    fn take_chat(&mut self, id: ThreadId) -> Option<Thread> {
        let is_chat =
            |own: &&Thread| own.is_chat(&self.table) && own.gather != Some(Gather::Scoped);
        let thread = self.threads.get(&id).map(|own| &**own).filter(is_chat)?;
        // These calls have run, so a model must not think that they have not.
        let results = thread.all_work().map(|work| &work.message).filter(|own| own.is_response());
        for result in results.cloned().collect::<Vec<_>>() {
            self.remember(id, &result, result.role);
        }
        let old = self.threads.get_mut(&id)?;
        let Thread { conversation, gather, handoffs, calls_taken, .. } = **old;
        let new = Thread::new(conversation, None, old.listener.clone());
        Some(Thread { history: old.history.take(), gather, handoffs, calls_taken, ..new })
    }

    /// Ends the work of removed threads. Their caller gets one huh for each message that it is
    /// waiting on.
    fn abandon(
        &mut self,
        work: Vec<Work>,
        caller: Option<ThreadId>,
        (call, retries): (u64, u32),
        huh: &Huh,
    ) {
        let mut causes: Vec<Cause> =
            work.iter().map(|work| Cause { retries, ..work.cause }).collect();
        causes.sort_unstable_by_key(|cause| cause.turn);
        causes.dedup_by_key(|cause| cause.turn);
        for cause in causes {
            let message = self.system_message(Kind::Huh, Payload::from_huh(huh.clone()));
            self.answer(caller, cause, Message { in_reply_to: call, ..message });
        }
        caller.inspect(|&caller| self.wake(caller));
        work.into_iter().for_each(|work| self.end(work, Ending::Answered));
    }

    /// A thread that wants only the first reply, and has it, is done with its other calls.
    pub(super) fn cancel_other_calls(&mut self, id: ThreadId) {
        let Some(thread) = self.threads.get_mut(&id).filter(|t| t.gather == Some(Gather::First))
        else {
            return;
        };
        if thread.replies.front().is_none_or(|first| first.message.kind != Kind::Reply) {
            return;
        }
        let lost: Vec<Work> = thread.replies.drain(1..).collect();
        self.queues.get_or_default(&thread.listener).queued -= lost.len();
        let children = thread.children.iter().copied().collect();
        // The reply that came first stands in their place.
        self.discard(children);
        lost.into_iter().for_each(|work| self.end(work, Ending::Answered));
    }

    /// Cancels threads whose caller has no more use for them, and so is not told.
    pub(super) fn discard(&mut self, threads: Vec<ThreadId>) {
        self.remove_subtrees(threads).into_iter().for_each(|work| self.end(work, Ending::Answered));
    }

    /// Removes these threads and all under them, and gives back the work that they held.
    fn remove_subtrees(&mut self, mut roots: Vec<ThreadId>) -> Vec<Work> {
        let (mut work, mut emptied) = (Vec::new(), foldhash::HashSet::default());
        while let Some(id) = roots.pop() {
            let Some(thread) = self.detach(id) else { continue };
            if let Some((_, caller)) = thread.step.zip(thread.parent) {
                self.close_step(caller, id, Step::Failed);
            }
            roots.extend(thread.children);
            let queue = self.queues.get_or_default(&thread.listener);
            queue.queued -= thread.calls.len() + thread.replies.len();
            work.extend(thread.calls.into_iter().chain(thread.replies));
            if let State::Running { run, since, deadline, work: running, activities } = thread.state
            {
                queue.running -= 1;
                self.end_run(deadline, run);
                self.actions.push(Action::Abort {
                    run,
                    message: running.last().map_or(0, |last| last.message.id),
                });
                self.record_run(id, &running, activities, since, Some(Code::Cancelled));
                work.extend(running);
            }
            emptied.insert((thread.listener, thread.conversation));
        }
        self.crashed.retain(|id| self.threads.contains_key(id));
        for (name, conversation) in emptied {
            self.changed(Changed::Conversation(conversation));
            if let Some(queue) = self.queues.get_mut(&name) {
                queue.ready.retain(conversation, |id| self.threads.contains_key(id));
            }
            self.offer(&name);
        }
        work
    }
}
