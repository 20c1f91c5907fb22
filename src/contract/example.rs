//! Finds a valid example by writing one from the shape and letting the validator correct it.

use std::collections::{HashMap, HashSet};

use base64::Engine;
use serde_json::json;

use super::describe::{self, sample};
use super::fault::Fault;
use super::pattern;
use super::shape::{
    Content, Elements, Field, OtherKeys, Particle, Role, Shape, Term, Type, TypeId,
};
use super::simple_type::{Family, Simple};
use crate::xml::{self, XML_NAMESPACE, XSI_NAMESPACE};

/// `faults_of` validates a candidate, and gives `None` if it cannot even be parsed.
pub(super) fn find(
    shape: &Shape,
    root: &Field,
    faults_of: impl Fn(&str) -> Option<Vec<Fault>>,
) -> Option<String> {
    // An example that shows the optional parts teaches more, but a bare one is easier to get right.
    [(true, 0), (false, 0), (false, 1), (false, 2)].into_iter().find_map(|(full, branch)| {
        let mut tries: HashMap<String, usize> = HashMap::new();
        for _ in 0..MAX_ROUNDS {
            let (out, open) = (String::new(), Vec::new());
            let tries_so_far = Some(&tries);
            let mut writer =
                Writer { shape, tries: tries_so_far, full, branch, out, open, serial: 0 };
            writer.element(root, "", "");
            let text = writer.out;
            let faults = faults_of(&text)?;
            if faults.is_empty() {
                return Some(text);
            }
            let places = faults.into_iter().filter_map(|fault| fault.path).map(|path| {
                let steps = path.split('/').map(|step| step.split('[').next().unwrap_or(step));
                steps.collect::<Vec<_>>().join("/")
            });
            for place in places.collect::<HashSet<_>>() {
                *tries.entry(place).or_default() += 1;
            }
        }
        None
    })
}

/// The example's elements and attributes, all empty but for those with a fixed value.
pub(super) fn form(shape: &Shape, root: &Field) -> String {
    let (out, open) = (String::new(), Vec::new());
    let mut writer = Writer { shape, tries: None, full: true, branch: 0, out, open, serial: 0 };
    writer.element(root, "", "");
    writer.out
}

struct Writer<'c> {
    shape: &'c Shape,
    /// How often the value at each path has been refused. With `None`, it writes no values.
    tries: Option<&'c HashMap<String, usize>>,
    full: bool,
    branch: usize,
    out: String,
    open: Vec<TypeId>,
    serial: usize,
}

