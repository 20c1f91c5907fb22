//! Faults in `organism.yaml`.

use crate::support::*;

fn faults(yaml: &str) -> String {
    let ran = Project::new(yaml).run(&["check"]);
    assert_eq!((ran.code, ran.stdout.as_str()), (2, ""), "{yaml}");
    ran.stderr
}

#[test]
fn every_fault_is_reported_at_once_with_its_line() {
    let report = faults(
        "name: broken
types:
  sum: {fields: {value: dubble}}
listeners:
  - name: calculator
    capability: calculator.ad
  - name: stats
    root_tg: stats
    exec: [cat]
    tools: [calculater]
    returns: [summ]
    timeout: 30
  - name: stats
    root_tag: huh
    schema: absent.xsd
    process: cat
limit: {}
",
    );
    let expected = [
        "3: value: unknown type \"dubble\"; did you mean \"double\"?",
        "6: capability: there is none named \"calculator.ad\"; did you mean \"calculator.add\"?",
        "8: unknown key \"root_tg\" in a listener; did you mean \"root_tag\"?",
        "10: tools: there is no listener named \"calculater\"; did you mean \"calculator\"?",
        "11: returns: \"summ\" is not under types, nor any listener's root tag; did you mean \"sum\"?",
        "12: timeout: expected a time with its unit",
        "13: there is already a listener named \"stats\", on line 7",
        "14: root_tag: \"huh\" is reserved",
        "15: schema: cannot read",
        "16: process: expected the program and its arguments as a list",
        "17: unknown key \"limit\" in the organism; did you mean \"limits\"?",
    ];
    assert_eq!(report.lines().count(), expected.len(), "{report}");
    for (line, expected) in report.lines().zip(expected) {
        assert_holds(line, &[&format!("organism.yaml:{expected}")]);
    }
}

#[test]
fn each_kind_of_fault_is_named() {
    for (listener, fault) in [
        ("{name: a}", "a handler (capability, exec"),
        ("{exec: [cat]}", "name is missing"),
        ("{name: a, exec: [cat], process: [cat]}", "has one handler"),
        ("{name: system, exec: [cat]}", "is reserved"),
        ("{name: a/b, exec: [cat]}", "letters, digits"),
        ("{name: a, exec: [cat], io: txt}", "did you mean \"text\"?"),
        ("{name: a, exec: [cat], exec: [cat]}", "given twice"),
        ("{name: a, process: [cat], io: text}", "applies only to"),
        ("{name: a, exec: [cat], gather: all}", "needs on_reply: handle"),
        ("{name: a, exec: [cat], max_concurrent: 0}", "a whole number from 1"),
        ("{name: a, capability: files.read}", "needs a folder"),
        ("{name: a, fields: {q: string}, http: 'http://{q}.test/'}", "not in the host"),
        (
            "{name: a, fields: {query: string}, http: 'http://a.test/{qeury}'}",
            "did you mean \"query\"?",
        ),
        ("{name: a, exec: [cat]", "not valid YAML"),
        ("description: It is: nice", "needs quotes"),
        ("{name: a, capability: files.read, folder: ~/notes}", "~ is not expanded"),
    ] {
        assert_holds(faults(&format!("listeners:\n  - {listener}")), &["organism.yaml:2: ", fault]);
    }
    assert_holds(faults(""), &["listeners is missing"]);
    let agent = "agents: [{name: a, model: claude-sonnet-4-6, api_key: k}]";
    assert_holds(faults(agent), &["did you mean \"api_key_env\"?"]);
    assert_holds(Project::empty().run(&["-c", ".", "check"]).stderr, &["it is a folder"]);
}

#[test]
fn aliases_merge_but_cannot_explode() {
    let project = Project::new(
        "listeners:\n  - &base {name: a, exec: [echo, no, 05, 1.50], io: text}\n  - {<<: *base, name: b}",
    );
    assert_eq!(project.send("<b/>")[0]["value"], "no 05 1.50\n");
    let levels: String = (1..30)
        .map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9)))
        .collect();
    assert_holds(faults(&format!("a0: &a0 [x]\n{levels}")), &["passes a limit"]);
    assert_holds(faults(&format!("a: {}", "[".repeat(10_000))), &["organism.yaml:1: "]);
}

#[test]
fn paths_are_relative_to_the_file() {
    let project = Project::empty()
        .with(
            "deep/o.yaml",
            "listeners: [{name: answer, schema: a.xsd, exec: [cat, here.txt], io: text}]",
        )
        .with(
            "deep/a.xsd",
            std::fs::read(repository("tests/data/repair/schemas/answer.xsd")).unwrap(),
        )
        .with("deep/here.txt", "found");
    assert_holds(
        project.run(&["send", "-c", "deep/o.yaml", "<answer/>"]).stdout,
        &["<result>found</result>"],
    );
}
