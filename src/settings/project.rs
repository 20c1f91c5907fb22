//! Where a configuration is read: the folder that its paths start from, and its variables.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::dotenv::{self, DotEnv};

#[derive(Clone)]
pub(crate) struct Project {
    pub folder: PathBuf,
    /// From `.env`. They never enter the process's own environment, so no child can inherit them.
    dotenv: Arc<DotEnv>,
    /// Why `.env` could not be read.
    pub fault: Option<String>,
    pub secrets: SecretFiles,
}

/// The files that the configuration names and that no tool may open. Clones share one list, since
/// a listener may be read before the section that names a file.
#[derive(Clone, Default)]
pub(crate) struct SecretFiles(Arc<Mutex<Vec<PathBuf>>>);

pub(super) const STATE_FOLDER: &str = ".xmlpump";

impl Project {
    pub fn new(folder: PathBuf) -> Self {
        let (dotenv, fault) = match read_env(&folder.join(".env")) {
            Ok(dotenv) => (dotenv, None),
            Err(fault) => (DotEnv::default(), Some(format!(".env: {fault}"))),
        };
        Self { folder, dotenv: dotenv.into(), fault, secrets: SecretFiles::default() }
    }

    /// About the values in `.env` that may not be read as they were meant.
    pub fn warnings(&self) -> &[String] {
        &self.dotenv.warnings
    }

    /// A file in the folder where a running organism keeps its own.
    pub fn state(&self, file: &str) -> PathBuf {
        self.folder.join(STATE_FOLDER).join(file)
    }

    /// From the environment, or else from `.env`. An empty one counts as not set.
    pub fn variable(&self, name: &str) -> Option<String> {
        [std::env::var(name).ok(), self.dotenv.variables.get(name).cloned()]
            .into_iter()
            .flatten()
            .find(|value| !value.is_empty())
    }
}

impl SecretFiles {
    pub fn add(&self, file: &Path) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(file.to_owned());
    }

    pub(super) fn list(&self) -> Vec<PathBuf> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl PartialEq for SecretFiles {
    fn eq(&self, other: &Self) -> bool {
        self.list() == other.list()
    }
}

fn read_env(file: &Path) -> Result<DotEnv, String> {
    // Python's virtual environments are sometimes folders of this name.
    if !file.is_file() {
        return Ok(DotEnv::default());
    }
    let bytes = std::fs::read(file).map_err(|error| error.to_string())?;
    let text = crate::xml::decode_yaml(&bytes).map_err(|error| error.reason)?;
    dotenv::parse(&text)
}
