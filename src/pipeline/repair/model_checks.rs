//! The mistakes of a model that would otherwise pass as a string's text.

use serde_json::Value;

use super::repairer::{Repairer, Step, malformed};
use crate::contract::Content;
use crate::pipeline::foreign_tag::has_opener;
use crate::pipeline::model_value::{check_format, is_cdata};
use crate::pipeline::tag::{Kind, Tag, all_tags};
use crate::xml::{self, Bounds};

impl<'a> Repairer<'_, 'a> {
    /// Whether everything in the value is text. In a token, a comment is still a comment.
    pub(super) fn is_literal(&self, own: Tag<'a>, end: usize, is_string: bool) -> bool {
        let is_token = self.open.last().is_some_and(
            |open| matches!(&open.ty.content, Content::Text(simple) if !simple.is_raw_string()),
        );
        let has_comment = || {
            let alone = format!("<v>{}</v>", &self.text[own.end..end]);
            xml::parse_document(&alone, Bounds::default())
                .is_ok_and(|parsed| parsed.misc().iter().any(|misc| misc.is_comment()))
        };
        is_string && !(is_token && has_comment())
    }

    /// Refuses a value with no close tag of its own that may have run into another field.
    /// `misnamed` is the close tag that would be taken for its own.
    pub(super) fn check_unclosed(
        &self,
        own: Tag<'a>,
        misnamed: Option<Tag<'a>>,
        stop: Tag<'a>,
    ) -> Step {
        let raw = self.text[own.end..stop.start].trim_ascii_end();
        if is_cdata(raw) {
            return Ok(());
        }
        check_format(raw)?;
        let ends_in_element = misnamed.is_none()
            && all_tags(raw, 0).any(|tag| tag.end == raw.len() && tag.kind != Kind::Open);
        if ends_in_element || has_opener(raw) {
            return Err(malformed(format!(
                "<{0}> has no </{0}>, and the tags in it may be text or a field that does not exist",
                own.name
            )));
        }
        Ok(())
    }

    /// Refuses a raw value whose close tag lies between CDATA markers that may be only text.
    pub(super) fn check_hidden_closer(&self, own: Tag<'a>, end: usize) -> Step {
        let is_hidden = |tag: Tag<'_>| tag.closes(own.name) && !self.index.covers(tag.start);
        if !is_cdata(&self.text[own.end..end])
            && all_tags(&self.text[..end], own.end).any(is_hidden)
        {
            return Err(malformed(format!(
                "</{}> stands between CDATA markers, so where the value ends is unclear: write every & as &amp; and every < as &lt;",
                own.name
            )));
        }
        Ok(())
    }

    /// Refuses a whole list that is written as one of its items.
    pub(super) fn check_list_item(&self, own: Tag<'a>, end: usize) -> Step {
        let [.., parent, leaf] = self.open.as_slice() else { return Ok(()) };
        let field = parent.elements.filter(|all| !all.mixed).zip(parent.last);
        if field.is_none_or(|(all, last)| {
            all.fields[last].max <= 1 || all.fields[last].name != own.local()
        }) {
            return Ok(());
        }
        let raw = self.text[own.end..end].trim_ascii();
        let items = match raw.as_bytes() {
            [b'[', .., b']'] if !leaf.ty.holds_any_json() => json_items(raw),
            [b'<', .., b'>'] => element_items(raw),
            _ => None,
        };
        // To an MCP tool, no items is not the same as no list. Its contract knows the right form.
        let items = items.filter(|items| !(items.is_empty() && self.shape.is_exact));
        let Some(items) = items else { return Ok(()) };
        let name = own.name;
        let right: String =
            items.iter().flat_map(|item| ["<", name, ">", item, "</", name, ">"]).collect();
        let right = if items.is_empty() { format!("no <{name}> at all") } else { right };
        Err(malformed(format!(
            "<{name}> is one item of a list, not the list (if this is one item's text, put it in CDATA): write {right}"
        )))
    }
}

/// The items of a JSON array, each as XML text.
fn json_items(raw: &str) -> Option<Vec<String>> {
    let escaped = |item: Value| {
        let mut out = String::new();
        xml::push_text(&mut out, &item.as_str().map_or_else(|| item.to_string(), str::to_owned));
        out
    };
    Some(serde_json::from_str::<Vec<Value>>(raw).ok()?.into_iter().map(escaped).collect())
}

/// The content of each element, if `raw` is nothing but elements.
fn element_items(raw: &str) -> Option<Vec<String>> {
    let (mut items, mut at) = (Vec::new(), 0);
    while at < raw.len() {
        let open = Tag::at(raw, at).filter(|tag| tag.is(Kind::Open) || tag.is(Kind::Empty))?;
        let mut depth = 0_usize;
        let last = all_tags(raw, at).filter(|tag| tag.name == open.name).find(|tag| {
            depth = (depth + usize::from(tag.kind == Kind::Open))
                .saturating_sub(usize::from(tag.kind == Kind::Close));
            depth == 0
        })?;
        items.push(raw.get(open.end..last.start).unwrap_or_default().to_owned());
        at = xml::skip_space(raw, last.end.max(open.end));
    }
    Some(items)
}
