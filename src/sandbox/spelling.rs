//! Tells relative paths from absolute ones, where libc has not.
//!
//! In a module with no `chdir`, libc drops the first `/` of a path and matches the rest against the
//! preopened folders. `/` and `.` then reach the host in one form, and so do `/tmp/a` and `tmp/a`.
//! A program mostly opens what its arguments name, so their spelling decides.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::errno::Called;
use super::folder::Folder;
use super::place::Place;
use super::tree::Tree;

#[derive(Default)]
pub(super) struct Spelling {
    /// Whether its paths come from libc, for which a mount is no boundary.
    crosses_mounts: bool,
    /// The first names of the arguments that are spelt only as absolute paths. That of `/` is `.`.
    absolute: HashSet<String>,
    /// The arguments that lead into the working directory, though they start with a mount's name.
    shadowed: HashSet<PathBuf>,
    cwd: String,
}

impl Spelling {
    pub fn new(tree: &Tree, cwd: Option<&Folder>, arguments: &[String], has_libc: bool) -> Self {
        let mut spelling = Self { crosses_mounts: has_libc || tree.has_shell, ..Self::default() };
        let Some((dir, path)) = cwd.and_then(|own| Some((&own.dir, own.cwd.as_ref()?))) else {
            return spelling;
        };
        let (absolute, relative): (Vec<_>, Vec<_>) =
            arguments.iter().filter(|own| !own.is_empty()).partition(|own| own.starts_with('/'));
        spelling.absolute.extend(absolute.iter().map(|own| first_name(own).to_owned()));
        let mounts = tree.namespace.mounts.iter().filter_map(|own| own.preopened.as_deref());
        let tops: Vec<_> = mounts.chain(["/tmp"]).map(first_name).collect();
        for argument in &relative {
            let first = first_name(argument);
            if tops.contains(&first) && !spelling.absolute.contains(first) && dir.exists(first) {
                spelling.shadowed.insert(argument.into());
            }
        }
        relative.iter().for_each(|own| _ = spelling.absolute.remove(first_name(own)));
        Self { cwd: path.clone(), ..spelling }
    }

    /// What the process means by `path` under `folder`.
    pub fn place<'a>(&self, tree: &'a Tree, folder: &Arc<Folder>, path: &str) -> Called<Place<'a>> {
        let mount = folder.preopened.as_deref().filter(|own| self.crosses_mounts && *own != "/");
        match (&folder.cwd, mount) {
            _ if path.is_empty() => {}
            (Some(_), _) if self.absolute.contains(first_name(path)) && !path.starts_with("./") => {
                return Place::absolute(tree, path);
            }
            (None, Some(_)) if path.starts_with('/') => return Place::absolute(tree, path),
            (None, Some(mount)) => {
                let whole = format!("{mount}/{path}");
                if Path::new(&whole[1..]).ancestors().any(|start| self.shadowed.contains(start)) {
                    return Place::absolute(tree, &format!("{}{whole}", self.cwd));
                } else if climbs_out(path) {
                    return Place::absolute(tree, &whole);
                }
            }
            _ => {}
        }
        Place::under(tree, folder, path)
    }
}

fn first_name(path: &str) -> &str {
    path.split('/').find(|name| !name.is_empty()).unwrap_or(".")
}

/// Whether some `..` in it leads above where it starts.
fn climbs_out(path: &str) -> bool {
    let step = |depth: usize, name| match name {
        "" | "." => Some(depth),
        ".." => depth.checked_sub(1),
        _ => Some(depth + 1),
    };
    path.split('/').try_fold(0, step).is_none()
}
