//! Reads a JSON Schema through its references and alternatives.

use std::cell::Cell;

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use crate::contract::json_types::JsonTypes;

pub(super) struct Resolver<'j> {
    whole: &'j Value,
    steps: Cell<usize>,
}

impl<'j> Resolver<'j> {
    pub fn new(whole: &'j Value) -> Self {
        Self { whole, steps: Cell::new(0) }
    }

    /// One schema with a single `type`, out of references, alternatives and "or null".
    pub fn flatten(&self, schema: &Value, depth: usize) -> Result<Value, String> {
        self.step(depth)?;
        let mut flat = schema.as_object().cloned().unwrap_or_default();
        if let Some(reference) = schema["$ref"].as_str() {
            merge(&mut flat, self.flatten(self.target(reference)?, depth + 1)?);
        }
        for keyword in ["allOf", "anyOf", "oneOf"] {
            let Some(Value::Array(parts)) = flat.remove(keyword) else { continue };
            let parts = parts.iter().map(|part| self.flatten(part, depth + 1));
            let mut parts = parts.collect::<Result<Vec<_>, _>>()?;
            if parts.extract_if(.., |part| part["type"] == "null").count() > 0 {
                flat.insert("nullable".into(), true.into());
            }
            if keyword != "allOf" && parts.len() > 1 {
                parts = vec![either(parts)];
            }
            let several = parts.len() > 1 || flat.contains_key("properties");
            parts.into_iter().for_each(|part| merge(&mut flat, part));
            flat.retain(|key, _| !several || key != "$ref");
        }
        if let Some(Value::Array(mut types)) = flat.get("type").cloned() {
            if types.extract_if(.., |kind| kind == "null").count() > 0 {
                flat.insert("nullable".into(), true.into());
            }
            flat["type"] = if types.len() == 1 { types.remove(0) } else { "any".into() };
        }
        if let Some(only) = flat.remove("const") {
            flat.insert("enum".into(), json!([only]));
        }
        if flat.contains_key("properties") {
            flat.entry("type").or_insert("object".into());
        } else if flat.get("type").is_some_and(|kind| kind == "object") {
            flat.entry("additionalProperties").or_insert(true.into());
        }
        Ok(Value::Object(flat))
    }

    /// The JSON types that a schema may admit. It can name too many, and never too few.
    pub fn types(&self, schema: &Value, depth: usize) -> Result<JsonTypes, String> {
        self.step(depth)?;
        let mut types = match &schema["type"] {
            Value::String(name) => JsonTypes::named(name),
            Value::Array(names) => {
                names.iter().filter_map(Value::as_str).map(JsonTypes::named).collect()
            }
            _ if schema["properties"].is_object() => JsonTypes::OBJECT,
            _ => JsonTypes::ALL,
        };
        if let Some(values) = schema["enum"].as_array() {
            types = types.narrowed(values.iter().map(JsonTypes::of).collect());
        }
        if let Some(only) = schema.get("const") {
            types = types.narrowed(JsonTypes::of(only));
        }
        if let Some(reference) = schema["$ref"].as_str() {
            types = types.narrowed(self.types(self.target(reference)?, depth + 1)?);
        }
        for part in schema["allOf"].as_array().into_iter().flatten() {
            types = types.narrowed(self.types(part, depth + 1)?);
        }
        for parts in ["anyOf", "oneOf"].iter().filter_map(|keyword| schema[keyword].as_array()) {
            let each = parts.iter().map(|part| self.types(part, depth + 1));
            types = types.narrowed(each.collect::<Result<_, _>>()?);
        }
        // OpenAPI's way to say "or null".
        let null = (schema["nullable"] == true).then_some(JsonTypes::NULL);
        Ok(null.into_iter().chain([types]).collect())
    }

    /// A copy that needs no definitions. References past the first `references` admit anything.
    pub fn inlined(&self, schema: &Value, references: &mut usize) -> Value {
        match (schema, schema["$ref"].as_str().map(|reference| self.target(reference))) {
            (_, Some(Ok(target))) if *references > 0 => {
                *references -= 1;
                self.inlined(target, references)
            }
            (_, Some(_)) => json!({}),
            (Value::Array(items), _) => {
                items.iter().map(|item| self.inlined(item, references)).collect()
            }
            (Value::Object(keywords), _) => {
                let kept = keywords.iter().filter(|(keyword, value)| {
                    *keyword != "$defs" && !(*keyword == "title" && value.is_string())
                });
                kept.map(|(keyword, value)| (keyword, self.inlined(value, references))).collect()
            }
            _ => schema.clone(),
        }
    }

    fn target(&self, reference: &str) -> Result<&'j Value, String> {
        let pointer = reference
            .strip_prefix('#')
            .map(|pointer| percent_decode_str(pointer).decode_utf8_lossy());
        let target = pointer.and_then(|pointer| self.whole.pointer(&pointer));
        target.ok_or_else(|| format!("the schema has no definition {reference}"))
    }

    fn step(&self, depth: usize) -> Result<(), String> {
        if depth > MAX_DEPTH {
            return Err(format!("the schema is nested more than {MAX_DEPTH} deep"));
        }
        if self.steps.replace(self.steps.get() + 1) > MAX_STEPS {
            return Err("the schema's references expand beyond all use".into());
        }
        Ok(())
    }
}

/// Adds what `more` says to `flat`, whose own keywords win.
fn merge(flat: &mut Map<String, Value>, more: Value) {
    let Value::Object(more) = more else { return };
    for (keyword, value) in more {
        match (flat.get_mut(&keyword), value) {
            (Some(Value::Object(own)), Value::Object(value)) if keyword == "properties" => {
                own.extend(value)
            }
            (Some(Value::Array(own)), Value::Array(value)) if keyword == "required" => {
                own.extend(value)
            }
            (None, value) => drop(flat.insert(keyword, value)),
            _ => {}
        }
    }
}

/// A schema that admits each of several alternatives, and possibly more.
fn either(parts: Vec<Value>) -> Value {
    let kind = parts[0]["type"].clone();
    if parts.iter().all(|part| part["type"] == kind && part["enum"].is_array()) {
        let values = parts.iter().filter_map(|part| part["enum"].as_array()).flatten();
        return json!({"type": kind, "enum": values.collect::<Vec<_>>()});
    }
    if !parts.iter().all(|part| part["properties"].is_object()) {
        return json!({"type": "any"});
    }
    let mut properties = Map::new();
    for (key, schema) in parts.iter().filter_map(|part| part["properties"].as_object()).flatten() {
        match properties.get_mut(key) {
            Some(known) if known != schema => *known = json!({"anyOf": [known, schema]}),
            _ => drop(properties.insert(key.clone(), schema.clone())),
        }
    }
    let always = |key: &&String| {
        parts
            .iter()
            .all(|part| part["required"].as_array().is_some_and(|all| all.contains(&json!(key))))
    };
    json!({"type": "object", "required": properties.keys().filter(always).collect::<Vec<_>>(), "properties": properties})
}

/// Ends a schema that refers to itself other than through an object.
const MAX_DEPTH: usize = 32;
/// Alternatives that each refer twice to the next grow exponentially.
const MAX_STEPS: usize = 1_000_000;
