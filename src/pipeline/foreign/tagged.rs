//! Formats made of tags: `<function=…>`, `<invoke name=…>`, and `<tool_call>` around JSON or
//! around `<arg_key>` and `<arg_value>`.

use super::call::{Argument, Arguments, Call, Calls};
use super::json;
use super::tokens::{named_json, skip_separators, tool_name};
use crate::pipeline::directory::Sender;
use crate::pipeline::foreign_tag::{ARGUMENTS, CALLS, ForeignTag, WRAPPERS, has_opener};
use crate::pipeline::model_value::is_cdata;
use crate::pipeline::tag::Tag;
use crate::xml::{self, Reference};

pub(in crate::pipeline) enum Tagged<'a> {
    Calls(Calls<'a>),
    /// A tag that only surrounds calls, which are read on their own. It ends here.
    Wrapper(usize),
}

/// Reads what the tag at `start` opens. `in_sentence`: it is a mention unless a call follows.
pub(in crate::pipeline) fn read<'a>(
    text: &'a str,
    start: usize,
    sender: Sender<'_>,
    in_sentence: bool,
) -> Option<Tagged<'a>> {
    let Some(open) = ForeignTag::at(text, start) else {
        return unended(text, start).map(Tagged::Calls);
    };
    let is_wrapper = WRAPPERS.contains(&open.name);
    let next = ForeignTag::next(text, open.end).filter(|next| !next.is_closer);
    let calls = match open.label() {
        _ if open.is_closer => return None,
        Some(name) if !ARGUMENTS.contains(&open.name) => {
            let has_body = text[open.end..].trim_ascii_start().starts_with(['<', '{']);
            (has_body || open.is_empty || !in_sentence)
                .then(|| arguments(text, open, name, open.end))?
        }
        None if is_wrapper => {
            let is_ours = |tag: Tag<'_>| tag.local() == "message" || sender.knows(tag.local());
            if next.is_some() || Tag::at(text, xml::skip_space(text, open.end)).is_some_and(is_ours)
            {
                return Some(Tagged::Wrapper(open.end));
            }
            wrapped(text, open, sender, in_sentence)?
        }
        None if CALLS.contains(&open.name) && !in_sentence => wrapped(text, open, sender, false)?,
        Some(_) if !in_sentence => unreadable(text, open, ""),
        None if open.name != "parameter" && !in_sentence => unreadable(text, open, ""),
        _ => return None,
    };
    Some(Tagged::Calls(calls))
}

/// `<function=name` whose `>` is missing.
fn unended(text: &str, start: usize) -> Option<Calls<'_>> {
    let name = tool_name(text[start..].strip_prefix("<function=")?, 0);
    Some(Call::new(name, Arguments::Unreadable).ending_at(text.len()))
}

/// The content of a tag that does not name its tool.
fn wrapped<'a>(
    text: &'a str,
    open: ForeignTag<'a>,
    sender: Sender<'_>,
    in_sentence: bool,
) -> Option<Calls<'a>> {
    let body = skip_separators(text, open.end);
    if let Some(mut calls) = json::announced(text, body, sender).or_else(|| named_json(text, body))
    {
        while let Some(more) = json::announced(text, skip_separators(text, calls.end), sender) {
            calls.calls.extend(more.calls);
            calls.end = more.end;
        }
        // What is left before the close tag, after a surplus brace, may be more arguments.
        let after = skip_separators(text, calls.end);
        if text[after..].starts_with([',', '"']) {
            return Some(unreadable(
                text,
                open,
                json::named_in_head(&text[body..]).map_or("", |(name, _)| name),
            ));
        }
        return Some(calls);
    }
    let name = tool_name(text, body);
    if ForeignTag::next(text, body + name.len())
        .is_some_and(|next| next.opens("arg_key") || next.closes(open.name))
        && !name.is_empty()
        && (!in_sentence
            || sender.target(name).is_some()
            || !text[body + name.len()..].trim_ascii_start().starts_with("</"))
    {
        return Some(arguments(text, open, name, body + name.len()));
    }
    let named = json::named_in_head(&text[body..]).map(|(name, _)| name);
    let is_known = sender.target(name).is_some();
    let looks_like_call = named.is_some()
        || text[body..].starts_with('<')
        || (is_known && text[body + name.len()..].starts_with(['(', '{']));
    (!in_sentence || looks_like_call)
        .then(|| unreadable(text, open, named.unwrap_or(if is_known { name } else { "" })))
}

