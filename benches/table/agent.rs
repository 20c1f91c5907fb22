//! An agent on SQLite, with the scripted model of `agent_step.py`. A step is one request to the
//! model, and the addition that it asks for.

use crate::project::{Project, written_kib};
use crate::scaled;

/// The CPU seconds of a step, with 32 tasks of ten additions in progress.
pub fn cpu(port: u16, calls: &str) -> f64 {
    let (project, tasks) = (project(port, 10, calls), scaled(640).max(32));
    let mut live = project.spawn("send --lines --in-flight 32");
    live.feed(&TASK.repeat(32), 32, is_done);
    let before = live.cpu_seconds();
    live.feed(&TASK.repeat(tasks), tasks, is_done);
    let seconds = live.cpu_seconds() - before;
    live.finish();
    assert_steps(&project, (32 + tasks) * 10);
    seconds / (tasks * 11) as f64
}

/// The KiB written for a step, over about 1,000 steps, with one task at a time.
pub fn written(port: u16, additions: usize) -> f64 {
    let (project, tasks) =
        (project(port, additions, "xml"), (scaled(1001) / (additions + 1)).max(1));
    let kib = written_kib(&project, "--in-flight 1", &|live| {
        live.feed(&TASK.repeat(tasks), tasks, is_done);
    });
    assert_steps(&project, tasks * additions);
    kib / (tasks * (additions + 1)) as f64
}

fn project(port: u16, additions: usize, calls: &str) -> Project {
    Project::new(&format!(
        "listeners: [{{name: calculator, capability: calculator.add}}]
agents:
  - {{name: task, model: m{additions}, endpoint: 'http://127.0.0.1:{port}/v1', calls: {calls},
     tools: [calculator]}}
exchange: sqlite
limits: {{max_hops: 10000}}"
    ))
}

fn is_done(reply: &str) {
    assert!(reply.ends_with("<answer>done</answer></message>"), "{reply}");
}

/// The model says "done" after so many outputs, even if no call of them has run.
fn assert_steps(project: &Project, additions: usize) {
    let output = project.command("exchange read").output().expect("it runs");
    let stored = String::from_utf8_lossy(&output.stdout);
    assert_eq!(stored.lines().filter(|line| line.ends_with("</result>")).count(), additions);
}

const TASK: &str = "<task>go</task>\n";
