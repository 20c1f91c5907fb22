//! One listener's pipeline: parse or repair, normalize, validate, canonicalize, deserialize.

use std::sync::Arc;

use serde_json::Value;

use super::limits::Limits;
use super::misc;
use super::model_value;
use super::repair::{self, Refusal};
use super::source::{Place, Source};
use super::tag::Tag;
use crate::contract::{Accepted, Contract, Fault, Json, LARGE_JSON_BYTES};
use crate::message::{Code, Huh, Name, Payload, Repair, RepairKind, Repaired};
use crate::xml::{self, Document, Problem, SyntaxError};

/// The checks on what goes to one listener, or on one type of reply.
#[derive(Debug)]
pub(crate) struct Pipeline {
    pub name: Name,
    pub contract: Arc<Contract>,
    pub repair: bool,
    /// Whether the handler reads typed JSON, which is then made while the parse is at hand.
    pub typed: bool,
}

/// What one pipeline made of a payload, and where it found it to end.
#[derive(Clone)]
pub(super) struct Read {
    pub end: usize,
    pub result: Result<Payload, Huh>,
}

impl Pipeline {
    /// For a reply from a listener that declares no `returns`: it has no name, and takes any
    /// content in any namespace.
    pub fn open(root: &str) -> Self {
        Self {
            name: Name::default(),
            contract: Arc::new(Contract::open(root, "")),
            repair: true,
            typed: false,
        }
    }

    /// Checks a payload that is given as JSON.
    pub fn check_json(&self, value: &Value, limits: &Limits) -> Result<Payload, Huh> {
        self.check_any_json(value.into(), limits)
    }

    /// The same, for JSON in either form.
    pub fn check_any_json(&self, value: Json<'_>, limits: &Limits) -> Result<Payload, Huh> {
        Ok(self.check_as_xml(value, limits)?.made_from(|| value.into()))
    }

    /// The same, for a caller that can spare the copy: it must call [`Payload::made_from`].
    pub fn check_as_xml(&self, value: Json<'_>, limits: &Limits) -> Result<Payload, Huh> {
        let text = self.contract.write_json_within(value, limits.bounds, limits.max_message_bytes);
        self.check(&text.map_err(Huh::invalid)?, limits)
    }

    /// Checks a payload that is known to be one well-formed element, with no repair. A stored
    /// payload therefore reads as it did when it was accepted.
    pub fn check(&self, text: &str, limits: &Limits) -> Result<Payload, Huh> {
        if text.len() > limits.max_message_bytes {
            return Err(limits.too_large("the payload"));
        }
        if let Some(accepted) = self.contract.read(text, 0, limits.bounds, self.makes_json(text))
            && accepted.end == text.len()
            && accepted.xml.len() <= limits.max_canonical_bytes()
        {
            return Ok(Payload::new(accepted.xml, self.contract.clone(), accepted.value, None));
        }
        let checked = match xml::parse_document(text, limits.bounds) {
            Ok(document) => self.accept(document, text.len(), limits, false, None),
            Err(error) => Err(self.unreadable(error.problem, None)),
        };
        checked.map_err(|huh| huh.with_attempt(text))
    }

    /// Reads the payload at `place`. Well-formed, valid text takes one parse and never meets repair.
    pub(super) fn read(&self, source: &mut Source<'_>, place: Place<'_>) -> Read {
        let (text, start, limits) = (source.text, place.start, source.limits);
        if source.from_model {
            return finish(self.read_from_model(source, place), text, start);
        }
        let strict = match self
            .in_one_pass(source, place)
            .map_or_else(|| self.parsed(text, place, limits, false, None), Ok)
        {
            Ok(read) => {
                source.bytes_read += read.end - start;
                match &read.result {
                    Err(huh) if huh.code() == Code::InvalidPayload => Ok(read),
                    _ => return finish(read, text, start),
                }
            }
            Err(error) => {
                source.bytes_read += error.at - start;
                Err(error.problem)
            }
        };
        let read =
            match (strict, self.repaired(source, place).map_err(|refusal| self.refused(refusal))) {
                (_, Ok(read)) if read.result.is_ok() && self.repair => read,
                // A value that holds a close tag can make a payload look well-formed but too short.
                (Ok(read), Ok(other) | Err(other))
                    if other.end < text.len() || other.result.is_ok() =>
                {
                    Read { end: read.end.max(other.end), ..read }
                }
                (Ok(read), _) => read,
                (Err(problem), Ok(Read { end, .. })) if !self.repair => {
                    Read { end, result: Err(self.unreadable(problem, None)) }
                }
                (Err(problem), Err(Read { end, .. })) if problem.is_limit() || !self.repair => {
                    Read { end, result: Err(self.unreadable(problem, None)) }
                }
                (Err(_), Ok(read) | Err(read)) => read,
            };
        finish(read, text, start)
    }

