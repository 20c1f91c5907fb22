//! The README and `docs/` are true: their snippets run, their links lead somewhere, and the JSON Schema
//! has the keys that the program reads.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::network::*;
use crate::support::*;

fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let docs = ["docs", "docs/guides"].map(|folder| std::fs::read_dir(repository(folder)).unwrap());
    let docs = docs.into_iter().flatten().map(|entry| entry.unwrap().path());
    let pages = docs
        .filter(|page| page.extension().is_some_and(|extension| extension == "md"))
        .chain([repository("README.md")]);
    pages.map(|page| (page.clone(), std::fs::read_to_string(page).unwrap()))
}

/// Each with its language.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn whole(yaml: &str) -> String {
    let has_listeners = yaml.lines().any(|line| line.starts_with("listeners:"));
    format!("{}{yaml}", if has_listeners { "" } else { "listeners: []\n" })
}

#[test]
fn every_configuration_passes_check_and_all_xml_is_well_formed() {
    let mut checked = 0;
    for (page, text) in pages() {
        for (language, block) in blocks(&text) {
            let project = Project::new(&whole(block)).with("notes/a.txt", "");
            let ran = match language {
                "yaml" => [project.run(&["keygen", "admin"]), project.run(&["check"])]
                    .into_iter()
                    .last()
                    .unwrap(),
                "xml" => project.pipe(&["c14n"], block),
                _ => continue,
            };
            assert!(
                ran.code == 0 || ran.stderr.contains("without the feature"),
                "{}: {}",
                page.display(),
                ran.stderr
            );
            checked += 1;
        }
    }
    assert!(checked >= 20);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    for (page, text) in pages() {
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.starts_with("https:"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(
                target.exists() && (heading.is_empty() || has_heading()),
                "{}: {link}",
                page.display()
            );
        }
    }
}

#[test]
fn the_transcripts_are_what_happens() {
    let readme = std::fs::read_to_string(repository("README.md")).unwrap();
    let (typed, shown): (Vec<_>, Vec<_>) = blocks(&readme)
        .find(|block| block.0 == "text")
        .unwrap()
        .1
        .lines()
        .partition(|line| line.starts_with("> "));
    let project = Project::new(&std::fs::read_to_string(repository("organism.yaml")).unwrap());
    ["docs", "src"].iter().for_each(|folder| {
        std::os::unix::fs::symlink(repository(folder), project.path(folder)).unwrap()
    });
    let output = project
        .pipe(&[], typed.iter().flat_map(|line| [&line[2..], "\n"]).collect::<String>())
        .stdout;
    assert_holds(output, &shown.iter().flat_map(|line| line.split('…')).collect::<Vec<_>>());

    let bus = std::fs::read_to_string(repository("docs/bus.md")).unwrap();
    for (_, transcript) in blocks(&bus).filter(|block| block.0 == "text") {
        let service = Service::start(&blocks(&bus).next().unwrap().1.replace(":8765", ":0"));
        let mut client = service.client("app-secret");
        for line in transcript.lines() {
            match line.split_at(3) {
                ("-> ", frame) => client.send(frame),
                (_, frame) => assert_eq!(client.next(), frame),
            }
        }
    }
}

/// A `text` block is what the `sh` block before it prints, with `…` for any text.
#[test]
fn the_first_guide_prints_what_it_shows() {
    let guide = std::fs::read_to_string(repository("docs/guides/first-organism.md")).unwrap();
    let folder = Path::new(env!("CARGO_BIN_EXE_xmlpump")).parent().unwrap().display();
    let (project, mut script, mut shown) = (Project::empty(), "", 0);
    for (language, block) in blocks(&guide) {
        match language {
            "yaml" => project.write("organism.yaml", block),
            "sh" => script = block,
            _ => {
                let (typed, printed): (Vec<_>, Vec<_>) =
                    block.lines().partition(|line| line.starts_with("> "));
                let mut command = Command::new("sh");
                command.args(["-c", script]).current_dir(project.path(""));
                command.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
                command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
                let input: String = typed.iter().flat_map(|line| [&line[2..], "\n"]).collect();
                let parts: Vec<_> = printed.iter().flat_map(|line| line.split('…')).collect();
                assert_holds(finish(&mut command, input.as_bytes()).stdout, &parts);
                shown += 1;
            }
        }
    }
    assert!(shown >= 8);
}