impl Writer<'_> {
    fn element(&mut self, field: &Field, parent_path: &str, parent_namespace: &str) {
        if self.open.len() > MAX_DEPTH || self.out.len() > MAX_BYTES {
            return;
        }
        let shape = self.shape;
        let path = format!("{parent_path}/{}", field.name);
        self.out.extend(["<", &field.name]);
        // The pipeline gives a payload its namespaces, so a model need not write them.
        if field.namespace != parent_namespace && self.tries.is_some() {
            xml::push_attribute(&mut self.out, "xmlns", &field.namespace);
        }
        let mut ty = shape.get(field.ty);
        if let Some(concrete @ (namespace, name)) = &ty.concrete_type {
            let prefix = if namespace.is_empty() { "" } else { "t:" };
            if !namespace.is_empty() {
                xml::push_attribute(&mut self.out, "xmlns:t", namespace);
            }
            xml::push_attribute(&mut self.out, "xmlns:xsi", XSI_NAMESPACE);
            xml::push_attribute(&mut self.out, "xsi:type", &format!("{prefix}{name}"));
            ty = shape.named.get(concrete).map_or(ty, |&id| shape.get(id));
        }
        self.attributes(ty, &path);
        self.out.push('>');
        self.open.push(field.ty);
        match (&ty.content, &field.fixed) {
            (_, Some(fixed)) => xml::push_text(&mut self.out, fixed),
            (Content::Any | Content::Text(_), _) if self.tries.is_none() => {}
            (Content::Any, _) => self.out.push_str("text"),
            _ if let Some(union) = &ty.union => {
                let listed = union.schema["enum"].as_array().into_iter().flatten();
                let listed = listed.chain(union.schema.get("const")).cloned();
                let usual =
                    [json!("text"), json!(1), json!(true), json!([]), json!({}), json!(null)];
                let all: Vec<_> = listed.chain(usual).filter(|v| union.types.admits(v)).collect();
                let is_clear = |value: &&_| {
                    union.admits(value) && union.json_readings(&union.write(value)).is_empty()
                };
                let value = all.iter().find(is_clear).or(all.first()).cloned();
                xml::push_text(&mut self.out, &union.write(&value.unwrap_or_default()));
            }
            (Content::Text(simple), _) => {
                let value = self.value(simple, &path);
                xml::push_text(&mut self.out, &value);
            }
            (Content::Elements(elements), _) if elements.counted => {
                for child in &elements.fields {
                    let has_entries = describe::has_typed_entries(shape, ty);
                    let shown = match child.role {
                        _ if !self.shows(child) => 0,
                        Role::Property => child.max.min(2).max(child.min_items),
                        Role::Entry => u32::from(has_entries),
                        Role::Json(OtherKeys::Invited) if !has_entries && self.tries.is_some() => {
                            self.out.push_str(&describe::json_form(child, "any-key", "\"text\""));
                            0
                        }
                        Role::Json(_) => 0,
                    };
                    (0..child.min.max(shown).min(MAX_BYTES as u32))
                        .for_each(|_| self.element(child, &path, &field.namespace));
                }
            }
            (Content::Elements(elements), _) => {
                self.particle(&elements.model, elements, &path, field)
            }
        }
        self.open.pop();
        self.out.extend(["</", &field.name, ">"]);
    }

    fn attributes(&mut self, ty: &Type, path: &str) {
        for (number, attribute) in ty.attributes.iter().enumerate() {
            let name = match attribute.namespace.as_str() {
                "" if attribute.required || self.full => attribute.name.clone(),
                _ if !attribute.required => continue,
                XML_NAMESPACE => format!("xml:{}", attribute.name),
                namespace => {
                    xml::push_attribute(&mut self.out, &format!("xmlns:a{number}"), namespace);
                    format!("a{number}:{}", attribute.name)
                }
            };
            let path = format!("{path}/@{}", attribute.name);
            let value =
                attribute.fixed.clone().unwrap_or_else(|| self.value(&attribute.simple, &path));
            xml::push_attribute(&mut self.out, &name, &value);
        }
    }

    fn particle(&mut self, particle: &Particle, elements: &Elements, path: &str, parent: &Field) {
        let shown = self.full && self.ends(particle, elements);
        for _ in 0..particle.min.max(u32::from(shown)).min(MAX_BYTES as u32) {
            match &particle.term {
                _ if self.out.len() > MAX_BYTES => return,
                Term::Field(number) => {
                    self.element(&elements.fields[*number], path, &parent.namespace)
                }
                Term::Wildcard(_) if self.tries.is_none() => {}
                Term::Wildcard(namespace) => {
                    let globals = self.shape.globals.iter();
                    let mut admitted =
                        globals.filter(|g| g.namespace == *namespace && !self.open.contains(&g.ty));
                    let undeclared = Field::untyped("any", namespace);
                    let field = admitted.next().filter(|_| !self.full).unwrap_or(&undeclared);
                    self.element(field, path, &parent.namespace);
                }
                Term::Choice(parts) => {
                    let turned = parts.iter().cycle().skip(self.branch).take(parts.len());
                    let chosen = turned.clone().find(|part| self.ends(part, elements));
                    if let Some(part) = chosen.or(turned.clone().next()) {
                        self.particle(part, elements, path, parent);
                    }
                }
                Term::Sequence(parts) | Term::All(parts) => {
                    parts.iter().for_each(|part| self.particle(part, elements, path, parent));
                }
            }
        }
    }

    /// Whether an optional field is worth showing: it is not deep, and not inside its own type.
    fn shows(&self, field: &Field) -> bool {
        self.full && self.open.len() < 5 && !self.open.contains(&field.ty)
    }

    /// Whether a particle can be written without entering a type that is already open.
    fn ends(&self, particle: &Particle, elements: &Elements) -> bool {
        let mut parts = particle.parts().iter();
        match particle.term {
            Term::Field(number) if self.full => self.shows(&elements.fields[number]),
            Term::Field(number) => !self.open.contains(&elements.fields[number].ty),
            Term::Wildcard(_) => false,
            Term::Choice(_) => parts.any(|part| self.ends(part, elements)),
            _ => parts.all(|part| part.min == 0 || self.ends(part, elements)),
        }
    }

    fn value(&mut self, simple: &Simple, path: &str) -> String {
        let Some(tries) = self.tries else { return String::new() };
        self.serial += usize::from(simple.base == "ID");
        let mut all = candidates(simple, self.serial);
        all.retain(|value| xml::first_forbidden(value).is_none());
        let tried = tries.get(path).copied().unwrap_or(0);
        all.get(tried % all.len().max(1)).cloned().unwrap_or_default()
    }
}