/// The arguments from `at` to the close tag of `open`.
fn arguments<'a>(text: &'a str, open: ForeignTag<'a>, name: &'a str, mut at: usize) -> Calls<'a> {
    let body = xml::skip_space(text, at);
    if open.is_empty {
        let has_only_name = open.attributes.matches('=').count() == 1;
        let arguments =
            if has_only_name { Arguments::Texts(Vec::new()) } else { Arguments::Unreadable };
        return Call::new(name, arguments).ending_at(open.end);
    }
    if text[body..].starts_with('{')
        && let Ok(end) = json::value_end(text, body)
        && !text[end..].trim_ascii_start().starts_with([',', '"'])
    {
        return Call::new(name, Arguments::Json(text[body..end].into())).ending_at(end);
    }
    let (mut texts, mut doubt) = (Vec::new(), None);
    while let Some(tag) = ForeignTag::next(text, at) {
        if tag.is_closer && !ARGUMENTS.contains(&tag.name) {
            return Call { doubt, ..Call::new(name, Arguments::Texts(texts)) }.ending_at(tag.end);
        }
        let Some((mut argument, end)) = argument(text, tag) else { break };
        // `<parameter=name>` has its value on lines of its own.
        if tag.attributes.starts_with('=')
            && let Some(lines) = argument.text.strip_prefix('\n')
        {
            argument.text = lines.strip_suffix('\n').unwrap_or(lines);
            if !lines.is_empty() && !lines.ends_with('\n') {
                doubt = Some("a line break before a value may be layout or text");
            }
        } else if tag.attributes.starts_with('=') && argument.text.starts_with("\r\n") {
            doubt = Some("a line break before a value may be layout or text");
        }
        doubt = doubt.or_else(|| second_reading(argument.text));
        texts.push(argument);
        at = end;
    }
    let closer = ForeignTag::all(text, at).next().filter(|tag| tag.closes(open.name));
    match closer.filter(|_| texts.is_empty() && text[body..].starts_with('<')) {
        Some(closer) => {
            Call::new(name, Arguments::Xml(&text[at..closer.start])).ending_at(closer.end)
        }
        None => unreadable(text, open, name),
    }
}

/// One argument, and where it ends: at the first of its close tags that another such tag follows.
fn argument<'a>(text: &'a str, first: ForeignTag<'a>) -> Option<(Argument<'a>, usize)> {
    let (name, open) = if first.opens("arg_key") {
        let closer = ForeignTag::all(text, first.end).next().filter(|tag| tag.closes("arg_key"))?;
        let open = ForeignTag::next(text, closer.end).filter(|tag| tag.opens("arg_value"))?;
        (text[first.end..closer.start].trim_ascii(), open)
    } else {
        (first.label().filter(|_| first.opens("parameter"))?, first)
    };
    let is_string = open.attributes.contains("string=\"true\"");
    if open.is_empty {
        return Some((Argument { name, text: "", is_string }, open.end));
    }
    let closer = ForeignTag::all(text, open.end)
        .find(|tag| tag.closes(open.name) && ForeignTag::next(text, tag.end).is_some())?;
    Some((Argument { name, text: &text[open.end..closer.start], is_string }, closer.end))
}

fn second_reading(value: &str) -> Option<&'static str> {
    let is_reference = |(at, _)| xml::reference(&value[at..]) != Reference::Bare;
    if has_opener(value) || ForeignTag::all(value, 0).any(|tag| tag.is_closer) {
        Some("where a value ends is unclear")
    } else if is_cdata(value) || value.match_indices('&').any(is_reference) {
        // These formats have no escapes, but the prompt asks for XML's.
        Some("a value may be escaped or may be raw")
    } else {
        None
    }
}

/// It runs to the last close tag of its kind, so that nothing inside is taken for a call.
fn unreadable<'a>(text: &'a str, open: ForeignTag<'a>, name: &'a str) -> Calls<'a> {
    let mut rest = ForeignTag::all(text, open.end).filter(|tag| tag.closes(open.name));
    let is_last = |tag: &ForeignTag<'_>| {
        ForeignTag::all(text, tag.end)
            .find(|next| next.name == open.name)
            .is_none_or(|next| !next.is_closer)
    };
    let end = rest.find(is_last).map_or(text.len(), |closer| closer.end);
    Call::new(name, Arguments::Unreadable).ending_at(end)
}
