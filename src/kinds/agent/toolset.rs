//! An agent's tools for one run: its listeners, and the built-in tools that it answers itself.
//!
//! A built-in tool is a listener only in the agent's own copy of the routing table. There it is
//! described, parsed and validated like any other, and no one else can see it. Its call and its
//! result are stored as a call to `system` and a reply.

use std::sync::{Arc, Mutex, PoisonError};

use serde_json::{Value, json};

use super::history::History;
use super::on_demand::{self, Deferred};
use super::paging;
use super::settings::Terms;
use crate::contract::{self, Contract, Schema};
use crate::message::{Huh, Message, Name, Payload, SYSTEM};
use crate::pipeline::{Pipeline, Visibility};
use crate::pump::{Listener, Table};
use crate::{task, xml};

pub(super) struct Toolset {
    /// Both are the pump's own, unless the agent has built-in tools or hand-offs.
    pub table: Arc<Table>,
    pub agent: Arc<Listener>,
    pub deferred: Deferred,
    pub built_in: Vec<(BuiltIn, Name)>,
    /// If not, a model that writes XML learns of paging from the result that is cut, and its system
    /// prompt stays as it was.
    pub describes_paging: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum BuiltIn {
    ReadResult,
    LoadTools,
    LoadSkill,
}

impl Toolset {
    pub fn new(
        agent: &Arc<Listener>,
        table: &Arc<Table>,
        terms: &Terms,
        history: &History,
    ) -> Result<Self, Huh> {
        let deferred = terms.tools_on_demand.deferred(agent, table);
        let mut results = history.messages.iter().filter(|own| own.is_response()).peekable();
        // Not sooner: a small model that is offered it calls it, though no result has been cut.
        let describes_paging = history.summary.is_some()
            && (results.peek().is_some()
                || terms.skills.is_some()
                || table.tools_of(agent).any(|tool| tool.name() != agent.name()));
        let pages = describes_paging
            || results.any(|result| paging::is_cut(result.payload(), terms.result_bytes()));
        let wanted = [
            pages.then_some(BuiltIn::ReadResult),
            (!deferred.0.is_empty()).then_some(BuiltIn::LoadTools),
            terms.skills.as_ref().map(|_| BuiltIn::LoadSkill),
        ];
        let (table, agent, built_in) = (table.clone(), agent.clone(), Vec::new());
        let mut own = Self { table, agent, deferred, built_in, describes_paging };
        if wanted.iter().any(Option::is_some) || !own.agent.handoffs.is_empty() {
            own.copy_table(&wanted)?;
        }
        Ok(own)
    }

    pub fn name(&self, tool: BuiltIn) -> Option<&Name> {
        self.built_in.iter().find(|(own, _)| *own == tool).map(|(_, name)| name)
    }

    pub fn built_in(&self, name: &str) -> Option<BuiltIn> {
        self.built_in.iter().find(|(_, own)| own == name).map(|(tool, _)| *tool)
    }

    /// The agent as if it saw only the tools that are `loaded`, of those on demand.
    pub fn showing(&self, loaded: &[&str], shows_paging: bool) -> Arc<Listener> {
        let hidden = self.deferred.0.iter().filter(|tool| !loaded.contains(&on_demand::root(tool)));
        let paging = self.name(BuiltIn::ReadResult).filter(|_| !shows_paging);
        let mut hidden = hidden.map(|tool| tool.name()).chain(paging).peekable();
        let mut agent = self.agent.clone();
        if hidden.peek().is_some()
            && let Visibility::Only(names) = &mut Arc::make_mut(&mut agent).sees
        {
            hidden.for_each(|name| _ = names.remove(name));
        }
        agent
    }

    /// Each reply among `messages` that has loaded tools, with their root tags.
    pub fn loads<'m>(&self, messages: &'m [Message]) -> Vec<(&'m Message, Vec<&str>)> {
        let Some(loader) = self.name(BuiltIn::LoadTools) else { return Vec::new() };
        let is_load = |own: &Message| own.to() == SYSTEM && own.payload().root() == loader;
        let calls = messages.iter().enumerate().filter(|(_, call)| is_load(call));
        let loads = calls.filter_map(|(at, call)| {
            let reply = messages[at..].iter().find(|reply| reply.in_reply_to == call.id)?;
            let (roots, _) = self.deferred.resolve(call.payload().value());
            reply.payload().huh().is_none().then_some((reply, roots))
        });
        loads.collect()
    }

