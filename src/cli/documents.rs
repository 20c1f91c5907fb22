//! `repair`, `validate`, `c14n` and `schemas --grammar`: the pipeline's stages, on their own.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Done, Failure, complain, print, read, signals, verdict};
use crate::contract::Schema;
use crate::message::{Code, Huh, Payload};
use crate::organism::Organism;
use crate::pipeline::{Limits, Replies, Sender, Visibility};
use crate::xml::{self, Document};

pub(super) fn repair(
    organism: &Organism,
    file: Option<&Path>,
    json: bool,
    from_model: bool,
) -> Done {
    let sender = Sender { from_model, ..organism.table().sender(&Visibility::All, Replies::Any) };
    let bytes = read(file, sender.limits.max_message_bytes)?;
    let mut found: Vec<_> = match sender.limits.decode(&bytes) {
        Ok(text) => sender
            .extract(&text)
            .into_iter()
            .map(|found| (found.start, found.outcome.into_payload()))
            .collect(),
        Err(huh) => vec![(0, Payload::from_huh(huh))],
    };
    // A broadcast is one payload, however many listeners take it.
    found.dedup_by(|a, b| a.0 == b.0 && a.1.xml() == b.1.xml());
    for (_, payload) in &found {
        let repairs = payload.repairs().iter().map(|repair| serde_json::json!(repair));
        let line = match payload.huh() {
            _ if !json => payload.xml().to_owned(),
            Some(_) => json!({"huh": payload.xml(), "value": payload.value()}).to_string(),
            None => json!({"payload": payload.xml(), "repairs": repairs.collect::<Vec<_>>()})
                .to_string(),
        };
        print(&(line + "\n"))?;
    }
    verdict(found.iter().all(|(_, payload)| payload.huh().is_none()))
}

pub(super) fn validate(schema: &Path, files: &[PathBuf]) -> Done {
    let schema = Schema::from_file(schema).map_err(|error| Failure::Usage(error.reason))?;
    let mut worst = Ok(());
    for file in files {
        let name = file.display();
        match with_document(Some(file), |document| schema.validate(document.root())) {
            Ok(Ok(Ok(()))) => print(&format!("{name}: valid\n"))?,
            Ok(Ok(Err(faults))) => {
                let lines: String =
                    faults.iter().map(|fault| format!("{name}: invalid: {fault}\n")).collect();
                print(&xml::printable(&lines))?;
                worst = worst.and(verdict(false));
            }
            Ok(Err(huh)) => {
                print(&format!("{name}: {huh}\n"))?;
                worst = worst.and(verdict(false));
            }
            Err(unreadable) => {
                if let Err(Failure::Usage(earlier)) = std::mem::replace(&mut worst, Err(unreadable))
                {
                    complain(&format!("error: {earlier}"));
                }
            }
        }
    }
    worst
}

pub(super) fn c14n(file: Option<&Path>) -> Done {
    match with_document(file, |document| xml::canonicalize(document.root(), 0))? {
        Ok(canonical) => print(&canonical),
        Err(huh) => {
            complain(&format!("{}: {huh}", file.unwrap_or(Path::new("stdin")).display()));
            verdict(false)
        }
    }
}

pub(super) fn grammar(organism: Organism, agent: String) -> Done {
    signals::run(|_| async move { print(&organism.grammar(&agent).await.map_err(Failure::Usage)?) })
}

/// Parses strictly, within the default limits.
fn with_document<T>(
    file: Option<&Path>,
    work: impl FnOnce(&Document<'_>) -> T,
) -> Result<Result<T, Huh>, Failure> {
    let limits = Limits::default();
    let bytes = read(file, limits.max_message_bytes)?;
    Ok(limits.decode(&bytes).and_then(|text| {
        let parsed = xml::check_declaration(&bytes, &text)
            .and_then(|()| xml::parse_document(&text, limits.bounds));
        parsed.map(|document| work(&document)).map_err(|error| {
            let (line, column) = xml::position(&text, error.at);
            let code = if error.problem.is_limit() { Code::Limit } else { Code::Malformed };
            Huh::new(code, format!("line {line}, column {column}: {error}"))
        })
    }))
}