/// A line that ends in `&`, or that serves, is left running. The others must succeed, once it is up.
#[test]
#[cfg(all(feature = "nats", feature = "sandbox", feature = "otel"))]
#[ignore = "needs curl, openssl, python3 and nats-server: run scripts/test-full"]
fn every_command_runs() {
    use std::os::unix::process::CommandExt;
    let folder = Path::new(env!("CARGO_BIN_EXE_xmlpump")).parent().unwrap().display();
    for (page, mut text) in pages() {
        for port in ["4222", "8000", "8765", "8766", "8775", "8776", "9464"] {
            let free =
                std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
            text = text.replace(port, &free.to_string());
        }
        let (mut project, mut serving) = (crate::guests::project(""), Vec::new());
        std::fs::remove_file(project.path("organism.yaml")).unwrap();
        for (language, block) in blocks(&text) {
            if language == "yaml" {
                project = crate::guests::project(&whole(block));
                project.run(&["keygen", "admin"]);
            } else if language == "python" {
                project.write(
                    "organism.yaml",
                    "listeners: [{name: sum, fields: {values: [int]}, process: [python3, sum.py]}]",
                );
                project.write("sum.py", block);
                assert_eq!(
                    project.send("<sum><values>1</values><values>2</values></sum>")[0]["value"],
                    3
                );
            }
            let lines = block.lines().map(|line| line.split(" # ").next().unwrap().trim());
            for line in lines.filter(|line| {
                language == "sh" && !line.starts_with("cargo ") && !line.starts_with("scripts/")
            }) {
                let mut command = Command::new("timeout");
                command
                    .args(["60", "sh", "-c", line.trim_end_matches('&')])
                    .current_dir(project.path(""))
                    .process_group(0);
                command
                    .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
                    .env("APP_TOKEN", "secret");
                command
                    .env("XDG_CACHE_HOME", project.path("cache"))
                    .stdin(Stdio::piped())
                    .stdout(Stdio::piped())
                    .stderr(Stdio::piped());
                if !["&", "xmlpump", "admin ui"].iter().any(|end| line.ends_with(end)) {
                    eventually(&format!("{}: {line} succeeds", page.display()), || {
                        finish(&mut command, b"").code == 0
                    });
                    continue;
                }
                // It ends at once if what it needs is not up yet.
                eventually(&format!("{}: {line} serves", page.display()), || {
                    serving.push(Group(Live::new(&mut command)));
                    std::thread::sleep(std::time::Duration::from_millis(500));
                    serving.last_mut().unwrap().0.child.try_wait().unwrap().is_none()
                });
            }
        }
    }

    struct Group(Live);

    impl Drop for Group {
        fn drop(&mut self) {
            use rustix::process::{Pid, Signal, kill_process_group};
            kill_process_group(Pid::from_child(&self.0.child), Signal::KILL).ok();
        }
    }
}

#[test]
#[ignore = "needs python3 with jsonschema and PyYAML: run scripts/test-full"]
fn the_json_schema_accepts_every_organism_here_and_refuses_mistakes() {
    let examples = std::fs::read_dir(repository("examples"))
        .unwrap()
        .map(|entry| entry.unwrap().path().join("organism.yaml"));
    let files = examples
        .chain(["organism.yaml", "examples/embed.yaml"].map(repository))
        .filter_map(|file| std::fs::read_to_string(file).ok());
    // That page shows another project's format.
    let own = pages().filter(|(page, _)| !page.ends_with("compatibility.md"));
    let snippets = own.flat_map(|(_, text)| {
        blocks(&text)
            .filter(|block| block.0 == "yaml")
            .map(|block| block.1.to_owned())
            .collect::<Vec<_>>()
    });
    let bad = [
        "listners: []",
        "listeners: [{name: a}]",
        "listeners: [{name: a, exec: [a], io: html}]",
        "limits: {max_hops: many}",
    ];
    let given = json!({"good": files.chain(snippets).collect::<Vec<_>>(), "bad": bad});
    python(
        "organism_schema.py",
        &[repository("schemas/organism.schema.json").to_str().unwrap()],
        given.to_string().as_bytes(),
    );
}

#[test]
#[cfg(all(feature = "mcp", feature = "sandbox"))]
fn the_json_schema_is_not_stale() {
    let generated = Project::empty().run(&["schemas", "--organism"]).stdout;
    assert!(
        generated == std::fs::read_to_string(repository("schemas/organism.schema.json")).unwrap(),
        "run: cargo run -- schemas --organism > schemas/organism.schema.json"
    );
}

/// `check` lists a section's keys when it meets one that is like none of them.
#[test]
#[cfg(all(feature = "nats", feature = "sandbox", feature = "otel"))]
fn the_json_schema_has_the_keys_that_are_read() {
    let schema: Value = Project::empty().run(&["schemas", "--organism"]).stdout.parse().unwrap();
    let top = ["limits", "retention", "nats", "metrics", "traces", "meta", "bus", "admin"]
        .map(|key| (format!("/properties/{key}"), format!("{key}: {{@}}")));
    let nested = [
        ("", "@"),
        ("/definitions/listener", "listeners: [{name: a, exec: [cat], @}]"),
        (
            "/definitions/listener/properties/sandbox/anyOf/1",
            "listeners: [{name: a, sandbox: {run: a, @}}]",
        ),
        ("/definitions/http/anyOf/1", "listeners: [{name: a, http: {@}}]"),
        ("/definitions/agent", "agents: [{name: a, @}]"),
        ("/definitions/backend", "backends: {a: {@}}"),
        ("/definitions/flow", "flows: {a: {@}}"),
        ("/properties/types/additionalProperties", "types: {a: {@}}"),
        ("/properties/nats/properties/tls", "nats: {tls: {@}}"),
        ("/properties/bus/properties/clients/items", "bus: {clients: [{@}]}"),
    ];
    for (pointer, yaml) in
        top.into_iter().chain(nested.map(|(pointer, yaml)| (pointer.into(), yaml.into())))
    {
        let faults = Project::new(&format!(
            "exchange: nats://127.0.0.1\n{}",
            yaml.replace('@', "qqqqqqqq: 1")
        ))
        .run(&["check"])
        .stderr;
        let read =
            faults.split_once("the keys here are ").expect(&faults).1.lines().next().unwrap();
        let declared = schema.pointer(&pointer).unwrap()["properties"].as_object().unwrap().keys();
        assert_eq!(
            read.split(", ").collect::<BTreeSet<_>>(),
            declared.map(String::as_str).collect(),
            "{pointer}"
        );
    }
}