    /// The reply to a call of a built-in tool, or its huh.
    pub async fn answer(
        &self,
        tool: BuiltIn,
        call: &Value,
        terms: &Terms,
        history: &History,
    ) -> Payload {
        let result = |text: String| {
            let mut element = String::new();
            xml::push_element(&mut element, "result", &xml::spell_forbidden(&text));
            element
        };
        let element = match (tool, terms.skills.clone()) {
            (BuiltIn::LoadSkill, Some(skills)) => {
                let [name, file] = ["name", "file"]
                    .map(|key| call[key].as_str().unwrap_or_default().trim().to_owned());
                let max_bytes = self.table.limits.text.max_message_bytes;
                task::blocking(move || skills.load(&name, &file, max_bytes)).await
            }
            (BuiltIn::LoadTools, _) => self.deferred.load(call).map(result),
            _ => paging::read(call, &history.messages, terms.result_bytes()).map(result),
        };
        let unreadable = || Huh::failed("the result cannot be written as XML");
        let reply = element.and_then(|xml| Payload::restore(xml, None).ok_or_else(unreadable));
        reply.unwrap_or_else(Payload::from_huh)
    }

    fn copy_table(&mut self, built_in: &[Option<BuiltIn>]) -> Result<(), Huh> {
        let (table, agent) = (&self.table, &self.agent);
        let seen = table.all().filter(|tool| agent.may_call(tool));
        let mut tools: Vec<_> = seen
            .map(|tool| if agent.hands_to(tool.name()) { handoff(tool) } else { tool.clone() })
            .collect();
        for &tool in built_in.iter().flatten() {
            // What the organism has named comes first.
            let mut name = tool.root().to_owned();
            let pipelines = || tools.iter().map(|tool| &tool.pipeline).chain(&agent.returns);
            while pipelines().any(|own| own.name == name || own.contract.root() == name) {
                name.insert_str(0, "x-");
            }
            let pipeline = tool.pipeline(&name).map_err(Huh::failed)?;
            self.built_in.push((tool, pipeline.name.clone()));
            let (description, returns) = (Some(tool.description().into()), Vec::new());
            tools.push(Arc::new(Listener { pipeline, description, returns, ..(**agent).clone() }));
        }
        let sees = Visibility::Only(tools.iter().map(|tool| tool.name().clone()).collect());
        let table = Table::new(tools, Default::default(), table.limits, table.telemetry.clone());
        (self.table, self.agent) = (table.into(), Listener { sees, ..(**agent).clone() }.into());
        Ok(())
    }
}

/// A listener that a call hands the conversation to, as the model is told of it.
fn handoff(target: &Listener) -> Arc<Listener> {
    let about = target.description.as_ref().map_or(String::new(), |text| format!(" {text}"));
    let description = format!(
        "Hands this conversation over to {}, who sees all of it and answers the user from then \
        on. Give a short note on what is needed, and make no other call beside this one.{about}",
        target.name()
    );
    Arc::new(Listener { description: Some(description), returns: Vec::new(), ..target.clone() })
}

impl BuiltIn {
    pub fn root(self) -> &'static str {
        match self {
            Self::ReadResult => "read-result",
            Self::LoadTools => "load-tools",
            Self::LoadSkill => "load-skill",
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::ReadResult => "Reads or searches a result of which a part is left out.",
            Self::LoadTools => "Loads tools that are listed under More tools.",
            Self::LoadSkill => "Gives a skill's instructions, or another of its files.",
        }
    }

    fn schema(self) -> Value {
        let text = |about: &str| json!({"type": "string", "description": about});
        let (properties, required) = match self {
            Self::ReadResult => {
                let about = "The byte to start from.";
                let offset = json!({"type": "integer", "minimum": 0, "description": about});
                let id = text("As it is given where the part is left out.");
                let find = text("A text to look for. You get the lines that have it.");
                (json!({"id": id, "offset": offset, "find": find}), "id")
            }
            Self::LoadTools => (json!({"names": text("With spaces between them.")}), "names"),
            Self::LoadSkill => {
                let file = text("A path that the skill's instructions name.");
                (json!({"name": text("The skill."), "file": file}), "name")
            }
        };
        json!({
            "type": "object",
            "properties": properties,
            "required": [required],
            "additionalProperties": false,
        })
    }

    /// Each is compiled once, when an agent first needs it.
    fn pipeline(self, name: &str) -> Result<Arc<Pipeline>, String> {
        static KNOWN: Mutex<Vec<Arc<Pipeline>>> = Mutex::new(Vec::new());
        let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(pipeline) = known.iter().find(|pipeline| pipeline.name == name) {
            return Ok(pipeline.clone());
        }
        let xsd = contract::json_schema_to_xsd(&self.schema(), name, "")?;
        let schema = Schema::from_text(xsd).map_err(|error| error.reason)?;
        let contract = Arc::new(Contract::new(schema, name, None)?);
        let pipeline =
            Arc::new(Pipeline { name: name.into(), contract, repair: true, typed: false });
        known.push(pipeline.clone());
        Ok(pipeline)
    }
}
