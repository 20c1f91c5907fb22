//! Content in which text and elements mix, or which has no schema. Nothing says where such an
//! element ends, so it must be closed; only its text and its children are repaired.

use super::repairer::{Repairer, Step, malformed};
use crate::message::RepairKind;
use crate::pipeline::index::{CDATA_CLOSE, CDATA_OPEN};
use crate::pipeline::tag::{Kind, State, Tag};
use crate::pipeline::value::{Escaper, two_readings};
use crate::xml::{self, Problem};

/// What has been read of one element's content.
struct Seen {
    escaper: Escaper,
    /// With no schema, only the content itself tells a value from a list of children.
    has_text: bool,
    has_child: bool,
    /// Where each dropped comment starts, and whether it is malformed.
    comments: Vec<(usize, bool)>,
}

impl<'a> Repairer<'_, 'a> {
    /// This recurses, so the work is done in other functions, whose frames do not pile up.
    pub(super) fn mixed(&mut self, own: Tag<'a>) -> Step {
        let Some(closer) = self.index.closers(own).next() else { return Err(self.truncated(own)) };
        let has_schema = self.open.last().is_some_and(|open| open.elements.is_some());
        if !has_schema && self.is_value(own, closer) {
            self.value(own, closer.start, true)?;
            return self.close_with(closer);
        }
        let escaper = Escaper::keeping(if self.index.from_model { &['\r'] } else { &[] });
        let mut seen =
            Seen { escaper, has_text: has_schema, has_child: false, comments: Vec::new() };
        while let Some(child) = self.next_child(own, closer, &mut seen)? {
            seen.has_child = true;
            self.child(child)?;
        }
        self.end_mixed(own, closer, seen)
    }

    /// With no schema, text that has no other close tag in it is a value, such as `Vec<T>`.
    fn is_value(&self, own: Tag<'a>, closer: Tag<'a>) -> bool {
        let mut inside = self.index.tags_from(own.end).take_while(|tag| tag.start < closer.start);
        let content = self.text[own.end..].trim_ascii_start();
        let starts_as_text = !content.starts_with('<')
            || (self.index.from_model && content[1..].starts_with(['!', '?']));
        starts_as_text && inside.all(|tag| tag.kind == Kind::Open)
    }

    /// Writes the text up to the next child, or else up to `closer`.
    fn next_child(
        &mut self,
        own: Tag<'a>,
        closer: Tag<'a>,
        seen: &mut Seen,
    ) -> Result<Option<Tag<'a>>, Problem> {
        let unclear = |why: String| {
            malformed(format!("{why} in <{}>: close it, or write < as &lt;", own.name))
        };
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
            let literal =
                self.index.from_model.then(|| self.literal_length(own, rest, seen)).flatten();
            match tag.map(|tag| (tag, is_structure(tag))) {
                Some((tag, _)) if tag.kind == Kind::Close => {
                    return Err(malformed(format!(
                        "</{}> closes nothing in <{}>",
                        tag.name, own.name
                    )));
                }
                Some((tag, (true, _))) => return Ok(Some(tag)),
                Some((tag, (false, true))) => {
                    return Err(unclear(format!("<{}> is not closed", tag.name)));
                }
                _ if literal.is_none() && rest.starts_with("<!--") => {
                    let length =
                        rest[4..].find("-->").ok_or_else(|| unclear("a comment is open".into()))?;
                    seen.comments.push((self.at, rest[4..5 + length].contains("--")));
                    self.at += length + "<!---->".len();
                }
                _ if literal.is_none()
                    && (rest.starts_with(CDATA_OPEN) || rest.starts_with("<?")) =>
                {
                    let end = if rest.starts_with("<?") { "?>" } else { CDATA_CLOSE };
                    let length =
                        rest.find(end).ok_or_else(|| unclear(format!("{end} is missing")))?;
                    self.out.push_str(&rest[..length + end.len()]);
                    self.at += length + end.len();
                }
                _ => {
                    let to_next_tag = || {
                        memchr::memchr(b'<', &rest.as_bytes()[1..]).map_or(rest.len(), |at| at + 1)
                    };
                    let text = &rest[..literal.unwrap_or_else(to_next_tag)];
                    seen.has_text |= !xml::is_blank(text);
                    seen.escaper.push(&mut self.out, text)?;
                    self.at += text.len();
                }
            }
        }
        Ok(None)
    }

    fn end_mixed(&mut self, own: Tag<'a>, closer: Tag<'a>, seen: Seen) -> Step {
        if self.at > closer.start {
            return Err(malformed(format!("the elements in <{}> overlap its end", own.name)));
        }
        if self.index.from_model && seen.has_text && !seen.comments.is_empty() {
            return Err(two_readings("a comment may be text or markup"));
        }
        let is_value = seen.has_text || !seen.has_child;
        for (at, is_malformed) in seen.comments {
            self.note((is_malformed || is_value).then_some(RepairKind::DroppedComment), at);
        }
        self.note(seen.escaper.finish()?, own.end);
        self.close_with(closer)
    }

    /// The length of the comment, instruction or CDATA section that `rest` starts with, if a model
    /// means it as text. It does not mean that of a comment between children, or of a leading section.
    fn literal_length(&self, own: Tag<'a>, rest: &str, seen: &Seen) -> Option<usize> {
        let pairs = [("<!--", "-->"), ("<?", "?>"), (CDATA_OPEN, CDATA_CLOSE)];
        let (opener, closer) = pairs.into_iter().find(|(opener, _)| rest.starts_with(opener))?;
        let length = opener.len() + rest[opener.len()..].find(closer)? + closer.len();
        let is_markup = match opener {
            CDATA_OPEN => self.text[own.end..self.at].trim_ascii_end().is_empty(),
            "<?" => false,
            _ => !seen.has_text && (seen.has_child || xml::skip_space(rest, length) < rest.len()),
        };
        (!is_markup).then_some(length)
    }
}
