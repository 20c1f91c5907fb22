//! Flows of primitives and programs, through the binary: what they give, and how they end.

use std::io::Write;

use rustix::process::Signal;

use crate::network::*;
use crate::support::*;

/// `inc` adds one. `picky` fails on 3, `twice` replies twice, and `slow` never does.
pub fn project(output: &str, wiring: &str) -> Project {
    Project::new(&format!(
        r#"
types:
  n: {{fields: {{v: int, note?: string}}}}
  price: {{fields: {{amount: double}}}}
listeners:
  - {{name: inc, root_tag: n, io: json, returns: [n], fields: {{v: int, note?: string}}, exec: [sh, -c, 'echo "{{\"v\": $(($(tr -cd 0-9) + 1))}}"']}}
  - {{name: picky, root_tag: n, returns: [n], exec: [grep, -v, '>3<']}}
  - {{name: twice, root_tag: n, exec: [sh, -c, 'x=$(cat); echo "$x$x"']}}
  - {{name: slow, root_tag: n, returns: [n], exec: [sh, -c, 'echo $$ > pid; exec sleep 600']}}
  - {{name: unwrap, root_tag: json, exec: [cat], io: text}}
flows:
  plus-two: {{input: n, output: n, wiring: input ; inc ; inc ; output}}
  f:
    input: n
    output: {output}
    steps:
      next: {{map: {{v: v + 1}}, output: n}}
      sum: {{map: '{{"v": self[0].v + self[1].v}}', output: n}}
      half: {{map: {{amount: v * 1.0}}, output: price}}
      again: {{map: {{amount: amount / 2}}, input: price, output: price}}
      wrong: {{map: {{v: '"seven"'}}, output: n}}
      zero: {{seed: <n><v>0</v></n>}}
      join: barrier
    wiring:
      - {}
"#,
        wiring.replace('\n', "\n      - ")
    ))
}

pub fn numbers(values: impl IntoIterator<Item = i64>) -> String {
    values.into_iter().map(|v| format!("<n><v>{v}</v></n>\n")).collect()
}

fn run(wiring: &str, input: &[i64]) -> Ran {
    project("n", wiring).pipe(&["flow", "f", "--trace"], numbers(input.to_vec()))
}

#[test]
fn primitives_and_compositions() {
    for (wiring, expected) in [
        ("input ; id ; output", &[1, 2, 3][..]),
        ("input ; inc ; inc ; plus-two ; next ; output", &[6, 7, 8]),
        ("input ; copy ; (id * next) ; merge ; output", &[1, 2, 2, 3, 3, 4]),
        ("input ; (inc * next) ; barrier ; sum ; output", &[4, 6, 8]),
        ("input ; next ; join@in1\ninput ; join@in0\njoin ; project(1) ; output", &[2, 3, 4]),
        ("input ; discard\nempty ; output", &[]),
        ("(input * empty) ; merge ; zero ; output", &[0, 1, 2, 3]),
        ("input ; twice ; filter(v != 2) ; output", &[1, 1, 3, 3]),
        ("input ; format_json ; unwrap ; parse_json ; output", &[1, 2, 3]),
        ("input ; (half * id) ; only(n) ; output", &[1, 2, 3]),
        ("input ; inc\ninc ; filter(v < 5) ; inc\ninc ; filter(v >= 5) ; output", &[5, 5, 5]),
        ("(input * zero) ; barrier ; sum ; (output * zero)", &[1, 3, 6]),
    ] {
        let ran = run(wiring, &[1, 2, 3]);
        let mut lines: Vec<_> = ran.stdout.split_inclusive('\n').collect();
        lines.sort_unstable();
        assert_eq!(
            (ran.code, lines.concat()),
            (0, numbers(expected.to_vec())),
            "{wiring}: {}",
            ran.stderr
        );
    }
}

