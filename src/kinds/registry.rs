//! Every kind that is registered, and which of them a listener's keys choose.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use super::{Built, Capability, Context, Kind, Made};
use crate::contract::{Contract, did_you_mean};
use crate::flow::{Callee, Spec};
use crate::settings::reader::text;
use crate::settings::{At, Item, Keys, ObjectSchema, Section};

/// Registers a kind: `register!(Settings, key "exec")`, where `exec` is one of its keys, or
/// `register!(Settings, capabilities ["files.read", "files.list"])`.
macro_rules! register {
    ($kind:ty, key $key:literal) => {
        inventory::submit!($crate::kinds::registry::Registration::of::<$kind>($key, &[]));
    };
    ($kind:ty, capabilities $names:expr) => {
        inventory::submit!($crate::kinds::registry::Registration::of::<$kind>(
            $crate::kinds::registry::CAPABILITY,
            &$names
        ));
    };
}
pub(super) use register;

pub(super) struct Registration {
    /// The key that chooses it.
    key: &'static str,
    /// If that is `capability`, the values that do. A name that ends in `.` stands for all that
    /// start with it: those may have the kind's keys, but must be registered from Rust.
    capabilities: &'static [&'static str],
    read: fn(&mut Section<'_>) -> Option<Arc<dyn Kind>>,
    schema: fn() -> ObjectSchema,
    keys: fn() -> Vec<&'static str>,
}

inventory::collect!(Registration);

/// The part of a listener's keys that says what its handler is. `None` if it is at fault.
#[derive(Clone, Default)]
pub(crate) struct HandlerKeys(pub Option<At<HandlerSettings>>);

#[derive(Clone)]
pub(crate) struct HandlerSettings {
    /// How it is shown: the name of a capability, or a key such as `exec`.
    pub label: String,
    is_capability: bool,
    kind: Arc<dyn Kind>,
}

impl Registration {
    pub const fn of<K: Kind + Keys>(
        key: &'static str,
        capabilities: &'static [&'static str],
    ) -> Self {
        Self {
            key,
            capabilities,
            read: |section| Some(Arc::new(K::read(section)?)),
            schema: ObjectSchema::of::<K>,
            keys: ObjectSchema::keys_of::<K>,
        }
    }

    fn takes(&self, key: &str, capability: &str) -> bool {
        let is_own =
            |own: &&str| *own == capability || (own.ends_with('.') && capability.starts_with(own));
        self.key == key && (key != CAPABILITY || self.capabilities.iter().any(is_own))
    }

    /// What users call it.
    fn labels(&self) -> Vec<&'static str> {
        let whole = self.capabilities.iter().copied().filter(|name| !name.ends_with('.'));
        if self.key == CAPABILITY { whole.collect() } else { vec![self.key] }
    }
}

impl HandlerSettings {
    /// For a kind that is declared somewhere else than in a listener's keys.
    pub fn new(label: &str, kind: impl Kind) -> Self {
        Self { label: label.into(), is_capability: false, kind: Arc::new(kind) }
    }

    pub fn capability(&self) -> Option<&str> {
        self.is_capability.then_some(&self.label)
    }

    /// A capability that is registered from Rust takes the place of a built-in of the same name.
    pub fn kind(&self, registered: &HashMap<String, Capability>) -> &dyn Kind {
        match self.capability() {
            Some(name) if registered.contains_key(name) || !built_in().any(|own| own == name) => {
                &FromRust
            }
            _ => &*self.kind,
        }
    }

    pub fn describe_step(&self, step: &mut Callee, flows: &[Spec], types: &[Arc<Contract>]) {
        self.kind.describe_step(step, flows, types);
    }
}

impl PartialEq for HandlerSettings {
    fn eq(&self, other: &Self) -> bool {
        self.label == other.label && (*self.kind).equals(&*other.kind as &dyn Any)
    }
}

