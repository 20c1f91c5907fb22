//! The built-in `files` capabilities stay inside their folder.

use std::os::unix::fs::symlink;

use serde_json::json;

use crate::support::*;

fn shelf() -> Project {
    let listeners = ["read", "list", "search"]
        .map(|name| format!("{{name: {name}, capability: files.{name}, folder: shelf}}"));
    let project = Project::new(&format!("listeners: [{}]", listeners.join(", ")))
        .with("secret/key.txt", "needle outside")
        .with("shelf/a.txt", "hay\nA <Needle> & more\n")
        .with("shelf/sub/b.txt", "needle\x1b two");
    symlink("../secret/key.txt", project.path("shelf/leak.txt")).unwrap();
    symlink(project.path("secret"), project.path("shelf/door")).unwrap();
    symlink("a.txt", project.path("shelf/alias.txt")).unwrap();
    project
}

#[test]
fn reads_lists_and_searches() {
    let project = shelf();
    assert_eq!(
        project.send("<read-file><path>sub/../alias.txt</path></read-file>")[0]["value"],
        "hay\nA <Needle> & more\n"
    );
    assert_eq!(
        project.send("<list-files/>")[0]["value"],
        json!({"folder": ["sub"], "file": ["a.txt", "alias.txt"], "truncated": false})
    );
    let found = project.send("<search query='NEEDLE'/>").remove(0);
    let paths: Vec<_> = found["value"]["hit"]
        .as_array()
        .unwrap()
        .iter()
        .map(|hit| hit["path"].as_str().unwrap())
        .collect();
    assert_eq!(paths, ["a.txt", "alias.txt", "sub/b.txt"]);
    let first = json!({"hit": [{"path": "a.txt", "line": 2, "text": "A <Needle> & more"}], "truncated": true});
    assert_eq!(project.send("<search query='needle' limit='1'/>")[0]["value"], first);
}

#[test]
fn no_path_or_link_leads_out() {
    let project = shelf().with("shelf/.env", "KEY=1");
    for path in [
        "../secret/key.txt",
        "../absent",
        ".env",
        "leak.txt",
        "door/key.txt",
        project.path("secret/key.txt").to_str().unwrap(),
    ] {
        assert_eq!(
            project.send(&format!("<read-file><path>{path}</path></read-file>"))[0]["value"]["code"],
            "denied",
            "{path}"
        );
    }
    for path in ["..", "door"] {
        assert_eq!(
            project.send(&format!("<list-files><path>{path}</path></list-files>"))[0]["value"]["code"],
            "denied",
            "{path}"
        );
    }
}

#[test]
fn white_space_around_a_path_is_layout_unless_it_is_in_the_name() {
    let project = Project::new("listeners: [{name: read, capability: files.read, folder: .}]")
        .with("a", "plain")
        .with("a ", "spaced");
    let read = |path| {
        project.send(&format!("<read-file><path>{path}</path></read-file>"))[0]["value"].clone()
    };
    assert_eq!([read("\n  a\n"), read("a ")], ["plain", "spaced"]);
}
