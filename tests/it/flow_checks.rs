//! What `check` and `graph` say of flows.

use crate::flows::project;
use crate::support::*;

#[test]
fn each_fault_is_reported_at_its_line() {
    for (wiring, fault) in [
        ("input ; half ; id ; inc ; output", "id0 gives <price>, but inc0 takes <n>"),
        ("input ; half ; output", "half0 gives <price>, but output takes <n>"),
        ("input ; half ; plus-two ; output", "but plus-two0/input takes <n>"),
        ("input ; incc ; output", "named \"incc\"; did you mean \"inc\"?"),
        ("input ; inc@telemetry ; output", "inc has no port \"telemetry\""),
        ("input ; (id * id) ; barrier ; project(2) ; output", "project(2), which is out of range"),
        ("input ; project(0) ; output", "takes a tuple"),
        ("input ; filter(v >) ; output", "does not compile"),
        ("input ; filter(v = 1) ; output", "equality is =="),
        ("input ; filter(sise(note) > 1) ; output", "there is no function sise"),
        ("inc ; output", "inc0 has a dangling input"),
        ("input ; barrier ; project(0) ; output", "nothing feeds its in1"),
        ("inc ; next ; (inc * output)", "dangling input"),
        ("input ; map(v) ; output", "a map needs a name under steps"),
        ("input ; f ; output", "f contains itself"),
        ("input ; (id * id) ; (id * id * id) ; output", "2 outputs cannot feed 3 inputs"),
        ("input ; (id ; id * id) ; output", "two ways"),
        ("input ; (id ; output", "expected ; * or )"),
        ("input ; discard ; output", "nothing comes out ahead of output"),
        ("input ; unwrap ; parse_json ; format_json ; discard", "write parse_json(TYPE)"),
        ("input ; filter(true ? true : false) ; output", "quote"),
    ] {
        let project = project("n", wiring);
        let line = project.read("organism.yaml").lines().count();
        let ran = project.run(&["check"]);
        let found = ran.stderr.lines().find(|said| said.contains(fault));
        assert!(
            found.is_some_and(|said| said.starts_with(&format!("organism.yaml:{line}: "))),
            "{wiring}: {ran:?}"
        );
        assert_eq!(ran.code, 2);
    }
}

#[test]
fn a_field_that_nothing_has_is_a_warning() {
    let ran = project("n", "input ; filter(nott == 'a' && [1].all(x, x < math.abs(v))) ; output")
        .run(&["check"]);
    assert_eq!((ran.code, ran.stderr.lines().count()), (0, 1), "{ran:?}");
    assert_holds(ran.stderr, &["warning: flow f:", "\"nott\"; did you mean \"note\"?"]);
}

fn with_steps(steps: &str, wiring: &str) -> Project {
    Project::new(&format!(
        "types: {{n: {{fields: {{total: int}}}}}}\nflows: {{f: {{input: n, output: n, steps: {{{steps}}}, wiring: [{wiring}]}}}}"
    ))
}

#[test]
fn a_map_that_must_fail_on_every_message_fails_check_but_not_the_other_flows() {
    let project = |map: &str| {
        let flows = "{g: {input: n, output: n, wiring: [input ; output]}, f:";
        let project = with_steps(&format!("m: {{map: {map}, output: n}}"), "input ; m ; output");
        project.write("organism.yaml", project.read("organism.yaml").replace("{f:", flows));
        project
    };
    for (map, code, said) in [
        ("{totl: total}", 2, "m0 sets \"totl\", which <n> does not have; did you mean \"total\"?"),
        ("{total: totl + 1}", 2, "nothing that reaches m0 has a field \"totl\""),
        ("{total: 'total > 0 ? total : totl'}", 0, "nothing that reaches m0 has"),
        ("{total: total, more: 'total > 0 ? null : 1'}", 0, "m0 sets \"more\""),
    ] {
        let (project, one) = (project(map), "<n><total>1</total></n>");
        let ran = project.run(&["check"]);
        let start = if code == 0 { "warning: flow f: line 2" } else { "organism.yaml:2: flow f" };
        assert_eq!((ran.code, ran.stderr.lines().count()), (code, 1), "{ran:?}");
        assert_holds(ran.stderr, &[&format!("{start}: {said}")]);
        let codes = ["f", "g"].map(|flow| project.pipe(&["flow", flow], one).code);
        assert_eq!(codes, [code / 2, 0], "{map}");
    }
}

