//! Finds what the names in each protocol stand for, and the protocols that cannot end.

use std::sync::Arc;

use super::{Assembler, Draft};
use crate::contract::did_you_mean;
use crate::kinds::Made;
use crate::message::{ANSWER, Name};
use crate::organism::handlers::Handlers;
use crate::pump::{Automaton, Listener, Membership, Positions, Protocol};
use crate::settings::At;

impl Assembler<'_> {
    /// It comes after the kinds have had their word on what each listener sees and returns.
    pub(super) fn link_protocols(
        &self,
        handlers: &Handlers,
        drafts: &[Draft],
        listeners: &mut [Listener],
    ) {
        for (at, draft) in drafts.iter().enumerate() {
            let Some(At { value: automaton, line }) = &draft.settings.protocol else { continue };
            let own = &listeners[at];
            // Of a group's members, only those that wait for replies can make calls.
            if self.group_of(own).is_some() && own.gather.is_none() {
                continue;
            }
            let lists = || draft.settings.tools.iter().chain(&draft.settings.visible_tools);
            let is_listed = |group: &str| {
                let covers = |name: &At<String>| Membership::covers(group, &name.value);
                lists().next().is_some()
                    && lists().all(|list| list.all || list.names.iter().any(covers))
            };
            let entries = self.settings.listeners.iter().map(|entry| entry.name.value.as_str());
            let unseen = entries.filter(|name| is_listed(name)).filter_map(|name| {
                match handlers.get(name) {
                    Some(Made::Group(group)) if group.members().is_empty() => {
                        Some((name, group.is_required()))
                    }
                    Some(_) => None,
                    None => Some((name, true)),
                }
            });
            let tools = listeners.iter().filter(|tool| own.may_call(tool));
            let tools = tools.map(|tool| {
                let (name, group) = (tool.name(), self.group_of(tool));
                // A server is not asked by `check`, so its tools need their whole names.
                let has_tag = group.is_none() || handlers.would_know_member(name);
                Tool { name, group, tag: has_tag.then(|| tool.pipeline.contract.root()) }
            });
            let scope = Scope { own, tools: tools.collect(), unseen: unseen.collect() };
            let (protocol, faults) = scope.resolve(automaton, listeners);
            faults.iter().for_each(|fault| self.faults.add(*line, format!("protocol: {fault}")));
            listeners[at].protocol = Some(Arc::new(protocol));
        }
    }

    fn group_of(&self, listener: &Listener) -> Option<&str> {
        self.names.iter().find(|(name, _)| name == listener.name())?.1
    }
}

/// What one listener's protocol may name.
struct Scope<'a> {
    own: &'a Listener,
    /// With the listeners that it may hand over to.
    tools: Vec<Tool<'a>>,
    /// The entries among its tools that have no listeners yet, each with whether it will have been
    /// looked at before the organism runs.
    unseen: Vec<(&'a str, bool)>,
}

struct Tool<'a> {
    name: &'a Name,
    group: Option<&'a str>,
    tag: Option<&'a str>,
}

impl Scope<'_> {
    fn resolve(&self, automaton: &Arc<Automaton>, all: &[Listener]) -> (Protocol, Vec<String>) {
        let mut protocol = Protocol {
            automaton: automaton.clone(),
            calls: foldhash::HashMap::default(),
            replies: Vec::new(),
            answer: automaton.positions(ANSWER),
        };
        let (mut faults, mut groups, mut unknown) = (Vec::new(), Vec::new(), Vec::new());
        for name in automaton.names(Positions::MAX).into_iter().filter(|name| *name != ANSWER) {
            let step = automaton.positions(name);
            let named = self.tools.iter().find(|tool| tool.name == name);
            let tagged: Vec<_> = self.tools.iter().filter(|tool| tool.tag == Some(name)).collect();
            match (named, tagged.as_slice()) {
                (None, _) if self.tools.iter().any(|tool| tool.group == Some(name)) => {
                    groups.push((name, step));
                }
                (Some(tool), _) | (None, &[tool]) => {
                    if protocol.calls.insert(tool.name.clone(), step).is_some() {
                        faults.push(format!("{} stands in it under two names", tool.name));
                    }
                }
                (None, [one, other, ..]) => faults.push(format!(
                    "\"{name}\" is the tag of both {} and {}, so name the listeners",
                    one.name, other.name
                )),
                _ if self.own.returns.iter().any(|reply| reply.contract.root() == name) => {
                    protocol.replies.push((name.into(), step));
                }
                _ => unknown.push(name),
            }
        }
        for tool in &self.tools {
            let Some(group) = tool.group else { continue };
            let step = groups.iter().find(|(name, _)| *name == group).map(|(_, step)| *step);
            // A server may lack a named tool because it has renamed it, and that must not set it free.
            let is_doubtful = unknown.iter().any(|name| Membership::covers(group, name));
            if let Some(step) = if is_doubtful { Some(0) } else { step } {
                protocol.calls.entry(tool.name.clone()).or_insert(step);
            }
        }
        faults.extend(unknown.iter().filter_map(|name| self.unknown(name, all)));
        if faults.is_empty() {
            faults.extend(self.dead_end(&protocol));
        }
        (protocol, faults)
    }

    /// `None` if it may yet turn out to be a member of a group.
    fn unknown(&self, name: &str, all: &[Listener]) -> Option<String> {
        let own = self.own.name();
        if self.unseen.iter().any(|(group, is_due)| *is_due || Membership::covers(group, name)) {
            return None;
        }
        if all.iter().any(|other| Membership::covers(name, other.name())) {
            return Some(format!("\"{name}\" is not among the tools of {own}"));
        }
        let replies = self.own.returns.iter().map(|reply| reply.contract.root());
        let known = self.tools.iter().map(|tool| tool.name.as_str()).chain(replies);
        let mut hint = did_you_mean(name, known.chain([ANSWER]));
        if let Some((server, _)) = self.unseen.first().filter(|_| hint.is_empty()) {
            hint = format!("; a server's tool needs its whole name, as in {server}.{name}");
        }
        Some(format!("{own} has no tool or reply named \"{name}\"{hint}"))
    }

    /// Why the listener could never finish, or could never take some step.
    fn dead_end(&self, protocol: &Protocol) -> Option<String> {
        let (own, automaton) = (self.own, &protocol.automaton);
        let union = |all: Positions, step: Positions| all | step;
        let handoffs = own.handoffs.iter().filter_map(|to| protocol.call(to)).fold(0, union);
        let replies = protocol.replies.iter().map(|(_, step)| *step).fold(protocol.answer, union);
        let last = handoffs | if own.owes_answer { replies } else { 0 };
        for name in automaton.names(last) {
            let next = automaton.after(Positions::MAX, automaton.positions(name)).unwrap_or(0);
            if let Some(next) = automaton.names(next).first() {
                return Some(format!(
                    "it cannot end, since {next} follows {name}, which is the last thing that {} \
                    does for a message",
                    own.name()
                ));
            }
        }
        // A listener whose replies bubble is done once it has made its calls.
        own.gather?;
        let endings = handoffs | replies;
        if endings == 0 {
            return Some(format!("it cannot end, since it has no reply; put {ANSWER} at its end"));
        }
        let stuck = if own.owes_answer { !automaton.leading_to(endings) } else { 0 };
        let name = automaton.names(stuck).pop()?;
        Some(format!("it cannot end after {name}, since no {ANSWER} may follow"))
    }
}
