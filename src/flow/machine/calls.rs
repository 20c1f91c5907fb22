//! The steps that are listeners: when each is called, and what comes of its replies.

use serde_json::json;

use super::{End, Event, Lineage, Machine, Token};
use crate::flow::built_in::{CONTROL_REPLY_TYPE, CONTROL_TYPE, TELEMETRY_TYPE, built_in};
use crate::flow::graph::{MAX_STEPS, Op};
use crate::flow::ports::{CONTROL, DATA, TELEMETRY};
use crate::flow::types::{Type, Types};
use crate::message::{Huh, Message, Payload, SYSTEM, ThreadCommand, ThreadKey};

impl Machine {
    /// Takes what the pump has brought back for one of its commands.
    pub fn receive(&mut self, message: &Message) {
        let (at, payload) = (step_of(message.thread_key), message.payload());
        if !self.has(message.thread_key) {
            // It is about the whole conversation, as when its budget is spent.
            self.failure = self.failure.take().or(payload.huh().cloned());
            return self.graph.clone().order.iter().for_each(|&at| self.stop(at, End::Failed));
        }
        let Some(lineage) = self.states[at].busy.clone() else { return };
        let received = match (payload.huh(), message.from() == SYSTEM, payload.root()) {
            (Some(huh), ..) => Err(huh.clone()),
            (_, false, _) => {
                let item = self.graph.known.adopt(payload.clone(), &self.limits.text);
                item.and_then(|item| self.emit(at, DATA, Token { item, lineage }))
            }
            (.., TELEMETRY_TYPE) => self.emit_aside(at, TELEMETRY, payload, lineage),
            (.., root) => {
                self.states[at].busy = None;
                self.wake(at);
                if root == CONTROL_REPLY_TYPE {
                    self.emit_aside(at, CONTROL, payload, lineage)
                } else {
                    Ok(())
                }
            }
        };
        received.unwrap_or_else(|huh| self.fail(at, huh));
        self.settle();
    }

    pub fn has(&self, thread_key: ThreadKey) -> bool {
        step_of(thread_key) < self.states.len()
            && self.thread_key(step_of(thread_key)) == thread_key
    }

    /// Starts every step that may start. Returns whether there was one.
    pub(super) fn start_calls(&mut self) -> bool {
        let ready: Vec<_> =
            self.resting_places.iter().filter_map(|&at| Some((at, self.next_inlet(at)?))).collect();
        let Some(&last) = ready.first() else { return false };
        let full = self.full_inlets().flat_map(|(at, inlet)| {
            self.graph.edges_in(at).filter(move |edge| edge.inlet == inlet)
        });
        let is_held = self.graph.upstream(full.map(|edge| edge.from), |_| true);
        let mut free: Vec<_> =
            ready.into_iter().filter(|&(at, inlet)| inlet == CONTROL || !is_held[at]).collect();
        // A loop whose edges are all full must still move.
        free.extend((free.is_empty() && !self.is_busy()).then_some(last));
        for &(at, inlet) in &free {
            let Some(token) = self.states[at].inlets[inlet].queue.pop_front() else { continue };
            let started =
                if inlet == CONTROL { self.execute(at, token) } else { self.call(at, token) };
            started.unwrap_or_else(|huh| self.fail(at, huh));
            self.wake(at);
        }
        !free.is_empty()
    }

    /// An agent's output may end while its control goes on, so that its memory can be dumped last.
    pub(super) fn end_if_drained(&mut self, at: usize) {
        let state = &mut self.states[at];
        if let Op::Call(_, callee) = &self.graph.nodes[at].op
            && callee.ends_after == Some(state.calls)
            && state.busy.is_none()
        {
            return self.stop(at, End::Finished);
        }
        let control = state.inlets.get(CONTROL).map_or(Some(End::Finished), |inlet| inlet.ended());
        // With no one left to resume it, a pause would lose what waits.
        state.is_paused &= control.is_none();
        match (state.inlets[DATA].ended().filter(|_| state.busy.is_none()), control) {
            (Some(data), Some(control)) => {
                self.end_outlets(at, data, |outlet| outlet != CONTROL);
                self.stop(at, data.max(control));
            }
            (Some(data), None) => self.end_outlets(at, data, |outlet| outlet != CONTROL),
            (None, _) => {}
        }
    }

