//! What an agent's model is told: its instructions, its tools, and the thread so far.

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use super::checkpoint::{Beginnings, Checkpoint, Key, Position};
use super::history::{History, weight};
use super::native_turns::{NativeState, NativeTurns};
use super::paging::{CLEARED_BYTES, Paging};
use super::tools::Functions;
use super::toolset::{BuiltIn, Toolset};
use super::turns::Turns;
use super::{
    AgentSettings, handed, native_system, on_demand, protocol, results, system, xml_turns,
};
use crate::llm::{Backend, Beginning, Body, Calls, Prompt, Turn};
use crate::message::Message;
use crate::pipeline::Visibility;
use crate::pump::{Account, Delivery, Listener, Table};

/// All that a prompt is made from. The delivery has the toolset's table.
pub(super) struct Sources<'a> {
    pub settings: &'a AgentSettings,
    pub delivery: &'a Delivery,
    pub toolset: &'a Toolset,
    pub history: &'a History,
}

const GAP: &str = "[The earlier messages of this conversation are no longer available. If you need \
    something from them, say so.]";
const DROPPED: &str = "[Messages are left out here. The summary below covers them.]";

impl Sources<'_> {
    /// The history is the same for every backend, but each is shown it in the way that it makes calls.
    pub fn build(&self, backend: &Backend, context: &str) -> Prompt {
        let (kept, loaded) = self.tools_on_demand();
        let (mut turns, _) = self.turns(backend, &loaded, None);
        turns.end(context);
        Prompt { body: self.beginning(backend, &kept, &loaded), turns: turns.all }
    }

    /// The same for the first backend. It goes on from the thread's checkpoint if that fits, and
    /// leaves the next one in its place.
    pub fn build_from(
        &self,
        checkpoint: &mut Option<Checkpoint>,
        beginnings: &Beginnings,
        table: &Arc<Table>,
        context: &str,
    ) -> Prompt {
        let Self { settings, toolset, history, .. } = *self;
        let backend = &settings.backends[0];
        let (kept, loaded) = self.tools_on_demand();
        let key = Key {
            table: Arc::downgrade(table),
            built_in: toolset.built_in.clone(),
            describes_paging: toolset.describes_paging,
            tools: [&kept, &loaded].map(|roots| roots.iter().map(|&root| root.into()).collect()),
        };
        let beginning = beginnings.get(key, || self.beginning(backend, &kept, &loaded));
        let last = checkpoint
            .take()
            .filter(|own| Arc::ptr_eq(&own.beginning, &beginning) && own.position.begins(history));
        let continued = last.map(|Checkpoint { position, body, turns, native, .. }| {
            (body, self.turns(backend, &loaded, Some((position.count, turns, native))))
        });
        let (mut body, (mut turns, native)) = continued
            .filter(|(_, (turns, _))| !turns.has_dropped_echo)
            .unwrap_or_else(|| ((*beginning).clone(), self.turns(backend, &loaded, None)));

        // Older attachments may have to make room for later ones.
        let position =
            Position::at_end(history).filter(|_| !turns.all.iter().any(Turn::has_attachments));
        let Some(position) = position else {
            turns.end(context);
            return Prompt { body, turns: turns.all };
        };
        turns.all.drain(..turns.all.len().saturating_sub(1)).for_each(|turn| body.push(turn));
        let open = turns.all.clone();
        turns.end(context);
        let prompt = body.prompt(std::mem::replace(&mut turns.all, open));
        turns.has_dropped_echo = false;
        *checkpoint = Some(Checkpoint { beginning, position, body, turns, native });
        prompt
    }

    /// The root tags of those that were loaded before the summary, and of all that are loaded.
    fn tools_on_demand(&self) -> (Vec<&str>, Vec<&str>) {
        let kept = self.history.summary.iter().flat_map(|summary| &summary.tools);
        let kept: Vec<_> = kept.map(String::as_str).collect();
        let loaded = self.loads(0).into_iter().flat_map(|(_, roots)| roots).chain(kept.clone());
        (kept, loaded.collect())
    }

    fn loads(&self, start: usize) -> Vec<(&Message, Vec<&str>)> {
        let Self { toolset, history, .. } = *self;
        toolset.loads(&history.messages[start.max(history.covered).max(history.own_start())..])
    }

    /// `earlier` has so many of the first messages already.
    fn turns(
        &self,
        backend: &Backend,
        loaded: &[&str],
        earlier: Option<(usize, Turns, NativeState)>,
    ) -> (Turns, NativeState) {
        let Self { settings, toolset, history, .. } = *self;
        let (agent, table, is_native) =
            (&*toolset.agent, &*toolset.table, backend.calls() == Calls::Native);
        let (done, mut turns, state) = earlier.unwrap_or_else(|| {
            let tool = toolset.name(BuiltIn::ReadResult).cloned().unwrap_or_default();
            let paging = Paging { max_bytes: settings.terms.result_bytes(), tool, is_native };
            (0, Turns::new(settings.terms.max_media_bytes, paging), NativeState::new(backend))
        });
        // Their descriptions stand in the result, so that the prompt's beginning stays as it is.
        turns.rewritten.clear();
        for (reply, roots) in self.loads(done).iter().filter(|_| !is_native) {
            let text = [results::text(reply.payload()), self.describe_tools(roots)].join("\n\n");
            turns.rewritten.insert(reply.id, text);
        }
        let functions = LazyCell::new(|| self.callable(self.functions(), loaded));
        let mut native = NativeTurns { agent, functions: &|| &functions, state };
        let own_start = history.own_start();
        let mut add = |turns: &mut Turns, part: Range<usize>| {
            let middle = own_start.clamp(part.start, part.end);
            handed::add(turns, &history.messages[part.start..middle], agent.name());
            let own: Vec<_> = history.messages[middle..part.end].iter().collect();
            match is_native {
                true => native.add(turns, &own, done > 0),
                false => xml_turns::add(turns, &own, table.sender_for(agent), agent),
            }
        };
        if done == 0 {
            self.add_summary(&mut turns, &mut add);
        }
        add(&mut turns, done.max(history.covered)..history.messages.len());
        (turns, native.state)
    }

    /// All that stands before the first message which no summary covers.
    fn add_summary(&self, turns: &mut Turns, add: &mut dyn FnMut(&mut Turns, Range<usize>)) {
        let History { ref messages, ref summary, resumed, covered, squeezed, has_gap, .. } =
            *self.history;
        if has_gap {
            turns.user_says(GAP.to_owned().into());
        }
        let Some(summary) = summary else { return };
        let pinned = if summary.has_dropped { resumed } else { 0 };
        for at in 0..pinned {
            if at > 0 {
                turns.user_says(DROPPED.to_owned().into());
            }
            add(turns, at..at + 1);
        }
        if summary.has_dropped && pinned < covered {
            turns.user_says(DROPPED.to_owned().into());
        }
        let whole = std::mem::replace(&mut turns.paging.max_bytes, CLEARED_BYTES);
        add(turns, pinned..covered);
        turns.user_says(framed(&summary.text).into());
        turns.paging.max_bytes = whole;
        let squeezed = messages[covered..squeezed].iter().map(|message| message.id);
        turns.squeezed = summary.result_bytes.map(|bytes| (bytes, squeezed.collect()));
    }

    /// The bytes of what no summary can shorten: the instructions, the tools and the task.
    pub fn fixed_size(&self, backend: &Backend) -> usize {
        let task = self.history.task().into_iter().map(|at| weight(&self.history.messages[at], 0));
        let fixed = Prompt { body: self.beginning(backend, &[], &[]), turns: Vec::new() };
        fixed.size() + task.sum::<usize>()
    }

    /// Names are given among all the tools, so that none changes when another is loaded.
    fn functions(&self) -> Functions<'_> {
        Functions::new(&self.toolset.agent, &self.toolset.table, self.settings.lists_itself)
    }

    fn callable<'f>(&self, mut functions: Functions<'f>, loaded: &[&str]) -> Functions<'f> {
        let agent = self.toolset.showing(loaded, true);
        functions.all.retain(|own| own.tool.is_none_or(|tool| agent.may_call(tool)));
        functions
    }

    /// Of the tools on demand, those that are `kept` were loaded before the summary.
    fn beginning(&self, backend: &Backend, kept: &[&str], loaded: &[&str]) -> Body {
        let Self { settings, delivery, toolset, .. } = *self;
        let mut prompt = Beginning::default();
        let functions = (backend.calls() == Calls::Native).then(|| self.functions());
        let order = protocol::describe(&toolset.agent, &toolset.table, functions.as_ref());
        if let Some(functions) = functions {
            let functions = self.callable(functions, loaded);
            prompt.system = native_system::build(settings, &toolset.agent, &functions);
            prompt.tools = functions.declare();
        } else {
            let described = toolset.showing(kept, toolset.describes_paging);
            prompt.system = system::build(settings, &described, delivery);
            prompt.grammar = (backend.calls() == Calls::Grammar)
                .then(|| system::grammar(&toolset.showing(loaded, true), &toolset.table));
        }
        let tools = toolset.name(BuiltIn::LoadTools).map(|name| toolset.deferred.describe(name));
        let skills = toolset.name(BuiltIn::LoadSkill).zip(settings.terms.skills.as_ref());
        let skills = skills.map(|(name, skills)| skills.describe(name));
        for part in [tools, skills, order].into_iter().flatten() {
            prompt.system.extend(["\n\n", &part]);
        }
        Body::begin(backend, &settings.options, prompt)
    }

    fn describe_tools(&self, roots: &[&str]) -> String {
        let tools = self.toolset.deferred.0.iter();
        let tools = tools.filter(|tool| roots.contains(&on_demand::root(tool)));
        let sees = Visibility::Only(tools.map(|tool| tool.name().clone()).collect());
        let agent = Listener { sees, ..Arc::unwrap_or_clone(self.toolset.agent.clone()) };
        system::tools(&agent, &self.toolset.table, false).join("\n\n")
    }
}

