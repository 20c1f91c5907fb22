//! JSON as a payload, laid out by its shape. What does not fit is written all the same, so that
//! the validator is the one to say what is wrong.

use serde_json::{Map, Value};

use super::Contract;
use super::exact::{self, element_survives, survives};
use super::fault::{Fault, nearest};
use super::json_text;
use super::shape::{Content, Family, Field, JsonForm, List, OtherKeys, Role, Shape, Type};
use super::to_json::{TEXT_KEY, XML_KEY};
use crate::xml::{self, XML_NAMESPACE, XSI_NAMESPACE};

pub(super) fn write(
    shape: &Shape,
    root: &Field,
    value: &Value,
    depth: usize,
) -> Result<String, String> {
    let mut writer = Writer { shape, out: String::with_capacity(64), depth_left: depth };
    writer.element(&root.name, Some(root), value)?;
    match xml::first_forbidden(&writer.out) {
        Some((_, c)) => Err(xml::Problem::forbidden(c).to_string()),
        None => Ok(writer.out),
    }
}

impl Contract {
    /// Refuses an object where text belongs, and an array where no list does. Written out, `{}`
    /// would pass as an empty text, `["a"]` as `a`, and `[]` as no field at all.
    pub fn check_nesting(&self, value: &Value) -> Result<(), Fault> {
        check_nesting(self.shape(), &self.root, value)
    }
}

