//! An agent's tools and types of reply as functions, for a model with `calls: native`.

use std::sync::Arc;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::takes_prose;
use crate::contract::{self, Fault, did_you_mean};
use crate::llm::{NativeCall, Tool};
use crate::message::{Code, Huh, Kind, Message};
use crate::pipeline::{Outcome, Pipeline, Sender, Visibility};
use crate::pump::{Listener, Table};

pub(super) struct Functions<'a> {
    sender: Sender<'a>,
    /// Tools by their listeners' names, and then replies.
    pub all: Vec<Function<'a>>,
}

pub(super) struct Function<'a> {
    pub name: String,
    /// `None` for a type of reply.
    pub tool: Option<&'a Listener>,
    pipeline: &'a Pipeline,
}

/// How a payload stands in a function's arguments, which must be an object.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Object,
    /// As their only member.
    Wrapped,
    /// It has no contract: a text is their only member, and anything else is the object itself.
    Open,
}

/// The name of that member.
const KEY: &str = "input";

impl<'a> Functions<'a> {
    /// A model that is offered itself tends to pass its task on, so it is only if `lists_itself`.
    pub fn new(agent: &'a Listener, table: &'a Table, lists_itself: bool) -> Self {
        let sender = table.sender_for(agent);
        let tools = sender.visible().into_iter().filter_map(|pipeline| table.get(&pipeline.name));
        let mut own = Self { sender, all: Vec::new() };
        for tool in tools.filter(|tool| lists_itself || tool.name() != agent.name()) {
            // A tag says what a tool does, and a listener's name often only where it is.
            let root = tool.pipeline.contract.root();
            let is_shared = sender.listeners(root).nth(1).is_some();
            own.add(
                if is_shared { tool.name().as_str() } else { root },
                Some(&**tool),
                &tool.pipeline,
            );
        }
        for reply in agent.returns.iter().filter(|_| !takes_prose(agent)) {
            own.add(&format!("reply_{}", reply.contract.root()), None, reply);
        }
        own
    }

    fn add(&mut self, wanted: &str, tool: Option<&'a Listener>, pipeline: &'a Arc<Pipeline>) {
        let (base, mut count) = (function_name(wanted), 1);
        let mut name = base.clone();
        while self.all.iter().any(|other| other.name == name) {
            count += 1;
            name = function_name(&format!("{base}_{count}"));
        }
        self.all.push(Function { name, tool, pipeline });
    }

    pub fn declare(&self) -> Vec<Tool> {
        self.all.iter().map(Function::declare).collect()
    }

    /// What a call amounts to.
    pub fn read(&self, call: &NativeCall) -> Vec<Outcome> {
        let Some(function) = self.named(&call.name) else {
            let mut outcomes = self.sender.native_call(&call.name, &call.arguments);
            if matches!(outcomes.as_slice(), [Outcome::Refused(huh)] if huh.code() == Code::NoRoute)
            {
                outcomes = vec![refused(self.unknown(&call.name), call)];
            }
            return outcomes;
        };
        let arguments = match function.unwrap(&call.arguments) {
            Ok(arguments) => arguments,
            Err(huh) => return vec![refused(huh, call)],
        };
        // A reply's tag may be some listener's too. The prefix is taken off again, and keeps a name
        // whole that starts with it.
        let nothing = Visibility::Only(foldhash::HashSet::default());
        let (sender, name) = match function.tool {
            Some(tool) => (self.sender, tool.name().as_str()),
            None => (Sender { sees: &nothing, ..self.sender }, function.pipeline.contract.root()),
        };
        sender.native_call(&format!("functions.{name}"), arguments)
    }

    /// A huh about a call, with its example as JSON. It repeats arguments that are no object, since
    /// the history cannot show those.
    pub fn restate(&self, huh: &Huh, call: &NativeCall) -> Huh {
        let function = self.named(&call.name).filter(|_| huh.example().is_some());
        let example = function.and_then(|function| {
            let pipeline = function.pipeline;
            let payload = pipeline.check(pipeline.contract.example()?, self.sender.limits).ok()?;
            Some(function.wrap(payload.value()))
        });
        let attempt = call.parsed_arguments().is_none().then_some(call.arguments.as_str());
        huh.clone().restated(example, attempt.filter(|text| !text.is_empty()))
    }

    /// The call with which the model would have sent a message that it wrote as XML. It has no id.
    pub fn call_for(&self, sent: &Message) -> NativeCall {
        let payload = sent.payload();
        let function = self.all.iter().find(|function| match function.tool {
            Some(tool) => sent.kind() == Kind::Call && tool.name().as_str() == sent.to(),
            None => {
                sent.kind() != Kind::Call && function.pipeline.contract.root() == payload.root()
            }
        });
        let (name, arguments) = match (function, payload.value()) {
            (Some(function), value) => (function.name.clone(), function.wrap(value)),
            (None, value) if value.is_object() => {
                (function_name(payload.root()), value.to_string())
            }
            (None, value) => (function_name(payload.root()), json!({KEY: value}).to_string()),
        };
        NativeCall { id: String::new(), name, arguments }
    }

