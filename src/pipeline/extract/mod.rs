//! Finds the payloads in a text, among prose and hidden reasoning, and says where each goes.

mod hindsight;

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

pub(crate) use hindsight::without_thinking;

use self::hindsight::{is_thinking, tags};
use super::directory::{Replies, Sender};
use super::envelope::{Envelope, Header};
use super::index::skip_layout;
use super::stages::{Pipeline, Place, Read, Text};
use super::tag::{Kind, State, Tag};
use crate::contract::Fault;
use crate::message::{self, Code, Huh, Name, Payload, ThreadCommand, ThreadKey};
use crate::xml::{self, Problem};

/// One thing to do about a payload. A broadcast gives several, with the same `start`.
#[derive(Debug)]
pub(crate) struct Found {
    pub start: usize,
    pub header: Option<Arc<Header>>,
    pub outcome: Outcome,
}

#[derive(Debug, Clone)]
pub(crate) enum Outcome {
    Call {
        to: Name,
        payload: Payload,
    },
    Reply(Payload),
    Refused(Huh),
    /// From a flow to one of its steps.
    Command(ThreadKey, Box<ThreadCommand>),
    /// For the caller, in the system's name. It is kept in no history of the sender's.
    Notice(Payload),
}

/// Most texts hold one payload.
pub(crate) type Finds = SmallVec<[Found; 1]>;

impl From<Outcome> for Finds {
    fn from(outcome: Outcome) -> Self {
        smallvec![Found { start: 0, header: None, outcome }]
    }
}

impl Outcome {
    pub fn into_payload(self) -> Payload {
        match self {
            Self::Call { payload, .. } | Self::Reply(payload) | Self::Notice(payload) => payload,
            Self::Command(_, command) => match *command {
                ThreadCommand::Call { payload, .. } => payload,
                ThreadCommand::Recall | ThreadCommand::Forget => Payload::done(),
            },
            Self::Refused(huh) => Payload::from_huh(huh),
        }
    }
}

impl Sender<'_> {
    /// Everything in `text`, in order. A text that passes a limit gives one huh and nothing else.
    pub fn extract(self, text: &str) -> Finds {
        let source = Text::new(text, self.limits);
        let mut scanner =
            Scanner { sender: self, source, found: Finds::new(), payloads: 0, doctype: false };
        if let Err(huh) = scanner.scan() {
            let header = scanner.found.first().and_then(|found| found.header.clone());
            return smallvec![Found {
                start: 0,
                header,
                outcome: Outcome::Refused(huh.with_attempt(text)),
            }];
        }
        if scanner.found.is_empty() && matches!(self.replies, Replies::None) {
            scanner.nothing_found();
        }
        scanner.found
    }
}

struct Scanner<'a> {
    sender: Sender<'a>,
    source: Text<'a>,
    found: Finds,
    payloads: usize,
    doctype: bool,
}

type Reads<'p> = SmallVec<[(&'p Pipeline, Read); 1]>;

/// How many times over a text may be read. Honest repair stays far below it; a text built to make
/// every attempt run to the end does not, so the time stays linear.
const MAX_PASSES: usize = 64;

impl<'a> Scanner<'a> {
    fn scan(&mut self) -> Result<(), Huh> {
        let (text, limits) = (self.source.text, self.sender.limits);
        if text.len() > limits.max_message_bytes {
            return Err(limits.too_large("the message"));
        }
        let mut at = 0;
        while let Some(distance) = memchr::memchr(b'<', &text.as_bytes()[at..]) {
            let (start, before) = (at + distance, self.found.len());
            at = self.markup(start);
            if self.is_broken(start) {
                at = self.review(start, at);
            }
            self.payloads += usize::from(self.found.len() > before);
            if self.payloads > limits.max_payloads {
                return Err(limits.too_many());
            }
            if self.source.effort > MAX_PASSES * (text.len() + (64 << 10)) {
                return Err(Huh::new(
                    Code::Limit,
                    "the text is too tangled to repair: close every tag",
                ));
            }
        }
        Ok(())
    }

