//! Reading settings out of YAML while gathering every fault, instead of stopping at the first.

use std::cell::RefCell;
use std::time::Duration;

use super::Project;
use super::yaml::{Entry, Node, Value};
use crate::contract::did_you_mean;

/// What is wrong with a configuration, and where.
#[derive(Debug, Default)]
pub(crate) struct Faults {
    found: RefCell<Vec<(usize, String)>>,
    /// These do not keep the configuration from loading.
    warnings: RefCell<Vec<(usize, String)>>,
}

impl Faults {
    pub fn add(&self, line: usize, fault: impl Into<String>) {
        self.found.borrow_mut().push((line, fault.into()));
    }

    pub fn take_warnings(&self) -> Vec<(usize, String)> {
        self.warnings.take()
    }

    /// Notes the error, if it is one.
    pub fn check<T>(&self, line: usize, result: Result<T, impl std::fmt::Display>) -> Option<T> {
        result.map_err(|error| self.add(line, error.to_string())).ok()
    }

    pub fn into_sorted(self) -> Vec<(usize, String)> {
        let mut found = self.found.into_inner();
        found.sort_by_key(|(line, _)| *line);
        found.dedup();
        found
    }
}

/// A value with the line that it stands on.
#[derive(Debug, Clone, Default)]
pub(crate) struct At<T> {
    pub value: T,
    pub line: usize,
}

/// One node, with the key that names it in messages.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a> {
    pub key: &'a str,
    pub node: &'a Node,
    pub faults: &'a Faults,
    pub project: &'a Project,
}

/// A mapping whose keys are ticked off as they are asked for. When it is dropped, any key that
/// was never asked for is a fault.
pub(crate) struct Section<'a> {
    pub item: Item<'a>,
    entries: &'a [Entry],
    asked: Vec<&'static str>,
}

impl<'a> Item<'a> {
    pub fn line(self) -> usize {
        self.node.line
    }

    pub fn fault<T>(self, fault: impl std::fmt::Display) -> Option<T> {
        self.faults.add(self.line(), format!("{}: {fault}", self.key));
        None
    }

    /// Warns that `key` has no effect, if this is a mapping that has it. `why` follows "since".
    pub fn unused(self, key: &str, why: &str) {
        let given = self.keys().into_iter().find(|given| given.value == key);
        let warning = given.map(|given| (given.line, unused_warning(key, why)));
        self.faults.warnings.borrow_mut().extend(warning);
    }

    /// The keys, if this is a mapping.
    pub fn keys(self) -> Vec<At<String>> {
        let Value::Map(entries) = &self.node.value else { return Vec::new() };
        entries.iter().map(|entry| At { value: entry.key.to_string(), line: entry.line }).collect()
    }

    pub fn check<T>(self, result: Result<T, impl std::fmt::Display>) -> Option<T> {
        result.map_or_else(|error| self.fault(error), Some)
    }

    pub fn at<T>(self, value: T) -> At<T> {
        At { value, line: self.line() }
    }

