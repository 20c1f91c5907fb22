//! Nodes on one NATS server. All of them, the server and the client share this machine.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::binary;
use crate::least;
use crate::project::{Live, Project};

pub fn rows() {
    let [one, three] = least(|| [1, 3].map(sleeps)).map(f64::recip);
    println!(
        "| Calls a second to a 50 ms listener with 8 slots a node, on three nodes | {three:.0} | one node: {one:.0} | {:.2}× |",
        three / one
    );
    let [each] = least(|| {
        let (project, _running, url) = start(3);
        [project.sums(&format!("--url {url}"), 6000, |_| "add".into()) / 6000.0]
    });
    println!("| Round trips a second over the bus, on three nodes | {:.0} | | |", each.recip());
    let (_project, _running, url) = start(3);
    let [p50, p99] = binary::one_at_a_time(&url).map(|seconds| seconds * 1e6);
    println!("| WebSocket latency, p50 and p99: three nodes, idle | {p50:.0}, {p99:.0} µs | | |");
    let (project, running, url) = start(3);
    binary::large_message(&project, &url);
    let peak = running[..3].iter().map(|node| node.kib("VmHWM") / 1024.0).fold(0.0, f64::max);
    println!("| Peak memory of any node for a message of 9 MB and its echo | {peak:.0} MiB | | |");
}

/// The seconds for each call.
fn sleeps(nodes: usize) -> f64 {
    let ((project, _running, url), count) = (start(nodes), 500 * nodes);
    let start = Instant::now();
    let mut client = project.spawn(&format!("send --lines --in-flight 64 --url {url}"));
    let (mut stdin, stdout) = client.0.stdin.take().zip(client.0.stdout.take()).expect("pipes");
    let input = "<sleep/>\n".repeat(count);
    std::thread::spawn(move || std::io::copy(&mut input.as_bytes(), &mut stdin));
    let replies = BufReader::new(stdout).lines().map_while(Result::ok);
    assert_eq!(replies.filter(|reply| reply.contains("<result></result>")).count(), count);
    start.elapsed().as_secs_f64() / count as f64
}

/// Gives the bus of the last node, which does not coordinate unless it is the only one.
fn start(nodes: usize) -> (Project, Vec<Live>, String) {
    let project = Project::new("");
    let mut server = Command::new("nats-server");
    server.args(["-js", "-sd", ".", "-a", "127.0.0.1", "-p", "-1"]).current_dir(project.folder());
    let mut server = Live(server.stderr(Stdio::piped()).spawn().expect("nats-server"));
    let mut log =
        BufReader::new(server.0.stderr.take().expect("a pipe")).lines().map_while(Result::ok);
    let address = log
        .find_map(|line| Some(line.split_once("client connections on ")?.1.to_owned()))
        .expect("it listens");
    std::thread::spawn(|| log.count());
    project.write(
        "organism.yaml",
        format!(
            "exchange: nats://{address}\nbus: {{listen: '127.0.0.1:0'}}\nlisteners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: sleep, exec: [sleep, '0.05'], io: text, max_concurrent: 8}}\n{}",
            binary::CAT
        ),
    );
    let (mut running, mut urls): (Vec<_>, Vec<_>) = (0..nodes).map(|_| project.serve()).unzip();
    running.push(server);
    (project, running, urls.pop().expect("a node"))
}
