//! YAML as a tree whose nodes know their lines and whose scalars keep their spelling.
//!
//! Deserializing would stop at the first fault and would turn `05` or `no` in a command line into
//! something else, so this reads the parser's events.

use std::collections::HashMap;
use std::rc::Rc;

use granit_parser::{Event, Parser, ScalarStyle};

#[derive(Debug, Clone)]
pub(crate) struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Debug, Clone)]
pub(crate) enum Value {
    Null,
    /// `plain`: it has no quotes, and so may be a number or a boolean.
    Scalar {
        text: Rc<str>,
        plain: bool,
    },
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Debug, Clone)]
pub(crate) struct Entry {
    pub key: Rc<str>,
    pub line: usize,
    pub node: Node,
}

/// A line and what is wrong there.
type Parsed<T> = Result<T, (usize, String)>;

pub(crate) fn parse(text: &str) -> Parsed<Node> {
    let mut builder = Builder::default();
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| {
            let why = error.info();
            (error.marker().line(), format!("not valid YAML: {why}{}", hint(text, &why)))
        })?;
        builder.take(event, span.start.line())?;
    }
    Ok(builder.root.unwrap_or(Node { line: 1, value: Value::Null }))
}

/// The likely cause of a syntax error.
fn hint(text: &str, error: &str) -> &'static str {
    if text.contains('\u{a0}') {
        "; the file has a no-break space (U+00A0), which is not a space to YAML"
    } else if error.starts_with("mapping values are not allowed") {
        "; a value with \": \" in it needs quotes, and the keys of a mapping must line up"
    } else {
        ""
    }
}

#[derive(Default)]
struct Builder {
    open: Vec<Open>,
    /// Each anchored node, with its size and depth.
    anchors: HashMap<usize, (Node, usize)>,
    root: Option<Node>,
    /// How many nodes and bytes of text there are, with every alias written out.
    size: usize,
    aliases: usize,
}

struct Open {
    line: usize,
    anchor: usize,
    is_map: bool,
    items: Vec<Node>,
    size_before: usize,
}

impl Builder {
    fn take(&mut self, event: Event<'_>, line: usize) -> Parsed<()> {
        let size_before = self.size;
        match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                self.size += value.len() / 64;
                let plain = matches!(style, ScalarStyle::Plain { .. });
                let value = match &*value {
                    "" | "~" | "null" if plain => Value::Null,
                    text => Value::Scalar { text: text.into(), plain },
                };
                self.add(Node { line, value }, anchor_id, size_before)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                let is_map = matches!(event, Event::MappingStart { .. });
                self.open.push(Open {
                    line,
                    anchor: anchor_id,
                    is_map,
                    items: Vec::new(),
                    size_before,
                });
                check(self.open.len() <= MAX_DEPTH, line, || {
                    format!("nested more than {MAX_DEPTH} deep")
                })
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(Open { line, anchor, is_map, items, size_before }) = self.open.pop()
                else {
                    return Ok(());
                };
                let value = if is_map { Value::Map(entries(items)?) } else { Value::List(items) };
                self.add(Node { line, value }, anchor, size_before)
            }
            Event::Alias { anchor_id, .. } => {
                let (node, size) = self
                    .anchors
                    .get(&anchor_id)
                    .ok_or((line, "an alias refers to itself".to_owned()))?;
                (self.size, self.aliases) = (self.size + size, self.aliases + 1);
                check(self.aliases <= MAX_ALIASES && self.size <= MAX_NODES, line, too_large)?;
                check(self.open.len() + depth(node) <= MAX_DEPTH, line, too_large)?;
                self.add(node.clone(), 0, size_before)
            }
            _ => Ok(()),
        }
    }

    fn add(&mut self, node: Node, anchor: usize, size_before: usize) -> Parsed<()> {
        self.size += 1;
        let line = node.line;
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.size - size_before));
        }
        match self.open.last_mut() {
            Some(open) => open.items.push(node),
            None if matches!(node.value, Value::Null) => {}
            None => check(self.root.replace(node).is_none(), line, || {
                "the file holds more than one YAML document".into()
            })?,
        }
        check(self.size <= MAX_NODES, line, too_large)
    }
}

/// Pairs keys with values, and takes in those of a merge key (`<<`) that are not given here.
fn entries(items: Vec<Node>) -> Parsed<Vec<Entry>> {
    let (mut own, mut merged) = (Vec::new(), Vec::new());
    let mut keys = std::collections::HashSet::new();
    let mut items = items.into_iter();
    while let Some((Node { line, value: key }, node)) = items.next().zip(items.next()) {
        let Value::Scalar { text: key, plain } = key else {
            return Err((
                line,
                "a key must be text; if this is meant as text that starts with {, quote it".into(),
            ));
        };
        if plain && &*key == "<<" {
            let sources = if let Value::List(nodes) = node.value { nodes } else { vec![node] };
            for source in sources {
                let Value::Map(entries) = source.value else {
                    return Err((line, "<< takes mappings".into()));
                };
                merged.extend(entries);
            }
            continue;
        }
        check(keys.insert(key.clone()), line, || format!("the key \"{key}\" is given twice"))?;
        own.push(Entry { key, line, node });
    }
    own.extend(merged.into_iter().filter(|entry| keys.insert(entry.key.clone())));
    Ok(own)
}

fn depth(node: &Node) -> usize {
    match &node.value {
        Value::List(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Map(entries) => {
            1 + entries.iter().map(|entry| depth(&entry.node)).max().unwrap_or(0)
        }
        Value::Null | Value::Scalar { .. } => 0,
    }
}

fn check(holds: bool, line: usize, fault: impl FnOnce() -> String) -> Parsed<()> {
    if holds { Ok(()) } else { Err((line, fault())) }
}

fn too_large() -> String {
    format!(
        "the YAML passes a limit: {MAX_ALIASES} aliases, or {MAX_NODES} nodes and {MAX_DEPTH} levels with its aliases written out"
    )
}

/// A few aliases of aliases can stand for billions of nodes.
const MAX_NODES: usize = 250_000;
const MAX_ALIASES: usize = 10_000;
const MAX_DEPTH: usize = 64;
