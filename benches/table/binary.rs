//! What is measured through the binary. Times are in seconds, for one round trip.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::time::Instant;

use tokio_tungstenite::tungstenite;

use crate::project::{Live, Project, checked, sum, written_kib};
use crate::{median, peers, scaled, sorted};

const CALCULATOR: &str = "listeners:\n  - {name: calculator, capability: calculator.add}";
pub const CAT: &str = "  - {name: cat, exec: [cat], io: text}";
const BUS: &str = "bus: {listen: '127.0.0.1:0'}";

fn add(_: usize) -> String {
    "add".into()
}

pub fn lines(exchange: &str, count: usize) -> f64 {
    Project::new(&format!("{CALCULATOR}\nexchange: {exchange}")).sums("", count, add) / count as f64
}

/// The KiB written to disk for a round trip, with 64 in flight.
pub fn written(count: usize) -> f64 {
    let project = Project::new(&format!("{CALCULATOR}\nexchange: sqlite"));
    let input: String = (1..=count).map(|n| sum("add", n) + "\n").collect();
    written_kib(&project, "--in-flight 64", &|live| feed(live, &input, count)) / count as f64
}

pub fn websocket(count: usize) -> f64 {
    let project = Project::new(&format!("{CALCULATOR}\nexchange: memory\n{BUS}"));
    let (_server, url) = project.serve();
    project.sums(&format!("--url {url}"), count, add) / count as f64
}

pub fn python(exchange: &str, count: usize) -> f64 {
    let project = Project::new(&format!(
        "listeners: [{{name: add, fields: {{a: int, b: int}}, process: [python3, add.py]}}]\nexchange: {exchange}"
    ));
    project.write("add.py", include_str!("add.py"));
    project.sums("", count, add) / count as f64
}

pub fn python_tool(count: usize) -> f64 {
    with_python_tool("exchange: memory").sums("", count, add) / count as f64
}

/// Calls a second, from the client that also calls Restate.
pub fn python_tool_over_http(client: &str) -> Result<f64, String> {
    let project = with_python_tool(&format!("exchange: sqlite\n{BUS}"));
    let (_server, url) = project.serve();
    let url = url.trim_end_matches('/').replacen("ws", "http", 1);
    peers::figure(
        &format!("durable.py {client} xmlpump {url}/listeners/sums.add"),
        0,
        "round_trips_per_s",
    )
}

fn with_python_tool(settings: &str) -> Project {
    let project =
        Project::new(&format!("listeners: [{{name: sums, python: tools.py}}]\n{settings}"));
    project.write("tools.py", include_str!("tools.py"));
    project
}

/// The calls are spread over all the listeners.
pub fn among(listeners: usize) -> f64 {
    let each = (0..listeners)
        .map(|n| format!("\n  - {{name: c{n}, capability: calculator.add, root_tag: add{n}}}"));
    let project = Project::new(&format!("listeners:{}", each.collect::<String>()));
    marginal(&project, 500_000, |n| format!("add{}", n % listeners))
}

/// A SQLite exchange that holds this many round trips.
pub fn store(count: usize) -> Project {
    let project = Project::new(&format!("{CALCULATOR}\nexchange: sqlite"));
    project.sums("", count, add);
    project
}

pub fn after(store: &Project) -> f64 {
    marginal(store, 10_000, add)
}

/// The time to start is taken off.
fn marginal(project: &Project, count: usize, root: impl Fn(usize) -> String) -> f64 {
    let start = project.sums("", 0, &root);
    (project.sums("", count, &root) - start) / count as f64
}

fn feed(live: &mut Live, input: &str, sums: usize) {
    live.feed(input, sums, |reply| _ = checked(reply));
}

/// The seconds a payload and the peak KiB of `filter ; map`, which drops one in a hundred.
pub fn flow(count: usize) -> [f64; 2] {
    let project = Project::new(
        "types: {add: {fields: {a: int, b: int}}, sum: {fields: {value: int}}}\n\
         flows: {f: {input: add, output: sum, steps: {plus: {map: {value: a + b}, output: sum}}, \
         wiring: [input ; filter(a % 100 != 1) ; plus ; output]}}",
    );
    let input: String = (1..=count).map(|n| sum("add", n) + "\n").collect();
    let kept = (1..=count).filter(|n| n % 100 != 1);
    let expected: String =
        kept.map(|n| format!("<sum><value>{}</value></sum>\n", n + n % 97)).collect();
    let (start, mut live, mut output) =
        (Instant::now(), project.spawn("flow f"), vec![0; expected.len()]);
    let (stdin, stdout) = live.0.stdin.as_mut().zip(live.0.stdout.as_mut()).expect("pipes");
    std::thread::scope(|scope| {
        scope.spawn(|| stdin.write_all(input.as_bytes()).expect("it reads"));
        stdout.read_exact(&mut output).expect("all the sums");
    });
    let seconds = start.elapsed().as_secs_f64();
    assert!(output == expected.as_bytes());
    [seconds / count as f64, live.kib("VmHWM")]
}

pub fn peak_kib() -> f64 {
    let project = Project::new(CALCULATOR);
    let mut live = project.spawn("send --lines");
    feed(&mut live, &(1..=1_000_000).map(|n| sum("add", n) + "\n").collect::<String>(), 1_000_000);
    live.kib("VmHWM")
}

/// The peak KiB of a pump that takes in a backlog on SQLite, and of the next, which recovers it.
pub fn backlog_kib() -> [f64; 2] {
    const COUNT: usize = 100_000;
    let project = Project::new(&format!(
        "{CALCULATOR}\n  - {{name: slow, exec: [sleep, '600'], max_concurrent: 1}}\n\
         exchange: sqlite\nlimits: {{max_queue: {COUNT}}}"
    ));
    [COUNT, 0].map(|count| {
        let mut live = project.spawn("send --lines --in-flight 200000");
        feed(&mut live, &("<slow/>\n".repeat(count) + &sum("add", count + 1) + "\n"), 1);
        live.kib("VmHWM")
    })
}

