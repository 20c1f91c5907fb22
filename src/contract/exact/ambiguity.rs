//! Finds the elements whose JSON would not be what their sender meant, and says what to write.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::conformance::{check_field, check_key};
use crate::contract::describe::json_form;
use crate::contract::fault::{Fault, MAX_FAULTS, nearest};
use crate::contract::json_text::{self, Unreadable};
use crate::contract::shape::{Content, Field, List, OtherKeys, Role, Shape, Type};
use crate::contract::simple_type::{Family, Simple};
use crate::contract::to_json;
use crate::contract::union::Union;
use crate::xml::{self, ElementRef};

/// The payload need not be valid: what only the XSD would refuse is passed over.
pub(crate) fn check(shape: &Shape, field: &Field, root: ElementRef<'_>) -> Result<(), Vec<Fault>> {
    run(Checker { shape, from_model: false, faults: Vec::new() }, field, root)
}

/// A program means JSON wherever a union's text is JSON. A model may as well mean the text.
pub(super) fn check_from_model(
    shape: &Shape,
    field: &Field,
    root: ElementRef<'_>,
) -> Result<(), Vec<Fault>> {
    run(Checker { shape, from_model: true, faults: Vec::new() }, field, root)
}

fn run(mut checker: Checker<'_>, field: &Field, root: ElementRef<'_>) -> Result<(), Vec<Fault>> {
    let shape = checker.shape;
    checker.children(shape.get(field.ty), root, &format!("/{}", root.local()), None);
    if checker.faults.is_empty() { Ok(()) } else { Err(checker.faults) }
}

struct Checker<'s> {
    shape: &'s Shape,
    from_model: bool,
    faults: Vec<Fault>,
}

/// The nearest key around an element, which is what a `<json>` can replace.
#[derive(Clone, Copy)]
struct Key<'a> {
    json: &'a Field,
    name: &'a str,
    /// Whether the element is the key's whole value, and not one item in it.
    is_whole: bool,
}

impl Key<'_> {
    /// How to give the element this JSON.
    fn form(self, json: &str) -> String {
        let json = if json.len() > MAX_SHOWN_BYTES { "…" } else { json };
        match self.is_whole {
            true => json_form(self.json, self.name, json),
            false => json_form(self.json, self.name, &format!("[…, {json}, …]")),
        }
    }
}

