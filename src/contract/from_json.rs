//! JSON as a payload, laid out by its shape. What does not fit is written all the same, so that
//! the validator is the one to say what is wrong.

use std::borrow::Cow;
use std::cell::LazyCell;

use serde_json::Value;

use super::Contract;
use super::exact::{self, element_survives, survives};
use super::fault::{Fault, nearest};
use super::json::JsonKind::{Array, Null, Object, Scalar};
use super::json::{Json, JsonBuf};
use super::json_text;
use super::shape::{Content, Field, JsonForm, List, OtherKeys, Role, Shape, Type};
use super::simple_type::Family;
use super::to_json::{TEXT_KEY, XML_KEY};
use crate::xml::{self, XML_NAMESPACE, XSI_NAMESPACE};

pub(super) fn write(
    shape: &Shape,
    root: &Field,
    value: Json<'_>,
    depth: usize,
    max_bytes: usize,
) -> Result<String, String> {
    let mut writer = Writer { shape, out: String::with_capacity(64), depth_left: depth, max_bytes };
    writer.element(&root.name, Some(root), value)?;
    match xml::first_forbidden(&writer.out) {
        Some((_, c)) => Err(xml::Problem::forbidden(c).to_string()),
        None => Ok(writer.out),
    }
}

impl Contract {
    /// Refuses an object where text belongs, and an array where no list does. Written out, `{}`
    /// would pass as an empty text, `["a"]` as `a`, and `[]` as no field at all.
    pub fn check_nesting(&self, value: Json<'_>) -> Result<(), Fault> {
        check_nesting(self.shape(), &self.root, value)
    }
}

/// `value` is that of one element.
fn check_nesting(shape: &Shape, field: &Field, value: Json<'_>) -> Result<(), Fault> {
    let ty = shape.get(field.ty);
    let each = |field: &Field, list: Json<'_>| {
        list.items().try_for_each(|item| check_nesting(shape, field, item))
    };
    let checked = match (&ty.content, value.kind()) {
        _ if ty.holds_any_json() => Ok(()),
        (Content::Text(_), Object) if !ty.attributes.is_empty() => Ok(()),
        (Content::Text(simple), Array) if simple.item.is_some() => Ok(()),
        (Content::Text(_), Null) if field.nillable || field.nulls.element => Ok(()),
        (Content::Text(_), Object | Array | Null) => {
            let found = json_text::write_any(value);
            let fault = Fault::new(format!("{} is not text", xml::clip(&found, 80)));
            Err(fault.expecting("one value, in quotes if it is a string"))
        }
        (_, Array) if ty.json == JsonForm::Array => {
            ty.fields().first().map_or(Ok(()), |item| each(item, value))
        }
        (Content::Elements(_), Array) => {
            Err(Fault::new("an array is not allowed").expecting("a JSON object"))
        }
        (_, Object) => value.members().try_for_each(|(key, value)| {
            let member = match ty.json {
                JsonForm::Map => shape.declared(ty.fields().first()).fields().first(),
                _ => ty.properties().find(|field| field.key == *key).or(shape.entry_value(ty)),
            };
            match (member, value.kind()) {
                (None, _) | (_, Null) => Ok(()),
                (Some(list), Array) if list.list != List::No => each(list, value),
                (Some(member), _) => check_nesting(shape, member, value),
            }
        }),
        _ => Ok(()),
    };
    checked.map_err(|fault| {
        let path = format!("/{}{}", field.name, fault.path.as_deref().unwrap_or_default());
        fault.at(path)
    })
}

struct Writer<'s> {
    shape: &'s Shape,
    out: String,
    depth_left: usize,
    /// A key is written twice for each item of its list, so the XML may be of any size.
    max_bytes: usize,
}

type Written = Result<(), String>;

