//! Where a configuration is read: the folder that its paths start from, and its variables.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct Project {
    pub folder: PathBuf,
    /// From `.env`. They never enter the process's own environment, so no child can inherit them.
    variables: Arc<HashMap<String, String>>,
    /// Why `.env` could not be read.
    pub fault: Option<String>,
}

impl Project {
    pub fn new(folder: PathBuf) -> Self {
        match read_env(&folder.join(".env")) {
            Ok(variables) => Self { folder, variables: variables.into(), fault: None },
            Err(fault) => {
                Self { folder, variables: Arc::default(), fault: Some(format!(".env: {fault}")) }
            }
        }
    }

    /// A file in the folder where a running organism keeps its own.
    pub fn state(&self, file: &str) -> PathBuf {
        self.folder.join(".xmlpump").join(file)
    }

    /// From the environment, or else from `.env`. An empty one counts as not set.
    pub fn variable(&self, name: &str) -> Option<String> {
        [std::env::var(name).ok(), self.variables.get(name).cloned()]
            .into_iter()
            .flatten()
            .find(|value| !value.is_empty())
    }
}

fn read_env(file: &Path) -> Result<HashMap<String, String>, String> {
    // Python's virtual environments are sometimes folders of this name.
    if !file.is_file() {
        return Ok(HashMap::new());
    }
    let bytes = std::fs::read(file).map_err(|error| error.to_string())?;
    let text = crate::xml::decode_yaml(&bytes).map_err(|error| error.reason)?;
    // The parser's own message quotes the line, and with it a secret.
    let entries = dotenvy::from_read_iter(text.as_bytes()).zip(1..);
    entries
        .map(|(entry, number)| {
            entry.map_err(|_| {
                format!("entry {number} is not NAME=value; quote a value that has spaces")
            })
        })
        .collect()
}
