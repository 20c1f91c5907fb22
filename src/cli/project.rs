//! `init`, `keygen`, `check` and `schemas`: the commands about an organism's files.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::templates::Template;
use super::{DEFAULT_FILE, Done, Failure, STARTER, complain, print};
use crate::bus::Bus;
use crate::organism::Organism;
use crate::settings::Project;

pub(super) fn init(folder: &Path, agent: bool, template: Option<Template>) -> Done {
    const SWARM: &str = include_str!("../../examples/research-swarm/organism.yaml");
    const NOTES: &str = include_str!("../../examples/research-swarm/notes/planets.txt");
    let (organism, tools_folder, sample) = match template {
        Some(template) => template.files(),
        None if agent => (SWARM, "notes", Some(("planets.txt", NOTES))),
        None => (STARTER, "", None),
    };
    let (file, tools_folder) = (folder.join(DEFAULT_FILE), folder.join(tools_folder));
    std::fs::create_dir_all(folder)?;
    let (organism, mut advice) = match agent || template.is_some() {
        true => with_provider(organism, folder),
        false => (organism.to_owned(), String::new()),
    };
    create(&file, &format!("{organism}{}", include_str!("starter-admin.yaml")))?;
    // A sample among the user's own help pages would be told to customers as true.
    let sample = sample.filter(|_| agent || !tools_folder.exists());
    std::fs::create_dir_all(&tools_folder)?;
    if let Some((name, text)) = sample {
        create(&tools_folder.join(name), text).ok();
    }
    // Keys and a list of ignored files that are there already are the user's, and are kept.
    if !folder.join("admin.pub").exists() {
        keygen(&folder.join("admin"))?;
    }
    // The schemas that are written at boot would clutter every search of a coder's.
    let has_own_schemas = template.is_none() || folder.join("schemas").exists();
    let ignored =
        format!("*.key\n.env\n.xmlpump/\n{}", if has_own_schemas { "" } else { "/schemas/\n" });
    if create(&folder.join(".gitignore"), &ignored).is_err() {
        let kept = std::fs::read(folder.join(".gitignore")).unwrap_or_default();
        let kept = String::from_utf8_lossy(&kept);
        let is_lacking = |line: &&str| !kept.lines().any(|own| own.trim() == *line);
        let lacking = ignored.lines().filter(is_lacking).collect::<Vec<_>>().join(" ");
        if !lacking.is_empty() {
            advice += &format!("Your .gitignore is left as it is. Add these to it: {lacking}\n");
        }
    }
    print(&format!("Wrote {}. Run xmlpump in that folder to start it.\n{advice}", file.display()))
}

/// The organism on the first provider whose key is at hand, or else on a local Ollama.
fn with_provider(organism: &str, folder: &Path) -> (String, String) {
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
    const OLLAMA: &str = "{provider: ollama, model: llama3.2, calls: native}";
    const NO_KEY: &str = "No API key is set, so its agents use a local Ollama: \
        run `ollama pull llama3.2`, or change `backends`.\n";
    let with = |backend: &str| organism.replacen(BACKENDS[0].1, backend, 1);
    match BACKENDS.iter().find(|(variable, _)| project.variable(variable).is_some()) {
        Some((variable, backend)) => (with(backend), format!("Its agents use {variable}.\n")),
        // Ollama is given a context of 32,768 tokens, which must hold the output too.
        None => {
            (with(OLLAMA).replace("context_tokens: 100000", "context_tokens: 24000"), NO_KEY.into())
        }
    }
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
