//! How streams end: downstream after their data, upstream when no one wants them, and in loops.

use super::{End, Event, Machine};
use crate::flow::graph::{INPUT, Op};
use crate::message::{Huh, ThreadCommand};

impl Machine {
    /// The flow takes no more input, and finishes with what it has as far as it can.
    pub(super) fn fail(&mut self, at: usize, huh: Huh) {
        self.failure.get_or_insert(huh.within(&self.graph.nodes[at].name));
        self.stop(at, End::Failed);
        self.stop(INPUT, End::Closed);
    }

    pub(super) fn stop(&mut self, at: usize, end: End) {
        let state = &mut self.states[at];
        if std::mem::replace(&mut state.is_over, true) {
            return;
        }
        self.running -= 1;
        self.has_orphans |= state.inlets.iter().any(|inlet| inlet.open_edges > 0);
        state.inlets.iter_mut().for_each(|inlet| inlet.queue = Default::default());
        state.busy = None;
        if let Op::Call(..) = self.graph.nodes[at].op {
            self.events.push(Event::Command(self.thread_key(at), ThreadCommand::Forget));
        }
        let graph = self.graph.clone();
        graph.nodes[at].edges_in.iter().for_each(|&edge| self.end_edge(edge, End::Closed));
        self.end_outlets(at, end, |_| true);
    }

    pub(super) fn end_outlets(&mut self, at: usize, end: End, which: impl Fn(usize) -> bool) {
        let graph = self.graph.clone();
        let edges =
            graph.nodes[at].edges_out.iter().filter(|&&edge| which(graph.edges[edge].outlet));
        edges.for_each(|&edge| self.end_edge(edge, end));
    }

    /// Closes the nodes whose consumers have all gone. Returns whether it had to look.
    pub(super) fn stop_orphans(&mut self) -> bool {
        if !std::mem::take(&mut self.has_orphans) {
            return false;
        }
        let is_wanted =
            self.graph.upstream(self.sinks.iter().copied(), |at| !self.states[at].is_over);
        for at in self.graph.clone().order.iter().copied() {
            if self.was_wanted[at] && !is_wanted[at] {
                self.stop(at, End::Closed);
            }
        }
        true
    }

    /// Cuts the feedback of a loop that nothing feeds and in which nothing moves, so that the end
    /// can pass through it as through any other steps. Returns whether anything has changed.
    pub(super) fn end_a_loop(&mut self) -> bool {
        let graph = self.graph.clone();
        for (id, members) in graph.loops.iter().enumerate() {
            let edges = || {
                members
                    .iter()
                    .flat_map(|&at| &graph.nodes[at].edges_in)
                    .map(|&edge| (edge, &graph.edges[edge]))
            };
            let open = || edges().filter(|(edge, _)| !self.has_ended[*edge]);
            if open().any(|(_, edge)| graph.nodes[edge.from].in_loop != Some(id))
                || members.iter().any(|&at| self.work_at(at).is_some())
            {
                continue;
            }
            let feedback: Vec<_> =
                open().filter(|(_, edge)| edge.is_feedback).map(|(edge, _)| edge).collect();
            if let Some(&paused) = members.iter().find(|&&at| self.states[at].is_paused) {
                self.states[paused].is_paused = false;
                return true;
            }
            let inlets = members.iter().flat_map(|&at| &self.states[at].inlets);
            let end = inlets.map(|inlet| inlet.end).max().unwrap_or_default();
            feedback.iter().for_each(|&edge| self.end_edge(edge, end));
            if !feedback.is_empty() {
                return true;
            }
        }
        false
    }

    fn end_edge(&mut self, id: usize, end: End) {
        if std::mem::replace(&mut self.has_ended[id], true) {
            return;
        }
        let edge = &self.graph.edges[id];
        if self.is_traced {
            let how = ["finished", "closed", "failed"][end as usize];
            self.events.push(Event::Trace(format!("{}: {how}\n", self.graph.label(edge))));
        }
        let consumer = &mut self.states[edge.to];
        let inlet = &mut consumer.inlets[edge.inlet];
        inlet.open_edges -= 1;
        if !consumer.is_over {
            inlet.end = inlet.end.max(end);
            self.wake(edge.to);
        }
    }
}