    /// Deals with the `<` at `start`, and says where to go on.
    fn markup(&mut self, start: usize) -> usize {
        let text = self.source.text;
        let rest = &text[start..];
        if let Some(comment) = rest.strip_prefix("<!--") {
            if is_backticked(text, start, start + "<!--".len()) {
                return start + 1;
            }
            let end = comment.find("-->").map(|length| start + length + "<!---->".len());
            self.source.effort += end.unwrap_or(text.len()) - start;
            return end.unwrap_or_else(|| self.review(start, text.len()));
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
                closer.map_or_else(|| self.review(start, text.len()), |closer| closer.end)
            }
            _ if is_think => start + 1,
            _ if is_known => self.payload(tag, None, None),
            _ if root == "message" && self.is_envelope(tag) => self.envelope(tag),
            _ => self.unknown(tag),
        }
    }

    /// Runs the payload through the pipeline of everything that it may be for.
    fn payload(
        &mut self,
        tag: Tag<'a>,
        around: Option<(&str, &Envelope)>,
        header: Option<Arc<Header>>,
    ) -> usize {
        let (sender, root) = (self.sender, tag.local());
        let (envelope, inherited) =
            around.map_or((None, &[][..]), |(name, around)| (Some(name), &around.inherited));
        let place = Place {
            start: tag.start,
            envelope,
            inherited,
            is_root: &|root| root == "message" || sender.knows(root),
        };
        let addressed =
            header.as_ref().and_then(|header| header.to.as_deref()).filter(|to| !to.is_empty());
        let open;
        let mut reads = Reads::new();
        let mut refusal = None;
        match addressed.map(|to| sender.named(to)) {
            Some(Ok(pipeline)) if pipeline.contract.root() == root => {
                self.read(pipeline, place, &mut reads)
            }
            Some(Ok(pipeline)) => {
                let (name, own) = (&pipeline.name, pipeline.contract.root());
                let fault = Fault::new(format!("{name} does not take <{root}>"))
                    .expecting(format!("<{own}>"));
                refusal = Some(
                    Huh::with_faults(Code::NoRoute, vec![fault]).with_example(&pipeline.contract),
                );
            }
            Some(Err(huh)) => refusal = Some(huh),
            None => {
                sender.listeners(root).for_each(|pipeline| self.read(pipeline, place, &mut reads))
            }
        }
        // A listener in another namespace is no match, and matters only if none matches.
        let matches =
            |read: &Read| !read.result.as_ref().is_err_and(|huh| huh.code() == Code::NoRoute);
        let is_call = addressed.is_some() || reads.iter().any(|(_, read)| matches(read));
        if !is_call {
            let returned =
                sender.returns().iter().filter(|returned| returned.contract.root() == root);
            returned.for_each(|pipeline| self.read(pipeline, place, &mut reads));
        }
        let may_reply = !is_call
            && matches!(sender.replies, Replies::Any)
            && !message::is_reserved(root)
            && !is_thinking(root);
        if may_reply || reads.is_empty() {
            open = Pipeline::open(root);
            self.read(&open, place, &mut reads);
            if !may_reply && refusal.is_none() {
                refusal = Some(self.no_route(root));
            }
        }
        if reads.iter().any(|(_, read)| matches(read)) {
            reads.retain(|(_, read)| matches(read));
        }
        let accepted = reads.iter().find(|(_, read)| read.result.is_ok()).map(|(_, read)| read.end);
        let end = accepted.or(reads.iter().map(|(_, read)| read.end).max()).unwrap_or(tag.end);
        if let Some(huh) =
            refusal.or_else(|| self.doctype.then(|| malformed(Problem::Doctype.to_string())))
        {
            self.refuse(tag.start..end, header, huh);
            return end;
        }
        let first = self.found.len();
        for (pipeline, read) in reads {
            let outcome = match read.result {
                Ok(_) if read.end != end => {
                    Outcome::Refused(malformed(format!("where <{root}> ends is unclear")))
                }
                Ok(payload) if is_call => Outcome::Call { to: pipeline.name.clone(), payload },
                Ok(payload) => Outcome::Reply(payload),
                Err(huh) => Outcome::Refused(huh),
            };
            let repeats = |found: &Found| matches!((&found.outcome, &outcome), (Outcome::Refused(a), Outcome::Refused(b)) if a == b);
            if !matches!(outcome, Outcome::Refused(_)) || !self.found[first..].iter().any(repeats) {
                self.found.push(Found { start: tag.start, header: header.clone(), outcome });
            }
        }
        end
    }

    /// Listeners with the same contract share one reading, and so one payload.
    fn read<'p>(&mut self, pipeline: &'p Pipeline, place: Place<'_>, reads: &mut Reads<'p>) {
        let shared = reads.iter().find(|(other, _)| {
            Arc::ptr_eq(&other.contract, &pipeline.contract) && other.repair == pipeline.repair
        });
        let effort = self.source.effort;
        let read =
            shared.map_or_else(|| pipeline.read(&mut self.source, place), |(_, read)| read.clone());
        if !reads.is_empty() {
            // The breadth of a broadcast is not the text's doing.
            self.source.effort = effort;
        }
        reads.push((pipeline, read));
    }

    fn no_route(&self, root: &str) -> Huh {
        let error = match self.sender.replies {
            Replies::Only(_) => format!(
                "<{root}> is neither a call to a listener nor a reply that this one returns"
            ),
            _ => format!("no listener takes <{root}>"),
        };
        self.sender.unknown(Code::NoRoute, root, error)
    }

    /// A tag that no known payload starts with. It counts only if its element is complete.
    fn unknown(&mut self, tag: Tag<'a>) -> usize {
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

    fn complete_end(&mut self, tag: Tag<'a>) -> Option<usize> {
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
        if end.is_some() || index.last_aside <= tag.start {
            return end;
        }
        // A tag in a comment may have taken the close tag of an element that is well-formed.
        let parsed =
            xml::parse_element(self.source.text, tag.start, &[], self.sender.limits.bounds)
                .map(|(_, end)| end);
        self.source.effort += parsed.as_ref().map_or_else(|error| error.at, |end| *end) - tag.start;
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

    fn unclosed(&mut self, open: Tag<'_>, end: usize) {
        let error = format!("<{}> is never closed, so the text may be truncated", open.name);
        self.refuse(
            open.start..end,
            None,
            self.sender.unknown(Code::Malformed, open.local(), error),
        );
    }

    /// A `<message>` that is never closed, with no tag after it, is only a mention.
    fn is_envelope(&mut self, tag: Tag<'a>) -> bool {
        let text = self.source.text;
        tag.state == State::Whole
            && (text[xml::skip_space(text, tag.end)..].starts_with('<')
                || self.complete_end(tag).is_some())
    }

    fn envelope(&mut self, open: Tag<'a>) -> usize {
        let text = self.source.text;
        let mut envelope = Envelope::default();
        let head = envelope.read(text, open, self.sender.limits.bounds);
        let header = Some(Arc::new(std::mem::take(&mut envelope.header)));
        let (first, mut at) = (self.found.len(), envelope.at);
        let payload =
            Tag::at(text, at).filter(|tag| tag.kind != Kind::Close && open.kind == Kind::Open);
        let fault = match (head, payload) {
            (Err(reason), _) => reason,
            (Ok(()), None) if at == text.len() => Problem::Truncated("it".into()).to_string(),
            (Ok(()), None) => "it holds no payload".into(),
            (Ok(()), Some(tag)) => {
                at = skip_layout(
                    text,
                    self.payload(tag, Some((open.name, &envelope)), header.clone()),
                );
                let is_refused = self.found[first..]
                    .iter()
                    .all(|found| matches!(found.outcome, Outcome::Refused(_)));
                match Tag::at(text, at) {
                    Some(closer) if closer.closes(open.name) => return closer.end,
                    // The payload is whole, and all that is lost is the envelope's own close tag.
                    Some(cut) if cut.state == State::Cut && cut.kind == Kind::Close => {
                        return cut.end;
                    }
                    _ if is_refused || self.complete_end(open).is_none() => {
                        return self.complete_end(open).unwrap_or(at).max(at);
                    }
                    _ => "it must hold exactly one payload, after its fields".into(),
                }
            }
        };
        self.found.truncate(first);
        let end = self.complete_end(open).unwrap_or(text.len()).max(at);
        let fault = Fault::new(format!("the envelope is wrong: {fault}"))
            .at("/message")
            .expecting("<message><to>name</to><thread>label</thread>PAYLOAD</message>, where each field is optional");
        self.refuse(open.start..end, header, Huh::with_faults(Code::Malformed, vec![fault]));
        end
    }

    /// An outside sender always gets an answer, even for text with no payload in it.
    fn nothing_found(&mut self) {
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

    fn refuse(&mut self, span: std::ops::Range<usize>, header: Option<Arc<Header>>, huh: Huh) {
        let (start, huh) = (span.start, huh.with_attempt(&self.source.text[span]));
        self.found.push(Found { start, header, outcome: Outcome::Refused(huh) });
    }
}

/// Whether a tag stands alone between single backticks, as a mention of it does.
fn is_backticked(text: &str, start: usize, end: usize) -> bool {
    text[..start].ends_with('`') && !text[..start].ends_with("```") && text[end..].starts_with('`')
}

fn malformed(error: String) -> Huh {
    Huh::new(Code::Malformed, error)
}
