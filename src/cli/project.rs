//! `init`, `check` and `schemas`: the commands about an organism's files.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::{DEFAULT_FILE, Done, Failure, STARTER, complain, print};
use crate::organism::Organism;

pub(super) fn init(folder: &Path) -> Done {
    let file = folder.join(DEFAULT_FILE);
    std::fs::create_dir_all(folder)
        .and_then(|()| std::fs::File::create_new(&file))
        .and_then(|mut created| created.write_all(STARTER.as_bytes()))
        .map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => {
                Failure::Usage(format!("{} exists already, and is left as it is", file.display()))
            }
            _ => Failure::Usage(format!("cannot write {}: {error}", file.display())),
        })?;
    print(&format!("Wrote {}. Run xmlpump in that folder to start it.\n", file.display()))
}

pub(super) fn check(organism: &Organism) -> Done {
    organism.warnings().iter().for_each(|warning| complain(&format!("warning: {warning}")));
    let count = organism.table().listeners().len();
    print(&format!(
        "{}: ok, {count} listener{}\n",
        organism.name(),
        if count == 1 { "" } else { "s" }
    ))
}

pub(super) fn schemas(organism: &Organism, folder: Option<&Path>) -> Done {
    organism
        .write_schemas(folder)?
        .iter()
        .try_for_each(|file| print(&format!("{}\n", file.display())))
}