    pub fn text(self) -> Option<&'a str> {
        match &self.node.value {
            Value::Scalar { text, .. } => Some(text),
            _ => self.wrong("text"),
        }
    }

    pub fn string(self) -> Option<String> {
        self.text().map(str::to_owned)
    }

    pub fn number(self, range: std::ops::RangeInclusive<usize>) -> Option<usize> {
        let number =
            self.text()?.replace('_', "").parse().ok().filter(|number| range.contains(number));
        number.or_else(|| {
            self.wrong(&format!("a whole number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn fraction(self, most: f64) -> Option<f64> {
        let number = self.text()?.parse().ok().filter(|number| (0.0..=most).contains(number));
        number.or_else(|| self.fault(format!("expected a number from 0 to {most}")))
    }

    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text()?;
        choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text))
            .map(|(_, value)| *value)
            .or_else(|| {
                let names = || choices.iter().map(|(name, _)| *name);
                let all = names().collect::<Vec<_>>().join(", ");
                self.fault(format!("\"{text}\" is not one of {all}{}", did_you_mean(text, names())))
            })
    }

    pub fn duration(self) -> Option<Duration> {
        const MAX: Duration = Duration::from_secs(365 * 24 * 3600);
        let duration =
            humantime::parse_duration(self.text()?).ok().filter(|d| !d.is_zero() && *d <= MAX);
        duration.or_else(|| {
            self.wrong("a time with its unit, such as 500ms, 30s or 5m, of at most a year")
        })
    }

    /// A number of bytes, such as `65536`, `64KiB` or `16MB`.
    pub fn bytes(self, max: usize) -> Option<usize> {
        let text = self.text()?;
        parse_bytes(text).filter(|size| (1..=max).contains(size)).or_else(|| {
            self.wrong(&format!("a size such as 64KiB or 16MiB, of at most {}MiB", max >> 20))
        })
    }

    /// The items of a list; none, with a fault, if it is not one.
    pub fn list(self) -> Vec<Item<'a>> {
        match &self.node.value {
            Value::List(nodes) => nodes.iter().map(|node| Item { node, ..self }).collect(),
            Value::Null => Vec::new(),
            _ => self.wrong("a list, such as [a, b]").unwrap_or_default(),
        }
    }

    /// The entries of a mapping whose keys are the user's own.
    pub fn entries(self) -> Vec<Item<'a>> {
        let entries = self.raw_entries().unwrap_or_default().iter();
        entries.map(|entry| Item { key: &entry.key, node: &entry.node, ..self }).collect()
    }

    /// The value of one key of a mapping, for a check that spans several.
    pub fn get(self, key: &'static str) -> Option<Self> {
        let Value::Map(entries) = &self.node.value else { return None };
        let entry = entries.iter().find(|entry| &*entry.key == key)?;
        Some(Self { key, node: &entry.node, ..self })
    }

    /// Faults a mapping for having none of `keys`, unless a misspelling of one will be faulted instead.
    pub fn missing<T>(self, keys: &[&str], what: &str) -> Option<T> {
        let misspelt = |entry: &Entry| !did_you_mean(&entry.key, keys.iter().copied()).is_empty();
        if self.raw_entries()?.iter().any(misspelt) {
            None
        } else {
            self.fault(format!("{what} is missing"))
        }
    }

    pub fn section(self) -> Option<Section<'a>> {
        Some(Section { item: self, entries: self.raw_entries()?, asked: Vec::new() })
    }

    pub fn is_map(self) -> bool {
        matches!(self.node.value, Value::Map(_))
    }

    pub fn is_list(self) -> bool {
        matches!(self.node.value, Value::List(_))
    }

    fn raw_entries(self) -> Option<&'a [Entry]> {
        match &self.node.value {
            Value::Map(entries) => Some(entries),
            Value::Null => Some(&[]),
            _ => self.wrong("a mapping of keys to values"),
        }
    }

    fn wrong<T>(self, expected: &str) -> Option<T> {
        let found = match &self.node.value {
            Value::Null => "nothing".into(),
            Value::Scalar { text, .. } => format!("\"{}\"", crate::xml::clip(text, 60)),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a mapping".into(),
        };
        self.fault(format!("expected {expected}, found {found}"))
    }
}

impl<'a> Section<'a> {
    pub fn get(&mut self, key: &'static str) -> Option<Item<'a>> {
        if !self.asked.contains(&key) {
            self.asked.push(key);
        }
        self.item.get(key)
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        for entry in self.entries.iter().filter(|entry| !self.asked.contains(&&*entry.key)) {
            let known = || self.asked.iter().copied();
            // `api_key` is nearer to `api`, but stands for `api_key_env`.
            let longer =
                did_you_mean(&entry.key, known().filter(|key| key.starts_with(&*entry.key)));
            let hint = match did_you_mean(&entry.key, known()) {
                _ if !longer.is_empty() => longer,
                hint if hint.is_empty() => format!("; the keys here are {}", self.asked.join(", ")),
                hint => hint,
            };
            self.item.faults.add(
                entry.line,
                format!("unknown key \"{}\" in {}{hint}", entry.key, self.item.key),
            );
        }
    }
}

pub(crate) fn unused_warning(key: &str, why: &str) -> String {
    format!("{} has no effect, since {why}", crate::xml::printable(key))
}

pub(crate) fn parse_bytes(text: &str) -> Option<usize> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let units = [
        ("", 1),
        ("B", 1),
        ("KiB", 1 << 10),
        ("MiB", 1 << 20),
        ("GiB", 1 << 30),
        ("KB", 1000),
        ("MB", 1_000_000),
        ("GB", 1_000_000_000),
    ];
    let unit = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
    unit.and_then(|(_, unit)| digits.parse::<usize>().ok()?.checked_mul(*unit))
}
