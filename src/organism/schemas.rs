//! Writing each contract's XSD where other tools can find it, and an agent's grammar.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Organism;
use crate::contract::{Contract, GENERATED_MARK, did_you_mean};
use crate::kinds::agent::system;

impl Organism {
    /// Writes every contract under `folder`, by default `schemas` beside the organism's file.
    /// The user's own schemas are copied, with all that they include. Returns the main files.
    pub(crate) fn write_schemas(&self, folder: Option<&Path>) -> io::Result<Vec<PathBuf>> {
        let folder = folder.map_or_else(|| self.schema_folder(), Path::to_owned);
        let mut written = Vec::new();
        for (path, contract) in self.contracts() {
            let project = folder.join(path);
            written.push(project.join("v1.xsd"));
            write(&project.join("v1.xsd"), &contract.xsd())?;
            // An included file may include the main one in turn, by its own name.
            let documents =
                contract.source().map(|source| &source.documents).filter(|all| all.len() > 1);
            for document in documents.into_iter().flatten() {
                write(&project.join(&document.path), &document.text)?;
            }
        }
        Ok(written)
    }

    /// Brings the generated schemas beside the organism's file up to date. They are only ever
    /// written, never read back, so a folder that cannot be written is no fault.
    pub(crate) fn cache_schemas(&self) {
        for (path, contract) in self.contracts().into_iter().filter(|_| self.file.is_some()) {
            let generated =
                contract.source().filter(|source| source.main().text.starts_with(GENERATED_MARK));
            let result = generated.map(|source| {
                write(&self.schema_folder().join(path).join("v1.xsd"), &source.main().text)
            });
            if let Some(Err(error)) = result {
                tracing::debug!("a schema is not cached: {error}");
            }
        }
    }

    /// The grammar of the agent that is the listener `name`. It asks MCP servers for their tools.
    pub(crate) async fn grammar(self, name: &str) -> Result<String, String> {
        let agents = || self.table().callable().filter(|listener| listener.owes_answer);
        if !agents().any(|agent| agent.name() == name) {
            let hint = did_you_mean(name, agents().map(|agent| &**agent.name()));
            return Err(format!("there is no agent named \"{name}\"{hint}"));
        }
        let assembly = self.assembly.discovered(&self.settings, &self.builder.capabilities).await;
        let agent = assembly.table.get(name).ok_or(format!("{name} is not a listener"))?;
        Ok(system::grammar(agent, &assembly.table))
    }

    fn schema_folder(&self) -> PathBuf {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join("schemas")
    }

    /// `calculator/add` for the capability `calculator.add`, and otherwise `listener/root-tag`.
    fn contracts(&self) -> BTreeMap<PathBuf, &Arc<Contract>> {
        let mut all: BTreeMap<PathBuf, &Arc<Contract>> = BTreeMap::new();
        for listener in self.table().callable() {
            let contract = &listener.pipeline.contract;
            let steps: Vec<_> = listener.kind.split('.').collect();
            let by_capability = (steps.len() > 1
                && steps.iter().all(|step| crate::xml::is_name(step)))
            .then(|| steps.iter().collect());
            let free =
                |path: &PathBuf| all.get(path).is_none_or(|taken| Arc::ptr_eq(taken, contract));
            let path = by_capability
                .filter(free)
                .unwrap_or_else(|| [listener.name(), contract.root()].iter().collect());
            all.entry(path).or_insert(contract);
        }
        for contract in &self.assembly.types {
            all.entry(["types", contract.root()].iter().collect()).or_insert(contract);
        }
        all
    }
}

/// Writes a schema under the generated mark, unless a file that lacks the mark is in its place.
fn write(path: &Path, text: &str) -> io::Result<()> {
    let marked = if text.starts_with(GENERATED_MARK) {
        text.to_owned()
    } else {
        format!("{GENERATED_MARK}\n{text}")
    };
    match std::fs::read(path) {
        Ok(old) if old == marked.as_bytes() => return Ok(()),
        Ok(old) if !old.starts_with(GENERATED_MARK.as_bytes()) => {
            tracing::warn!("{} was not generated, so it is left as it is", path.display());
            return Ok(());
        }
        _ => {}
    }
    let named = |error: io::Error| {
        io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
    };
    path.parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::write(path, marked))
        .map_err(named)
}