/// Values that may be valid, the likeliest first.
fn candidates(simple: &Simple, serial: usize) -> Vec<String> {
    let mut all = simple.enumeration.clone();
    if let Some(last) = simple.patterns.last() {
        all.extend((0..12).filter_map(|variant| pattern::sample(last, variant)));
    }
    let length = |usual: usize| {
        usual
            .min(simple.max_length.unwrap_or(usual))
            .max(simple.min_length.unwrap_or(0))
            .min(MAX_BYTES)
    };
    if let Some(item) = &simple.item {
        all.extend(
            candidates(item, serial).iter().map(|value| vec![value.as_str(); length(2)].join(" ")),
        );
    }
    all.extend(simple.members.iter().flat_map(|member| candidates(member, serial)));
    let usual = sample(&simple.base);
    let bounds = [&simple.min, &simple.max].into_iter().flatten();
    match (simple.family(), simple.base.as_str()) {
        (Family::Integer | Family::Decimal | Family::Float, _) => all.extend(numbers(simple)),
        (_, "ID") => all.push(format!("id{serial}")),
        (_, "IDREF") => all.push("id1".into()),
        (_, "hexBinary") => all.push("0A".repeat(length(2))),
        (_, "base64Binary") => {
            all.push(base64::prelude::BASE64_STANDARD.encode("t".repeat(length(3))))
        }
        _ if length(usual.len()) != usual.len() => all.push("x".repeat(length(usual.len()))),
        _ => all.push(usual.into()),
    }
    for bound in bounds {
        all.push(bound.value.clone());
        all.extend(neighbours(&bound.value));
    }
    all.dedup();
    all
}

fn numbers(simple: &Simple) -> Vec<String> {
    let bound =
        |bound: &Option<super::simple_type::Bound>| bound.as_ref()?.value.parse::<f64>().ok();
    let mut all: Vec<String> = ["1.5", "1", "0", "-1"].map(String::from).into();
    if let (Some(min), Some(max)) = (bound(&simple.min), bound(&simple.max)) {
        all.push(f64::midpoint(min, max).to_string());
    }
    all.retain(|value| simple.family() != Family::Integer || !value.contains('.'));
    all
}

/// Values just beside an exclusive bound: one of its numbers is one more or one less.
fn neighbours(bound: &str) -> Vec<String> {
    let mut all = Vec::new();
    let mut start = 0;
    for digits in bound.split(|c: char| !c.is_ascii_digit()) {
        let (before, after) = (&bound[..start], &bound[start + digits.len()..]);
        let near =
            digits.parse::<u128>().into_iter().flat_map(|n| [n.checked_add(1), n.checked_sub(1)]);
        all.extend(
            near.flatten().map(|n| format!("{before}{n:0width$}{after}", width = digits.len())),
        );
        start += digits.len() + after.chars().next().map_or(0, char::len_utf8);
    }
    all
}

const MAX_ROUNDS: usize = 48;
/// These two end a schema that requires endless or enormous content.
const MAX_DEPTH: usize = 32;
const MAX_BYTES: usize = 32 << 10;
