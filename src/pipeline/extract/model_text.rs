//! Walks through a model's output. Besides payloads it may hold reasoning under several marks,
//! calls that are only quoted, calls in other formats, made-up results, and an answer in prose.

use super::harmony::{self, Header};
use super::html;
use super::markdown::Markdown;
use super::prose::{is_backticked, is_result_tag};
use super::scanner::{Scanner, malformed};
use super::thinking::Mark;
use crate::message::{Code, Huh};
use crate::pipeline::directory::Replies;
use crate::pipeline::foreign::{self, Call, Calls, Tagged};
use crate::pipeline::foreign_tag::{is_call_tag, is_value_closer};
use crate::pipeline::outcome::Found;
use crate::pipeline::tag::{Kind, State, Tag};
use crate::xml;

pub(super) struct ModelScanner<'s, 'a> {
    scanner: &'s mut Scanner<'a>,
    text: &'a str,
    markdown: Markdown<'a>,
    /// The start of the line, or the end of the last thing on it that was not prose.
    prose_start: usize,
    /// An opener of reasoning in mid-sentence on this line. Only a closer can show that it was one.
    opener: Option<Mark>,
    /// The end of the last HTML element, and of the last JSON that is not a call.
    html_end: usize,
    json_end: usize,
    /// The start of the last call that was taken from another format.
    converted: Option<usize>,
    is_harmony: bool,
}

impl<'s, 'a> ModelScanner<'s, 'a> {
    pub fn new(scanner: &'s mut Scanner<'a>) -> Self {
        let text = scanner.source.text;
        Self {
            scanner,
            text,
            markdown: Markdown::new(text),
            prose_start: 0,
            opener: None,
            html_end: 0,
            json_end: 0,
            converted: None,
            is_harmony: false,
        }
    }

    pub fn scan(mut self) -> Result<(), Huh> {
        let mut at = 0;
        while let Some(distance) = self.text[at..].find(['<', '[', '{', '◁', '`', '\n']) {
            let start = at + distance;
            at = match self.text.as_bytes()[start] {
                b'\n' => {
                    self.markdown.end_inline_code();
                    (self.prose_start, self.opener) = (start + 1, None);
                    start + 1
                }
                b'`' => self.backticks(start),
                _ => self.quoted(start).unwrap_or_else(|| self.step(start)),
            };
            self.scanner.check_limits()?;
        }
        self.check_last_closer();
        Ok(())
    }

    /// Prose that ends by closing a payload is what is left of one, and no answer.
    fn check_last_closer(&mut self) {
        let text = self.text.trim_ascii_end();
        let last = text.rfind('<').and_then(|start| Tag::at(text, start));
        let Some(tag) = last.filter(|tag| tag.is(Kind::Close) && tag.end == text.len()) else {
            return;
        };
        let is_hidden = self.scanner.hidden.last().is_some_and(|hidden| hidden.end > tag.start);
        let is_payload = self.scanner.sender.knows(tag.local()) || is_call_tag(tag.name);
        if is_payload && !is_hidden && self.scanner.found.is_empty() {
            let error = format!("</{}> closes nothing", tag.name);
            let huh = self.scanner.sender.unknown(Code::Malformed, tag.local(), error);
            self.scanner.refuse(0..text.len(), None, huh);
        }
    }

    /// Deals with what may start at `start`, and says where to go on.
    fn step(&mut self, start: usize) -> usize {
        let structure = self
            .thinking(start)
            .or_else(|| self.harmony(start))
            .or_else(|| self.made_up_result(start))
            .or_else(|| self.other_format(start));
        if let Some(end) = structure {
            self.prose_start = end;
            return end;
        }
        if self.text.as_bytes()[start] != b'<' {
            return self.text.ceil_char_boundary(start + 1);
        }
        self.prose_markup(start).unwrap_or_else(|| {
            let before = self.scanner.found.len();
            let mut end = self.scanner.markup(start);
            if self.scanner.is_broken(start) {
                end = self.rescan(start, end);
            }
            if self.scanner.found.last().is_some_and(|found| found.start >= start) {
                self.scanner.payloads += usize::from(self.scanner.found.len() > before);
                self.prose_start = end;
            }
            end
        })
    }

