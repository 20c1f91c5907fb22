//! Agent Skills.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::json;

use crate::human::replay;
use crate::network::*;
use crate::stand_in::*;
use crate::support::*;

const PDF: &str = "---
name: pdf
description: >
  Fills in forms.
  Use it for any PDF.
metadata: {version: 1}
---
# Forms
Run `scripts/fill.py` if a < b.
---
The end.
";

fn project(server: &StandIn, keys: &str) -> Project {
    server.project(&format!("agents: [{{name: bot, {keys}}}]")).with("skills/pdf/SKILL.md", PDF)
}

#[test]
fn the_prompt_names_each_skill_and_the_model_loads_its_text_and_its_files() {
    for mode in MODES {
        let server = StandIn::new(|seen| {
            let load = |file: &str| call(seen, "load-skill", &json!({"name": "pdf", "file": file}));
            match seen.turns.len() / 2 {
                0 => call(seen, "load-skill", &json!({"name": "pdf"})),
                1 => load("scripts/FILL.py"),
                2 => load("../../private.txt"),
                3 => load("link"),
                4 => load(".env"),
                5 => call(seen, "load-skill", &json!({"name": "pdfs"})),
                _ => say("filled"),
            }
        });
        let project = project(&server, &format!("{mode}, skills: skills"))
            .with("skills/pdf/scripts/fill.py", "print(1 < 2)\n")
            .with("skills/pdf/.env", "TOKEN=hidden")
            .with("private.txt", "hidden");
        std::os::unix::fs::symlink("../../private.txt", project.path("skills/pdf/link")).unwrap();
        assert_eq!(project.send("<bot>Fill it in.</bot>")[0]["value"], "filled");
        let seen = server.seen();
        assert_holds(
            &seen[0].system,
            &["call load-skill", "- pdf: Fills in forms. Use it for any PDF."],
        );
        assert!(!seen[0].body.to_string().contains("# Forms"));
        assert_holds(
            seen[1].last_result(),
            &[
                "<result># Forms\nRun `scripts/fill.py` if a < b.\n---\nThe end.",
                "scripts/fill.py]",
            ],
        );
        assert_holds(seen[2].last_result(), &["<result>print(1 < 2)\n</result>"]);
        for refused in &seen[3..6] {
            assert_holds(refused.last_result(), &["cannot read"]);
        }
        assert_holds(seen[6].last_result(), &["did you mean \"pdf\"?"]);
        assert!(!seen[6].text().contains("hidden"));
        assert!(
            seen.iter().all(|own| (&own.system, &own.tools) == (&seen[0].system, &seen[0].tools))
        );
    }
}

#[test]
fn skills_are_read_as_people_write_them_and_a_broken_one_is_named() {
    let server = StandIn::scripted(&[say("ok")]);
    let utf16 = "\u{feff}---\nname: wide\ndescription: Café.\n---\n".encode_utf16();
    let project = project(&server, &format!("{}, skills: [skills, one]", MODES[0]))
        .with(
            "skills/a/SKILL.md",
            "\u{feff}---\r\nname: windows\r\ndescription: Has CRLF.\r\n--- \r\n",
        )
        .with("skills/b/SKILL.md", "---\nname: colon\ndescription: Use when: asked\n  twice.\n---")
        .with("skills/c/SKILL.md", Vec::from_iter(utf16.flat_map(u16::to_le_bytes)))
        .with("skills/topic/deep/SKILL.md", "---\ndescription: Has no name.\n---\n")
        .with("skills/d/SKILL.md", "# No front matter")
        .with("skills/e/SKILL.md", "---\nname: e\n---\n")
        .with("skills/z/SKILL.md", PDF)
        .with("one/SKILL.md", "---\nname: one\ndescription: 'Is the folder itself.'\n---\n");
    let ran = project.run(&["send", "<bot>go</bot>"]);
    assert!(server.seen()[0].system.ends_with(
        "\n- colon: Use when: asked twice.\n- deep: Has no name.\n- one: Is the folder itself.
- pdf: Fills in forms. Use it for any PDF.\n- wide: Café.\n- windows: Has CRLF."
    ));
    assert_holds(
        ran.stderr,
        &[
            "skills/d/SKILL.md is left out: it must begin with front matter",
            "skills/e/SKILL.md is left out: its front matter has no description",
            "skills/z/SKILL.md is left out: there is already a skill named \"pdf\"",
        ],
    );
    for (folder, fault) in [("absent", "there is no folder absent"), ("notes", "no SKILL.md")] {
        let project = self::project(&server, &format!("{}, skills: {folder}", MODES[0]));
        let ran = project.with("notes/a.txt", "").run(&["check"]);
        assert_ne!(ran.code, 0);
        assert_holds(ran.stderr, &[fault]);
    }
}

#[test]
fn what_was_loaded_and_the_count_of_repeats_outlast_a_reload_and_a_crash() {
    let hangs = Arc::new(AtomicBool::new(true));
    let server = StandIn::new({
        let hangs = hangs.clone();
        move |seen| match seen.turns.len() / 2 {
            0 => say("<load-skill><name>pdf</name></load-skill>"),
            1 => say("<load-tools><names>calculator</names></load-tools>"),
            4 if hangs.swap(false, SeqCst) => Act::Hang,
            _ => say(&add(1, 2)),
        }
    });
    let project = server.project(&format!(
        "listeners: [{{name: calculator, capability: calculator.add}}]\n{ADMIN}
agents: [{{name: bot, {}, tools: all, tools_on_demand: true, skills: skills, max_repeats: 4}}]",
        MODES[0]
    ));
    let service = Service::in_project(project.with("skills/pdf/SKILL.md", PDF));
    service.project.exchange("publish bot <bot>go</bot>");
    eventually("it hangs", || !hangs.load(SeqCst));
    assert!(service.admin(&["reload"])["error"].is_null());
    let service = service.crash();

    assert_holds(&service.project.await_topic("bot.failed", 1)[0], &["max_repeats"]);
    assert_eq!(service.project.exchange("read --topic calculator.call").len(), 4);
    let seen = server.seen();
    assert_eq!(seen.len(), 8, "two loads, five sums, and the request that hung");
    assert_eq!(seen[4].body, seen[5].body, "the same request is made again");
    assert!(!seen[0].body.to_string().contains("Adds a and b"));
    assert_holds(seen[7].text(), &["# Forms", "Adds a and b"]);
    assert_holds(replay(&service.project, "bot.call").stdout, &["No difference"]);
}

crate::nats::also_on_nats!(what_was_loaded_and_the_count_of_repeats_outlast_a_reload_and_a_crash);
