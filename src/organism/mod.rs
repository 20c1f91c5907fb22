//! From settings to a running organism.

mod assemble;
mod complete;
mod contracts;
mod control;
mod flows;
mod graph;
mod handlers;
mod intake;
mod members;
#[cfg(feature = "nats")]
mod node;
mod reload;
mod replay;
#[cfg(feature = "nats")]
mod replicate;
mod running;
mod scheduler;
mod schemas;

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use control::Control;
pub(crate) use graph::GraphFormat;
pub(crate) use reload::{Change, ChangeError};
pub(crate) use replay::{Comparison, Source};
pub use running::Running;

use self::assemble::Assembly;
use crate::config::{self, Settings};
use crate::contract::did_you_mean;
use crate::flow::Graph;
use crate::kinds::Capability;
use crate::kinds::console::{Console, ConsoleOptions};
use crate::pump::{Membership, Table};
use crate::settings::{Faults, Project};
use crate::xml;

/// A swarm that has been read and checked, and is ready to start.
pub struct Organism {
    /// `None` if it was not read from a file.
    file: Option<PathBuf>,
    builder: Builder,
    project: Project,
    settings: Settings,
    assembly: Assembly,
    membership: Membership,
}

/// Registers capabilities written in Rust, then reads an organism that may name them.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Builder {
    capabilities: HashMap<String, Capability>,
}

/// Every fault in a configuration. It displays as one `file:line: fault` for each.
#[derive(thiserror::Error)]
#[error("{}", self.faults.join("\n"))]
pub struct ConfigError {
    faults: Vec<String>,
}

impl Organism {
    /// A builder that has only the built-in capabilities.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn name(&self) -> &str {
        &self.settings.name
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(crate) fn project(&self) -> &Project {
        &self.project
    }

    /// Makes it one node of its cluster.
    pub(crate) fn into_node(self, membership: Membership) -> Result<Self, String> {
        if !self.settings.exchange.is_cluster()
            && (membership.name.is_some() || !membership.only.is_empty())
        {
            return Err(
                "--node and --only are for a cluster, which needs exchange: nats://HOST:PORT"
                    .into(),
            );
        }
        let names = || self.settings.listeners.iter().map(|listener| listener.name.value.as_str());
        let is_known = |only: &str| {
            names().any(|name| Membership::covers(only, name) || Membership::covers(name, only))
        };
        // It may be one that a signed change has added, or will.
        for unknown in membership.only.iter().filter(|only| !is_known(only)) {
            tracing::warn!(
                "--only: the file has no listener named \"{unknown}\"{}",
                did_you_mean(unknown, names())
            );
        }
        Ok(Self { membership, ..self })
    }

    /// The same organism, with [`config::private_bus`] in place of its own.
    pub(crate) fn with_private_bus(mut self) -> Result<Self, ConfigError> {
        let (faults, registered) = (Faults::default(), &self.builder.capabilities);
        self.settings.bus = config::private_bus(&self.project, &faults);
        self.assembly = assemble::assemble(&self.settings, registered, &self.assembly, &faults);
        ConfigError::check("--private", faults).map(|()| self)
    }

    /// Whether it has listeners that are known only once it is [`completed`](Self::completed).
    pub(crate) fn has_required_groups(&self) -> bool {
        self.assembly.handlers.has_required()
    }

    /// The same organism, with the listeners that its own code declares, such as Python functions.
    /// With `skips_missing`, a file or a program that is not there stays a warning.
    pub(crate) async fn completed(self, skips_missing: bool) -> Result<Self, ConfigError> {
        let source =
            self.file.as_ref().map_or("organism".into(), |file| file.display().to_string());
        let (settings, registered) = (&self.settings, &self.builder.capabilities);
        let assembly =
            complete::complete(self.assembly, settings, registered, &source, skips_missing).await?;
        Ok(Self { assembly, ..self })
    }

    /// The console, if there is one, and what it must know.
    pub(crate) fn console(&self) -> Option<(Arc<Console>, ConsoleOptions)> {
        let (name, console) =
            Console::find(self.table()).filter(|(name, _)| self.membership.hosts(name))?;
        let history = self.file.as_ref().map(|_| self.project.state("history"));
        Some((console, ConsoleOptions { name, organism: self.settings.name.clone(), history }))
    }

    pub(crate) fn table(&self) -> &Table {
        &self.assembly.table
    }

