//! Edits to the YAML tree, and the list of keys that could not be translated.

use crate::settings::{Entry, Node, Yaml};

/// A mapping whose entries can be taken out and put in. Each keeps its line for later faults.
#[derive(Clone)]
pub(super) struct Mapping {
    pub line: usize,
    pub entries: Vec<Entry>,
}

/// What the translation has to tell the user, each with its line.
#[derive(Default)]
pub(super) struct Notes {
    pub to_rewrite: Vec<(usize, String)>,
    pub unused: Vec<(usize, String)>,
}

impl Mapping {
    pub fn new(line: usize) -> Self {
        Self { line, entries: Vec::new() }
    }

    pub fn of(node: &Node) -> Option<Self> {
        match &node.value {
            Yaml::Map(entries) => Some(Self { line: node.line, entries: entries.clone() }),
            Yaml::Null => Some(Self::new(node.line)),
            _ => None,
        }
    }

    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| &*entry.key == key)
    }

    pub fn word(&self, key: &str) -> Option<&str> {
        word(&self.get(key)?.node)
    }

    pub fn take(&mut self, key: &str) -> Option<Entry> {
        let place = self.entries.iter().position(|entry| &*entry.key == key)?;
        Some(self.entries.remove(place))
    }

    /// Takes out a key that must hold a mapping.
    pub fn take_mapping(&mut self, key: &str, notes: &mut Notes) -> Option<Self> {
        let entry = self.take(key)?;
        let found = Self::of(&entry.node).map(|own| Self { line: entry.line, ..own });
        found.is_none().then(|| notes.rewrite(&entry, "write a mapping of keys to values"));
        found
    }

    /// Takes out a key that must hold a list.
    pub fn take_list(&mut self, key: &str, notes: &mut Notes) -> Vec<Node> {
        let Some(entry) = self.take(key) else { return Vec::new() };
        match entry.node.value {
            Yaml::List(nodes) => return nodes,
            Yaml::Null => {}
            _ => notes.rewrite(&entry, "write a list, such as [a, b]"),
        }
        Vec::new()
    }

    pub fn set(&mut self, key: &str, node: Node) {
        self.take(key);
        self.entries.push(Entry { key: key.into(), line: node.line, node });
    }

    /// Gives `entry` the name `key` here, unless the user has written that key too.
    pub fn adopt(&mut self, key: &str, entry: Option<Entry>, notes: &mut Notes) {
        match entry {
            Some(entry) if self.get(key).is_some() => {
                notes.rewrite(&entry, format!("remove it, since {key} says the same thing"));
            }
            Some(entry) => self.entries.push(Entry { key: key.into(), ..entry }),
            None => {}
        }
    }

    /// The same, into the mapping under `section`, which is made if need be.
    pub fn adopt_in(&mut self, [section, key]: [&str; 2], entry: Option<Entry>, notes: &mut Notes) {
        let Some(line) = entry.as_ref().map(|entry| entry.line) else { return };
        let mut inner = self.take_mapping(section, notes).unwrap_or(Self::new(line));
        inner.adopt(key, entry, notes);
        self.set(section, inner.into());
    }

    /// Notes each key that is left in the mapping called `name`.
    pub fn finish(self, name: &str, notes: &mut Notes) {
        for entry in &self.entries {
            notes.rewrite(entry, format!("remove it, since {name} has no such key"));
        }
    }
}

impl From<Mapping> for Node {
    fn from(Mapping { line, entries }: Mapping) -> Self {
        Self { line, value: Yaml::Map(entries) }
    }
}

impl Notes {
    pub fn rewrite(&mut self, entry: &Entry, advice: impl AsRef<str>) {
        self.to_rewrite.push((entry.line, format!("{}: {}", entry.key, advice.as_ref())));
    }

    /// Takes `key` out of `mapping`, and notes it with this advice.
    pub fn refuse(&mut self, mapping: &mut Mapping, key: &str, advice: &str) {
        mapping.take(key).inspect(|entry| self.rewrite(entry, advice));
    }

    /// Takes `key` out of `mapping`, with a warning. `why` follows "since".
    pub fn ignore(&mut self, mapping: &mut Mapping, key: &str, why: &str) {
        let warning = |entry: Entry| (entry.line, crate::settings::unused_warning(key, why));
        self.unused.extend(mapping.take(key).map(warning));
    }
}

pub(super) fn word(node: &Node) -> Option<&str> {
    if let Yaml::Scalar { text, .. } = &node.value { Some(text) } else { None }
}

pub(super) fn text(line: usize, text: &str) -> Node {
    Node { line, value: Yaml::Scalar { text: text.into(), plain: false } }
}

pub(super) fn list(line: usize, nodes: Vec<Node>) -> Node {
    Node { line, value: Yaml::List(nodes) }
}

/// xml-pipeline reads YAML 1.1, which has three words for each truth value.
pub(super) fn truth(entry: &Entry) -> Option<bool> {
    match &*word(&entry.node)?.to_ascii_lowercase() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}