impl Keys for HandlerKeys {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let choosing = choosing_keys();
        let mut given: Vec<_> = choosing.iter().filter_map(|key| section.get(key)).collect();
        // A capability may have another kind's key as one of its own, as `shell.run` has `sandbox`.
        if given.len() > 1
            && let Some(name) = section.get(CAPABILITY).and_then(Item::text)
            && let Some((_, own)) = KINDS.iter().find(|(kind, _)| kind.takes(CAPABILITY, name))
        {
            given.retain(|item| !own.contains(&item.key));
        }
        let others = KINDS.iter().flat_map(|(_, keys)| keys).filter(|key| !choosing.contains(key));
        let others: Vec<_> = others.filter_map(|key| section.get(key)).collect();
        Some(Self(match given[..] {
            [] => section.item.missing(&choosing, &format!("a handler ({})", choosing.join(", "))),
            [only] => read(section, only, &others),
            [first, second, ..] => second
                .fault(format!("a listener has one handler, and this one has {} too", first.key)),
        }))
    }

    fn describe(schema: &mut ObjectSchema) {
        let description = "A built-in, llm.AGENT, or a handler registered from Rust.";
        schema.add(CAPABILITY, description, &text().optional());
        KINDS.iter().for_each(|(kind, _)| schema.add_alternative((kind.schema)()));
        schema.one_of = choosing_keys();
        let capabilities = KINDS.iter().filter(|(kind, _)| kind.key == CAPABILITY);
        let shared =
            capabilities.flat_map(|(_, keys)| keys).filter(|key| schema.one_of.contains(key));
        schema.yielding = shared.map(|key| (*key, CAPABILITY)).collect();
    }
}

/// `others` are the keys that are given and that belong to some kind, whether to this one or not.
fn read(
    section: &mut Section<'_>,
    chosen: Item<'_>,
    others: &[Item<'_>],
) -> Option<At<HandlerSettings>> {
    let is_capability = chosen.key == CAPABILITY;
    let label = if is_capability { chosen.text()? } else { chosen.key };
    let found = KINDS.iter().find(|(kind, _)| kind.takes(chosen.key, label));
    if found.is_none() && !is_capability {
        return chosen.fault(format!("this build was made without the feature {label}"));
    }
    for other in
        others.iter().filter(|other| found.is_none_or(|(_, own)| !own.contains(&other.key)))
    {
        let owners = KINDS.iter().filter(|(_, keys)| keys.contains(&other.key));
        let labels: Vec<_> = owners.flat_map(|(kind, _)| kind.labels()).collect();
        other.fault::<()>(format!("it applies only to {}", labels.join(", ")));
    }
    let kind = found.map_or(Some(Arc::new(FromRust) as _), |(kind, _)| (kind.read)(section))?;
    kind.check(section.item)?;
    Some(chosen.at(HandlerSettings { label: label.into(), is_capability, kind }))
}

/// A capability that the embedding program has registered.
#[derive(PartialEq)]
struct FromRust;

impl Kind for FromRust {
    fn build(
        &self,
        Context { capability, registered, .. }: &mut Context<'_>,
    ) -> Result<Made, String> {
        let found = registered.get(*capability).cloned().ok_or_else(|| {
            let known =
                registered.keys().map(String::as_str).chain(built_in().map(|name| name as &str));
            format!(
                "capability: there is none named \"{capability}\"{}",
                did_you_mean(capability, known)
            )
        })?;
        Ok(Built::of(found).unlimited().into())
    }
}

fn built_in() -> impl Iterator<Item = &'static str> {
    KINDS.iter().filter(|(kind, _)| kind.key == CAPABILITY).flat_map(|(kind, _)| kind.labels())
}

fn choosing_keys() -> Vec<&'static str> {
    let mut keys: Vec<_> = KINDS.iter().map(|(kind, _)| kind.key).chain(FEATURES).collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// Each with its keys. They are sorted, since the order of registration is the linker's.
static KINDS: LazyLock<Vec<(&Registration, Vec<&str>)>> = LazyLock::new(|| {
    let all = inventory::iter::<Registration>.into_iter();
    let mut kinds: Vec<_> = all.map(|kind| (kind, (kind.keys)())).collect();
    kinds.sort_by_key(|(kind, _)| (kind.key, kind.capabilities));
    kinds
});

pub(super) const CAPABILITY: &str = "capability";
/// The kinds that a build may leave out. Each has the name of its cargo feature as its key.
const FEATURES: [&str; 2] = ["mcp", "sandbox"];
