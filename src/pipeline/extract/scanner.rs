//! Walks through a text from tag to tag, and decides what each one starts.

use std::ops::Range;
use std::sync::Arc;

use super::prose::{is_backticked, is_thinking, tags};
use crate::message::{Code, Huh};
use crate::pipeline::directory::Sender;
use crate::pipeline::envelope::Header;
use crate::pipeline::outcome::{Finds, Found, Outcome};
use crate::pipeline::source::Source;
use crate::pipeline::tag::{Kind, State, Tag};
use crate::xml::{self, Problem};

pub(super) struct Scanner<'a> {
    pub sender: Sender<'a>,
    pub source: Source<'a>,
    pub found: Finds,
    pub payloads: usize,
    pub doctype: bool,
    /// The stretches that are no part of the prose, in order.
    pub hidden: Vec<Range<usize>>,
}

/// How many times over a text may be read. Honest repair stays far below it; a text built to make
/// every attempt run to the end does not, so the time stays linear.
const MAX_PASSES: usize = 64;

impl<'a> Scanner<'a> {
    pub fn new(sender: Sender<'a>, text: &'a str) -> Self {
        let source = Source::new(text, sender.limits, sender.from_model);
        Self {
            sender,
            source,
            found: Finds::new(),
            payloads: 0,
            doctype: false,
            hidden: Vec::new(),
        }
    }

    pub fn scan(&mut self) -> Result<(), Huh> {
        let (text, mut at) = (self.source.text, 0);
        while let Some(distance) = memchr::memchr(b'<', &text.as_bytes()[at..]) {
            let (start, before) = (at + distance, self.found.len());
            at = self.markup(start);
            if self.is_broken(start) {
                at = self.rescan(start, at);
            }
            self.payloads += usize::from(self.found.len() > before);
            self.check_limits()?;
        }
        Ok(())
    }

    #[inline]
    pub fn check_limits(&self) -> Result<(), Huh> {
        if self.payloads > self.sender.limits.max_payloads {
            return Err(self.sender.limits.too_many());
        }
        if self.source.bytes_read > self.most_bytes() {
            return Err(Huh::new(
                Code::Limit,
                "the text is too tangled to repair: close every tag",
            ));
        }
        Ok(())
    }

    pub fn most_bytes(&self) -> usize {
        MAX_PASSES * (self.source.text.len() + (64 << 10))
    }

    /// Takes a stretch of the text for reasoning, and withdraws what was found in it.
    pub fn hide(&mut self, span: Range<usize>) {
        while self.found.last().is_some_and(|found| found.start >= span.start) {
            self.found.pop();
        }
        while self.hidden.pop_if(|hidden| hidden.start >= span.start).is_some() {}
        if span.start == 0 {
            (self.payloads, self.doctype) = (0, false);
        }
        self.hidden.push(span);
    }

    /// Deals with the `<` at `start`, and says where to go on.
    pub fn markup(&mut self, start: usize) -> usize {
        let text = self.source.text;
        let rest = &text[start..];
        if let Some(comment) = rest.strip_prefix("<!--") {
            if is_backticked(text, start, start + "<!--".len()) {
                return start + 1;
            }
            let end = comment.find("-->").map(|length| start + length + "<!---->".len());
            self.source.bytes_read += end.unwrap_or(text.len()) - start;
            return end.unwrap_or_else(|| self.rescan(start, text.len()));
        }
        if rest.get(..9).is_some_and(|head| head.eq_ignore_ascii_case("<!DOCTYPE")) {
            let end = memchr::memchr2(b'<', b'>', &rest.as_bytes()[1..])
                .map_or(text.len(), |at| start + at + 2);
            self.doctype |= !is_backticked(text, start, end);
            return start + 1;
        }
        let Some(tag) = Tag::at(text, start) else { return start + 1 };
        let root = tag.local();
        let (is_known, is_think) = (self.sender.knows(root), self.is_think(tag));
        match tag.kind {
            _ if is_backticked(text, start, tag.end) => tag.end,
            Kind::Close => {
                if tag.state == State::Whole {
                    self.stray_closer(tag);
                }
                tag.end
            }
            Kind::Open if is_think && tag.state == State::Whole => {
                let closer = tags(text, tag.end)
                    .find(|next| next.is(Kind::Close) && is_thinking(next.local()));
                closer.map_or_else(|| self.rescan(start, text.len()), |closer| closer.end)
            }
            _ if is_think => start + 1,
            _ if is_known => self.payload(tag, None, None),
            _ if root == "message" && self.is_envelope(tag) => self.envelope(tag),
            _ => self.unknown(tag),
        }
    }

    /// An outside sender always gets an answer, even for text with no payload in it.
    pub fn nothing_found(&mut self) {
        let text = self.source.text;
        match tags(text, 0)
            .take(1)
            .find(|tag| tag.kind == Kind::Open && xml::is_blank(&text[..tag.start]))
        {
            Some(open) if self.complete_end(open).is_none() => self.unclosed(open, text.len()),
            _ => {
                let error = if self.doctype {
                    Problem::Doctype.to_string()
                } else {
                    "the message holds no payload".into()
                };
                self.refuse(0..text.len(), None, self.sender.unknown(Code::Malformed, "", error));
            }
        }
    }

    pub fn refuse(&mut self, span: Range<usize>, header: Option<Arc<Header>>, huh: Huh) {
        let (start, huh) = (span.start, huh.with_attempt(&self.source.text[span]));
        self.found.push(Found { start, header, outcome: Outcome::Refused(huh) });
    }
}

pub(super) fn malformed(error: String) -> Huh {
    Huh::new(Code::Malformed, error)
}
