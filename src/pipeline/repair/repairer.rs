//! Walks a payload's elements by their types, and writes each one well-formed.

use super::open_element::Open;
use crate::contract::{Content, Contract, Shape, Type};
use crate::message::{Repair, RepairKind};
use crate::pipeline::index::{Index, skip_layout};
use crate::pipeline::source::Place;
use crate::pipeline::tag::{Kind, State, Tag};
use crate::pipeline::{model_value, value};
use crate::xml::{self, Bounds, Problem};

pub(in crate::pipeline) struct Repaired {
    pub text: String,
    pub repairs: Vec<Repair>,
    /// Where the payload ends in the sender's text.
    pub end: usize,
}

pub(in crate::pipeline) struct Refusal {
    pub problem: Problem,
    pub path: String,
    /// Whether a model's value was at fault, and not the structure around it.
    pub in_value: bool,
    pub end: usize,
}

/// Repairs the payload that starts with `root`.
/// The second result is the number of bytes looked at beyond the payload's end.
pub(in crate::pipeline) fn repair<'a>(
    text: &'a str,
    index: &Index<'a>,
    root: Tag<'a>,
    contract: &Contract,
    Place { envelope, is_root, .. }: Place<'a>,
    bounds: Bounds,
) -> (Result<Repaired, Refusal>, usize) {
    let mut repairer = Repairer {
        text,
        index,
        shape: contract.shape(),
        bounds,
        envelope,
        is_root,
        origin: root.start,
        at: root.start,
        out: String::new(),
        repairs: Vec::new(),
        open: Vec::new(),
        guessed: false,
        in_value: false,
        resume: None,
        bytes_read: 0,
    };
    let result = match repairer.element(root, contract.root_type()) {
        Ok(()) => {
            let (text, repairs) =
                (std::mem::take(&mut repairer.out), std::mem::take(&mut repairer.repairs));
            Ok(Repaired { text, repairs, end: repairer.at })
        }
        Err(problem) => Err(repairer.refusal(root, contract.root_type(), problem)),
    };
    (result, repairer.bytes_read)
}

pub(super) struct Repairer<'r, 'a> {
    pub text: &'a str,
    pub index: &'r Index<'a>,
    pub shape: &'r Shape,
    bounds: Bounds,
    envelope: Option<&'a str>,
    is_root: &'a dyn Fn(&str) -> bool,
    origin: usize,
    pub at: usize,
    pub out: String,
    repairs: Vec<Repair>,
    /// The open elements, the one being read last. After a refusal, the path to the fault.
    pub open: Vec<Open<'r, 'a>>,
    /// A value was read in a way that would be wrong if the text were cut short.
    pub guessed: bool,
    /// A model's value is being read.
    pub in_value: bool,
    /// Where a payload that is never closed has clearly stopped.
    resume: Option<usize>,
    pub bytes_read: usize,
}

pub(super) type Step = Result<(), Problem>;

impl<'r, 'a> Repairer<'r, 'a> {
    fn element(&mut self, tag: Tag<'a>, ty: &'r Type) -> Step {
        let elements = match &ty.content {
            Content::Elements(elements) => Some(elements),
            _ => None,
        };
        let counts = vec![0; elements.map_or(0, |elements| elements.fields.len())];
        self.open.push(Open { tag, ty, elements, counts, last: None });
        if self.open.len() > self.bounds.max_depth {
            return Err(Problem::TooDeep(self.bounds.max_depth));
        }
        self.start_tag(tag)?;
        match &ty.content {
            _ if tag.kind == Kind::Empty => {}
            Content::Text(simple) => self.leaf(tag, simple.may_hold_markup())?,
            Content::Elements(elements) if !elements.mixed => self.children(tag)?,
            _ => self.mixed(tag)?,
        }
        self.in_value = false;
        self.out.extend(["</", tag.name, ">"]);
        self.open.pop();
        Ok(())
    }

    fn start_tag(&mut self, tag: Tag<'a>) -> Step {
        let name = tag.name;
        match tag.state {
            State::Whole => self.at = tag.end,
            State::Cut => return Err(Problem::Truncated(format!("the start tag of <{name}>"))),
            _ => {
                let how = "write each attribute as name=\"value\", with any \" inside as &quot;";
                return Err(malformed(format!("the start tag of <{name}> cannot be read: {how}")));
            }
        }
        let mut attributes = Vec::new();
        let max = self.bounds.max_attributes;
        Tag::with_attributes(self.text, tag.start, |attribute| {
            attributes.extend((attributes.len() <= max).then_some(attribute));
        });
        if attributes.len() > max {
            return Err(Problem::TooManyAttributes(max));
        }
        self.out.extend(["<", name]);
        for attribute in &attributes {
            let write =
                if self.index.from_model { model_value::attribute } else { value::attribute };
            let repair = write(&mut self.out, attribute.name, attribute.value)?;
            self.note(repair, attribute.at);
            self.note((!attribute.quoted).then_some(RepairKind::QuotedAttribute), attribute.at);
        }
        let is_unclosed = tag.kind == Kind::Empty && !self.text[..tag.end].ends_with("/>");
        self.note(is_unclosed.then_some(RepairKind::SuppliedCloser), tag.start);
        self.out.push('>');
        // In `<a href=x/></a>` the slash may be the value's, and in `<a if=1>0/>` the `>` may be.
        let bare_end = attributes.last().is_some_and(|last| {
            !last.quoted && self.text[..tag.end].trim_end_matches(['/', '>']).ends_with(last.value)
        });
        let rest = &self.text[tag.end..];
        let doubtful = match tag.kind {
            Kind::Empty => {
                attributes.last().is_some_and(|last| last.value.contains('/'))
                    || Tag::at(self.text, tag.end).is_some_and(|next| next.closes(name))
            }
            _ => rest.find(['<', '>']).is_some_and(|at| rest[..=at].ends_with("/>")),
        };
        if bare_end && doubtful {
            return Err(malformed(format!("the last attribute of <{name}> needs quotes")));
        }
        Ok(())
    }

