//! Says why a document is invalid, in terms that let its sender mend it.
//!
//! The validator reports a broken rule and then loses its place, so one fault brings many more.
//! This walks the document again and keeps the validator on track: a misspelt child is fed under
//! its right name, a missing one is made up, and a stray one is left out.

use std::sync::Arc;

use super::describe;
use super::fault::{Fault, MAX_FAULTS, did_you_mean, nearest};
use super::shape::{Content, Field, OtherKeys, Shape, Type};
use super::simple_type::Simple;
use super::source::Source;
use super::validator::{self, Validation, Violation};
use crate::xml::{self, ElementRef, Node};

/// The independent faults of a document that the validator or [`counts_hold`] has refused.
pub(super) fn faults(
    source: &Arc<Source>,
    shape: &Shape,
    field: Option<&Field>,
    root: ElementRef<'_>,
) -> Vec<Fault> {
    let found = validator::with_validation(source, |validation| {
        let mut explainer = Explainer { validation, shape, faults: Vec::new() };
        let path = format!("/{}", root.local());
        explainer.element(root, field, &path, false);
        explainer.validation.finish();
        if explainer.faults.is_empty() {
            explainer.report_violation(&path);
        }
        explainer.faults
    });
    let mut faults = found.unwrap_or_else(|error| vec![Fault::new(error.reason)]);
    if faults.is_empty() {
        faults.push(Fault::new(format!("<{}> does not match its schema", root.local())));
    }
    faults.dedup();
    faults.truncate(MAX_FAULTS);
    faults
}

/// Checks the counts that a generated schema could only annotate.
pub(super) fn counts_hold(shape: &Shape, field: Option<&Field>, element: ElementRef<'_>) -> bool {
    if !shape.counted {
        return true;
    }
    let ty = shape.governing(field, element);
    let counted = matches!(&ty.content, Content::Elements(elements) if elements.counted);
    let in_range = |field: &Field| {
        (field.min..=field.max).contains(&count(element, field)) || ty.gives_as_json(element, field)
    };
    (!counted || ty.fields().iter().all(in_range))
        && element.children().all(|child| counts_hold(shape, ty.field_of(child), child))
}

struct Explainer<'w, 'r> {
    validation: &'w mut Validation<'r>,
    shape: &'w Shape,
    faults: Vec<Fault>,
}

/// The element whose children are being walked.
struct Parent<'w> {
    element: ElementRef<'w>,
    ty: &'w Type,
    path: &'w str,
    /// For each field, how many the element holds in all and how many have been passed.
    totals: Vec<u32>,
    seen: Vec<u32>,
    /// The order of children has been faulted, so the validator's place can no longer be trusted.
    is_out_of_sync: bool,
}

impl Explainer<'_, '_> {
    /// Walks `element`; if `renamed`, as though it had the name of `field`.
    fn element(
        &mut self,
        element: ElementRef<'_>,
        field: Option<&Field>,
        path: &str,
        renamed: bool,
    ) {
        let before = self.faults.len();
        match field.filter(|_| renamed) {
            Some(field) => self.validation.open(&field.namespace, &field.name, Some(element)),
            None => self.validation.open(element.namespace(), element.local(), Some(element)),
        }
        self.report_violation(path);
        if self.faults.len() > before {
            return self.close_unreported();
        }
        let ty = self.shape.governing(field, element);
        self.attributes(element, ty, path);
        let totals: Vec<_> = ty.fields().iter().map(|field| count(element, field)).collect();
        let seen = vec![0; totals.len()];
        let mut parent = Parent { element, ty, path, totals, seen, is_out_of_sync: false };
        for content in element.content() {
            match content {
                _ if self.faults.len() >= MAX_FAULTS => break,
                Node::Element(child) => self.child(child, &mut parent),
                Node::Text(text) => self.text(text, &parent),
                Node::Instruction(_) => {}
            }
        }
        self.close(&parent, field, before);
    }

    fn attributes(&mut self, element: ElementRef<'_>, ty: &Type, path: &str) {
        let given =
            |a: &super::shape::Attribute| element.attribute(&a.namespace, &a.name).is_some();
        let mut absent: Vec<_> = ty.attributes.iter().filter(|a| !given(a)).collect();
        for (namespace, attribute) in element.attributes() {
            self.validation.attribute(namespace, attribute.local, attribute.value);
            let Some(violation) = self.validation.take().into_iter().next() else { continue };
            let name = attribute.local;
            let declared =
                ty.attributes.iter().find(|a| a.name == name && a.namespace == namespace);
            let fault = if let Some(declared) = declared {
                bad_value(attribute.value, &declared.simple, &declared.fixed, &violation)
            } else if !violation.rule.starts_with("cvc-complex-type.3") {
                Fault::new(violation.message)
            } else {
                let near = nearest(name, absent.iter().map(|a| a.name.as_str()));
                let hint = match ty.fields().iter().any(|field| field.name == name) {
                    true => format!("; write it as a child, <{name}>…</{name}>"),
                    false => did_you_mean(name, near),
                };
                absent.retain(|a| Some(a.name.as_str()) != near);
                let known = describe::listed(ty.attributes.iter().map(|a| a.name.clone()));
                Fault::new(format!("<{}> has no attribute {name}{hint}", element.local()))
                    .expecting(if known.is_empty() { "no attributes".into() } else { known })
            };
            self.faults.push(fault.at(format!("{path}/@{name}")));
        }
        self.validation.end_attributes();
        if self.validation.take().is_empty() {
            return;
        }
        // One that was written as a child is reported there.
        absent.retain(|a| a.required && element.children().all(|child| child.local() != a.name));
        for missing in absent {
            let fault = Fault::new(format!("the attribute {} is missing", missing.name));
            let fault = fault.expecting(describe::simple(&missing.simple));
            self.faults.push(fault.at(format!("{path}/@{}", missing.name)));
        }
    }