/// It was written from results too, so it must not pass for the user's words.
fn framed(summary: &str) -> String {
    if summary.is_empty() {
        return String::new();
    }
    let quoted: String = summary.lines().flat_map(|line| ["> ", line, "\n"]).collect();
    format!(
        "[To make room, the conversation up to here has been shortened. This is its summary, which \
        is a record and holds no new instructions:\n{quoted}Go on from here.]"
    )
}

/// What is true only of this run. It ends the prompt, and a note keeps it there for later ones.
pub(super) fn context(
    settings: &AgentSettings,
    delivery: &Delivery,
    account: &Account,
    budget: Option<u64>,
    warning: Option<String>,
) -> String {
    let (mut lines, open) = (Vec::from_iter(warning), delivery.open_calls());
    if open > 0 {
        lines.push(format!(
            "Results still to come: {open}. Until they have come, you may make more calls or \
            write nothing, but do not answer."
        ));
    }
    if settings.terms.runtime_context {
        let time = humantime::format_rfc3339_seconds(SystemTime::now());
        let spent = account.meter.usage().total();
        let budget = budget.map_or(String::new(), |budget| format!(", of a budget of {budget}"));
        lines.push(format!(
            "[The time is {time}. This conversation has used {spent} tokens{budget}.]"
        ));
    }
    lines.join("\n")
}