#[test]
fn tuples_json_lines_and_doubles() {
    let pairs = project("(n, price)", "input ; (id * (half ; again)) ; barrier ; output");
    assert_eq!(
        pairs.pipe(&["flow", "f"], "<n><v>7</v><note>a&#10;b</note></n>").stdout,
        "<tuple><n><v>7</v><note>a&#xA;b</note></n><price><amount>3.5</amount></price></tuple>\n"
    );
    assert_eq!(
        pairs.pipe(&["flow", "f", "--json"], "\u{feff}{\"v\":7}\r\n\r\n").stdout,
        "[{\"v\":7},{\"amount\":3.5}]\n"
    );
    let text = project("json", "input ; format_json ; output");
    assert_eq!(text.pipe(&["flow", "f", "--json"], r#"{"v":1}"#).stdout, "\"{\\\"v\\\":1}\"\n");
}

#[test]
fn a_filter_drops_and_counts_what_lacks_its_field() {
    let ran = project("n", "input ; filter(note == 'a;)') ; output")
        .pipe(&["flow", "f"], numbers([1, 2]) + "<n><v>3</v><note>a;)</note></n>");
    assert_eq!((ran.code, ran.stdout.lines().count()), (0, 1));
    assert_holds(ran.stderr, &["filter0 dropped 2 messages", "no field \"note\""]);
}

#[test]
fn the_three_ends_are_told_apart_and_follow_the_data() {
    let finished = run("input ; filter(false) ; output", &[1]);
    assert_eq!(
        finished.stderr,
        "input -> filter0: <n><v>1</v></n>\ninput -> filter0: finished\nfilter0 -> output: finished\n"
    );

    let failed = run("input ; picky ; inc ; output", &[1, 2, 3, 4]);
    assert_eq!((failed.code, failed.stdout), (1, numbers([2, 3])));
    assert_holds(
        failed.stderr,
        &["inc0 -> output: failed", "<huh code=\"handler-failed\"", "picky0: "],
    );

    let closed = run("input ; (inc * slow) ; merge_any ; output", &[1, 2]);
    assert_eq!((closed.code, closed.stdout), (0, numbers([2, 3])));
    assert_holds(
        closed.stderr,
        &["slow0 -> merge_any0@in1: closed", "merge_any0 -> output: finished"],
    );

    let partial = run("input ; (id * filter(v > 1)) ; barrier ; sum ; output", &[1, 2, 3]);
    assert_eq!((partial.code, partial.stdout), (0, numbers([3, 5])));
}

#[test]
fn bad_input_and_a_bad_map_fail_after_what_came_before() {
    let project = project("n", "input ; id ; output");
    for (line, why) in [
        ("<n><v>x</v></n>", "/n/v"),
        ("<price/>", "expected &lt;n&gt;"),
        ("{\"v\":1}", "--json"),
        ("<n><v>1", "truncated"),
    ] {
        let ran = project.pipe(&["flow", "f"], format!("{}{line}\n{}", numbers([1]), numbers([2])));
        assert_eq!((ran.code, ran.stdout), (1, numbers([1])));
        assert_holds(ran.stderr, &["input: line 2: ", why]);
    }
    assert_holds(run("input ; wrong ; output", &[1]).stderr, &["wrong0: \"seven\" is not"]);
    assert_holds(
        run("input ; twice ; again ; discard", &[1]).stderr,
        &["again0: it does not take"],
    );
    assert_holds(project.run(&["flow", "plus-too"]).stderr, &["did you mean \"plus-two\""]);
}

#[test]
fn a_failure_ends_the_flow_though_its_input_stays_open() {
    let project = project("n", "input ; (picky * id) ; output");
    let mut live = project.spawn(&["flow", "f"]);
    live.say("<n><v>3</v></n>");
    assert_eq!((live.line().as_str(), live.exit_code()), ("<n><v>3</v></n>", 1));
}

#[test]
fn a_signal_closes_the_input() {
    let project = project("n", "input ; inc ; output");
    let mut live = project.spawn(&["flow", "f", "--trace"]);
    live.say("<n><v>1</v></n>");
    assert_eq!(live.line(), "<n><v>2</v></n>");
    live.signal(Signal::TERM);
    live.logged("inc0 -> output: closed");
    assert_eq!(live.exit_code(), 0);
}

#[test]
fn a_stalled_step_holds_back_an_endless_input_and_a_closed_output_ends_it() {
    let feed = |wiring, read: bool| {
        let project = project("n", wiring);
        let mut child = project.command(&["flow", "f"]).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        drop(child.stdout.take().filter(|_| !read));
        let written = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
        let count = written.clone();
        std::thread::spawn(move || {
            while stdin.write_all(numbers(0..1000).as_bytes()).is_ok() {
                count.fetch_add(1000, std::sync::atomic::Ordering::Relaxed);
            }
        });
        (project, child, written)
    };
    let (_project, mut child, _) = feed("input ; (next * discard) ; output", false);
    eventually("it exits", || child.try_wait().unwrap().is_some());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));

    let (project, mut child, written) = feed("input ; next ; slow ; output", true);
    eventually("the step runs", || !project.read("pid").is_empty());
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert!(written.load(std::sync::atomic::Ordering::Relaxed) < 20_000);
    for _ in 0..2 {
        rustix::process::kill_process(rustix::process::Pid::from_child(&child), Signal::TERM)
            .unwrap();
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    project.await_death("pid");
    child.wait().unwrap();
}

#[test]
fn runaway_loops_and_edges_meet_the_limits() {
    let limited = |wiring: &str, limits: &str| {
        let project = project("n", wiring);
        project.write("organism.yaml", project.read("organism.yaml") + limits);
        let ran = project.pipe(&["flow", "f"], numbers(0..200));
        assert_eq!(ran.code, 1, "{wiring}");
        ran.stderr
    };
    assert_holds(limited("input ; next ; output\nnext ; next", ""), &["max_hops"]);
    assert_holds(
        limited("input ; next ; output\nnext ; (id * id) ; next", "limits: {max_fanout: 99}"),
        &["max_fanout"],
    );
    let starved = "input ; (id * filter(false)) ; barrier ; sum ; output";
    assert_holds(limited(starved, "limits: {max_backlog: 100}"), &["id0 -&gt; barrier0@in0"]);
}

#[test]
fn a_flow_listener_survives_a_crash_and_repeats_no_finished_step() {
    let service = Service::start(
        "listeners:
  - {name: first, root_tag: n, fields: {v: int}, returns: [n], exec: [tee, -a, first.log]}
  - {name: gate, root_tag: n, returns: [n], exec: [sh, -c, 'touch began; until [ -e open ]; do sleep 0.02; done; cat']}
  - {name: both, flow: both, root_tag: both}
flows:
  both: {input: n, output: '(n, n)', wiring: input ; (first * (first ; gate)) ; barrier ; output}
bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: [both]}]}",
    );
    let message = identified(1, "<both><v>4</v></both>");
    let mut client = service.client("app-secret");
    client.send(&message);
    let replies = || service.project.exchange("read --topic system.reply").len();
    eventually("all but the gate is done", || {
        service.project.path("began").exists() && replies() == 2
    });
    let service = service.crash();
    service.project.write("open", "");
    let mut client = service.client("app-secret");
    client.send(&message);
    assert_holds(client.next(), &["<stored"]);
    assert_holds(
        client.next(),
        &["<from>both</from>", "<tuple><n><v>4</v></n><n><v>4</v></n></tuple>"],
    );
    assert_holds(client.next(), &["<done"]);
    assert_eq!(service.project.read("first.log").matches("<n>").count(), 2);
}