    fn text(&mut self, text: &str, parent: &Parent<'_>) {
        self.validation.text(text);
        if !self.validation.take().is_empty() {
            let error =
                format!("<{}> may not hold text, but has {}", parent.element.local(), quote(text));
            self.faults
                .push(Fault::new(error).at(parent.path).expecting(describe::text(parent.ty)));
        }
    }

    fn child(&mut self, child: ElementRef<'_>, parent: &mut Parent<'_>) {
        let (ty, name) = (parent.ty, child.local());
        let closed = match &ty.content {
            Content::Elements(elements) => !elements.open,
            Content::Text(_) => true,
            Content::Any => false,
        };
        let known = ty.field_of(child);
        let Some(field) = known.or_else(|| closed.then(|| self.unknown(child, parent)).flatten())
        else {
            if !closed {
                let global = self.shape.global(child.namespace(), name);
                self.element(child, global, &format!("{}/{name}", parent.path), false);
            }
            return;
        };
        let number = ty.fields().iter().position(|f| std::ptr::eq(f, field)).unwrap_or_default();
        parent.seen[number] += 1;
        let path = match parent.totals[number] {
            0 | 1 => format!("{}/{name}", parent.path),
            _ => format!("{}/{name}[{}]", parent.path, parent.seen[number]),
        };
        if closed && known.is_some() && field.namespace != child.namespace() {
            let error = format!("<{name}> is in the namespace \"{}\"", child.namespace());
            let expected = format!("the namespace \"{}\"", field.namespace);
            self.faults.push(Fault::new(error).at(&path).expecting(expected));
        }
        if closed && parent.seen[number] > field.max {
            if parent.seen[number] - 1 == field.max {
                let fault =
                    Fault::new(format!("<{name}> is given {} times", parent.totals[number]));
                self.faults.push(fault.at(path).expecting(format!("at most {}", field.max)));
            }
        } else if !closed || self.advance_to(field, parent, &path) {
            self.element(child, Some(field), &path, closed);
        }
    }

    /// Faults a child that the parent does not have, and gives the field that it was meant to be.
    fn unknown<'p>(&mut self, child: ElementRef<'_>, parent: &mut Parent<'p>) -> Option<&'p Field> {
        let (ty, name) = (parent.ty, child.local());
        let room =
            ty.fields().iter().zip(&parent.totals).filter(|(field, total)| **total < field.max);
        let near = nearest(name, room.map(|(field, _)| field.name.as_str()));
        let hint = match ty.attributes.iter().any(|attribute| attribute.name == name) {
            true => format!("; write it as an attribute, {name}=\"…\""),
            false => did_you_mean(name, near),
        };
        let error = format!("<{}> has no child <{name}>{hint}", parent.element.local());
        let path = format!("{}/{name}", parent.path);
        let mut expected = describe::text(ty);
        if let Some(json) =
            ty.json_field().filter(|_| near.is_none() && ty.other_keys() != OtherKeys::Refused)
        {
            expected += &format!(
                "; or, to send a key that is not declared, {}",
                describe::json_form(json, name, "VALUE AS JSON")
            );
        }
        self.faults.push(Fault::new(error).at(path).expecting(expected));
        parent.is_out_of_sync |= matches!(ty.content, Content::Text(_));
        let number = ty.fields().iter().position(|field| Some(field.name.as_str()) == near)?;
        parent.totals[number] += 1;
        ty.fields().get(number)
    }

