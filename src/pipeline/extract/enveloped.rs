//! A payload inside a `<message>`.

use std::sync::Arc;

use super::scanner::Scanner;
use crate::contract::Fault;
use crate::message::{Code, Huh};
use crate::pipeline::envelope::Envelope;
use crate::pipeline::index::skip_layout;
use crate::pipeline::outcome::Outcome;
use crate::pipeline::tag::{Kind, State, Tag};
use crate::xml::{self, Problem};

impl<'a> Scanner<'a> {
    /// A `<message>` that is never closed, with no tag after it, is only a mention.
    pub(super) fn is_envelope(&mut self, tag: Tag<'a>) -> bool {
        let text = self.source.text;
        tag.state == State::Whole
            && (text[xml::skip_space(text, tag.end)..].starts_with('<')
                || self.complete_end(tag).is_some())
    }

    pub(super) fn envelope(&mut self, open: Tag<'a>) -> usize {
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
}
