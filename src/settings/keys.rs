//! A mapping with fixed keys, and the JSON Schema that follows from it.

use serde_json::{Map, Value, json};

use super::item::Section;
use super::reader::{DEFINED_AS, Reader};

/// Some keys of a mapping. [`settings!`] implements it.
pub(crate) trait Keys: Sized {
    /// It reads every key, even after a fault, so that all faults are found at once.
    fn read(section: &mut Section<'_>) -> Option<Self>;

    fn describe(schema: &mut ObjectSchema);
}

/// Declares a struct whose fields are the keys of a mapping.
///
/// Each field has a doc comment, which editors show to users, and after `=` its
/// [`Reader`]. `field as "key"` gives it another name in the file. At the end, `..field: Type`
/// takes in the keys of another such struct.
macro_rules! settings {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $($(#[doc = $doc:literal])+ $field_visibility:vis $field:ident $(as $key:literal)?: $type:ty = $reader:expr,)*
            $(..$part_visibility:vis $part:ident: $part_type:ty,)*
        }
    ) => {
        $(#[$attribute])*
        $visibility struct $name {
            $($(#[doc = $doc])+ $field_visibility $field: $type,)*
            $($part_visibility $part: $part_type,)*
        }

        impl $crate::settings::Keys for $name {
            fn read(_section: &mut $crate::settings::Section<'_>) -> Option<Self> {
                $(let $field: Option<$type> = $reader.read_key(_section, [$($key,)? stringify!($field)][0]);)*
                $(let $part = <$part_type as $crate::settings::Keys>::read(_section);)*
                Some(Self { $($field: $field?,)* $($part: $part?,)* })
            }

            fn describe(_schema: &mut $crate::settings::ObjectSchema) {
                $(_schema.add::<$type>([$($key,)? stringify!($field)][0], concat!($($doc),+), &$reader);)*
                $(<$part_type as $crate::settings::Keys>::describe(_schema);)*
            }
        }
    };
}
pub(crate) use settings;

/// A mapping that has the keys of `K`, and no others.
pub(crate) fn section<K: Keys + 'static>() -> Reader<K> {
    Reader::new(|| ObjectSchema::of::<K>().into_json(), |item| K::read(&mut item.section()?))
}

/// The JSON Schema of a mapping, as its keys are added.
#[derive(Default)]
pub(crate) struct ObjectSchema {
    /// Each with its description.
    properties: Vec<(&'static str, String, Value)>,
    required: Vec<&'static str>,
    /// Exactly one of these must be given.
    pub one_of: Vec<&'static str>,
    /// Pairs of those. The first does not count where the second is given.
    pub yielding: Vec<(&'static str, &'static str)>,
    /// Every start needs the keys of each kind, and their schemas would take most of its time.
    has_only_keys: bool,
}

impl ObjectSchema {
    pub fn of<K: Keys>() -> Self {
        let mut schema = Self::default();
        K::describe(&mut schema);
        schema
    }

    pub fn add<T: 'static>(&mut self, key: &'static str, description: &str, reader: &Reader<T>) {
        let schema = if self.has_only_keys { Value::Null } else { reader.schema() };
        self.properties.push((key, description.trim().into(), schema));
        self.required.extend(reader.is_required.then_some(key));
    }

    /// Takes in the keys of `other`, as optional ones. A key that both have may be of either type.
    pub fn add_alternative(&mut self, other: Self) {
        for (key, description, schema) in other.properties {
            match self.properties.iter_mut().find(|(known, ..)| *known == key) {
                Some((_, described, known)) => {
                    if !described.contains(&description) {
                        described.extend([" ", &description]);
                    }
                    if *known != schema {
                        *known = json!({"anyOf": [known, schema]});
                    }
                }
                None => self.properties.push((key, description, schema)),
            }
        }
    }

    pub fn keys_of<K: Keys>() -> Vec<&'static str> {
        let mut schema = Self { has_only_keys: true, ..Self::default() };
        K::describe(&mut schema);
        schema.properties.iter().map(|(key, ..)| *key).collect()
    }

    fn into_json(self) -> Value {
        let properties = self.properties.into_iter().map(|(key, description, mut schema)| {
            schema["description"] = description.into();
            (key.to_owned(), schema)
        });
        let mut schema = json!({
            "type": ["object", "null"],
            "additionalProperties": false,
            "properties": properties.collect::<Map<_, _>>(),
        });
        if !self.required.is_empty() {
            (schema["type"], schema["required"]) = ("object".into(), self.required.into());
        }
        if !self.one_of.is_empty() {
            let choice = |key: &&str| match self.yielding.iter().find(|(own, _)| own == key) {
                Some((_, other)) => json!({"required": [key], "not": {"required": [other]}}),
                None => json!({"required": [key]}),
            };
            schema["oneOf"] = self.one_of.iter().map(choice).collect();
        }
        schema
    }
}

/// The JSON Schema of a whole file, in draft 7, which most editors read.
pub(crate) fn json_schema<K: Keys>(title: &str, description: &str) -> Value {
    let (mut root, mut definitions) = (ObjectSchema::of::<K>().into_json(), Map::new());
    move_definitions(&mut root, &mut definitions);
    let mut file = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": title,
        "description": description,
    });
    for (keyword, value) in root.as_object().into_iter().flatten() {
        file[keyword] = value.clone();
    }
    file["definitions"] = definitions.into();
    file
}

fn move_definitions(schema: &mut Value, definitions: &mut Map<String, Value>) {
    match schema {
        Value::Array(items) => {
            items.iter_mut().for_each(|item| move_definitions(item, definitions))
        }
        Value::Object(keywords) => {
            keywords.values_mut().for_each(|value| move_definitions(value, definitions));
            if let Some(Value::String(name)) = keywords.shift_remove(DEFINED_AS) {
                let reference = json!({"$ref": format!("#/definitions/{name}")});
                // Draft 7 ignores whatever stands beside a `$ref`.
                let described = |text| json!({"description": text, "allOf": [reference]});
                let usage = keywords.shift_remove("description").map(described);
                definitions.insert(name, std::mem::replace(schema, usage.unwrap_or(reference)));
            }
        }
        _ => {}
    }
}
