//! `xmlpump replay`.

use crate::network::*;
use crate::stand_in::{StandIn, say};
use crate::support::*;

const YAML: &str = "listeners:
  - {name: analyst, capability: llm.analyst, root_tag: task, fields: string, tools: [calculator, lookup]}
  - {name: calculator, capability: calculator.add}
  - {name: lookup, exec: [sh, -c, 'echo >> ran; cat fact'], io: text, fields: {key: string}}
  - {name: unrelated, exec: [cat]}
agents: [{name: analyst, model: claude-sonnet-4-6}]
";

#[test]
fn it_asks_no_model_and_shows_the_first_difference() {
    let model = StandIn::scripted(&[
        say("<add><a>two</a><b>3</b></add>"),
        say(&format!("{}<lookup><key>R&D</key></lookup><task>aside</task>", add(2, 3))),
        say("inner"),
        say("five"),
        say("still five"),
    ]);
    let exchange = crate::nats::default_exchange().unwrap_or("exchange: sqlite".into());
    let yaml = format!("{YAML}\n{exchange}");
    let project = model.project(&yaml).with("fact", "old");
    ["<task>first</task>", "<task>second</task>"]
        .iter()
        .for_each(|task| drop(project.send(&on("t", task))));
    let stored = project.exchange("read");
    let replay = |flags: &[&str]| {
        project.run(&[&["replay", stored[0]["conversation_id"].as_str().unwrap()], flags].concat())
    };

    let same = replay(&[]);
    assert_eq!((same.code, &*same.stdout), (0, "No difference in 11 messages.\n"));
    assert_eq!(
        same.stderr,
        "Really runs: calculator, lookup\nRuns on recorded model outputs: analyst\n"
    );

    project.write("fact", "new");
    let changed = replay(&[]);
    assert_eq!(changed.code, 1);
    assert_holds(
        changed.stdout,
        &[
            "recorded: reply from lookup to analyst: <result>old<",
            "now:      reply from lookup to analyst: <result>new<",
        ],
    );

    let runs = project.read("ran");
    assert_eq!(
        [
            replay(&["--recorded", "lookup"]).code,
            replay(&["--recorded", "lookup,analyst"]).code,
            replay(&["--dry-run"]).code
        ],
        [0; 3]
    );
    project.write("organism.yaml", yaml.replace("io: text,", "io: text, approval: required,"));
    assert_eq!((replay(&[]).code, project.read("ran")), (0, runs));

    project.write("organism.yaml", yaml.replace("io: text,", "io: text, repair: off,"));
    assert_holds(replay(&[]).stdout, &["recorded: call from analyst to lookup", "malformed"]);
    assert_eq!((model.seen().len(), project.exchange("read").len()), (5, stored.len()));

    assert_holds(replay(&["--recorded", "lokup"]).stderr, &["did you mean"]);
    assert_eq!(project.run(&["replay", "nothing"]).code, 2);
}

#[test]
fn a_message_is_known_by_its_cause_and_races_are_run_as_they_were() {
    let yaml = "exchange: sqlite
listeners:
  - {name: ask, tools: [judge], exec: [echo, <judge>a</judge><judge>b</judge>]}
  - {name: judge, io: text, exec: [tr, ab, YN]}
  - {name: race, tools: [slow, fast], on_reply: handle, gather: first, exec: [sh, race.sh]}
  - {name: slow, exec: [sleep, '50']}
  - {name: fast, io: text, exec: [sh, -c, 'sleep 0.1; cat']}";
    let project = Project::new(yaml)
        .with("race.sh", "test $XMLPUMP_KIND = call && echo '<slow/><fast>x</fast>' || cat");
    let [asked, raced] = ["ask", "race"].map(|root| {
        project.send(&format!("<{root}>R&D</{root}>"));
        project.exchange(&format!("read --topic {root}.call"))[0]["conversation_id"]
            .as_str()
            .unwrap()
            .to_owned()
    });
    assert_eq!(project.run(&["replay", &raced, "--recorded", "slow,fast"]).code, 0);
    for (old, new, shown) in [
        ("YN", "NY", "now:      reply from judge"),
        ("name: ask,", "name: ask, repair: off,", "malformed"),
    ] {
        project.write("organism.yaml", yaml.replace(old, new));
        assert_holds(project.run(&["replay", &asked]).stdout, &[shown]);
    }
}

crate::nats::also_on_nats!(it_asks_no_model_and_shows_the_first_difference);
