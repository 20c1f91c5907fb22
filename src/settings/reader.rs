//! The types of value that a key may have. Each knows how it is read, and its JSON Schema.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::item::{At, Item, Section};

/// Reads one value. It gives `None` once it has noted a fault.
pub(crate) struct Reader<T> {
    /// For a key that is absent, it is given the mapping that lacks it, and `false`.
    read: Read<T>,
    schema: Box<dyn Fn() -> Value>,
    pub(super) is_required: bool,
}

type Read<T> = Box<dyn Fn(Item<'_>, bool) -> Option<T>>;

/// Marks a schema that is moved to `definitions`, under the name that this key holds.
pub(super) const DEFINED_AS: &str = "$definedAs";

impl<T: 'static> Reader<T> {
    pub fn new(
        schema: impl Fn() -> Value + 'static,
        read: impl Fn(Item<'_>) -> Option<T> + 'static,
    ) -> Self {
        Self {
            read: Box::new(move |item, _| read(item)),
            schema: Box::new(schema),
            is_required: true,
        }
    }

    pub fn read(&self, item: Item<'_>) -> Option<T> {
        (self.read)(item, true)
    }

    pub fn read_key(&self, section: &mut Section<'_>, key: &'static str) -> Option<T> {
        match section.get(key) {
            Some(item) => self.read(item),
            None if self.is_required => section.item.missing(&[key], key),
            None => (self.read)(Item { key, ..section.item }, false),
        }
    }

    pub fn schema(&self) -> Value {
        (self.schema)()
    }

    /// The key may be left out. A value that is at fault counts as left out, so that the rest of
    /// its section is still checked.
    pub fn optional(self) -> Reader<Option<T>> {
        let Self { read, schema, .. } = self;
        Reader {
            read: Box::new(move |item, is_given| {
                Some(if is_given { read(item, true) } else { None })
            }),
            schema,
            is_required: false,
        }
    }

    /// The key may be left out, and then has this value.
    pub fn or(self, default: T) -> Self
    where
        T: Clone,
    {
        self.optional().map(move |value| value.unwrap_or_else(|| default.clone()))
    }

    pub fn or_default(self) -> Self
    where
        T: Default,
    {
        self.optional().map(Option::unwrap_or_default)
    }

    /// Converts the value, or refuses it with [`Item::fault`].
    pub fn check<U>(self, check: impl Fn(Item<'_>, T) -> Option<U> + 'static) -> Reader<U> {
        let Self { read, schema, is_required } = self;
        let read = Box::new(move |item: Item<'_>, is_given| check(item, read(item, is_given)?));
        Reader { read, schema, is_required }
    }

    pub fn map<U>(self, convert: impl Fn(T) -> U + 'static) -> Reader<U> {
        self.check(move |_, value| Some(convert(value)))
    }

    /// Keeps the value's line, for a fault that is found later.
    pub fn located(self) -> Reader<At<T>> {
        self.check(|item, value| Some(item.at(value)))
    }

    /// What faults call the value, in place of its key: "a listener", for an item of a list.
    pub fn called(self, name: &'static str) -> Self {
        let Self { read, schema, is_required } = self;
        let read =
            Box::new(move |item: Item<'_>, is_given| read(Item { key: name, ..item }, is_given));
        Self { read, schema, is_required }
    }

    /// Has the JSON Schema define it once, for a type that many keys have.
    pub fn defined_as(self, name: &'static str) -> Self {
        self.with_schema(move || json!({DEFINED_AS: name}))
    }

    /// Adds keywords to its JSON Schema, or replaces them.
    pub fn with_schema(self, keywords: impl Fn() -> Value + 'static) -> Self {
        let Self { read, schema, is_required } = self;
        let schema = Box::new(move || {
            let mut all = schema();
            for (keyword, value) in keywords().as_object().into_iter().flatten() {
                all[keyword] = value.clone();
            }
            all
        });
        Self { read, schema, is_required }
    }

    /// A second form of the value, which `other` reads wherever `is_other` holds.
    pub fn or_when(self, is_other: fn(Item<'_>) -> bool, other: Self) -> Self {
        let (schemas, reads) = ([self.schema, other.schema], [self.read, other.read]);
        Self::new(
            move || json!({"anyOf": [schemas[0](), schemas[1]()]}),
            move |item| reads[usize::from(is_other(item))](item, true),
        )
    }

    /// A long form of the value, written as a mapping.
    pub fn or_mapping(self, long: Self) -> Self {
        self.or_when(|item| item.is_map(), long)
    }
}

pub(crate) fn text() -> Reader<String> {
    Reader::new(|| json!({"type": "string"}), |item| item.string())
}

/// Text that is kept as it is spelt, though it may look like a number or a boolean.
pub(crate) fn word() -> Reader<String> {
    text().with_schema(|| json!({"type": ["string", "number", "boolean"]}))
}

pub(crate) fn names() -> Reader<Vec<At<String>>> {
    list(word().located()).defined_as("names")
}

/// It is relative to the organism's file.
pub(crate) fn path() -> Reader<PathBuf> {
    text().check(|item, path| Some(item.project.folder.join(path)))
}

pub(crate) fn number(range: RangeInclusive<usize>) -> Reader<usize> {
    let (least, most) = (*range.start(), *range.end());
    Reader::new(
        move || json!({"type": "integer", "minimum": least, "maximum": most}),
        move |item| item.number(least..=most),
    )
}

pub(crate) fn count() -> Reader<usize> {
    number(1..=1_000_000_000)
}

pub(crate) fn fraction(most: f64) -> Reader<f64> {
    Reader::new(
        move || json!({"type": "number", "minimum": 0, "maximum": most}),
        move |item| item.fraction(most),
    )
}

pub(crate) fn choice<T: Copy>(choices: &'static [(&str, T)]) -> Reader<T> {
    Reader::new(
        || json!({"enum": choices.iter().map(|(name, _)| *name).collect::<Vec<_>>()}),
        |item| item.choice(choices),
    )
}

pub(crate) fn switch() -> Reader<bool> {
    choice(&[("true", true), ("false", false), ("on", true), ("off", false)])
        .with_schema(|| json!({"enum": [true, false, "on", "off"]}))
        .defined_as("switch")
}

pub(crate) fn duration() -> Reader<Duration> {
    let schema =
        || json!({"type": "string", "pattern": "^[0-9].*[a-zA-Z]$", "examples": ["30s", "10m"]});
    Reader::new(schema, |item| item.duration()).defined_as("duration")
}

/// A number of bytes, such as `64KiB`.
pub(crate) fn size(most: usize) -> Reader<usize> {
    let schema = || json!({"type": ["string", "integer"], "examples": ["64KiB", "16MiB"]});
    Reader::new(schema, move |item| item.bytes(most)).defined_as("size")
}

/// The items that are at fault are left out.
pub(crate) fn list<T: 'static>(each: Reader<T>) -> Reader<Vec<T>> {
    let Reader { read, schema, .. } = each;
    Reader::new(
        move || json!({"type": "array", "items": schema()}),
        move |item| Some(item.list().into_iter().filter_map(|item| read(item, true)).collect()),
    )
}

/// A mapping whose keys are the user's own. An entry that is at fault still has its name.
pub(crate) fn named<T: 'static>(each: Reader<T>) -> Reader<Vec<(String, Option<T>)>> {
    let Reader { read, schema, .. } = each;
    Reader::new(
        move || json!({"type": "object", "additionalProperties": schema()}),
        move |item| {
            let entries = item.entries().into_iter();
            Some(entries.map(|entry| (entry.key.to_owned(), read(entry, true))).collect())
        },
    )
}

/// The same, with only the values that are sound. Each finds its name in [`Item::key`].
pub(crate) fn entries<T: 'static>(each: Reader<T>) -> Reader<Vec<T>> {
    named(each).map(|all| all.into_iter().filter_map(|(_, value)| value).collect())
}