#[test]
fn a_loop_through_a_barrier_needs_a_seed() {
    let looped = |back| {
        let steps =
            "pair: barrier, sum: {map: {total: 'self[0].total + self[1].total'}, output: n}";
        with_steps(
            steps,
            &format!("input ; pair@in0, pair ; sum ; output, sum ; {back} ; pair@in1"),
        )
    };
    let ran = looped("id").run(&["check"]);
    assert_eq!(ran.code, 2);
    assert_holds(ran.stderr, &["pair0 can never fire: its in1", "seed"]);
    // The file loads, and the flow does not drop its input in silence.
    assert_eq!(looped("id").run(&["graph"]).code, 0);
    let ran = looped("id").pipe(&["flow", "f"], "<n><total>2</total></n>");
    assert_eq!(ran.code, 1);
    assert_holds(ran.stderr, &["<error>pair0 can never fire"]);
    let ran =
        looped("seed(<n><total>1</total></n>)").pipe(&["flow", "f"], "<n><total>2</total></n>");
    assert_eq!(ran.stdout, "<n><total>3</total></n>\n", "{ran:?}");
}

#[test]
fn an_expression_is_bounded_in_depth_and_may_use_all_of_that() {
    let filtered = |source: String| {
        project("n", &format!("input ; filter({source} > 0) ; output"))
            .pipe(&["flow", "f"], "<n><v>1</v></n>")
    };
    assert_eq!(filtered(["v"; 45].join(" + ")).stdout, "<n><v>1</v></n>\n");
    for source in [["v"; 2000].join("+"), format!("{}v{}", "(".repeat(2000), ")".repeat(2000))] {
        assert_eq!(filtered(source).code, 2);
    }
}

#[test]
fn only_a_flow_with_one_output_for_each_input_is_a_listener_unless_it_streams() {
    let with = |wiring, more: &str| {
        let project = project("n", wiring);
        let listener = format!("listeners:\n  - {{name: tool, root_tag: go, flow: f{more}}}");
        project
            .write("organism.yaml", project.read("organism.yaml").replace("listeners:", &listener));
        project
    };
    for (wiring, why) in [
        ("input ; filter(v > 0) ; output", "filter0 may drop"),
        ("input ; (inc * id) ; output", "it gives 2"),
    ] {
        assert_holds(with(wiring, "").run(&["check"]).stderr, &[why, "stream: true"]);
    }
    let payloads = |project: Project| {
        project
            .send("<go><v>2</v></go>")
            .iter()
            .map(|reply| reply["value"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(payloads(with("input ; (inc * id) ; barrier ; sum ; output", ""))[0]["v"], 5);
    let streamed = payloads(with("input ; (id * (inc ; picky)) ; output", ", stream: true"));
    assert_eq!(
        (streamed.len(), &streamed[0]["v"], &streamed[1]["code"]),
        (2, &2.into(), &"handler-failed".into())
    );
}

#[test]
fn graph_draws_flows_with_numbered_instances() {
    let project = project("n", "input ; id ; id ; filter(note == \"<a>\") ; output");
    let draw = |format| project.run(&["graph", "--format", format]).stdout;
    assert_holds(draw("text"), &["flow f: <n> -> <n>\n", "  id0 -> id1: <n>\n", "inc0 -> inc1"]);
    assert_holds(
        draw("mermaid"),
        &["subgraph f1[\"flow f\"]", "filter0(note == #34;#60;a#62;#34;)"],
    );
    assert_holds(draw("dot"), &["\"flow f: id0\" -> \"flow f: id1\"", r#"note == \"<a>\""#]);
}
