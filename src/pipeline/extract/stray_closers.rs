//! Close tags that nothing opened. They change the meaning of what came before them.

use std::ops::Range;

use super::prose::{is_thinking, tags};
use super::scanner::{Scanner, malformed};
use crate::contract::Content;
use crate::message::{Code, Huh};
use crate::pipeline::index::folded;
use crate::pipeline::outcome::{Found, Outcome};
use crate::pipeline::tag::{Kind, Tag, all_tags, same_name};

impl Scanner<'_> {
    /// A close tag in prose.
    pub(super) fn stray_closer(&mut self, closer: Tag<'_>) {
        if self.is_think(closer) {
            self.hide(0..closer.end);
        } else {
            self.surplus_closer(closer);
        }
    }

    /// Looks through a stretch that was skipped because it is broken or never ends. What opened
    /// it may have been only a mention, so its unpaired close tags count as if they were in prose.
    /// Returns where to go on.
    pub(super) fn rescan(&mut self, start: usize, end: usize) -> usize {
        let text = self.source.text;
        let mut open: foldhash::HashMap<_, usize> = foldhash::HashMap::default();
        for tag in tags(text, start).take_while(|tag| tag.end <= end) {
            match (tag.kind, open.get_mut(&folded(tag.name)).filter(|count| **count > 0)) {
                (Kind::Open, _) => *open.entry(folded(tag.name)).or_default() += 1,
                (Kind::Close, Some(count)) => *count -= 1,
                _ if !tag.is(Kind::Close) => {}
                _ if !self.is_think(tag) => self.surplus_closer(tag),
                _ if end < text.len() => {}
                _ if self.ends_reasoning(start, tag.start..tag.end) => return tag.end,
                _ => {}
            }
        }
        end
    }

    /// Deals with a mark that closes reasoning, inside something at `start` that never ends.
    /// Either all before it was reasoning, or it is text in a value that was cut short. Under the
    /// first reading the earlier payloads are drafts, so they are not sent. Returns whether that
    /// is the only reading.
    pub(super) fn ends_reasoning(&mut self, start: usize, mark: Range<usize>) -> bool {
        let text = self.source.text;
        let own = self.found.pop().filter(|found| found.start == start);
        let in_child = |huh: &Huh| {
            let mut paths = huh.faults().iter().flat_map(|fault| &fault.path);
            paths.any(|path| path.matches('/').count() > 1)
        };
        let in_value =
            matches!(&own, Some(Found { outcome: Outcome::Refused(huh), .. }) if in_child(huh));
        let mut is_mention = false;
        if !in_value {
            self.source.bytes_read += text.len() - start;
            is_mention = self.source.bytes_read <= self.most_bytes()
                && !text[start..mark.start].contains("<![CDATA[")
                && tags(text, mark.end).any(|later| self.sender.knows(later.local()))
                && !(self.sender.from_model && is_closed_after(text, start, mark.end));
        }
        self.hide(0..mark.end);
        self.found.extend(own.filter(|_| !is_mention));
        is_mention
    }

    /// Whether the last thing found starts at `start` and could not be read.
    pub(super) fn is_broken(&self, start: usize) -> bool {
        self.found.last().is_some_and(|found| {
            found.start == start
                && matches!(&found.outcome, Outcome::Refused(huh) if huh.code() == Code::Malformed)
        })
    }

    pub(super) fn is_think(&self, tag: Tag<'_>) -> bool {
        is_thinking(tag.local()) && !self.sender.knows(tag.local())
    }

    /// If the last payload of this tag's name could have run on to here, it has two readings.
    /// Under one of them all that was found since is only its text, so that is refused with it.
    fn surplus_closer(&mut self, closer: Tag<'_>) {
        let text = self.source.text;
        let of_this_name = |found: &Found| match &found.outcome {
            Outcome::Call { payload, .. } | Outcome::Reply(payload)
                if same_name(payload.root(), closer.local()) =>
            {
                Some((found.start, found.header.clone(), payload.contract()?.clone()))
            }
            _ => None,
        };
        self.source.bytes_read += self.found.len();
        let Some((start, header, contract)) = self.found.iter().rev().find_map(of_this_name) else {
            return;
        };
        let before = text[..closer.start].trim_ascii_end();
        let runs_on = match &contract.root_type().content {
            Content::Text(simple) => simple.may_hold_markup(),
            Content::Elements(elements) if !elements.mixed => {
                let last = before.rfind('<').and_then(|at| Tag::at(text, at));
                last.is_some_and(|last| {
                    last.is(Kind::Close)
                        && last.end == before.len()
                        && elements.position(last.local()).is_some()
                })
            }
            _ => true,
        };
        if runs_on {
            let error = format!(
                "</{0}> comes twice, so where the value ends is unclear: write the one in the text as &lt;/{0}>",
                closer.name
            );
            self.found.retain(|found| found.start < start);
            self.refuse(start..closer.end, header, malformed(error).with_example(&contract));
        }
    }
}

/// Whether the tag at `start` has a close tag after `from` that nothing after `from` opens.
fn is_closed_after(text: &str, start: usize, from: usize) -> bool {
    let Some(own) = Tag::at(text, start) else { return false };
    let mut depth = 0_i64;
    all_tags(text, from).filter(|tag| same_name(tag.name, own.name)).any(|tag| {
        depth += i64::from(tag.kind == Kind::Open) - i64::from(tag.kind == Kind::Close);
        depth < 0
    })
}
