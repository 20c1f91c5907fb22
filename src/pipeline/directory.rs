//! Which pipelines exist, and which of them one sender may know about.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::limits::Limits;
use super::stages::Pipeline;
use crate::contract::{Fault, did_you_mean};
use crate::message::{Code, Huh, Name, is_introspection};

/// Every listener's pipeline, by name and by root tag.
#[derive(Debug, Default)]
pub(crate) struct Directory {
    by_name: HashMap<Name, Arc<Pipeline>>,
    by_root: HashMap<Name, SmallVec<[Arc<Pipeline>; 1]>>,
}

impl Directory {
    pub fn add(&mut self, pipeline: Arc<Pipeline>) {
        self.by_root.entry(pipeline.contract.root().into()).or_default().push(pipeline.clone());
        self.by_name.insert(pipeline.name.clone(), pipeline);
    }
}

/// The listeners that a sender sees.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Visibility {
    All,
    Only(HashSet<Name>),
}

impl Visibility {
    pub fn includes(&self, name: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(names) => names.contains(name) || is_introspection(name),
        }
    }
}

/// What becomes of a payload that is not a call.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Replies<'a> {
    /// The sender is outside, so it has no caller to reply to.
    None,
    Any,
    Only(&'a [Arc<Pipeline>]),
}

/// The directory as one sender sees it. Every lookup and every hint goes through here, which is
/// why a hidden listener cannot be told from a missing one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sender<'a> {
    pub directory: &'a Directory,
    pub sees: &'a Visibility,
    pub replies: Replies<'a>,
    pub limits: &'a Limits,
    /// Whether a model wrote the text. It means the characters that it wrote, not what XML says.
    pub from_model: bool,
}

impl<'a> Sender<'a> {
    pub fn named(self, name: &str) -> Result<&'a Arc<Pipeline>, Huh> {
        self.find(name).ok_or_else(|| {
            let visible = self.visible();
            let hint = did_you_mean(name, visible.iter().map(|pipeline| &*pipeline.name));
            let fault = Fault::new(format!("there is no listener named \"{name}\"{hint}"));
            no_route(fault, visible.iter().map(|pipeline| pipeline.name.to_string()).collect())
        })
    }

    pub(super) fn find(self, name: &str) -> Option<&'a Arc<Pipeline>> {
        self.directory.by_name.get(name).filter(|_| self.sees.includes(name))
    }

    /// The visible pipelines, by name.
    pub fn visible(self) -> Vec<&'a Arc<Pipeline>> {
        let all =
            self.directory.by_name.values().filter(|pipeline| !is_introspection(&pipeline.name));
        let mut visible: Vec<_> =
            all.filter(|pipeline| self.sees.includes(&pipeline.name)).collect();
        visible.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        visible
    }

    pub fn listeners(self, root: &str) -> impl Iterator<Item = &'a Arc<Pipeline>> + use<'a> {
        let all = self.directory.by_root.get(root).into_iter().flatten();
        all.filter(move |pipeline| self.sees.includes(&pipeline.name))
    }

    pub(super) fn returns(self) -> &'a [Arc<Pipeline>] {
        match self.replies {
            Replies::Only(types) => types,
            Replies::None | Replies::Any => &[],
        }
    }

    /// Whether a payload starts at this tag.
    pub(super) fn knows(self, root: &str) -> bool {
        self.listeners(root).next().is_some()
            || self.returns().iter().any(|returned| returned.contract.root() == root)
    }

    /// The pipelines of every root tag that the sender may write.
    pub(super) fn known(self) -> Vec<&'a Arc<Pipeline>> {
        self.visible().into_iter().chain(self.returns()).collect()
    }

    /// A huh about a tag that is none of the known ones, with the nearest of those as its example.
    pub fn unknown(self, code: Code, root: &str, error: String) -> Huh {
        let known = self.known();
        let roots = || known.iter().map(|pipeline| pipeline.contract.root());
        // To suggest one of `staging.drop` and `production.drop` would be to choose the server.
        let is_qualified = |tag: &&str| tag.strip_suffix(root).is_some_and(|s| s.ends_with('.'));
        let hint = match roots().filter(is_qualified).count() {
            0 | 1 => did_you_mean(root, roots()),
            _ => "; several servers have that tool, so write the tag of the one you mean".into(),
        };
        let tags = roots().map(|root| format!("<{root}>")).collect();
        let huh = Huh::with_faults(code, vec![expecting(Fault::new(error + &hint), tags)]);
        let named = known.iter().find(|pipeline| &*pipeline.name == root);
        let near = known.iter().find(|p| hint.contains(&format!("\"{}\"", p.contract.root())));
        match near.or(named).or(known.first().filter(|_| known.len() == 1)) {
            Some(pipeline) => huh.with_example(&pipeline.contract),
            None => huh,
        }
    }
}

fn no_route(fault: Fault, choices: Vec<String>) -> Huh {
    Huh::with_faults(Code::NoRoute, vec![expecting(fault, choices)])
}

fn expecting(fault: Fault, mut choices: Vec<String>) -> Fault {
    choices.sort_unstable();
    choices.dedup();
    if choices.is_empty() {
        fault
    } else {
        fault.expecting(format!("one of {}", choices.join(", ")))
    }
}
