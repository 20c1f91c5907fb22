//! What durability costs, beside the peers. Each figure is the median of several runs, with the
//! least and the greatest.

use crate::peers::{self, Fallible};
use crate::{agent, binary, is_smoke, library, scaled, workload};

pub fn rows() {
    Row::new("Round trips a second on SQLite, synced", "LangGraph with SQLite")
        .print(&|| Ok(binary::lines("sqlite", scaled(100_000)).recip()), &|| {
            peers::rate("langgraph-sqlite")
        });
    let written = (0..runs()).map(|_| binary::written(scaled(100_000))).collect();
    println!("| KiB written to disk for a round trip, under load | {} | | |", spread(written, ""));
    agents();
    for client in ["asyncio", "aiohttp"] {
        let measure = format!("Calls a second over HTTP to a Python tool, durable, from {client}");
        let restate = format!("durable.py {client} restate restate-server");
        Row::new(&measure, "Restate").print(&|| binary::python_tool_over_http(client), &|| {
            peers::figure(&restate, 0, "round_trips_per_s")
        });
    }
    let autogen = || peers::rate("autogen-core");
    Row::new("Round trips a second in memory", "autogen-core")
        .print(&|| Ok(binary::lines("memory", scaled(1_000_000)).recip()), &autogen);
    for (size, lines) in [("4 KB", 22), ("1 MB", 5500)] {
        let cpu = |remark| Ok(library::cpu(&workload::invoice(lines, remark)) * 1e6);
        Row::new(&format!("CPU µs for a {size} invoice that needs repair"), "a clean one")
            .print(&|| cpu(workload::BROKEN), &|| cpu(workload::CLEAN));
    }
    let older = || {
        let binary = crate::project::named_binary(OLDER).ok_or(format!("{OLDER} is not set"))?;
        binary::request(&binary).map(|seconds| seconds * 1e3)
    };
    Row::new("ms for `exchange request` to an idle worker", "the older binary")
        .print(&|| binary::request(&crate::project::binary()).map(|time| time * 1e3), &older);
    Row::new("Calls a second to a Python tool, in memory", "autogen-core")
        .print(&|| Ok(binary::python_tool(scaled(200_000)).recip()), &autogen);
}

fn agents() {
    let model = peers::model();
    let port = || model.as_ref().map(|(_, port)| *port).map_err(Clone::clone);
    let pydantic = || {
        let arguments = format!("agent_step.py peer {}", port()?);
        Ok(peers::figure(&arguments, 0, "cpu_ms_per_step")? * 1e3)
    };
    for calls in ["xml", "native"] {
        let measure = format!("CPU µs for an agent's step on SQLite, `calls: {calls}`");
        Row { says_less: true, ..Row::new(&measure, "pydantic-ai") }
            .print(&|| Ok(agent::cpu(port()?, calls) * 1e6), &pydantic);
    }
    Row::new("KiB written for a step of a 1,000-step task", "of a 10-step task")
        .print(&|| Ok(agent::written(port()?, scaled(1000))), &|| Ok(agent::written(port()?, 10)));
}

struct Row<'a> {
    measure: &'a str,
    other: &'a str,
    /// The ratio is then theirs to ours.
    says_less: bool,
}

type Side<'a> = &'a dyn Fn() -> Result<f64, String>;

impl<'a> Row<'a> {
    fn new(measure: &'a str, other: &'a str) -> Self {
        Self { measure, other, says_less: false }
    }

    /// The sides take turns, and each run has its own ratio, so that a slow spell of the machine
    /// falls on both.
    fn print(&self, ours: Side<'_>, theirs: Side<'_>) {
        let Self { measure, other, says_less } = *self;
        let sides = [(Fallible::default(), ours), (Fallible::default(), theirs)];
        let pairs: Vec<_> =
            (0..runs()).map(|_| sides.each_ref().map(|(side, run)| side.measure(run))).collect();
        let failures = sides.each_ref().map(|(side, _)| side.failure());
        let ratio = match (&failures, says_less) {
            ([None, None], false) => spread(pairs.iter().map(|[a, b]| a / b).collect(), "×"),
            ([None, None], true) => spread(pairs.iter().map(|[a, b]| b / a).collect(), "× less"),
            _ => String::new(),
        };
        let [ours, theirs] = [0, 1].map(|side| {
            let figures = || spread(pairs.iter().map(|pair| pair[side]).collect(), "");
            failures[side].clone().unwrap_or_else(figures)
        });
        println!("| {measure} | {ours} | {other}: {theirs} | {ratio} |");
    }
}

fn spread(mut figures: Vec<f64>, unit: &str) -> String {
    figures.sort_by(f64::total_cmp);
    let [least, median, most] = [0, figures.len() / 2, figures.len() - 1].map(|at| figures[at]);
    let digits = usize::from(median < 100.0) + usize::from(median < 10.0);
    format!("{median:.digits$}{unit} ({least:.digits$} to {most:.digits$})")
}

fn runs() -> usize {
    if is_smoke() { 1 } else { 3 }
}

const OLDER: &str = "XMLPUMP_BENCH_OLDER";