    /// The content of an element that holds only elements, up to and with its close tag.
    fn children(&mut self, own: Tag<'a>) -> Step {
        let is_closed = self.index.closers(own).next().is_some();
        loop {
            let before = self.at;
            self.skip_layout();
            let (parent, outer) = self.open.split_last().expect("the element is open");
            let is_empty = parent.elements.is_some_and(|e| e.fields.is_empty() && !e.open);
            let next = Tag::at(self.text, self.at);
            match next {
                Some(tag) if tag.closes(own.name) => return self.close_with(tag),
                Some(tag) if self.closes_outer(tag, self.open.len() - 1) => {
                    return self.supply_closer();
                }
                Some(tag)
                    if parent.is_closed_by(tag) && (tag.state == State::Cut || !is_closed) =>
                {
                    self.check_not_guessed(tag.state == State::Cut)?;
                    return self.close_with(tag);
                }
                _ if is_empty && !is_closed => {
                    self.at = before;
                    return self.supply_closer();
                }
                _ if self.is_end(self.at) && parent.is_complete() => {
                    self.check_not_guessed(true)?;
                    return self.supply_closer();
                }
                _ if self.is_end(self.at) || next.is_some_and(|tag| tag.state == State::Cut) => {
                    return Err(Problem::Truncated(format!("<{}>", own.name)));
                }
                // What follows cannot be part of a value, nor, with no close tag to come, of the root.
                _ if outer.is_empty()
                    && !is_closed
                    && parent.is_complete()
                    && parent.holds_only_data(self.shape)
                    && self.is_apart(next) =>
                {
                    self.at = before;
                    return self.supply_closer();
                }
                Some(tag) if tag.kind == Kind::Close => {
                    return Err(malformed(format!(
                        "</{}> closes nothing in <{}>",
                        tag.name, own.name
                    )));
                }
                Some(tag) if is_closed || parent.has_field(tag.local()) => self.child(tag)?,
                Some(tag) if outer.iter().any(|open| open.has_field(tag.local())) => {
                    return self.supply_closer();
                }
                Some(tag) if parent.elements.is_some_and(|e| e.open) => self.child(tag)?,
                _ => {
                    // A tag with no child at all, and none next, was only mentioned.
                    let upcoming = self.index.tags_from(self.at).next();
                    let is_mention = parent.last.is_none()
                        && outer.is_empty()
                        && upcoming.is_none_or(|tag| !parent.has_field(tag.local()));
                    self.resume =
                        (next.is_some() || is_mention || parent.is_complete()).then_some(self.at);
                    return Err(self.misplaced(self.at, parent));
                }
            }
        }
    }

    /// Whether what comes next is prose or another payload, and so no surplus child of the root.
    fn is_apart(&self, next: Option<Tag<'a>>) -> bool {
        match next {
            Some(tag) => tag.kind != Kind::Close && (self.is_root)(tag.local()),
            None => {
                self.index.tags_from(self.at).next().is_none_or(|tag| {
                    tag.kind != Kind::Close && !self.open[0].has_field(tag.local())
                })
            }
        }
    }

    pub(super) fn child(&mut self, tag: Tag<'a>) -> Step {
        let parent = self.open.last_mut().expect("a child has a parent");
        let number = parent.elements.and_then(|elements| elements.position(tag.local()));
        if let Some(number) = number {
            parent.counts[number] += 1;
            parent.last = Some(number);
        }
        let field = parent.elements.zip(number).map(|(elements, number)| &elements.fields[number]);
        self.element(tag, self.shape.declared(field))
    }

    pub(super) fn close_with(&mut self, closer: Tag<'a>) -> Step {
        let own = self.open.last().map(|open| open.tag.name);
        let exact = closer.state == State::Whole && own == Some(closer.name);
        self.note((!exact).then_some(RepairKind::RenamedCloser), closer.start);
        self.at = closer.end;
        Ok(())
    }