impl Checker<'_> {
    fn children(&mut self, ty: &Type, parent: ElementRef<'_>, path: &str, outer: Option<Key<'_>>) {
        let (mut keys, mut counts) = (HashSet::new(), HashMap::new());
        parent.children().for_each(|child| *counts.entry(child.local()).or_insert(0_usize) += 1);
        let count = |field: &Field| counts.get(field.name.as_str()).copied().unwrap_or(0);
        for child in parent.children() {
            if self.faults.len() >= MAX_FAULTS {
                return;
            }
            let path = format!("{path}/{}", child.local());
            let fault = match (ty.field_of(child), ty.json_field()) {
                (None, json) => json.and_then(|json| undeclared(ty, json, child)),
                (Some(field), None) => self.element(
                    field,
                    child,
                    &path,
                    outer.map(|key| Key { is_whole: false, ..key }),
                ),
                (Some(field), Some(json)) if field.role == Role::Property => {
                    let key = Key { json, name: &field.key, is_whole: field.list == List::No };
                    let is_only_item = !key.is_whole && count(field) == 1;
                    let whole = is_only_item.then(|| self.only_item(field, child, key)).flatten();
                    whole.or_else(|| self.element(field, child, &path, Some(key)))
                }
                (Some(field), Some(json)) => child.attribute("", "key").and_then(|name| {
                    let key = Key { json, name, is_whole: true };
                    let declared = ty.properties().find(|field| field.key == name);
                    if !keys.insert(name) || declared.is_some_and(|field| count(field) > 0) {
                        return Some(
                            Fault::new(format!("the key \"{name}\" is given twice"))
                                .expecting("it once"),
                        );
                    }
                    match (field.role, declared) {
                        (Role::Entry, Some(declared)) => {
                            let fault = Fault::new(format!("\"{name}\" is a field of its own"));
                            Some(fault.expecting(format!("<{}>", declared.name)))
                        }
                        (Role::Entry, None) => {
                            let (field, value) =
                                self.shape.entry_value(ty).zip(child.children().next())?;
                            self.element(field, value, &format!("{path}/value"), Some(key))
                        }
                        _ => self.json(ty, child, &path, key),
                    }
                }),
            };
            if let Some(fault) = fault.filter(|_| self.faults.len() < MAX_FAULTS) {
                self.faults.push(if fault.path.is_some() { fault } else { fault.at(path) });
            }
        }
    }

    /// Gives the element's own fault, and records those inside it.
    fn element(
        &mut self,
        field: &Field,
        element: ElementRef<'_>,
        path: &str,
        key: Option<Key<'_>>,
    ) -> Option<Fault> {
        let (ty, key) = (self.shape.get(field.ty), key?);
        if element.children().next().is_some() {
            self.children(ty, element, path, Some(key));
            return None;
        }
        let text = element.text();
        if let Some(union) = &ty.union {
            return self.union(union, field, &text, key);
        }
        if field.nulls.element && suggests_null(ty, element) {
            return Some(null_fault(ty, element, key, key));
        }
        match &ty.content {
            Content::Text(simple) => inexact_number(simple, text.trim_ascii()),
            _ => {
                let value =
                    json_text::read(&text).ok().filter(|v| v.is_object() || v.is_array())?;
                let whole =
                    field.list != List::No && check_field(self.shape, field, &value).is_ok();
                let key = Key { is_whole: key.is_whole || whole, ..key };
                let fault = Fault::new(format!("<{}> holds elements, not JSON", field.name));
                Some(fault.expecting(key.form(text.trim_ascii())))
            }
        }
    }

    fn union(&self, union: &Union, field: &Field, text: &str, key: Key<'_>) -> Option<Fault> {
        let (name, as_text) = (&field.name, || key.form(&json_text::write(&text.into())));
        let readings = union.json_readings(text);
        if !readings.is_empty() && (self.from_model || union.is_respelt_number(text)) {
            let forms: Vec<_> = readings.iter().map(|v| key.form(&json_text::write(v))).collect();
            let expected =
                format!("{} for JSON, or {} for the text", forms.join(" or "), as_text());
            return Some(Fault::new(format!("<{name}> may be JSON or text")).expecting(expected));
        }
        let fault = union.read(text).err()?;
        let mut expected = format!("{}, as JSON in {}", union.types.in_words(), key.form("…"));
        if union.admits(&text.into()) {
            expected += &format!("; for this text, {}", as_text());
        }
        Some(fault.expecting(expected))
    }

    /// The only element of a list may have been meant as the whole list.
    fn only_item(&self, field: &Field, element: ElementRef<'_>, item: Key<'_>) -> Option<Fault> {
        let (ty, key) = (self.shape.get(field.ty), Key { is_whole: true, ..item });
        let text = element.only_text()?;
        if field.nulls.list && text.trim_ascii() == "null" {
            return Some(null_fault(ty, element, key, item));
        }
        let list = if xml::is_blank(text) { "[]" } else { text.trim_ascii() };
        let value = json_text::read(list).ok().filter(Value::is_array)?;
        let is_for_structure = matches!(ty.content, Content::Elements(_)) && !xml::is_blank(text);
        if element.attributes().next().is_some()
            || is_for_structure
            || check_field(self.shape, field, &value).is_err()
        {
            return None;
        }
        let one = Value::Array(vec![to_json::typed(self.shape, field, element)]);
        let mut expected = format!("{} for the whole list", key.form(list));
        if check_field(self.shape, field, &one).is_ok() {
            expected += &format!(", or {} for one item", key.form(&json_text::write(&one)));
        }
        let error =
            format!("<{}> is one item of a list, but looks like the whole list", field.name);
        Some(Fault::new(error).expecting(expected))
    }

    fn json(
        &self,
        object: &Type,
        element: ElementRef<'_>,
        path: &str,
        key: Key<'_>,
    ) -> Option<Fault> {
        let (text, name) = (element.text(), key.name);
        if object.attributes.iter().any(|attribute| attribute.key == name) {
            return Some(
                Fault::new(format!("\"{name}\" is an attribute"))
                    .expecting(format!("{name}=\"…\"")),
            );
        }
        match json_text::read(&text) {
            Ok(value) => check_key(self.shape, object, name, &value).err().map(|fault| {
                let path = format!("{path}{}", fault.path.as_deref().unwrap_or_default());
                fault.at(path)
            }),
            Err(Unreadable::Lossy(why)) => {
                Some(Fault::new(format!("\"{name}\" cannot be sent as it is: {why}")))
            }
            Err(Unreadable::Syntax(error)) => {
                let quoted = key.form(&json_text::write(&text.into()));
                let fault = Fault::new(format!("the value of \"{name}\" is not JSON: {error}"));
                Some(fault.expecting(format!("JSON, in which text has quotes: {quoted}")))
            }
        }
    }
}

