//! A Python file, and the virtual environment that it runs in.

use std::path::{Path, PathBuf};

use crate::kinds::child::{Environment, Program};
use crate::settings::reader::text;
use crate::settings::{Project, Reader};

#[derive(PartialEq)]
pub(super) struct Script {
    /// As it is written, relative to `folder`.
    pub name: String,
    folder: PathBuf,
    venv: Option<PathBuf>,
}

pub(super) fn reader() -> Reader<Script> {
    text().check(|item, name| {
        let (folder, venv) = (item.project.folder.clone(), find_venv(item.project, &name));
        Some(Script { name, folder, venv })
    })
}

impl Script {
    pub fn missing(&self) -> Option<String> {
        (!self.folder.join(&self.name).is_file()).then(|| format!("{} is not found", self.name))
    }

    /// Its interpreter. The environment is activated too, for the programs that a function starts.
    pub fn program(&self, env: &Environment) -> Program {
        let (mut python, mut env) = ("python3".into(), env.clone());
        if let Some(venv) = &self.venv {
            let given = env.iter().find(|(name, _)| name == "PATH").map(|(_, path)| path.clone());
            let mut path = venv.join("bin").into_os_string();
            if let Some(rest) = given.or_else(|| std::env::var_os("PATH")) {
                path.push(":");
                path.push(rest);
            }
            env.extend([("PATH".into(), path), ("VIRTUAL_ENV".into(), venv.into())]);
            python = venv.join("bin/python").to_string_lossy().into_owned();
        }
        Program { words: vec![python], folder: self.folder.clone(), env }
    }
}

/// The nearest from the file's folder up to the organism's, or else the active one, or else the one
/// that this program is installed in. Folders further up may be other users'.
fn find_venv(project: &Project, name: &str) -> Option<PathBuf> {
    let file = project.folder.join(name);
    let inside = file.ancestors().skip(2).take_while(|above| above.starts_with(&project.folder));
    let folders = file.parent().into_iter().chain(inside).chain([project.folder.as_path()]);
    let active = project.variable("VIRTUAL_ENV").and_then(|own| std::path::absolute(own).ok());
    let program = std::env::current_exe().ok();
    let own = program.as_deref().and_then(|program| program.ancestors().nth(2)).map(Path::to_owned);
    let near = folders.flat_map(|folder| [".venv", "venv"].map(|name| folder.join(name)));
    near.chain(active).chain(own).find(|venv| venv.join("pyvenv.cfg").is_file())
}
