//! From settings to a running organism.

mod assemble;
mod contracts;
mod graph;
mod running;
mod schemas;

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};

pub(crate) use graph::GraphFormat;
pub use running::Running;

use self::assemble::Assembly;
use crate::config::{self, Faults, Place, Settings};
use crate::handlers::Capability;
use crate::pump::Table;
use crate::xml;

/// A swarm that has been read and checked, and is ready to start.
pub struct Organism {
    /// `None` if it was not read from a file.
    file: Option<PathBuf>,
    place: Place,
    settings: Settings,
    assembly: Assembly,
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

    pub(crate) fn table(&self) -> &Table {
        &self.assembly.table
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
        const MAX_BYTES: u64 = 16 << 20;
        let file = file.as_ref();
        let name = file.display().to_string();
        let mut bytes = Vec::new();
        std::fs::File::open(file)
            .and_then(|opened| opened.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| ConfigError::one(format!("{name}: cannot read it: {error}")))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(ConfigError::one(format!("{name}: it is larger than the limit of 16 MiB")));
        }
        let text = xml::decode_yaml(&bytes)
            .map_err(|error| ConfigError::one(format!("{name}:{}: {error}", error.line)))?;
        let organism = self.read(&text, file.parent().unwrap_or(Path::new("")), &name)?;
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
        let place =
            Place::new(folder.map_err(|error| ConfigError::one(format!("{name}: {error}")))?);
        let faults = Faults::default();
        let settings = config::read(yaml, &place, &faults);
        let assembly = assemble::assemble(&settings, &self.capabilities, &faults);
        ConfigError::check(name, faults)?;
        Ok(Organism { file: None, place, settings, assembly })
    }
}

impl ConfigError {
    fn one(fault: String) -> Self {
        Self { faults: vec![fault] }
    }

    fn check(file: &str, faults: Faults) -> Result<(), Self> {
        let lines =
            faults.into_sorted().into_iter().map(|(line, fault)| format!("{file}:{line}: {fault}"));
        let faults: Vec<_> = lines.map(|fault| xml::printable(&fault).into_owned()).collect();
        if faults.is_empty() { Ok(()) } else { Err(Self { faults }) }
    }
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
