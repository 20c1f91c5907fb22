//! Decides which listeners, or which type of reply, a payload is for.

use std::sync::Arc;

use smallvec::SmallVec;

use super::prose::{is_result_tag, is_thinking};
use super::scanner::{Scanner, malformed};
use crate::contract::Fault;
use crate::message::{self, Code, Huh};
use crate::pipeline::directory::Replies;
use crate::pipeline::envelope::{Envelope, Header};
use crate::pipeline::foreign_tag::is_call_tag;
use crate::pipeline::outcome::{Found, Outcome};
use crate::pipeline::source::Place;
use crate::pipeline::stages::{Pipeline, Read};
use crate::pipeline::tag::Tag;
use crate::xml::Problem;

type Reads<'p> = SmallVec<[(&'p Pipeline, Read); 1]>;

impl<'a> Scanner<'a> {
    /// Runs the payload through the pipeline of everything that it may be for.
    pub(super) fn payload(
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
            && !is_thinking(root)
            && !(sender.from_model && (is_call_tag(root) || is_result_tag(root)));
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
        let bytes_read = self.source.bytes_read;
        let read =
            shared.map_or_else(|| pipeline.read(&mut self.source, place), |(_, read)| read.clone());
        if !reads.is_empty() {
            // The breadth of a broadcast is not the text's doing.
            self.source.bytes_read = bytes_read;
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
}
