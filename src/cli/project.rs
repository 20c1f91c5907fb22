//! `init`, `keygen`, `check` and `schemas`: the commands about an organism's files.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::{DEFAULT_FILE, Done, Failure, STARTER, complain, print};
use crate::admin::{self, Admin};
use crate::bus::Bus;
use crate::organism::Organism;

pub(super) fn init(folder: &Path) -> Done {
    let file = folder.join(DEFAULT_FILE);
    std::fs::create_dir_all(folder)?;
    create(&file, &format!("{STARTER}{}", include_str!("starter-admin.yaml")))?;
    // Keys and a list of ignored files that are there already are the user's, and are kept.
    if !folder.join("admin.pub").exists() {
        keygen(&folder.join("admin"))?;
    }
    create(&folder.join(".gitignore"), "*.key\n.env\n.xmlpump/\n").ok();
    print(&format!("Wrote {}. Run xmlpump in that folder to start it.\n", file.display()))
}

pub(super) fn keygen(name: &Path) -> Done {
    let fingerprint = admin::generate(name).map_err(Failure::Usage)?;
    print(&format!(
        "Wrote {0}.key, which is to be kept secret, and {0}.pub: {fingerprint}\n",
        name.display()
    ))
}

fn create(file: &Path, text: &str) -> Done {
    std::fs::File::create_new(file)
        .and_then(|mut created| created.write_all(text.as_bytes()))
        .map_err(|error| {
            Failure::Usage(match error.kind() {
                ErrorKind::AlreadyExists => {
                    format!("{} exists already, and is left as it is", file.display())
                }
                _ => format!("cannot write {}: {error}", file.display()),
            })
        })
}

pub(super) fn check(organism: &Organism) -> Done {
    let settings = organism.settings();
    settings
        .admin
        .iter()
        .try_for_each(|admin| Admin::keys(admin).map(drop))
        .map_err(Failure::Usage)?;
    // Tokens and certificates often exist only where the organism is deployed.
    let bus = settings.bus.as_ref().and_then(|bus| Bus::check(bus, organism.place()).err());
    organism
        .warnings()
        .iter()
        .chain(&bus)
        .for_each(|warning| complain(&format!("warning: {warning}")));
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