    /// A raw value can be well-formed by accident, so a model's payload always goes through repair.
    fn read_from_model(&self, source: &mut Source<'_>, place: Place<'_>) -> Read {
        let (text, bounds) = (source.text, source.limits.bounds);
        let (read, may_defer) = match self.repaired(source, place) {
            Ok(read) if self.repair => return read,
            Ok(read) => (read, false),
            Err(refusal) => {
                let may_defer = !refusal.in_value;
                (self.refused(refusal), may_defer)
            }
        };
        let text = &text[..read.end];
        let strict = xml::parse_element(text, place.start, place.inherited, bounds).map(
            |(document, end)| {
                (self.accept(document, end - place.start, source.limits, true, None), end)
            },
        );
        let result = match strict {
            // The validator explains a wrong structure better, and it alone follows `xsi:type`.
            Ok((Err(huh), _)) if may_defer => Err(huh),
            Ok((valid, end)) if may_defer && model_value::is_plain(&text[place.start..end]) => {
                return Read { end, result: valid };
            }
            // With repair off, the text must be valid XML too. It still means what the model wrote.
            Ok((verdict, _)) if !self.repair => {
                read.result.and_then(|payload| verdict.map(|_| payload))
            }
            Err(error) if !self.repair => Err(self.unreadable(error.problem, None)),
            _ => read.result,
        };
        Read { end: read.end, result }
    }

    /// The verdict on what repair wrote, unless it refused.
    fn repaired(&self, source: &mut Source<'_>, place: Place<'_>) -> Result<Read, Refusal> {
        let (text, bounds) = (source.text, source.limits.bounds);
        let Some(root) = Tag::at(text, place.start) else {
            let problem = Problem::Malformed("expected a start tag".into());
            return Err(Refusal {
                problem,
                path: String::new(),
                in_value: false,
                end: place.start + 1,
            });
        };
        let index = source.index(place.start);
        let (outcome, beyond) = repair::repair(text, index, root, &self.contract, place, bounds);
        source.bytes_read +=
            beyond + outcome.as_ref().map_or_else(|r| r.end, |r| r.end) - place.start;
        let repaired = outcome?;
        let record = (!repaired.repairs.is_empty()).then(|| {
            let raw = text[place.start..repaired.end].into();
            Box::new(Repaired { raw, repairs: repaired.repairs })
        });
        let (text, place) = (&repaired.text, Place { start: 0, ..place });
        let accepted = place
            .inherited
            .is_empty()
            .then(|| self.contract.read(text, 0, bounds, self.makes_json(text)));
        let result = match accepted
            .flatten()
            .filter(|own| own.xml.len() <= source.limits.max_canonical_bytes())
        {
            Some(Accepted { xml, value, .. }) => {
                Ok(Payload::new(xml, self.contract.clone(), value, record))
            }
            None => match self.parsed(text, place, source.limits, source.from_model, record) {
                Ok(read) => read.result,
                Err(error) => Err(self.unreadable(error.problem, None)),
            },
        };
        Ok(Read { end: repaired.end, result })
    }

    fn refused(&self, Refusal { problem, path, end, .. }: Refusal) -> Read {
        Read {
            end,
            result: Err(self.unreadable(problem, Some(path).filter(|path| !path.is_empty()))),
        }
    }