    /// Closes the innermost element here, unless its last child could as well be an outer one's.
    pub(super) fn supply_closer(&mut self) -> Step {
        let (own, outer) = self.open.split_last().expect("the element is open");
        if let Some((elements, last)) = own.elements.zip(own.last) {
            let (field, count) = (&elements.fields[last], own.counts[last]);
            if count > field.min
                && outer.iter().any(|open| open.next_names().contains(&&*field.name))
            {
                let (own, child) = (own.tag.name, &field.name);
                return Err(malformed(format!(
                    "<{own}> is never closed, and <{child}> may be in it or after it"
                )));
            }
        }
        self.note(Some(RepairKind::SuppliedCloser), self.at);
        Ok(())
    }

    fn check_not_guessed(&self, at_end: bool) -> Step {
        let root = self.open[0].tag.name;
        if at_end && self.guessed { Err(Problem::Truncated(format!("<{root}>"))) } else { Ok(()) }
    }

    /// Whether `tag` closes the envelope or one of the outermost `depth` open elements.
    pub(super) fn closes_outer(&self, tag: Tag<'_>, depth: usize) -> bool {
        let names = self.open[..depth].iter().map(|open| open.tag.name);
        names.chain(self.envelope).any(|name| tag.closes(name))
    }

    /// Whether nothing is left from `at` on but the fence that closes a code block.
    pub(super) fn is_end(&self, at: usize) -> bool {
        let rest = &self.text[at..];
        rest.is_empty() || (rest.starts_with("```") && xml::is_blank(rest.trim_start_matches('`')))
    }

    fn skip_layout(&mut self) {
        let end = skip_layout(self.text, self.at);
        let comments = self.text[self.at..end].split("-->");
        let broken =
            comments.filter_map(|comment| comment.split_once("<!--")).any(|(_, inside)| {
                inside.contains("--")
                    || inside.ends_with('-')
                    || xml::first_forbidden(inside).is_some()
            });
        self.note(broken.then_some(RepairKind::DroppedComment), self.at);
        self.at = end;
    }

    /// The fault of finding, at `at`, something that `parent` cannot hold.
    pub(super) fn misplaced(&self, at: usize, parent: &Open<'_, '_>) -> Problem {
        let own = parent.tag.name;
        if self.text[at..].starts_with("<!--") {
            return Problem::Truncated(format!("a comment in <{own}>"));
        }
        let found = match Tag::at(self.text, at) {
            Some(tag) => xml::clip(&self.text[at..tag.end], 40).into_owned(),
            None => format!(
                "the text \"{}\"",
                xml::clip(self.text[at..].split('<').next().unwrap_or("").trim(), 40)
            ),
        };
        let mut names = parent.next_names();
        names.dedup();
        let next: String = names.iter().map(|name| format!("<{name}> or ")).collect();
        malformed(format!("{found} stands where {next}</{own}> should"))
    }

    pub(super) fn note(&mut self, kind: Option<RepairKind>, at: usize) {
        let kind = kind.filter(|_| self.repairs.len() < Repair::MAX_LISTED);
        self.repairs.extend(kind.map(|kind| Repair { kind, offset: at - self.origin }));
    }

    /// Nothing inside a refused payload may be taken for a payload itself, so it is given the
    /// widest extent that it could have.
    fn refusal(&mut self, root: Tag<'a>, ty: &Type, problem: Problem) -> Refusal {
        let holds_nothing =
            matches!(&ty.content, Content::Elements(e) if e.fields.is_empty() && !e.mixed);
        let closer = self.index.closers(root).last().filter(|closer| closer.end >= self.at);
        let end = match (closer, &problem) {
            _ if root.kind == Kind::Empty => root.end,
            (_, Problem::Truncated(_)) => self.text.len(),
            (Some(closer), _) => closer.end,
            (None, _) if holds_nothing => root.end,
            (None, _) if self.open[0].holds_only_data(self.shape) => {
                let mut rest = self.index.tags_from(self.at.max(root.end));
                rest.find(|tag| tag.kind != Kind::Close && (self.is_root)(tag.local()))
                    .map_or(self.text.len(), |next| next.start)
            }
            (None, _) => self.resume.unwrap_or(self.text.len()),
        };
        // A text that ends in a close tag was more likely misspelt than cut.
        let last = self.text.trim_ascii_end().rfind('<').and_then(|at| Tag::at(self.text, at));
        let problem = match (
            problem,
            last.filter(|last| last.is(Kind::Close) && xml::is_blank(&self.text[last.end..])),
        ) {
            (Problem::Truncated(place), Some(_)) if !self.index.ends_in_cdata => {
                malformed(format!(
                    "the text ends inside {place}: it is truncated, or a close tag is missing or misspelt, or a < in a value needs to be &lt;"
                ))
            }
            (problem, _) => problem,
        };
        let path = self.open.iter().take(16).flat_map(|open| ["/", open.tag.local()]).collect();
        Refusal { problem, path, in_value: self.in_value, end }
    }
}

pub(super) fn malformed(reason: String) -> Problem {
    Problem::Malformed(reason)
}
