//! The keys of a listener that its handler leaves without effect. Each gets a warning.
//!
//! No kind is named here: it all follows from what the kind has built.

use std::collections::HashMap;

use super::Assembler;
use crate::config::ListenerSettings;
use crate::kinds::Made;
use crate::organism::handlers::Handlers;
use crate::pipeline::Visibility;
use crate::pump::{Gather, Limits, Listener};
use crate::settings::unused_warning;

impl Assembler<'_> {
    pub(super) fn warn_of_settings(&mut self, handlers: &Handlers, listeners: &[Listener]) {
        let linked: HashMap<&str, _> = listeners.iter().map(|own| (&**own.name(), own)).collect();
        let mut found = self.settings.unused.clone();
        for settings in &self.settings.listeners {
            let name = settings.name.value.as_str();
            let Some(made) = handlers.get(name) else { continue };
            let (linked, limits) = (linked.get(name).copied(), &self.settings.limits);
            found.extend(warnings(settings, made, linked, limits));
        }
        found.sort();
        found.dedup();
        let lines = found.into_iter().map(|(line, warning)| format!("line {line}: {warning}"));
        self.assembly.warnings.extend(self.settings.env_warnings.iter().cloned().chain(lines));
    }
}

/// `linked` is the finished listener, which a group has none of.
fn warnings(
    settings: &ListenerSettings,
    made: &Made,
    linked: Option<&Listener>,
    limits: &Limits,
) -> Vec<(usize, String)> {
    let mut found = Vec::new();
    let mut unused = |holds: bool, keys: &[&str], why: &str| {
        let given = settings.given.iter().filter(|key| holds && keys.contains(&&*key.value));
        found.extend(given.map(|key| (key.line, unused_warning(&key.value, why))));
    };
    let (is_group, is_function) = match made {
        Made::Group(group) => (true, !group.makes_calls()),
        Made::One(built) => (false, built.capability.only_replies),
    };
    let calls_in_mid_run = linked.is_some_and(|own| own.gather == Some(Gather::Scoped));
    let only_replies = is_function || (settings.has_reply_only_io && !calls_in_mid_run);
    let why = match is_function {
        true => "this handler only replies, and makes no calls",
        false => "with this io all output is a reply, and calls need io: xml",
    };
    let handles_replies = linked.map_or(settings.gather, |own| own.gather).is_some();
    unused(only_replies, &["tools", "gather"], why);
    let asks_person = linked.is_some_and(|own| own.asks_person);
    unused(only_replies && !asks_person, &["handoffs", "protocol"], why);
    unused(asks_person, &["approval"], "a person sees each call already");
    unused(is_function && handles_replies, &["on_reply"], why);
    // Without `tools`, it orders the calls that are made to this listener.
    unused(only_replies && settings.tools.is_some(), &["parallel"], why);
    unused(only_replies && !handles_replies, &["from_model"], "its output is not read as XML text");
    unused(!handles_replies, &["max_retries"], "only a listener with on_reply: handle gets huhs");
    unused(
        is_group,
        &["root_tag", "schema", "fields", "description"],
        "each of the server's tools has its own",
    );
    unused(
        settings.max_concurrent > Some(limits.max_concurrent),
        &["max_concurrent"],
        "limits.max_concurrent is lower",
    );
    unused(
        settings.max_queue > Some(limits.max_conversations),
        &["max_queue"],
        "limits.max_conversations is lower",
    );
    if let Some(linked) = linked {
        let is_listed = settings.tools.as_ref().is_some_and(|tools| !tools.all);
        let sees_all = matches!(linked.sees, Visibility::All);
        unused(is_listed && sees_all, &["tools"], "this handler sees every listener");
        unused(
            linked.from_model && !settings.from_model,
            &["from_model"],
            "this handler's output is always a model's text",
        );
        unused(calls_in_mid_run, &["handoffs"], "each of its calls returns to it");
        unused(linked.boots(), &["max_queue"], "no client can call a listener for <boot/>");
    }
    found
}
