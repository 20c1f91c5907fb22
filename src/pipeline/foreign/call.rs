//! A call in another format, once it is read: it is taken, or refused with its right form.

use std::borrow::Cow;

use serde_json::Value;

use crate::contract::Fault;
use crate::message::{Code, Huh, Payload, Repair, RepairKind, Repaired};
use crate::pipeline::directory::Sender;
use crate::pipeline::outcome::Outcome;
use crate::pipeline::stages::Pipeline;

/// The calls in one stretch of a text, and where it ends.
pub(in crate::pipeline) struct Calls<'a> {
    pub calls: Vec<Call<'a>>,
    pub end: usize,
}

pub(in crate::pipeline) struct Call<'a> {
    /// Empty if it cannot be read.
    pub(super) name: Cow<'a, str>,
    pub(super) arguments: Arguments<'a>,
    /// Why the call has a second reading, if it has.
    pub(super) doubt: Option<&'static str>,
}

pub(super) enum Arguments<'a> {
    Json(Cow<'a, str>),
    /// Each one's name and its raw text, which only the contract can type.
    Texts(Vec<Argument<'a>>),
    /// The content that our own element would have.
    Xml(&'a str),
    Unreadable,
}

pub(super) struct Argument<'a> {
    pub name: &'a str,
    pub text: &'a str,
    /// Whether the format itself says so.
    pub is_string: bool,
}

impl<'a> Call<'a> {
    pub(super) fn new(name: impl Into<Cow<'a, str>>, arguments: Arguments<'a>) -> Self {
        Self { name: name.into(), arguments, doubt: None }
    }

    pub(super) fn ending_at(self, end: usize) -> Calls<'a> {
        Calls { calls: vec![self], end }
    }

    pub fn is_readable(&self) -> bool {
        !matches!(self.arguments, Arguments::Unreadable)
    }

    /// `written` is the call as the model wrote it.
    pub fn outcomes(&self, sender: Sender<'_>, written: &str) -> Vec<Outcome> {
        let Some(target) = sender.target(&self.name) else {
            let huh = match &*self.name {
                "" => sender.unknown(Code::Malformed, "", wrong_format(UNREADABLE)),
                name => sender.no_such_tool(name),
            };
            return vec![Outcome::Refused(huh.with_attempt(written))];
        };
        let first = target.pipelines[0];
        let as_xml = |outcomes: Vec<Outcome>| {
            let mut payloads = outcomes.into_iter().map(Outcome::into_payload);
            payloads.find(|payload| payload.huh().is_none()).map(|payload| payload.xml().to_owned())
        };
        let refuse = |why: &str, expected: Option<String>| {
            let fault = Fault { expected, ..Fault::new(wrong_format(why)) };
            let huh = Huh::with_faults(Code::Malformed, vec![fault]).with_example(&first.contract);
            vec![Outcome::Refused(huh.about(&first.name).with_attempt(written))]
        };
        let json = match &self.arguments {
            Arguments::Json(json) => Cow::Borrowed(&**json),
            Arguments::Texts(texts) => {
                let [json, text] = [false, true].map(|as_text| typed(texts, first, as_text));
                let form = |arguments: &str| as_xml(sender.native_call(&self.name, arguments));
                match (json != text).then(|| (form(&json), form(&text))) {
                    Some((Some(json), Some(text))) => {
                        let forms = format!("{json} for JSON, or {text} for the text");
                        return refuse("an argument may be JSON or text", Some(forms));
                    }
                    Some((None, Some(_))) => text.into(),
                    _ => json.into(),
                }
            }
            Arguments::Xml(content) => {
                let element = format!("<{0}>{content}</{0}>", first.contract.root());
                let right = first.check(&element, sender.limits).ok();
                return refuse(UNREADABLE, right.map(|payload| payload.xml().to_owned()));
            }
            Arguments::Unreadable => return refuse(UNREADABLE, None),
        };
        let outcomes = sender.native_call(&self.name, &json);
        let is_strict = target.pipelines.iter().any(|pipeline| !pipeline.repair);
        match self.doubt.or(is_strict.then_some("this tool takes only XML")) {
            Some(why) => refuse(why, as_xml(outcomes)),
            None => outcomes.into_iter().map(|outcome| converted(outcome, written)).collect(),
        }
    }
}

const UNREADABLE: &str = "it cannot be read, or is cut short";

fn wrong_format(why: &str) -> String {
    format!(
        "this call is in another format, and {why}. It was not run: write it as the tool's XML element"
    )
}

fn converted(outcome: Outcome, written: &str) -> Outcome {
    let recorded = |payload: Payload| {
        let repairs = vec![Repair { kind: RepairKind::ConvertedCall, offset: 0 }];
        payload.with_metadata(Some(Repaired { raw: written.into(), repairs }), None)
    };
    match outcome {
        Outcome::Call { to, payload } => Outcome::Call { to, payload: recorded(payload) },
        Outcome::Reply(payload) => Outcome::Reply(recorded(payload)),
        other => other,
    }
}

/// The arguments as a JSON object. These formats write a string bare, and all else as JSON.
/// `as_text` decides for an argument that an exact contract admits both ways.
fn typed(arguments: &[Argument<'_>], pipeline: &Pipeline, as_text: bool) -> String {
    let (contract, schema) = (&pipeline.contract, pipeline.contract.json_schema());
    let members = arguments.iter().map(|&Argument { name, text, is_string }| {
        let declared = schema["properties"].get(name).unwrap_or(schema);
        let admits = |value: Value| contract.admits_argument(name, &value);
        let is_json = text.parse().is_ok_and(|value: Value| !value.is_string() && admits(value));
        let is_string = is_string
            || match (is_json, admits(text.into())) {
                (true, is_text) => is_text && as_text,
                (false, is_text) => {
                    is_text || contract.source().is_none() || admits_string(declared)
                }
            };
        let json = match text.trim_ascii() {
            // Some chat templates print arguments the way Python does.
            "True" if declared["type"] == "boolean" => "true".into(),
            "False" if declared["type"] == "boolean" => "false".into(),
            _ if !is_string && text.parse::<Value>().is_ok() => text.to_owned(),
            _ => Value::from(text).to_string(),
        };
        format!("{}:{json}", Value::from(name))
    });
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}

fn admits_string(schema: &Value) -> bool {
    let any = |key: &str, test: fn(&Value) -> bool| {
        schema[key].as_array().is_some_and(|all| all.iter().any(test))
    };
    schema["type"] == "string"
        || any("type", |name| name == "string")
        || any("anyOf", admits_string)
}
