//! Which parts of the source may import which.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::support::*;

#[test]
fn each_module_imports_only_from_the_rows_above_its_own() {
    let page = std::fs::read_to_string(repository("docs/architecture.md")).unwrap();
    let rows = page
        .lines()
        .skip_while(|line| !line.starts_with("| in `src/`"))
        .skip(2)
        .take_while(|line| !line.is_empty());
    let mut allowed = Vec::new();
    for row in rows {
        let modules: Vec<_> =
            row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2).collect();
        allowed.extend(
            modules.iter().map(|module| module.trim_end_matches('/').trim_end_matches(".rs")),
        );
        let mut paths: Vec<_> =
            modules.iter().map(|module| repository("src").join(module)).collect();
        while let Some(path) = paths.pop() {
            paths.extend(
                std::fs::read_dir(&path).into_iter().flatten().map(|entry| entry.unwrap().path()),
            );
            let code =
                if path.is_dir() { String::new() } else { std::fs::read_to_string(&path).unwrap() };
            for used in code
                .lines()
                .filter(|line| !line.trim_start().starts_with("//"))
                .flat_map(|line| line.split("crate::").skip(1))
            {
                let names =
                    used.strip_prefix('{').map_or(vec![used], |list| list.split(", ").collect());
                let modules = names
                    .into_iter()
                    .map(|name| name.split(|c: char| !c.is_alphanumeric()).next().unwrap());
                modules.for_each(|module| {
                    assert!(allowed.contains(&module), "{} imports {module}", path.display())
                });
            }
        }
    }
    assert_eq!(
        allowed.len() + ["lib.rs", "main.rs"].len(),
        std::fs::read_dir(repository("src")).unwrap().count()
    );
}

#[test]
fn the_modules_of_a_folder_import_each_other_in_one_direction() {
    let mut folders: Vec<_> = entries(&repository("src")).filter(|path| path.is_dir()).collect();
    let mut imports = 0;
    while let Some(folder) = folders.pop() {
        folders.extend(entries(&folder).filter(|path| path.is_dir()));
        let mut graph = import_graph(&folder);
        imports += graph.values().map(BTreeSet::len).sum::<usize>();
        // Whatever imports nothing that is left is in no cycle.
        while let Some(leaf) = graph
            .iter()
            .find(|(_, used)| used.iter().all(|used| !graph.contains_key(used)))
            .map(|(name, _)| name.clone())
        {
            graph.remove(&leaf);
        }
        assert!(graph.is_empty(), "a cycle in {}: {graph:?}", folder.display());
    }
    assert!(imports > 100, "only {imports} imports were found");
}

/// For each module of a folder, its siblings that it imports, directly or through `mod.rs`.
fn import_graph(folder: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let stem = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
    let modules: Vec<_> = entries(folder)
        .filter(|path| {
            path.is_dir()
                || (path.extension().is_some_and(|end| end == "rs") && stem(path) != "mod")
        })
        .collect();
    let (parent, mut owners) = (code(&folder.join("mod.rs")), BTreeMap::new());
    for module in modules.iter().map(|path| stem(path)) {
        for prefix in [format!("use {module}::"), format!("use self::{module}::")] {
            owners.extend(
                names_after(&parent, &prefix).map(|name| (name.to_owned(), module.clone())),
            );
        }
        owners.insert(module.clone(), module);
    }
    let relative = folder.strip_prefix(repository("src")).unwrap();
    let absolute = format!("crate::{}::", relative.to_str().unwrap().replace('/', "::"));
    let siblings = |module: &PathBuf| {
        let (mut files, mut used) = (vec![(module.clone(), 1)], BTreeSet::new());
        while let Some((file, depth)) = files.pop() {
            files.extend(
                entries(&file)
                    .map(|inner| (inner.clone(), depth + usize::from(stem(&inner) != "mod"))),
            );
            let (code, up) = (code(&file), "super::".repeat(depth));
            let names = names_after(&code, &up).chain(names_after(&code, &absolute));
            used.extend(names.filter_map(|name| owners.get(name).cloned()));
        }
        used.remove(&stem(module));
        (stem(module), used)
    };
    modules.iter().map(siblings).collect()
}

/// `a` for `PREFIX a::b`, and both `a` and `c` for `PREFIX {a::b, c}`.
fn names_after<'a>(code: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let starts = code.match_indices(prefix).filter(|(at, _)| !code[..*at].ends_with("::"));
    let paths = starts.flat_map(|(at, _)| {
        let rest = &code[at + prefix.len()..];
        rest.strip_prefix('{')
            .map_or(vec![rest], |list| list.split(';').next().unwrap().split(',').collect())
    });
    paths.map(|path| path.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap())
}

/// A Rust file without its comments and its unit tests.
fn code(file: &Path) -> String {
    let is_rust = file.extension().is_some_and(|extension| extension == "rs");
    let text = if is_rust { std::fs::read_to_string(file).unwrap() } else { String::new() };
    let lines = text.split("#[cfg(test)]\nmod tests").next().unwrap().lines();
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path())
}
