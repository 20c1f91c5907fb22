//! Goes through a folder's files, but for those that Git ignores.
//!
//! The crate `ignore` has a walker too. That one opens paths by name, so a link could lead it out.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use tokio::time::Instant;

use super::folder::Folder;
use crate::xml;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hidden {
    Skipped,
    Visited,
}

/// The rules of the folders around a file, outermost first, each with its folder.
type Rules = Vec<Rc<(PathBuf, Gitignore)>>;

/// A folder's own files come before those of its subfolders, and each in the order of their names.
/// It says whether it has left any out for lack of time or room.
pub(super) fn walk(
    root: &Folder,
    hidden: Hidden,
    deadline: Instant,
    visit: &mut dyn FnMut(&Path) -> ControlFlow<()>,
) -> bool {
    let (mut folders, mut truncated) = (vec![(PathBuf::new(), Rules::new())], false);
    while let Some((folder, mut rules)) = folders.pop() {
        let Ok(entries) = root.entries(&Path::new(".").join(&folder), &mut truncated) else {
            continue;
        };
        for (name, file) in [(".git", ".git/info/exclude"), (".gitignore", ".gitignore")] {
            if entries.iter().any(|entry| entry.file_name() == name) {
                let own = read_rules(root, &folder.join(file));
                rules.extend(own.map(|own| Rc::new((folder.clone(), own))));
            }
        }
        let first_inside = folders.len();
        for entry in entries {
            // A blocking task cannot be stopped from outside, so it minds the deadline itself.
            if Instant::now() > deadline {
                return true;
            }
            let name = entry.file_name();
            let is_skipped = hidden == Hidden::Skipped && name.as_encoded_bytes().starts_with(b".");
            // Links to folders are not followed, so the walk has no cycles.
            let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
            let path = folder.join(&name);
            if is_skipped || name == ".git" || is_ignored(&rules, &path, is_folder) {
                continue;
            }
            if is_folder {
                folders.push((path, rules.clone()));
            } else if visit(&path).is_break() {
                return truncated;
            }
        }
        folders[first_inside..].reverse();
    }
    truncated
}

fn is_ignored(rules: &Rules, path: &Path, is_folder: bool) -> bool {
    let mut verdicts = rules.iter().rev().filter_map(|own| {
        let verdict = own.1.matched(path.strip_prefix(&own.0).ok()?, is_folder);
        (!verdict.is_none()).then(|| verdict.is_ignore())
    });
    verdicts.next() == Some(true)
}

fn read_rules(root: &Folder, file: &Path) -> Option<Gitignore> {
    const MAX_BYTES: usize = 1 << 20;
    let bytes = root.contents(file, MAX_BYTES).ok()??;
    let text = xml::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
    let mut builder = GitignoreBuilder::new(".");
    for line in text.lines() {
        // Git, too, passes over a pattern that it cannot read.
        builder.add_line(None, line).ok();
    }
    builder.build().ok()
}