    /// An agent's loop works on one input at a time, or a review would meet another task's draft.
    pub(super) fn takes_turns(&self, at: usize) -> bool {
        let nodes = &self.graph.nodes;
        let has_agent =
            |members: &Vec<usize>| members.iter().any(|&member| nodes[member].is_agent());
        matches!(nodes[at].op, Op::Call(..))
            && nodes[at].in_loop.is_some_and(|id| has_agent(&self.graph.loops[id]))
    }

    /// The earliest input that a listener is working on, or could.
    pub(super) fn work_at(&self, at: usize) -> Option<u64> {
        let state = &self.states[at];
        let queued = || Some(state.inlets[self.first_inlet(at)?].queue.front()?.lineage.input);
        state.busy.as_ref().map(|lineage| lineage.input).or_else(queued)
    }

    /// The edition tells one wiring from another, for a reply that outlives a restart.
    pub(super) fn thread_key(&self, at: usize) -> ThreadKey {
        ThreadKey::new(
            self.graph.edition << MAX_STEPS.ilog2() | at as u32,
            self.graph.edges_out(at).any(|edge| edge.outlet == TELEMETRY),
        )
    }

    /// Control and data are taken in the order of the inputs that they come from.
    fn first_inlet(&self, at: usize) -> Option<usize> {
        let state =
            Some(&self.states[at]).filter(|_| matches!(self.graph.nodes[at].op, Op::Call(..)))?;
        let first =
            |inlet: usize| Some((state.inlets.get(inlet)?.queue.front()?.lineage.input, inlet));
        let waiting = first(CONTROL).into_iter().chain(first(DATA).filter(|_| !state.is_paused));
        waiting.min_by_key(|(input, _)| *input).map(|(_, inlet)| inlet)
    }

    fn next_inlet(&self, at: usize) -> Option<usize> {
        let inlet = self.first_inlet(at).filter(|_| self.states[at].busy.is_none())?;
        let peers = self.graph.nodes[at]
            .in_loop
            .filter(|_| self.takes_turns(at))
            .map(|id| &self.graph.loops[id]);
        let earliest = peers.into_iter().flatten().filter_map(|&peer| self.work_at(peer)).min();
        earliest.is_none_or(|earliest| Some(earliest) == self.work_at(at)).then_some(inlet)
    }

    fn call(&mut self, at: usize, Token { item, lineage }: Token) -> Result<(), Huh> {
        let Op::Call(to, callee) = &self.graph.nodes[at].op else { return Ok(()) };
        let is_feedback = callee.is_agent && lineage.rounds > 0;
        let item = match callee.takes.clone() {
            Some(takes) if takes.root() != item.payload.root() && !is_feedback => {
                Types::one(Type::of(takes)).conform(item, &self.limits.text)?
            }
            _ => item,
        };
        self.events.push(Event::Command(
            self.thread_key(at),
            ThreadCommand::Call { to: to.clone(), payload: item.payload },
        ));
        self.states[at].busy = Some(lineage);
        self.states[at].calls += 1;
        Ok(())
    }

    fn execute(&mut self, at: usize, Token { item, lineage }: Token) -> Result<(), Huh> {
        let command = Types::one(Type::Named(built_in(CONTROL_TYPE).clone()))
            .conform(item, &self.limits.text)?;
        let action = &command.payload.value()["action"];
        match action.as_str() {
            Some("dump") => {
                self.events.push(Event::Command(self.thread_key(at), ThreadCommand::Recall));
                self.states[at].busy = Some(lineage);
                return Ok(());
            }
            Some("clear") => {
                self.events.push(Event::Command(self.thread_key(at), ThreadCommand::Forget))
            }
            action => self.states[at].is_paused = action == Some("pause"),
        }
        let ack = built_in(CONTROL_REPLY_TYPE)
            .check_json(&json!({"kind": "ack", "action": action}), &self.limits.text)?;
        self.emit(at, CONTROL, Token { item: ack.into(), lineage })
    }

    fn emit_aside(
        &mut self,
        at: usize,
        outlet: usize,
        payload: &Payload,
        lineage: Lineage,
    ) -> Result<(), Huh> {
        let item = built_in(payload.root()).check(payload.xml(), &self.limits.text)?.into();
        self.emit(at, outlet, Token { item, lineage })
    }
}

fn step_of(key: ThreadKey) -> usize {
    key.number() as usize % MAX_STEPS
}