    pub(crate) fn flow(&self, name: &str) -> Result<Arc<Graph>, String> {
        let flows = &self.assembly.flows;
        flows.iter().find(|flow| flow.name == name).cloned().ok_or_else(|| {
            let hint = did_you_mean(name, flows.iter().map(|flow| flow.name.as_str()));
            format!("there is no flow named \"{name}\"{hint}")
        })
    }

    pub(crate) fn draw(&self, format: GraphFormat) -> String {
        format.draw(self.table(), &self.assembly.flows)
    }

    /// What does not stop it from running, but will make some call fail.
    pub(crate) fn warnings(&self) -> &[String] {
        &self.assembly.warnings
    }
}

impl Builder {
    /// Makes `capability: NAME` mean this. It takes the place of a built-in of the same name.
    pub fn capability(mut self, name: impl Into<String>, capability: Capability) -> Self {
        self.capabilities.insert(name.into(), capability);
        self
    }

    /// Reads an organism from a file. Its paths are relative to that file.
    ///
    /// # Errors
    /// All that is wrong with the file, or with the schemas that it names.
    pub fn load(&self, file: impl AsRef<Path>) -> Result<Organism, ConfigError> {
        let file = file.as_ref();
        let folder = file.parent().unwrap_or(Path::new(""));
        let organism = self.read(&read_file(file)?, folder, &file.display().to_string())?;
        Ok(Organism { file: Some(file.to_owned()), ..organism })
    }

    /// Reads an organism from YAML text. Its paths are relative to `folder`.
    ///
    /// # Errors
    /// All that is wrong with the text, or with the schemas that it names.
    pub fn parse(&self, yaml: &str, folder: impl AsRef<Path>) -> Result<Organism, ConfigError> {
        self.read(yaml, folder.as_ref(), "organism")
    }

    fn read(&self, yaml: &str, folder: &Path, name: &str) -> Result<Organism, ConfigError> {
        let folder = std::path::absolute(Path::new(".").join(folder));
        let project =
            Project::new(folder.map_err(|error| ConfigError::one(format!("{name}: {error}")))?);
        let faults = Faults::default();
        let settings = config::read(yaml, &project, &faults);
        let assembly =
            assemble::assemble(&settings, &self.capabilities, &Assembly::default(), &faults);
        complete::check(&settings, &assembly, &faults);
        ConfigError::check(name, faults)?;
        Ok(Organism {
            file: None,
            builder: self.clone(),
            project,
            settings,
            assembly,
            membership: Membership::default(),
        })
    }
}

impl ConfigError {
    fn one(fault: String) -> Self {
        Self { faults: vec![fault] }
    }

    fn of(file: &str, faults: Faults) -> Self {
        let lines =
            faults.into_sorted().into_iter().map(|(line, fault)| format!("{file}:{line}: {fault}"));
        Self { faults: lines.map(|fault| xml::printable(&fault).into_owned()).collect() }
    }

    fn check(file: &str, faults: Faults) -> Result<(), Self> {
        let error = Self::of(file, faults);
        if error.faults.is_empty() { Ok(()) } else { Err(error) }
    }
}

/// What can be read of a file's settings, whatever is wrong with the rest of it.
pub(crate) fn peek(file: &Path) -> Option<Settings> {
    let project = Project::new(file.parent()?.to_owned());
    Some(config::read(&read_file(file).ok()?, &project, &Faults::default()))
}

pub(crate) fn read_file(file: &Path) -> Result<String, ConfigError> {
    const MAX_BYTES: u64 = 16 << 20;
    let name = file.display();
    if file.is_dir() {
        return Err(ConfigError::one(format!("{name}: it is a folder; name the YAML file in it")));
    }
    let mut bytes = Vec::new();
    std::fs::File::open(file)
        .and_then(|opened| opened.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::one(format!("{name}: cannot read it: {error}")))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(ConfigError::one(format!("{name}: it is larger than the limit of 16 MiB")));
    }
    xml::decode_yaml(&bytes)
        .map(Into::into)
        .map_err(|error| ConfigError::one(format!("{name}:{}: {error}", error.line)))
}

// `main` and `unwrap` show an error by its `Debug`, and the list is what a person needs to see.
impl std::fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

impl std::fmt::Debug for Organism {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Organism")
            .field("name", &self.name())
            .field("file", &self.file)
            .finish_non_exhaustive()
    }
}
