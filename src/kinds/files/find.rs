//! `files.search` and `files.glob`.

use std::ops::ControlFlow;
use std::path::Path;

use globset::{GlobBuilder, GlobSetBuilder};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::folder::{Folder, shown};
use super::text::line_terminator;
use super::walk::{Hidden, walk};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Output};
use crate::xml;

/// Finds the lines that hold some text, in any case.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Search {
    /// The text to look for.
    #[schemars(length(min = 1), extend("xml" = {"attribute": true}))]
    query: String,
    /// The most lines to give; 10 by default.
    #[schemars(range(min = 1, max = 1000), extend("xml" = {"attribute": true}))]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Matches {
    hit: Vec<Hit>,
    /// Whether there may be more than is shown.
    truncated: bool,
}

#[derive(Serialize, JsonSchema)]
struct Hit {
    path: String,
    line: usize,
    text: String,
}

/// Finds files by their names.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Glob {
    /// A glob pattern. With no slash, it matches names in every subfolder, so * finds all files.
    #[schemars(length(min = 1, max = 1000))]
    pattern: String,
    /// The most files to give; 200 by default.
    #[schemars(range(min = 1, max = 10_000))]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Paths {
    path: Vec<String>,
    /// Whether there may be more than is shown.
    truncated: bool,
}

pub(super) fn search(root: &Folder, call: Search, delivery: &Delivery) -> Result<Output, Huh> {
    let (query, limit) = (call.query.to_lowercase(), call.limit.unwrap_or(10) as usize);
    let mut hit = Vec::new();
    let mut visit = |path: &Path| {
        let bytes = root.contents(path, MAX_SEARCHED_BYTES).ok().flatten().unwrap_or_default();
        // Source code with one Latin-1 name in it is still text.
        let lossy = || (!bytes.contains(&0)).then(|| String::from_utf8_lossy(&bytes));
        let text = xml::decode(&bytes).ok().or_else(lossy).unwrap_or_default();
        let lines = text.split_terminator(char::from(line_terminator(text.as_bytes()))).zip(1..);
        let lines = lines.filter(|(text, _)| text.to_lowercase().contains(&query));
        hit.extend(lines.take(limit + 1).map(|(text, line)| Hit {
            path: shown(path),
            line,
            text: xml::printable(&xml::clip(text.trim(), 200)).into_owned(),
        }));
        go_on(hit.len() <= limit)
    };
    let truncated = walk(root, Hidden::Skipped, delivery.deadline, &mut visit) || hit.len() > limit;
    hit.truncate(limit);
    Ok(Output::new().reply(Matches { hit, truncated }))
}

pub(super) fn glob(root: &Folder, call: Glob, delivery: &Delivery) -> Result<Output, Huh> {
    let (written, limit) = (call.pattern.trim_ascii(), call.limit.unwrap_or(200) as usize);
    let relative = root.relative(written);
    if relative.starts_with('/') || relative.split('/').any(|part| part == "..") {
        return Err(Huh::new(Code::Denied, format!("{written} is outside the folder")));
    }
    let pattern = match relative.trim_start_matches("./") {
        "" | "." => "**".into(),
        folder if written.ends_with('/') => format!("{}/**", folder.trim_end_matches('/')),
        path if written.contains('/') => path.into(),
        name => format!("**/{name}"),
    };
    let glob = GlobBuilder::new(&pattern).literal_separator(true).build();
    // Unlike a single matcher, a set gives an error and not a panic if its regex is too large.
    let matcher = glob.and_then(|glob| GlobSetBuilder::new().add(glob).build());
    let matcher = matcher.map_err(|error| Huh::invalid(format!("{written}: {}", error.kind())))?;
    let mut path = Vec::new();
    let mut visit = |file: &Path| {
        path.extend((matcher.is_match(file) && root.dir.is_file(file)).then(|| shown(file)));
        go_on(path.len() <= limit)
    };
    let truncated =
        walk(root, Hidden::Visited, delivery.deadline, &mut visit) || path.len() > limit;
    path.truncate(limit);
    Ok(Output::new().reply(Paths { path, truncated }))
}

fn go_on(has_room: bool) -> ControlFlow<()> {
    if has_room { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

/// A larger file is data, not text that someone would search.
const MAX_SEARCHED_BYTES: usize = 4 << 20;