#[test]
fn json_is_read_as_the_type_that_it_fits_best_and_never_guessed() {
    let project = Project::new(
        "types: {n: {fields: {v: int}}, w: {fields: {v: string}}, x: {fields: {k: int}}, y: {fields: {k: int}}}
flows: {f: {input: [n, w, x, y], output: [n, w, x, y], wiring: [input ; output]}}",
    );
    let lines = [r#"{"v":"007"}"#, r#"{"v":7}"#, r#"{"y":{"k":1}}"#, r#"{"k":1}"#].join("\n");
    let ran = project.pipe(&["flow", "f", "--json", "--trace"], lines);
    assert_holds(
        ran.stderr,
        &["<w><v>007<", "<n><v>7<", "<y><k>1<", "could be &lt;x&gt; or &lt;y&gt;"],
    );
}

crate::nats::also_on_nats!(
    primitives_and_compositions,
    tuples_json_lines_and_doubles,
    a_filter_drops_and_counts_what_lacks_its_field,
    the_three_ends_are_told_apart_and_follow_the_data,
    bad_input_and_a_bad_map_fail_after_what_came_before,
    a_failure_ends_the_flow_though_its_input_stays_open,
    a_signal_closes_the_input,
    a_stalled_step_holds_back_an_endless_input_and_a_closed_output_ends_it,
    runaway_loops_and_edges_meet_the_limits,
    a_flow_listener_survives_a_crash_and_repeats_no_finished_step,
);