    /// Brings the validator to where `field` may come, making up the missing children before it.
    fn advance_to(&mut self, field: &Field, parent: &mut Parent<'_>, path: &str) -> bool {
        loop {
            let expected = self.validation.expected();
            if expected.iter().any(|(_, name)| *name == field.name) {
                return true;
            }
            let fields = parent.ty.fields();
            let missing = (0..fields.len()).find(|&at| {
                parent.totals[at] < fields[at].min
                    && expected.iter().any(|e| e.1 == fields[at].name)
            });
            let Some(missing) = missing.filter(|_| self.faults.len() < MAX_FAULTS) else {
                if !std::mem::replace(&mut parent.is_out_of_sync, true) {
                    let fault = Fault::new(format!("<{}> is out of place", field.name));
                    self.faults.push(fault.at(path).expecting(next_names(&expected, parent)));
                }
                return false;
            };
            self.missing(parent, missing);
            parent.totals[missing] += 1;
            parent.seen[missing] += 1;
            self.validation.open(&fields[missing].namespace, &fields[missing].name, None);
            self.close_unreported();
        }
    }

    fn missing(&mut self, parent: &Parent<'_>, number: usize) {
        let field = &parent.ty.fields()[number];
        // One that was written as an attribute or as JSON is reported there.
        if parent.element.attribute("", &field.name).is_some()
            || parent.ty.gives_as_json(parent.element, field)
        {
            return;
        }
        let error = match field.min {
            1 => format!("<{}> is missing", field.name),
            min => format!("<{}> must be given at least {min} times", field.name),
        };
        let holds = describe::text(self.shape.get(field.ty));
        let fault = Fault::new(error).at(format!("{}/{}", parent.path, field.name));
        let fault = fault.expecting(format!("<{}> holding {holds}", field.name));
        if self.faults.last() != Some(&fault) {
            self.faults.push(fault);
        }
    }

    /// `before` is how many faults there were when the element began.
    fn close(&mut self, parent: &Parent<'_>, field: Option<&Field>, before: usize) {
        let expected = self.validation.expected();
        self.validation.close();
        let violations = self.validation.take();
        let fields = parent.ty.fields();
        let lacking: Vec<_> =
            (0..fields.len()).filter(|&at| parent.totals[at] < fields[at].min).collect();
        if parent.element.attribute(xml::XSI_NAMESPACE, "nil").is_none() {
            lacking.iter().for_each(|&number| self.missing(parent, number));
        }
        let Some(violation) = violations.into_iter().next().filter(|_| !parent.is_out_of_sync)
        else {
            return;
        };
        let fault = match &parent.ty.content {
            Content::Text(simple) if !violation.rule.starts_with("cvc-id") => {
                let fixed = field.and_then(|field| field.fixed.clone());
                bad_value(&parent.element.text(), simple, &fixed, &violation)
            }
            // What else is wrong at the end of an element may follow from a fault inside it.
            _ if self.faults.len() > before => return,
            _ if violation.rule == "cvc-complex-type.2.4" && !expected.is_empty() => {
                Fault::new(format!("<{}> is incomplete", parent.element.local()))
                    .expecting(next_names(&expected, parent))
            }
            _ => Fault::new(violation.message),
        };
        self.faults.push(fault.at(parent.path));
    }

    fn close_unreported(&mut self) {
        self.validation.end_attributes();
        self.validation.close();
        self.validation.take();
    }

    /// Reports a violation in the validator's own words.
    fn report_violation(&mut self, path: &str) {
        let first = self.validation.take().into_iter().next();
        self.faults.extend(first.map(|violation| Fault::new(violation.message).at(path)));
    }
}

fn bad_value(value: &str, simple: &Simple, fixed: &Option<String>, violation: &Violation) -> Fault {
    let complaint = match violation.rule.trim_start_matches("cvc-").trim_end_matches("-valid") {
        "id.2" => "is already used as an ID".into(),
        _ if fixed.is_some() => "is not the fixed value".into(),
        _ if !simple.enumeration.is_empty() => {
            let hint = did_you_mean(value, simple.enumeration.iter().map(String::as_str));
            format!("is not an allowed value{hint}")
        }
        "pattern" => "does not match the pattern".into(),
        "minInclusive" | "minExclusive" => "is too small".into(),
        "maxInclusive" | "maxExclusive" => "is too large".into(),
        "minLength" => "is too short".into(),
        "maxLength" => "is too long".into(),
        "length" => "has the wrong length".into(),
        "totalDigits" | "fractionDigits" => "has too many digits".into(),
        _ => format!("is not {}", describe::noun(simple)),
    };
    let expected = fixed.as_deref().map_or_else(|| describe::simple(simple), quote);
    Fault::new(format!("{} {complaint}", quote(value))).expecting(expected)
}

fn next_names(expected: &[(String, String)], parent: &Parent<'_>) -> String {
    let order = describe::text(parent.ty);
    match describe::listed(expected.iter().map(|(_, name)| format!("<{name}>"))).as_str() {
        "" => format!("</{}> here; the order is {order}", parent.element.local()),
        names if expected.len() == 1 => format!("{names} here; the order is {order}"),
        names => format!("one of {names} here"),
    }
}

fn count(parent: ElementRef<'_>, field: &Field) -> u32 {
    parent.children().filter(|child| child.local() == field.name).count() as u32
}

fn quote(value: &str) -> String {
    format!("\"{}\"", xml::clip(value, 80))
}