/// A child that is no field, in an object that takes other keys. Nothing says what type it has.
fn undeclared(object: &Type, json: &Field, child: ElementRef<'_>) -> Option<Fault> {
    let name = child.local();
    let is_misspelt = nearest(name, object.properties().map(|field| field.name.as_str())).is_some();
    if object.other_keys() != OtherKeys::Invited || is_misspelt {
        return None;
    }
    let key = Key { json, name, is_whole: true };
    let expected = match child.only_text() {
        None => format!("{}, holding its value as JSON", key.form("…")),
        Some(text) => {
            let quoted = key.form(&json_text::write(&text.into()));
            match json_text::read(text) {
                Ok(_) => format!("{}, or {quoted} for the text", key.form(text.trim_ascii())),
                Err(_) => quoted,
            }
        }
    };
    Some(Fault::new(format!("<{name}> is not a field, so its type is unknown")).expecting(expected))
}

/// Whether it says `null` in one of the ways that senders try.
fn suggests_null(ty: &Type, element: ElementRef<'_>) -> bool {
    let text = element.text();
    let needs_text = matches!(&ty.content, Content::Text(simple) if !matches!(simple.family(), Family::String | Family::Other));
    text.trim_ascii() == "null"
        || (needs_text && xml::is_blank(&text))
        || element.attributes().any(|(_, attribute)| matches!(attribute.local, "nil" | "null"))
}

/// `null` is the key that may be null, and `word` is where the element stands as text.
fn null_fault(ty: &Type, element: ElementRef<'_>, null: Key<'_>, word: Key<'_>) -> Fault {
    let (text, mut expected) = (element.text(), format!("{} for null", null.form("null")));
    if !text.is_empty() && matches!(&ty.content, Content::Text(simple) if simple.may_hold_markup())
    {
        expected += &format!(", or {} for the text", word.form(&json_text::write(&text.into())));
    }
    Fault::new(format!("<{}> cannot say null", element.local())).expecting(expected)
}

/// XSD's numbers include some that JSON would carry as strings, or round.
fn inexact_number(simple: &Simple, text: &str) -> Option<Fault> {
    let is_whole = text.trim_start_matches(['+', '-']).bytes().all(|byte| byte.is_ascii_digit());
    let fits = to_json::atom(Family::Integer, text).is_number();
    let is_exact = match simple.family() {
        Family::Integer => fits || !is_whole,
        Family::Float => fits || json_text::double(text).is_some(),
        _ => true,
    };
    (!is_exact && text.parse::<f64>().is_ok()).then(|| {
        let error = format!(
            "{} cannot be sent as it is: {}",
            xml::clip(text, 80),
            json_text::INEXACT_NUMBER
        );
        Fault::new(error).expecting("a finite number that does")
    })
}

/// A longer value is not repeated to its sender.
const MAX_SHOWN_BYTES: usize = 400;