    /// Most payloads take the contract's one pass, which also makes the commonest repair.
    fn in_one_pass(&self, source: &Source<'_>, place: Place<'_>) -> Option<Read> {
        if !place.inherited.is_empty() {
            return None;
        }
        let (text, start) = (source.text, place.start);
        let Accepted { xml, value, end, escaped } = self.contract.read_escaping(
            text,
            start,
            source.limits.bounds,
            self.makes_json(text),
        )?;
        if xml.len() > source.limits.max_canonical_bytes() {
            return None;
        }
        let mut record = None;
        if !escaped.is_empty() {
            let repair = |at| Repair { kind: RepairKind::EscapedText, offset: at - start };
            let repairs = self
                .repair
                .then(|| escaped.into_iter().take(Repair::MAX_LISTED).map(repair).collect())?;
            record = Some(Box::new(Repaired { raw: text[start..end].into(), repairs }));
        }
        let payload = Payload::new(xml, self.contract.clone(), value, record);
        // So every test and every fuzzing run also compares it with the repairer.
        debug_assert!(
            payload.repairs().is_empty()
                || self.repaired(&mut Source::new(text, source.limits, false), place).is_ok_and(
                    |read| {
                        read.end == end
                            && read.result.is_ok_and(|other| {
                                (other.xml(), other.value(), other.repairs())
                                    == (payload.xml(), payload.value(), payload.repairs())
                            })
                    }
                )
        );
        Some(Read { end, result: Ok(payload) })
    }

    /// The verdict on a payload that is parsed into a tree.
    fn parsed(
        &self,
        text: &str,
        place: Place<'_>,
        limits: &Limits,
        from_model: bool,
        record: Option<Box<Repaired>>,
    ) -> Result<Read, SyntaxError> {
        let (mut document, end) =
            xml::parse_element(text, place.start, place.inherited, limits.bounds)?;
        // Repair leaves no comment in a value, so a text that it has written gains nothing here.
        let repairs = misc::repair(&mut document, &self.contract, place.start);
        let record = record.or_else(|| {
            let raw = || text[place.start..end].into();
            (!repairs.is_empty()).then(|| Box::new(Repaired { raw: raw(), repairs }))
        });
        Ok(Read {
            end,
            result: self.accept(document, end - place.start, limits, from_model, record),
        })
    }

    fn accept<'d>(
        &'d self,
        mut document: Document<'d>,
        size: usize,
        limits: &Limits,
        from_model: bool,
        repaired: Option<Box<Repaired>>,
    ) -> Result<Payload, Huh> {
        let (contract, root) = (&self.contract, document.root());
        let foreign = !root.namespace().is_empty()
            && root.namespace() != contract.namespace()
            && !self.is_open();
        if foreign || root.local() != contract.root() {
            let error = format!(
                "no listener takes <{}> in the namespace \"{}\"",
                root.local(),
                root.namespace()
            );
            let fault = Fault::new(error).expecting(match contract.namespace() {
                "" => format!("<{}> with no namespace", contract.root()),
                own => format!("<{}> in the namespace \"{own}\", or with none", contract.root()),
            });
            return Err(Huh::with_faults(Code::NoRoute, vec![fault]).with_example(contract));
        }
        let invalid = |faults| {
            Huh::with_faults(Code::InvalidPayload, faults).with_example(contract).about(&self.name)
        };
        if from_model {
            contract.check_from_model(root).map_err(invalid)?;
        }
        let accepted = contract.accept_within(&mut document, size, limits.max_canonical_bytes());
        let xml = accepted.ok_or_else(|| limits.grows_too_large())?.map_err(invalid)?;
        let value =
            (self.typed && size < LARGE_JSON_BYTES).then(|| contract.to_json(document.root()));
        Ok(Payload::new(xml, contract.clone(), value, repaired))
    }

    /// The JSON of a large payload is made when its handler runs, so that no queue holds it.
    fn makes_json(&self, text: &str) -> bool {
        self.typed && text.len() < LARGE_JSON_BYTES
    }

    fn is_open(&self) -> bool {
        self.name.is_empty()
    }

    fn unreadable(&self, problem: Problem, path: Option<String>) -> Huh {
        let code = if problem.is_limit() { Code::Limit } else { Code::Malformed };
        let is_forbidden = matches!(problem, Problem::Forbidden(_));
        let expected =
            is_forbidden.then(|| self.contract.form_for_any_character(path.as_deref())).flatten();
        let fault = Fault { path, expected, ..Fault::new(problem.to_string()) };
        let huh = Huh::with_faults(code, vec![fault]);
        if self.is_open() { huh } else { huh.with_example(&self.contract).about(&self.name) }
    }
}

fn finish(read: Read, text: &str, start: usize) -> Read {
    if let Ok(payload) = &read.result
        && payload.repairs().iter().any(|repair| repair.kind == RepairKind::DroppedComment)
    {
        tracing::warn!(
            "a comment in <{}> was dropped; to keep it as text, escape it or put it in CDATA",
            payload.root()
        );
    }
    Read { result: read.result.map_err(|huh| huh.with_attempt(&text[start..read.end])), ..read }
}
