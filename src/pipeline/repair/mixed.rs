//! Content in which text and elements mix, or which has no schema. Nothing says where such an
//! element ends, so it must be closed; only its text and its children are repaired.

use super::repairer::{Repairer, Step, malformed};
use crate::message::RepairKind;
use crate::pipeline::index::{CDATA_CLOSE, CDATA_OPEN};
use crate::pipeline::tag::{Kind, State, Tag};
use crate::pipeline::value::Escaper;

impl<'a> Repairer<'_, 'a> {
    pub(super) fn mixed(&mut self, own: Tag<'a>) -> Step {
        let Some(closer) = self.index.closers(own).next() else { return Err(self.truncated(own)) };
        let unclear = |why: String| {
            malformed(format!("{why} in <{}>: close it, or write < as &lt;", own.name))
        };
        // With no schema, text that has no other close tag in it is a value, such as `Vec<T>`.
        let mut inside = self.index.tags_from(own.end).take_while(|tag| tag.start < closer.start);
        let is_value = !self.text[own.end..].trim_ascii_start().starts_with('<')
            && inside.all(|tag| tag.kind == Kind::Open);
        if is_value && self.open.last().is_some_and(|open| open.elements.is_none()) {
            self.value(own, closer.start, true)?;
            return self.close_with(closer);
        }
        let mut escaper = Escaper::default();
        while self.at < closer.start {
            let rest = &self.text[self.at..closer.start];
            let tag = Tag::at(self.text, self.at).filter(|tag| tag.end <= closer.start);
            let parent = self.open.last().expect("the element is open");
            let is_structure = |tag: Tag<'a>| {
                let is_closed =
                    self.index.closers(tag).next().is_some_and(|end| end.start < closer.start);
                let may_be_child =
                    parent.elements.is_none_or(|e| e.open) || parent.has_field(tag.local());
                (tag.kind != Kind::Open || is_closed, may_be_child && tag.state == State::Whole)
            };
            match tag.map(|tag| (tag, is_structure(tag))) {
                Some((tag, _)) if tag.kind == Kind::Close => {
                    return Err(malformed(format!(
                        "</{}> closes nothing in <{}>",
                        tag.name, own.name
                    )));
                }
                Some((tag, (true, _))) => self.child(tag)?,
                Some((tag, (false, true))) => {
                    return Err(unclear(format!("<{}> is not closed", tag.name)));
                }
                _ if rest.starts_with("<!--") => {
                    let length =
                        rest[4..].find("-->").ok_or_else(|| unclear("a comment is open".into()))?;
                    self.note(
                        rest[4..5 + length].contains("--").then_some(RepairKind::DroppedComment),
                        self.at,
                    );
                    self.at += length + "<!---->".len();
                }
                _ if rest.starts_with(CDATA_OPEN) || rest.starts_with("<?") => {
                    let end = if rest.starts_with("<?") { "?>" } else { CDATA_CLOSE };
                    let length =
                        rest.find(end).ok_or_else(|| unclear(format!("{end} is missing")))?;
                    self.out.push_str(&rest[..length + end.len()]);
                    self.at += length + end.len();
                }
                _ => {
                    let length =
                        memchr::memchr(b'<', &rest.as_bytes()[1..]).map_or(rest.len(), |at| at + 1);
                    escaper.push(&mut self.out, &rest[..length])?;
                    self.at += length;
                }
            }
        }
        if self.at > closer.start {
            return Err(malformed(format!("the elements in <{}> overlap its end", own.name)));
        }
        self.note(escaper.finish()?, own.end);
        self.close_with(closer)
    }
}
