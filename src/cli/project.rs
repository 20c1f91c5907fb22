//! `init`, `keygen`, `check` and `schemas`: the commands about an organism's files.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::{DEFAULT_FILE, Done, Failure, STARTER, complain, print};
use crate::bus::Bus;
use crate::organism::Organism;
use crate::settings::Project;

pub(super) fn init(folder: &Path, agent: bool) -> Done {
    let file = folder.join(DEFAULT_FILE);
    std::fs::create_dir_all(folder)?;
    let (organism, advice) =
        if agent { swarm(folder) } else { (STARTER.to_owned(), String::new()) };
    create(&file, &format!("{organism}{}", include_str!("starter-admin.yaml")))?;
    if agent {
        std::fs::create_dir_all(folder.join("notes"))?;
        create(
            &folder.join("notes/planets.txt"),
            include_str!("../../examples/research-swarm/notes/planets.txt"),
        )
        .ok();
    }
    // Keys and a list of ignored files that are there already are the user's, and are kept.
    if !folder.join("admin.pub").exists() {
        keygen(&folder.join("admin"))?;
    }
    create(&folder.join(".gitignore"), "*.key\n.env\n.xmlpump/\n").ok();
    print(&format!("Wrote {}. Run xmlpump in that folder to start it.\n{advice}", file.display()))
}

/// The example swarm, on the first provider whose key is at hand, or else on a local Ollama.
fn swarm(folder: &Path) -> (String, String) {
    const SWARM: &str = include_str!("../../examples/research-swarm/organism.yaml");
    const BACKENDS: [(&str, &str); 5] = [
        ("ANTHROPIC_API_KEY", "{model: claude-sonnet-4-6, calls: native}"),
        ("OPENAI_API_KEY", "{model: gpt-6.1-terra, calls: native}"),
        ("GEMINI_API_KEY", "{model: gemini-3.8-flash, calls: native}"),
        ("XAI_API_KEY", "{model: grok-4.6, calls: native}"),
        (
            "OPENROUTER_API_KEY",
            "{provider: openrouter, model: anthropic/claude-sonnet-4.6, calls: native}",
        ),
    ];
    let project = Project::new(folder.to_owned());
    let (backend, advice) = match BACKENDS.iter().find(|(variable, _)| project.variable(variable).is_some()) {
        Some((variable, backend)) => (*backend, format!("Its agents use {variable}.\n")),
        None => (
            "{provider: ollama, model: llama3.2, calls: native}",
            "No API key is set, so its agents use a local Ollama: run `ollama pull llama3.2`, or change `backends`.\n".into(),
        ),
    };
    (SWARM.replacen(&format!("main: {}", BACKENDS[0].1), &format!("main: {backend}"), 1), advice)
}

pub(super) fn keygen(name: &Path) -> Done {
    let fingerprint = crate::keys::generate(name).map_err(Failure::Usage)?;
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
        .try_for_each(|admin| admin.read_keys().map(drop))
        .map_err(Failure::Usage)?;
    // Tokens and certificates often exist only where the organism is deployed.
    let bus = settings.bus.as_ref().and_then(|bus| Bus::check(bus, organism.project()).err());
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