impl Writer<'_> {
    // No namespace is written: the pipeline gives the payload its contract's.
    fn element(&mut self, name: &str, field: Option<&Field>, value: Json<'_>) -> Written {
        if self.out.len() > self.max_bytes {
            return Ok(());
        }
        self.depth_left = self.depth_left.checked_sub(1).ok_or("the JSON is nested too deeply")?;
        let ty = self.shape.declared(field);
        self.out.extend(["<", name]);
        match value.kind() {
            Object => self.attributes(ty, value),
            Null if field.is_some_and(|field| field.nillable) => {
                xml::push_attribute(&mut self.out, "xmlns:xsi", XSI_NAMESPACE);
                xml::push_attribute(&mut self.out, "xsi:nil", "true");
            }
            _ => {}
        }
        self.out.push('>');
        self.content(ty, value)?;
        self.out.extend(["</", name, ">"]);
        self.depth_left += 1;
        Ok(())
    }

    fn attributes(&mut self, ty: &Type, object: Json<'_>) {
        for (number, attribute) in ty.attributes.iter().enumerate() {
            let Some(value) = object.get(&attribute.key).filter(|value| !value.is_null()) else {
                continue;
            };
            let name = match attribute.namespace.as_str() {
                "" => attribute.name.clone(),
                XML_NAMESPACE => format!("xml:{}", attribute.name),
                namespace => {
                    xml::push_attribute(&mut self.out, &format!("xmlns:a{number}"), namespace);
                    format!("a{number}:{}", attribute.name)
                }
            };
            xml::push_attribute(&mut self.out, &name, &text(value, attribute.simple.family()));
        }
    }

    fn content(&mut self, ty: &Type, value: Json<'_>) -> Written {
        if let Some(union) = &ty.union {
            let value = &*value.parsed();
            // Written bare, a value of another type would be read as text.
            if !union.types.admits(value) {
                return Err(format!(
                    "{} is not {}",
                    xml::clip(&value.to_string(), 80),
                    union.types.in_words()
                ));
            }
            xml::push_text(&mut self.out, &union.write(value));
            return Ok(());
        }
        let inner = ty.fields().first();
        match (value.kind(), &ty.content, ty.json) {
            (_, _, JsonForm::Any) => {
                // A string is written bare unless it would then be read as some other JSON.
                let bare = value.as_str().filter(|bare| JsonBuf::read(bare.as_bytes()).is_err());
                xml::push_text(&mut self.out, &bare.unwrap_or_else(|| value.to_string().into()));
            }
            (Object, _, JsonForm::Map) => {
                let held = self.shape.declared(inner).fields().first();
                value.members().try_for_each(|(key, own)| self.entry("entry", &key, held, own))?;
            }
            (Object, ..) => match ty.json_field() {
                Some(json) => self.exact_members(ty, json, value)?,
                None => self.members(ty, value)?,
            },
            (Null, ..) if self.shape.is_exact => {
                return Err("null is not allowed there".into());
            }
            (kind, Content::Text(simple), _) if simple.item.is_some() || kind != Array => {
                xml::push_text(&mut self.out, &text(value, simple.family()));
            }
            (Array, ..) => {
                let item = inner.filter(|_| ty.json == JsonForm::Array);
                value.items().try_for_each(|value| self.element("item", item, value))?;
            }
            _ => xml::push_text(&mut self.out, &text(value, Family::Float)),
        }
        Ok(())
    }

    fn members(&mut self, ty: &Type, object: Json<'_>) -> Written {
        for field in ty.fields() {
            object.get(&field.key).map_or(Ok(()), |v| self.member(&field.name, Some(field), v))?;
        }
        let is_mixed = matches!(&ty.content, Content::Elements(elements) if elements.mixed);
        for (key, value) in object.members() {
            match &*key {
                key if ty.fields().iter().any(|field| field.key == key) => {}
                key if ty.attributes.iter().any(|attribute| attribute.key == key) => {}
                TEXT_KEY if matches!(ty.content, Content::Text(_)) => self.content(ty, value)?,
                // Only a schema with mixed content makes this key markup; elsewhere it is data.
                XML_KEY if is_mixed && let Some(markup) = value.as_str() => {
                    self.out.push_str(&markup);
                }
                key if xml::is_name(key) => self.member(key, None, value)?,
                key => self.entry("entry", key, None, value)?,
            }
        }
        Ok(())
    }

    /// A valid value that elements would change goes in a `<json>`.
    fn exact_members(&mut self, ty: &Type, json: &Field, object: Json<'_>) -> Written {
        let shape = self.shape;
        let is_valid =
            |key: &str, value: Json<'_>| exact::check_key(shape, ty, key, &value.parsed()).is_ok();
        for field in ty.properties() {
            let Some(value) = object.get(&field.key) else { continue };
            if !survives(shape, field, value) && is_valid(&field.key, value) {
                self.json(json, &field.key, value);
            } else {
                self.member(&field.name, Some(field), value)?;
            }
        }
        let declared = || {
            let attributes = ty.attributes.iter().map(|attribute| attribute.key.as_str());
            attributes.chain(ty.properties().map(|field| field.key.as_str()))
        };
        let absent =
            LazyCell::new(|| Vec::from_iter(declared().filter(|own| object.get(own).is_none())));
        let entry =
            ty.fields().iter().find(|field| field.role == Role::Entry).zip(shape.entry_value(ty));
        for (key, value) in object.members().filter(|(key, _)| declared().all(|own| own != key)) {
            let key = &*key;
            // The tool would most likely ignore it, so a slip in an optional key would go unseen.
            let is_misspelt = ty.other_keys() == OtherKeys::Unstated
                && xml::is_name(key)
                && nearest(key, absent.iter().copied()).is_some();
            match entry {
                Some((entry, held))
                    if element_survives(shape, held, value) || !is_valid(key, value) =>
                {
                    self.entry(&entry.name, key, Some(held), value)?;
                }
                _ if is_misspelt && ty.fields().iter().all(|field| field.name != *key) => {
                    self.element(key, None, value)?
                }
                _ if value.is_null() && ty.other_keys() == OtherKeys::Refused => {}
                _ => self.json(json, key, value),
            }
        }
        Ok(())
    }

    fn json(&mut self, json: &Field, key: &str, value: Json<'_>) {
        self.out.extend(["<", &json.name]);
        xml::push_attribute(&mut self.out, "key", key);
        self.out.push('>');
        xml::push_text(&mut self.out, &json_text::write_any(value));
        self.out.extend(["</", &json.name, ">"]);
    }

    fn member(&mut self, name: &str, field: Option<&Field>, value: Json<'_>) -> Written {
        let ty = self.shape.declared(field);
        let holds_arrays = matches!(ty.json, JsonForm::Array | JsonForm::Any)
            || matches!(&ty.content, Content::Text(simple) if simple.item.is_some());
        let keeps_null =
            field.is_some_and(|f| f.nillable || (ty.json == JsonForm::Any && f.min > 0));
        match value.kind() {
            Null if !keeps_null => Ok(()),
            Array if !holds_arrays || field.is_some_and(|f| f.list != List::No) => {
                value.items().try_for_each(|item| self.element(name, field, item))
            }
            _ => self.element(name, field, value),
        }
    }

    fn entry(&mut self, name: &str, key: &str, held: Option<&Field>, value: Json<'_>) -> Written {
        self.out.extend(["<", name]);
        xml::push_attribute(&mut self.out, "key", key);
        self.out.push('>');
        self.element("value", held, value)?;
        self.out.extend(["</", name, ">"]);
        Ok(())
    }
}

fn text(value: Json<'_>, family: Family) -> Cow<'_, str> {
    match value.kind() {
        Scalar => value.as_str().unwrap_or_else(|| number_or_boolean(&value.parsed(), family)),
        Null => "".into(),
        Object => value.to_string().into(),
        Array => {
            let mut list = String::new();
            value.items().for_each(|item| list.extend([&*text(item, family), " "]));
            list.pop();
            list.into()
        }
    }
}

fn number_or_boolean(value: &Value, family: Family) -> Cow<'static, str> {
    match value.as_f64() {
        // Only xs:double and xs:float may have an exponent, and 3.0 must do for a whole number.
        Some(float) if value.is_f64() => match float.abs() {
            size if family == Family::Float && size != 0.0 && !(1e-7..1e21).contains(&size) => {
                format!("{float:e}").into()
            }
            size if (1.0..1e15).contains(&size) && float.fract() == 0.0 => {
                (float as i64).to_string().into()
            }
            _ => float.to_string().into(),
        },
        _ => value.to_string().into(),
    }
}