    /// The names of the functions that give a reply, in words.
    pub fn replies(&self) -> String {
        let replies = self.all.iter().filter(|function| function.tool.is_none());
        replies.map(|function| function.name.as_str()).collect::<Vec<_>>().join(" or ")
    }

    fn named(&self, name: &str) -> Option<&Function<'a>> {
        let name = name.trim().trim_start_matches("functions.");
        self.all.iter().find(|function| function.name == name)
    }

    fn unknown(&self, name: &str) -> Huh {
        let names: Vec<_> = self.all.iter().map(|function| function.name.as_str()).collect();
        let hint = did_you_mean(name, names.iter().copied());
        let fault = Fault::new(format!("there is no tool named \"{name}\"{hint}"));
        let expected = match names.as_slice() {
            [] => "an answer in plain text".to_owned(),
            _ => format!("one of {}", names.join(", ")),
        };
        Huh::with_faults(Code::NoRoute, vec![fault.expecting(expected)])
    }
}

impl Function<'_> {
    fn declare(&self) -> Tool {
        let mut schema = self.pipeline.contract.json_schema().clone();
        let form = self.form_of(&schema);
        let own = self.pipeline.contract.documentation();
        let about = match self.tool {
            Some(tool) => tool.description.as_deref().filter(|about| Some(*about) != own),
            None => Some("Gives your answer, and ends your work."),
        };
        if let Some(keywords) = schema.as_object_mut().filter(|_| own.is_some()) {
            keywords.shift_remove("description");
        }
        let parameters = match form {
            Form::Object => {
                // Some providers refuse an object that has none.
                if schema["properties"].is_null() {
                    schema["properties"] = json!({});
                }
                schema
            }
            Form::Wrapped => {
                json!({"type": "object", "properties": {KEY: schema}, "required": [KEY]})
            }
            Form::Open => json!({
                "type": "object",
                "properties": {KEY: {"type": "string"}},
                "additionalProperties": true,
            }),
        };
        let mut description = about.into_iter().chain(own).collect::<Vec<_>>().join("\n");
        // An agent's instructions know a tool by its listener's name.
        if let Some(tool) = self.tool.filter(|tool| function_name(tool.name()) != self.name) {
            description = format!("{}: {description}", tool.name()).trim_end_matches(": ").into();
        }
        Tool { name: self.name.clone(), description, parameters }
    }

    fn form(&self) -> Form {
        self.form_of(self.pipeline.contract.json_schema())
    }

    fn form_of(&self, schema: &Value) -> Form {
        // Anthropic allows no other names at the top, such as `$text`.
        let is_plain = |key: &String| {
            key.len() <= MAX_NAME
                && key.bytes().all(|b| b.is_ascii_alphanumeric() || b"_.-".contains(&b))
        };
        let has_plain_keys =
            schema["properties"].as_object().is_none_or(|members| members.keys().all(is_plain));
        match self.pipeline.contract.root_type().content {
            contract::Content::Any => Form::Open,
            _ if schema["type"] == "object" && has_plain_keys => Form::Object,
            _ => Form::Wrapped,
        }
    }

    fn wrap(&self, value: &Value) -> String {
        match self.form() {
            Form::Object | Form::Open if value.is_object() => value.to_string(),
            _ => json!({KEY: value}).to_string(),
        }
    }

    /// The payload's JSON, cut out of the text so that its numbers keep their spelling.
    fn unwrap<'t>(&self, arguments: &'t str) -> Result<&'t str, Huh> {
        let form = self.form();
        if form == Form::Object {
            return Ok(arguments);
        }
        let inner = || {
            let (_, rest) = arguments.split_once(':')?;
            rest.trim_end().strip_suffix('}')
        };
        let given = if arguments.trim().is_empty() { "{}" } else { arguments };
        match given.parse::<Value>() {
            Ok(Value::Object(members)) => {
                let only = members.get(KEY).filter(|_| members.len() == 1);
                match (form, only) {
                    (Form::Open, Some(Value::String(_))) | (Form::Wrapped, Some(_)) => {
                        Ok(inner().unwrap_or(arguments))
                    }
                    (Form::Open, _) => Ok(arguments),
                    _ => {
                        let error = format!("the arguments must have one member, \"{KEY}\"");
                        Err(Huh::invalid(error).with_example(&self.pipeline.contract))
                    }
                }
            }
            // The pipeline says what is wrong with it.
            _ => Ok(arguments),
        }
    }
}

fn refused(huh: Huh, call: &NativeCall) -> Outcome {
    Outcome::Refused(huh.with_attempt(&format!("{} {}", call.name, call.arguments)))
}

/// A name that every provider takes: a letter or `_`, and then letters, digits, `_` and `-`.
pub(super) fn function_name(wanted: &str) -> String {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-';
    let mut name: String = wanted.chars().map(|c| if is_allowed(c) { c } else { '_' }).collect();
    if !name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
        name.insert(0, '_');
    }
    if name.len() > MAX_NAME {
        name.truncate(MAX_NAME - 9);
        name.push('_');
        name.extend(Sha256::digest(wanted)[..4].iter().map(|byte| format!("{byte:02x}")));
    }
    name
}

const MAX_NAME: usize = 64;