/// `value` is that of one element.
fn check_nesting(shape: &Shape, field: &Field, value: &Value) -> Result<(), Fault> {
    let ty = shape.get(field.ty);
    let each = |field: &Field, items: &[Value]| {
        items.iter().try_for_each(|item| check_nesting(shape, field, item))
    };
    let checked = match (&ty.content, value) {
        _ if ty.holds_any_json() => Ok(()),
        (Content::Text(_), Value::Object(_)) if !ty.attributes.is_empty() => Ok(()),
        (Content::Text(simple), Value::Array(_)) if simple.item.is_some() => Ok(()),
        (Content::Text(_), Value::Null) if field.nillable || field.nulls.element => Ok(()),
        (Content::Text(_), Value::Object(_) | Value::Array(_) | Value::Null) => {
            let found = json_text::write(value);
            let fault = Fault::new(format!("{} is not text", xml::clip(&found, 80)));
            Err(fault.expecting("one value, in quotes if it is a string"))
        }
        (_, Value::Array(items)) if ty.json == JsonForm::Array => {
            ty.fields().first().map_or(Ok(()), |item| each(item, items))
        }
        (Content::Elements(_), Value::Array(_)) => {
            Err(Fault::new("an array is not allowed").expecting("a JSON object"))
        }
        (_, Value::Object(object)) => object.iter().try_for_each(|(key, value)| {
            let member = match ty.json {
                JsonForm::Map => shape.declared(ty.fields().first()).fields().first(),
                _ => ty.properties().find(|field| field.key == *key).or(shape.entry_value(ty)),
            };
            match (member, value) {
                (None, _) | (_, Value::Null) => Ok(()),
                (Some(list), Value::Array(items)) if list.list != List::No => each(list, items),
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
}

type Written = Result<(), String>;

impl Writer<'_> {
    // No namespace is written: the pipeline gives the payload its contract's.
    fn element(&mut self, name: &str, field: Option<&Field>, value: &Value) -> Written {
        self.depth_left = self.depth_left.checked_sub(1).ok_or("the JSON is nested too deeply")?;
        let ty = self.shape.declared(field);
        self.out.extend(["<", name]);
        match value {
            Value::Object(object) => self.attributes(ty, object),
            Value::Null if field.is_some_and(|field| field.nillable) => {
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

    fn attributes(&mut self, ty: &Type, object: &Map<String, Value>) {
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

    fn content(&mut self, ty: &Type, value: &Value) -> Written {
        if let Some(union) = &ty.union {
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
        match (value, &ty.content, ty.json) {
            // A string is written bare unless it would then be read as some other JSON.
            (Value::String(bare), _, JsonForm::Any) if bare.parse::<Value>().is_err() => {
                xml::push_text(&mut self.out, bare);
            }
            (_, _, JsonForm::Any) => xml::push_text(&mut self.out, &value.to_string()),
            (Value::Object(object), _, JsonForm::Map) => {
                let held = self.shape.declared(inner).fields().first();
                object.iter().try_for_each(|(key, value)| self.entry("entry", key, held, value))?;
            }
            (Value::Object(object), ..) => match ty.json_field() {
                Some(json) => self.exact_members(ty, json, object)?,
                None => self.members(ty, object)?,
            },
            (Value::Null, ..) if self.shape.is_exact => {
                return Err("null is not allowed there".into());
            }
            (_, Content::Text(simple), _) if simple.item.is_some() || !value.is_array() => {
                xml::push_text(&mut self.out, &text(value, simple.family()));
            }
            (Value::Array(items), ..) => {
                let item = inner.filter(|_| ty.json == JsonForm::Array);
                items.iter().try_for_each(|value| self.element("item", item, value))?;
            }
            _ => xml::push_text(&mut self.out, &text(value, Family::Float)),
        }
        Ok(())
    }

    fn members(&mut self, ty: &Type, object: &Map<String, Value>) -> Written {
        for field in ty.fields() {
            object.get(&field.key).map_or(Ok(()), |v| self.member(&field.name, Some(field), v))?;
        }
        for (key, value) in object {
            match (key.as_str(), value) {
                _ if ty.fields().iter().any(|field| field.key == *key) => {}
                _ if ty.attributes.iter().any(|attribute| attribute.key == *key) => {}
                (TEXT_KEY, _) if matches!(ty.content, Content::Text(_)) => {
                    self.content(ty, value)?
                }
                // Only a schema with mixed content makes this key markup; elsewhere it is data.
                (XML_KEY, Value::String(markup)) if matches!(&ty.content, Content::Elements(e) if e.mixed) =>
                {
                    self.out.push_str(markup);
                }
                _ if xml::is_name(key) => self.member(key, None, value)?,
                _ => self.entry("entry", key, None, value)?,
            }
        }
        Ok(())
    }

    /// A valid value that elements would change goes in a `<json>`.
    fn exact_members(&mut self, ty: &Type, json: &Field, object: &Map<String, Value>) -> Written {
        let shape = self.shape;
        let is_valid = |key, value| exact::check_key(shape, ty, key, value).is_ok();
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
        let entry =
            ty.fields().iter().find(|field| field.role == Role::Entry).zip(shape.entry_value(ty));
        for (key, value) in object.iter().filter(|(key, _)| declared().all(|known| known != *key)) {
            // The tool would most likely ignore it, so a slip in an optional key would go unseen.
            let is_misspelt = ty.other_keys() == OtherKeys::Unstated
                && xml::is_name(key)
                && nearest(key, declared().filter(|known| !object.contains_key(*known))).is_some();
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

    fn json(&mut self, json: &Field, key: &str, value: &Value) {
        self.out.extend(["<", &json.name]);
        xml::push_attribute(&mut self.out, "key", key);
        self.out.push('>');
        xml::push_text(&mut self.out, &json_text::write(value));
        self.out.extend(["</", &json.name, ">"]);
    }

    fn member(&mut self, name: &str, field: Option<&Field>, value: &Value) -> Written {
        let ty = self.shape.declared(field);
        let holds_arrays = matches!(ty.json, JsonForm::Array | JsonForm::Any)
            || matches!(&ty.content, Content::Text(simple) if simple.item.is_some());
        let keeps_null =
            field.is_some_and(|f| f.nillable || (ty.json == JsonForm::Any && f.min > 0));
        match value {
            Value::Null if !keeps_null => Ok(()),
            Value::Array(items) if !holds_arrays || field.is_some_and(|f| f.list != List::No) => {
                items.iter().try_for_each(|item| self.element(name, field, item))
            }
            _ => self.element(name, field, value),
        }
    }

    fn entry(&mut self, name: &str, key: &str, held: Option<&Field>, value: &Value) -> Written {
        self.out.extend(["<", name]);
        xml::push_attribute(&mut self.out, "key", key);
        self.out.push('>');
        self.element("value", held, value)?;
        self.out.extend(["</", name, ">"]);
        Ok(())
    }
}

fn text(value: &Value, family: Family) -> std::borrow::Cow<'_, str> {
    match (value, value.as_f64()) {
        (Value::String(text), _) => text.into(),
        (Value::Null, _) => "".into(),
        (Value::Array(items), _) => {
            items.iter().map(|item| text(item, family)).collect::<Vec<_>>().join(" ").into()
        }
        // Only xs:double and xs:float may have an exponent, and 3.0 must do for a whole number.
        (_, Some(float)) if value.is_f64() => match float.abs() {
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