/// Sends messages of 9 MB to a listener `cat`, and reads their text back: one long text, and then
/// as many nodes as that size can hold.
pub fn large_message(project: &Project, url: &str) {
    for (part, text) in [("nine words ", "nine words "), ("x<i/>", "x")] {
        let count = 9_000_000 / part.len();
        project.write("in", format!("<cat>{}</cat>", part.repeat(count)));
        let input = std::fs::File::open(project.folder().join("in")).expect("the input");
        let output = project.command(&format!("send --url {url}")).stdin(input).output();
        let output = output.expect("it runs").stdout;
        assert!(String::from_utf8_lossy(&output).contains(&text.repeat(count)));
    }
}

pub fn large_message_kib() -> f64 {
    let project = Project::new(&format!("{CALCULATOR}\n{CAT}\n{BUS}"));
    let (server, url) = project.serve();
    large_message(&project, &url);
    server.kib("VmHWM")
}

/// Each conversation waits for a timer.
pub fn waiting_kib() -> f64 {
    const COUNT: usize = 100_000;
    let project = Project::new(&format!(
        "{CALCULATOR}\n  - {{name: timer, capability: timer.sleep}}\nlimits: {{max_concurrent: 200000}}"
    ));
    let mut live = project.spawn("send --lines --in-flight 200000");
    feed(&mut live, &(sum("add", 1) + "\n"), 1);
    let before = live.kib("VmRSS");
    feed(
        &mut live,
        &("<sleep><ms>50000</ms></sleep>\n".repeat(COUNT) + &sum("add", COUNT + 2) + "\n"),
        1,
    );
    (live.kib("VmRSS") - before) / COUNT as f64
}

/// Every reload changes a listener's contract.
pub fn reloading_kib() -> [f64; 2] {
    let yaml = |n| {
        format!(
            "{CALCULATOR}\n  - {{name: l, fields: {{f{n}: int}}, exec: [cat]}}\nadmin: {{listen: '127.0.0.1:0', keys: [admin.pub]}}"
        )
    };
    let project = Project::new(&yaml(0));
    project.time("keygen admin", "");
    let (server, _) = project.serve();
    [1..201, 201..1001].map(|reloads| {
        for n in reloads {
            project.write("organism.yaml", yaml(n));
            project.time("admin hot-reload", "");
        }
        server.kib("VmRSS")
    })
}

/// The p50 and p99 of one sum at a time. The flood is one conversation on another connection, to the same listener.
pub fn latency(exchange: &str, flooded: bool) -> [f64; 2] {
    let project = Project::new(&format!("{CALCULATOR}\nexchange: {exchange}\n{BUS}"));
    let (_server, url) = project.serve();

    let _flood = flooded.then(|| {
        let mut live = project.spawn(&format!("send --lines --in-flight 1000 --url {url}"));
        let (mut stdin, stdout) = live.0.stdin.take().zip(live.0.stdout.take()).expect("pipes");
        let (lines, mut stdout) = ((message(0) + "\n").repeat(1000), BufReader::new(stdout));
        std::thread::spawn(move || while stdin.write_all(lines.as_bytes()).is_ok() {});
        stdout.fill_buf().expect("the flood is answered");
        std::thread::spawn(move || std::io::copy(&mut stdout, &mut std::io::sink()).ok());
        live
    });
    one_at_a_time(&url)
}

fn message(n: usize) -> String {
    format!("<message><thread>{n}</thread>{}</message>", sum("add", n))
}

pub fn one_at_a_time(url: &str) -> [f64; 2] {
    const COUNT: usize = 3000;
    let (mut socket, mut n) = (tungstenite::connect(url).expect("it connects").0, 0);
    let all = sorted(COUNT, || {
        n += 1;
        let start = Instant::now();
        socket.send(message(n).into()).expect("it is sent");
        let reply = socket.read().expect("a reply");
        let seconds = start.elapsed().as_secs_f64();
        assert_eq!(checked(&reply.to_string()), n);
        socket.read().expect("its <done>");
        seconds
    });
    [all[COUNT / 2], all[COUNT * 99 / 100]]
}

/// The inspector's two questions of a store: the latest conversations, and a text that is not there.
pub fn search(store: &Project) -> [f64; 2] {
    store.write(
        "organism.yaml",
        format!("{CALCULATOR}\nadmin: {{listen: '127.0.0.1:0', keys: [admin.pub]}}"),
    );
    store.time("keygen admin", "");
    let _server = store.serve();
    [("", "<add>"), ("absent", "before")].map(|(text, expected)| {
        median(21, || store.time(&format!("admin search {text}"), expected))
    })
}

pub fn first_reply() -> f64 {
    let project = Project::new(CALCULATOR);
    median(51, || project.time(&format!("send {}", sum("add", 100)), "<result>103</result>"))
}

pub fn request(binary: &Path) -> Result<f64, String> {
    let project = Project::with_binary(CALCULATOR, binary.into());
    let version = project.command("--version").output();
    version.map_err(|error| format!("cannot start {}: {error}", binary.display()))?;
    let _worker = project.spawn(
        "exchange run --topic job.request --success-topic job.done --failure-topic job.failed -- cat",
    );
    Ok(median(scaled(100) + 1, || {
        let body = fastrand::u64(..).to_string();
        project.time(&format!("exchange request job.request --body {body}"), &body)
    }))
}