    /// The prose on this line before `start`.
    fn before(&self, start: usize) -> &'a str {
        self.text[self.prose_start.min(start)..start].trim_ascii_end()
    }

    /// Whether what stands at `start` is a word in a sentence, or part of an example.
    fn in_sentence(&self, start: usize) -> bool {
        let before = self.before(start);
        self.markdown.fence().is_some()
            || !(before.is_empty() || before.ends_with(['.', '!', '?', '。']))
    }

    fn backticks(&mut self, start: usize) -> usize {
        let was_fenced = self.markdown.fence().is_some();
        let end = self.markdown.backticks(start, self.before(start).is_empty());
        let language =
            self.markdown.fence().filter(|language| !was_fenced && language.starts_with("tool"));
        let calls = language.and_then(|language| {
            foreign::in_tool_fence(self.text, end + language.len(), self.scanner.sender)
        });
        calls.map_or(end, |calls| self.take(start, calls))
    }

    /// If `start` is in inline code, where that is closed. A call in it may hold backticks and
    /// line breaks of its own.
    fn quoted(&mut self, start: usize) -> Option<usize> {
        if !self.markdown.in_inline_code() {
            return None;
        }
        let tag = Tag::at(self.text, start).filter(|tag| tag.kind != Kind::Close);
        let element_end = tag.and_then(|tag| self.scanner.complete_end(tag));
        let closer = match (self.markdown.inline_closer(start), element_end) {
            (Ok(first), _)
                if self.text[..first].ends_with(['>', '…'])
                    || self.text[..first].ends_with("...") =>
            {
                Ok(first)
            }
            (first, Some(end)) => {
                self.scanner.source.bytes_read += first.unwrap_or_else(|stop| stop) - start;
                let after = self.markdown.inline_closer(end);
                let is_ours = tag.is_some_and(|tag| self.scanner.sender.knows(tag.local()));
                match first {
                    Ok(first) if !is_ours && first < end && !self.text[end..].starts_with('`') => {
                        Ok(first)
                    }
                    _ => after,
                }
            }
            (first, None) => first,
        };
        self.scanner.source.bytes_read += closer.unwrap_or_else(|stop| stop) - start;
        closer.inspect_err(|_| self.markdown.end_inline_code()).ok()
    }

    /// The end of the reasoning that a mark at `start` opens or closes.
    fn thinking(&mut self, start: usize) -> Option<usize> {
        let (text, mark) = (self.text, self.mark(start)?);
        let is_continued = mark.is_continued(text);
        if !mark.is_closer {
            if self.in_sentence(start) || (is_continued && !self.before(start).is_empty()) {
                self.opener = self.opener.or(Some(mark));
                return None;
            }
            let Some(closer) = mark.closer(text) else {
                self.scanner.hide(start..text.len());
                return Some(self.scanner.rescan(start, text.len()));
            };
            self.scanner.hide(start..closer.end);
            return Some(closer.end);
        }
        let opener = self.opener.take();
        let from = opener.map_or(0, |opener| opener.start);
        // A draft that is run does more harm than a sentence that is cut.
        let has_drafts = self.scanner.found.last().is_some_and(|found| found.start >= from);
        let is_mention = if has_drafts {
            is_continued && mark.follows_word(text)
        } else {
            let ends_line = text[mark.end..].starts_with(['\r', '\n']) || mark.end == text.len();
            let is_word = mark.follows_word(text) && (is_continued || ends_line);
            let in_script_without_case =
                text[mark.end..].starts_with(|c: char| c.is_alphabetic() && !c.is_uppercase());
            is_word
                || self.markdown.fence().is_some()
                || (opener.is_some() && (is_continued || in_script_without_case))
        };
        (!is_mention).then(|| {
            self.scanner.hide(from..mark.end);
            mark.end
        })
    }

    /// A listener may have `think` as its root tag.
    fn mark(&self, start: usize) -> Option<Mark> {
        let is_ours =
            || Tag::at(self.text, start).is_some_and(|tag| self.scanner.sender.knows(tag.local()));
        Mark::at(self.text, start).filter(|_| !is_ours())
    }

    fn harmony(&mut self, start: usize) -> Option<usize> {
        let text = self.text;
        let Some(header) = Header::at(text, start) else {
            let token =
                foreign::token_at(text, start).filter(|token| harmony::ENDS.contains(token))?;
            let end = start + token.len();
            // With no header before it, the server has taken the one that opened the reasoning.
            let from = if self.is_harmony { start } else { Header::at(text, end).map(|_| 0)? };
            self.scanner.hide(from..end);
            return Some(end);
        };
        let body = xml::skip_space(text, header.end);
        let is_ours = Tag::at(text, body).is_some_and(|tag| self.scanner.sender.knows(tag.local()));
        let is_word = self.in_sentence(start)
            && text[header.end..].starts_with([' ', '.', ',', ')', '"', '\'']);
        match header.recipient {
            _ if (is_word && header.recipient.is_none()) || self.markdown.in_source_code() => {
                return None;
            }
            Some("assistant") => return Some(self.refuse_result(start)),
            _ => self.is_harmony = true,
        }
        let end = match header.recipient {
            Some(name) if !is_ours => {
                return Some(self.take(start, foreign::after_recipient(text, name, body)));
            }
            None if header.is_analysis => match header.message_end(text) {
                Some(end) => end,
                None => self.scanner.rescan(start, text.len()),
            },
            _ => header.end,
        };
        self.scanner.hide(start..end);
        Some(end)
    }

    fn made_up_result(&mut self, start: usize) -> Option<usize> {
        const TOKENS: [&str; 3] = ["[TOOL_RESULTS]", "<｜tool▁outputs▁begin｜>", "<|observation|>"];
        let is_result = match Tag::at(self.text, start).filter(|tag| is_result_tag(tag.local())) {
            Some(tag) if tag.kind == Kind::Close || self.scanner.sender.knows(tag.local()) => false,
            Some(tag) => {
                let is_word = self.in_sentence(start)
                    && self.text[tag.end..].starts_with([' ', '.', ',', ')']);
                !is_word || self.scanner.complete_end(tag).is_some()
            }
            None => {
                !self.in_sentence(start)
                    && TOKENS.iter().any(|token| self.text[start..].starts_with(token))
            }
        };
        is_result.then(|| self.refuse_result(start))
    }

    /// All that follows a made-up result rests on it, so none of that is used.
    fn refuse_result(&mut self, start: usize) -> usize {
        let end = self.text.len();
        self.rescan(start, end);
        let error = "you wrote a tool's result yourself, so nothing from there on was used: after a call, stop and wait for its result";
        self.scanner.refuse(start..end, None, malformed(error.into()));
        end
    }

    fn other_format(&mut self, start: usize) -> Option<usize> {
        let (text, sender) = (self.text, self.scanner.sender);
        if (self.markdown.in_source_code() && !self.markdown.starts_fence(start))
            || Tag::at(text, start).is_some_and(|tag| sender.knows(tag.local()))
        {
            return None;
        }
        if let Some(call) = self.converted.filter(|_| is_value_closer(text, start)) {
            // The value may have run on to here, with all since then as its text.
            self.converted = None;
            self.scanner.found.retain(|found| found.start < call);
            let error = "this call is in another format, and where a value ends is unclear. It was not run: write it as the tool's XML element";
            self.scanner.refuse(call..start, None, malformed(error.into()));
            return Some(start + 1);
        }
        let before = self.before(start);
        let in_sentence = !(before.is_empty() || before.ends_with(['.', '!', '?', ':', '。']));
        let calls = match foreign::read_tokens(text, start, sender, in_sentence) {
            Some(calls) => calls,
            None if text.as_bytes()[start] == b'<' => {
                match foreign::read_tagged(text, start, sender, in_sentence)? {
                    Tagged::Calls(calls) => calls,
                    Tagged::Wrapper(end) => return Some(end),
                }
            }
            None if start < self.json_end || text[start..].starts_with('◁') => return None,
            None => foreign::json_in_prose(text, start, sender)
                .inspect_err(|end| self.json_end = *end)
                .ok()?,
        };
        Some(self.take(start, calls))
    }

    fn take(&mut self, start: usize, Calls { calls, end }: Calls<'_>) -> usize {
        let (sender, written) = (self.scanner.sender, &self.text[start..end]);
        self.scanner.payloads += calls.len();
        // Each call keeps a copy of the whole list that it was written in.
        self.scanner.source.bytes_read +=
            written.len() * calls.len().min(sender.limits.max_payloads);
        if self.scanner.check_limits().is_err() {
            return end;
        }
        if calls.iter().all(Call::is_readable) {
            self.converted = Some(start);
        } else {
            // The search for its end may have gone through all the rest.
            self.scanner.source.bytes_read += self.text.len() - start;
            self.rescan(start, end);
        }
        // What has the same `start` is one broadcast, so each call of a list gets its own.
        for (start, call) in (start..).zip(calls) {
            let outcomes = call.outcomes(sender, written).into_iter();
            self.scanner.found.extend(outcomes.map(|outcome| Found {
                start,
                header: None,
                outcome,
            }));
        }
        end
    }

    /// [`Scanner::rescan`], with the marks of reasoning that are not tags.
    fn rescan(&mut self, start: usize, end: usize) -> usize {
        let resume = self.scanner.rescan(start, end);
        if resume < self.text.len() {
            return resume;
        }
        self.scanner.source.bytes_read += end - start;
        let closer = Mark::closers(self.text, start).find(|mark| !mark.is_tag());
        let closer = closer.filter(|mark| !mark.has_opener(self.text, start));
        closer
            .filter(|mark| self.scanner.ends_reasoning(start, mark.start..mark.end))
            .map_or(end, |mark| mark.end)
    }

    /// Passes over markup that is part of the prose: a mention, or the HTML of an answer.
    fn prose_markup(&mut self, start: usize) -> Option<usize> {
        let (text, sender) = (self.text, self.scanner.sender);
        if text[start..].starts_with("<!--") {
            let is_mention = self.in_sentence(start)
                && text[start + 4..].starts_with([' ', '.', ',', ')', '"'])
                && {
                    let line = text[start..].split(['\n']).next().unwrap_or_default();
                    self.scanner.source.bytes_read += line.len();
                    !line.contains("-->")
                };
            return is_mention.then_some(start + 1);
        }
        let tag = Tag::at(text, start).filter(|tag| !sender.knows(tag.local()))?;
        if self.mark(start).is_some() || (is_result_tag(tag.local()) && tag.state == State::Whole) {
            return Some(tag.end);
        }
        // With no `returns`, any element may be the reply.
        if tag.kind == Kind::Close
            || matches!(sender.replies, Replies::Any)
            || is_backticked(text, start, tag.end)
        {
            return None;
        }
        if start < self.html_end && tag.name != "code" {
            return Some(start + 1);
        }
        if html::is_element(tag.name) {
            let end = self.scanner.complete_end(tag).unwrap_or(0);
            self.html_end = self.html_end.max(end);
            // This is HTML's inline code.
            return Some(if tag.name == "code" && end > 0 { end } else { start + 1 });
        }
        (tag.local() != "message" && self.markdown.in_source_code()).then_some(start + 1)
    }
}
