//! Tags that start no known payload: prose, a reply with no schema, or a mistake.

use std::sync::Arc;

use super::prose::is_thinking;
use super::scanner::{Scanner, malformed};
use crate::message::Code;
use crate::pipeline::stages::Pipeline;
use crate::pipeline::tag::{Kind, State, Tag};
use crate::xml::{self, Problem};

impl<'a> Scanner<'a> {
    /// A tag that no known payload starts with. It counts only if its element is complete.
    pub(super) fn unknown(&mut self, tag: Tag<'a>) -> usize {
        let (text, root) = (self.source.text, tag.local());
        if tag.state == State::Cut {
            let is_stem = |pipeline: &&Arc<Pipeline>| pipeline.contract.root().starts_with(root);
            if !root.is_empty()
                && tag.end == tag.start + 1 + tag.name.len()
                && self.sender.known().iter().any(is_stem)
            {
                let problem = Problem::Truncated(format!("the start tag <{}", tag.name));
                self.refuse(tag.start..tag.end, None, malformed(problem.to_string()));
            }
            return tag.start + 1;
        }
        match self.complete_end(tag) {
            // The pump writes these two, and whatever a sender puts there is ignored.
            Some(end) if matches!(root, "from" | "thread") => end,
            Some(_) => self.payload(tag, None, None),
            None if tag.state == State::Whole => self.fragments(tag),
            None => (tag.start + 1).min(text.len()),
        }
    }

    pub(super) fn complete_end(&mut self, tag: Tag<'a>) -> Option<usize> {
        if tag.kind == Kind::Empty {
            return (tag.state == State::Whole).then_some(tag.end);
        }
        if !self.source.is_indexed() {
            // A leaf, the commonest reply, needs no index.
            let text = self.source.text;
            let next = memchr::memchr(b'<', &text.as_bytes()[tag.end..])
                .and_then(|at| Tag::at(text, tag.end + at));
            if let Some(closer) = next.filter(|next| next.closes(tag.name)) {
                return Some(closer.end);
            }
        }
        let index = self.source.index(tag.start);
        let end = index.closers(tag).next().map(|closer| closer.end);
        if end.is_some() || index.last_comment_with_tag <= tag.start {
            return end;
        }
        // A tag in a comment may have taken the close tag of an element that is well-formed.
        let parsed =
            xml::parse_element(self.source.text, tag.start, &[], self.sender.limits.bounds)
                .map(|(_, end)| end);
        self.source.bytes_read +=
            parsed.as_ref().map_or_else(|error| error.at, |end| *end) - tag.start;
        parsed.ok()
    }

    /// An unknown tag that is never closed is prose, unless unknown elements follow it at once:
    /// those are the pieces of a cut or misspelt payload, and not payloads themselves.
    fn fragments(&mut self, open: Tag<'a>) -> usize {
        let text = self.source.text;
        let mut end = open.end;
        while let Some(tag) = Tag::at(text, xml::skip_space(text, end))
            && tag.kind != Kind::Close
            && !self.sender.knows(tag.local())
            && !is_thinking(tag.local())
            && tag.local() != "message"
        {
            match self.complete_end(tag) {
                Some(piece_end) => end = piece_end,
                None if end > open.end => end = tag.end,
                None => break,
            }
        }
        if end > open.end {
            self.unclosed(open, end);
        }
        end
    }

    pub(super) fn unclosed(&mut self, open: Tag<'_>, end: usize) {
        let error = format!("<{}> is never closed, so the text may be truncated", open.name);
        self.refuse(
            open.start..end,
            None,
            self.sender.unknown(Code::Malformed, open.local(), error),
        );
    }
}
