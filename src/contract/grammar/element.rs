//! The elements of one contract. None declares a namespace, since the pipeline gives them theirs.

use std::collections::HashMap;

use super::expr::{EMPTY, Expr, NEVER, choice, literal, sequence, symbol};
use super::json;
use super::rules::Rules;
use super::value::{self, Place};
use crate::contract::describe::has_typed_entries;
use crate::contract::shape::{
    Content, Elements, Field, List, OtherKeys, Particle, Role, Shape, Term, Type, TypeId,
};
use crate::xml::{self, XML_NAMESPACE, XSI_NAMESPACE};

pub(super) const FIXED: &str = r#"
mixed ::= text ("<"+ [ =0-9] text)*
key ::= " key=\"" [^"<]* "\""
any-attributes ::= raw-attribute*
raw-attribute ::= " " [A-Za-z_] [A-Za-z0-9_.-]* "=\"" [^"]* "\""
"#;

/// Any order of `n` children takes 2^n rules.
const MAX_UNORDERED: usize = 4;

/// A payload without its first `<`, which all payloads share so that a server matches it once.
/// `declaration` is added to its start tag.
pub(super) fn payload(rules: &mut Rules, shape: &Shape, root: &Field, declaration: &str) -> Expr {
    let mut compiler = Compiler { rules, shape, contents: HashMap::new(), unwritten: Vec::new() };
    let payload = compiler.element(&format!("{}{declaration}", root.name), root);
    while let Some((name, ty, elements)) = compiler.unwritten.pop() {
        let children = compiler.children(ty, elements);
        compiler.rules.define_as(&name, children);
    }
    payload
}

struct Compiler<'r, 'c> {
    rules: &'r mut Rules,
    shape: &'c Shape,
    /// The rule for the children of each type. Naming it before writing it is how recursion ends.
    contents: HashMap<TypeId, String>,
    unwritten: Vec<(String, &'c Type, &'c Elements)>,
}

/// A child or an attribute that has no fixed place, and whether it is required.
type Member = (Expr, bool);

impl<'c> Compiler<'_, 'c> {
    /// `start` is what its start tag has before the attributes.
    fn element(&mut self, start: &str, field: &Field) -> Expr {
        let (shape, mut start, mut id) = (self.shape, start.to_owned(), field.ty);
        let mut declaration = String::new();
        xml::push_attribute(&mut declaration, "xmlns:xsi", XSI_NAMESPACE);
        if let Some(concrete @ (namespace, name)) = &shape.get(id).concrete_type {
            let prefix = if namespace.is_empty() { "" } else { "t:" };
            if !namespace.is_empty() {
                xml::push_attribute(&mut start, "xmlns:t", namespace);
            }
            start.push_str(&std::mem::take(&mut declaration));
            xml::push_attribute(&mut start, "xsi:type", &format!("{prefix}{name}"));
            id = shape.named.get(concrete).copied().unwrap_or(id);
        }
        let attributes = self.attributes(shape.get(id));
        let content = self.content(field, id);
        let mut ends =
            vec![sequence(vec![literal(">"), content, literal(&format!("</{}>", field.name))])];
        if may_have_no_child(shape.get(id)) && field.fixed.is_none() {
            ends.push(sequence(vec![literal(" ").optional(), literal("/>")]));
        }
        if field.nillable && field.fixed.is_none() {
            ends.push(literal(&format!("{declaration} xsi:nil=\"true\"/>")));
        }
        self.rules.define(&field.name, sequence(vec![literal(&start), attributes, choice(ends)]))
    }

    fn attributes(&mut self, ty: &Type) -> Expr {
        if matches!(ty.content, Content::Any) && ty.attributes.is_empty() {
            return symbol("any-attributes");
        }
        let mut members = Vec::new();
        for (number, attribute) in ty.attributes.iter().enumerate() {
            let mut start = String::new();
            let prefix = match attribute.namespace.as_str() {
                "" => String::new(),
                XML_NAMESPACE => "xml:".into(),
                namespace => {
                    xml::push_attribute(&mut start, &format!("xmlns:a{number}"), namespace);
                    format!("a{number}:")
                }
            };
            start.extend([" ", &prefix, &attribute.name, "="]);
            let value = match &attribute.fixed {
                Some(fixed) => {
                    let text = value::exactly(fixed, Place::Attribute);
                    sequence(vec![literal("\""), text, literal("\"")])
                }
                None => value::quoted(self.rules, &attribute.simple),
            };
            members.push((sequence(vec![literal(&start), value]), attribute.required));
        }
        self.unordered(members)
    }

    fn content(&mut self, field: &Field, id: TypeId) -> Expr {
        let (ty, mut min) = (self.shape.get(id), 0);
        let restricted = match (&field.fixed, &ty.union, &ty.content) {
            (Some(fixed), ..) => value::exactly(fixed, Place::Element),
            (_, Some(union), _) => json::union(union),
            (.., Content::Text(simple)) => {
                // An MCP tool's list with one empty item cannot be told from an empty list.
                let is_item = self.shape.is_exact && field.list != List::No;
                min = value::least(simple).max(u32::from(is_item));
                value::restricted(self.rules, simple, Place::Element)
            }
            // A grammar cannot match a close tag to a start tag whose name it does not know.
            (.., Content::Elements(elements)) if !has_wildcard(&elements.model) => {
                let name = self.contents.entry(id).or_insert_with(|| {
                    let name = self.rules.new_name(&format!("in {}", field.name));
                    self.unwritten.push((name.clone(), ty, elements));
                    name
                });
                symbol(name)
            }
            _ => NEVER,
        };
        if restricted == NEVER {
            value::free_text(self.rules, &field.name, min)
        } else {
            restricted
        }
    }

    fn children(&mut self, ty: &Type, elements: &Elements) -> Expr {
        let gap = symbol(if elements.mixed { "mixed" } else { "space" });
        let children = match elements.counted {
            true => self.counted(ty, elements),
            false => self.particle(&elements.model, elements, &gap),
        };
        if children == NEVER { gap } else { sequence(vec![children, gap]) }
    }

    fn particle(&mut self, particle: &Particle, elements: &Elements, gap: &Expr) -> Expr {
        let parts = particle.parts().iter();
        let once = match &particle.term {
            Term::Field(number) => self.child(gap, &elements.fields[*number]),
            Term::Wildcard(_) => NEVER,
            Term::Sequence(_) => sequence(parts.map(|p| self.particle(p, elements, gap)).collect()),
            Term::Choice(_) => choice(parts.map(|p| self.particle(p, elements, gap)).collect()),
            Term::All(_) => {
                let members = parts.map(|part| {
                    let given = Particle { min: 1, ..part.clone() };
                    (self.particle(&given, elements, gap), part.min > 0)
                });
                let members = members.collect();
                self.unordered(members)
            }
        };
        once.repeat(particle.min, particle.max)
    }

    fn child(&mut self, gap: &Expr, field: &Field) -> Expr {
        sequence(vec![gap.clone(), self.element(&format!("<{}", field.name), field)])
    }

    /// The children of a generated type. The items of a list stand together.
    fn counted(&mut self, ty: &Type, elements: &Elements) -> Expr {
        let (space, mut members, mut others) = (symbol("space"), Vec::new(), NEVER);
        let as_json = |json: &Field, key: Expr, value: Expr| {
            let (open, close) = (format!("<{}", json.name), format!("</{}>", json.name));
            sequence(vec![
                symbol("space"),
                literal(&open),
                key,
                literal(">"),
                value,
                literal(&close),
            ])
        };
        for field in &elements.fields {
            match field.role {
                Role::Property => {
                    let min = field.min.max(field.min_items).max(1);
                    let given = if field.max < min { NEVER } else { self.child(&space, field) };
                    let mut forms = vec![given.repeat(min, field.max)];
                    if let Some(json) = ty.json_field() {
                        let mut key = String::new();
                        xml::push_attribute(&mut key, "key", &field.key);
                        let item = self.content(field, field.ty);
                        let values = json::beyond_elements(self.shape, field, &item);
                        forms.push(as_json(json, literal(&key), self.rules.define("json", values)));
                    }
                    members.push((choice(forms), field.min > 0));
                }
                Role::Entry if has_typed_entries(self.shape, ty) => {
                    others = self.child(&space, field)
                }
                Role::Json(OtherKeys::Invited) if others == NEVER => {
                    others = as_json(field, symbol("key"), symbol("json"));
                }
                Role::Entry | Role::Json(_) => {}
            }
        }
        sequence(vec![self.unordered(members), others.any_number()])
    }

    /// Of many members, the required ones come first, so that none of them shuts out another.
    fn unordered(&mut self, mut members: Vec<Member>) -> Expr {
        if members.len() <= MAX_UNORDERED {
            return self.any_order(members);
        }
        let optional = members.extract_if(.., |(_, is_required)| !*is_required).collect();
        sequence(vec![self.any_order(members), self.any_order(optional)])
    }

    /// Each member at most once. If they are too many, they keep their order.
    fn any_order(&mut self, mut members: Vec<Member>) -> Expr {
        if !(2..=MAX_UNORDERED).contains(&members.len()) {
            let each = members.into_iter().map(|(expr, required)| expr.repeat(required.into(), 1));
            return sequence(each.collect());
        }
        for (expr, _) in &mut members {
            *expr = self.rules.define("field", std::mem::replace(expr, EMPTY));
        }
        // For each set of members that are still to come, as a mask.
        let mut rests: Vec<Expr> = Vec::new();
        for left in 0..1_usize << members.len() {
            let (mut ways, mut may_end) = (Vec::new(), true);
            for (at, (expr, is_required)) in members.iter().enumerate() {
                if left & (1 << at) != 0 {
                    may_end &= !is_required;
                    ways.push(sequence(vec![expr.clone(), rests[left ^ (1 << at)].clone()]));
                }
            }
            let rest = choice(ways).repeat((!may_end).into(), 1);
            rests.push(if left.count_ones() < 2 { rest } else { self.rules.define("rest", rest) });
        }
        rests.pop().unwrap_or(EMPTY)
    }
}

fn may_have_no_child(ty: &Type) -> bool {
    match &ty.content {
        Content::Any => true,
        Content::Text(_) => false,
        Content::Elements(all) if all.counted => all.fields.iter().all(|field| field.min == 0),
        Content::Elements(all) => all.model.may_be_empty(),
    }
}

fn has_wildcard(particle: &Particle) -> bool {
    matches!(particle.term, Term::Wildcard(_)) || particle.parts().iter().any(has_wildcard)
}
