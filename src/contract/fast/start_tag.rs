//! Start tags: their attributes, and the two namespaces that a covered schema can have.

use serde_json::{Map, Value};

use super::compiled::{Attribute, Type};
use super::pass::{Element, Namespaces, ParsedAttribute, Pass, Scope};
use crate::contract::to_json;
use crate::xml;

impl<'a> Pass<'a> {
    /// Reads on from the element's name. Gives the scope inside it, and whether its tag closes itself.
    #[inline]
    pub fn start_tag(
        &mut self,
        element: Element<'_>,
        ty: &Type,
        outer: Scope,
    ) -> Option<(Scope, bool)> {
        let is_settled = if element.is_prefixed {
            !outer.is_outside
        } else {
            outer.written == element.is_qualified
                && (outer.sent == element.is_qualified || self.namespaces.is_adopting)
        };
        if is_settled && ty.attributes.is_empty() && self.cursor.eat(">") {
            return Some((Scope { is_outside: false, ..outer }, false));
        }
        self.rewritten_start_tag(element, ty, outer)
    }

    /// The attributes of the start tag that was read last, with the defaults of those that it lacks.
    pub fn attributes_as_json(&self, ty: &Type) -> Option<Map<String, Value>> {
        let (schema, mut object) = (self.schema, Map::new());
        for declared in &schema.attributes[ty.attributes.range()] {
            let given = self.given.iter().find(|given| std::ptr::eq(given.declared, declared));
            let default = || declared.default.map(|value| schema.text(value));
            if let Some(text) = given.map(|given| &*given.value).or_else(default) {
                let value = to_json::atom(declared.check.as_ref()?.family, text);
                object.insert(schema.text(declared.key).into(), value);
            }
        }
        Some(object)
    }

    #[inline(never)]
    fn rewritten_start_tag(
        &mut self,
        element: Element<'_>,
        ty: &Type,
        outer: Scope,
    ) -> Option<(Scope, bool)> {
        self.flush(self.cursor.at);
        let (default, declares_prefix) = self.attributes(ty)?;
        let Namespaces { target, prefix, is_adopting } = &mut self.namespaces;
        *is_adopting |=
            outer.is_outside && element.is_qualified && !element.is_prefixed && default.is_none();
        let declared = outer.declared + u16::from(default.is_some()) + u16::from(declares_prefix);
        let sent = default.unwrap_or(outer.sent);
        let mut scope = Scope { sent, declared, is_outside: false, ..outer };
        let is_in_place = match *is_adopting {
            true => default.is_none(),
            false => element.is_prefixed || scope.sent == element.is_qualified,
        };
        if !is_in_place
            || usize::from(declared) > self.bounds.max_attributes
            || declares_prefix != (element.is_prefixed && outer.is_outside)
        {
            return None;
        }
        if declares_prefix {
            xml::push_attribute(
                &mut self.out,
                &format!("xmlns:{}", &prefix[..prefix.len() - 1]),
                target,
            );
        } else if !element.is_prefixed && scope.written != element.is_qualified {
            scope.written = element.is_qualified;
            xml::push_attribute(&mut self.out, "xmlns", if scope.written { target } else { "" });
        }
        for ParsedAttribute { name, value, .. } in &self.given {
            xml::push_attribute(&mut self.out, name, value);
        }
        self.out.push('>');
        let is_empty = !self.cursor.eat(">");
        self.copied = self.cursor.at;
        Some((scope, is_empty))
    }

    /// Checks the attributes, and puts them in canonical order. Gives whether a default namespace
    /// that is declared among them is the target one, and whether the root's prefix is declared.
    fn attributes(&mut self, ty: &Type) -> Option<(Option<bool>, bool)> {
        let (schema, Namespaces { target, prefix, .. }) = (self.schema, &self.namespaces);
        let declared = &schema.attributes[ty.attributes.range()];
        let (mut default, mut declares_prefix, mut required) = (None, false, 0);
        self.given.clear();
        loop {
            let is_spaced = self.cursor.space();
            if matches!(self.cursor.bytes(), [b'>', ..] | [b'/', b'>', ..]) {
                break;
            }
            let (name, value) = is_spaced.then(|| self.cursor.attribute().ok())??;
            let is_named =
                |known: &&Attribute| xml::same_bytes(schema.bytes(known.name), name.as_bytes());
            match name.strip_prefix("xmlns") {
                Some("") if default.is_none() && (value.is_empty() || value == *target) => {
                    default = Some(!value.is_empty());
                }
                Some(rest)
                    if !declares_prefix
                        && value == *target
                        && rest
                            .strip_prefix(':')
                            .is_some_and(|own| Some(own) == prefix.strip_suffix(':')) =>
                {
                    declares_prefix = true;
                }
                Some(_) => return None,
                None => {
                    let declared = declared.iter().find(is_named)?;
                    let place =
                        self.given.partition_point(|given| given.declared.rank < declared.rank);
                    let is_repeated = self
                        .given
                        .get(place)
                        .is_some_and(|next| next.declared.rank == declared.rank);
                    if is_repeated || !declared.check.as_ref()?.accepts(&value) {
                        return None;
                    }
                    required += u32::from(declared.is_required);
                    self.given.insert(place, ParsedAttribute { declared, name, value });
                }
            }
        }
        (required == ty.required && self.given.len() <= self.bounds.max_attributes)
            .then_some((default, declares_prefix))
    }
}
