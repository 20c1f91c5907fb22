//! The programs in `benches/peers`. One that fails is reported in its row, and the run goes on.

use std::cell::OnceCell;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::project::Live;

/// One side of a row that may fail. It is not tried again after that.
#[derive(Default)]
pub struct Fallible(OnceCell<String>);

impl Fallible {
    /// NaN once it has failed.
    pub fn measure(&self, run: impl FnOnce() -> Result<f64, String>) -> f64 {
        match self.0.get() {
            Some(_) => f64::NAN,
            None => run().map_err(|why| self.0.set(why)).unwrap_or(f64::NAN),
        }
    }

    /// The cell that says why there is no figure.
    pub fn failure(&self) -> Option<String> {
        self.0.get().map(|why| format!("not measured ({})", why.replace('|', "\\|")))
    }

    /// A peer's figure and the ratio to it, as two cells.
    pub fn cells(&self, figure: f64, ratio: &str) -> String {
        self.failure().map_or_else(|| format!("{figure:.1} | {ratio}"), |why| format!("{why} |"))
    }
}

/// Round trips a second.
pub fn rate(peer: &str) -> Result<f64, String> {
    let arguments = format!("peers.py --in-flight 64 --seconds 2 --peer {peer}");
    figure(&arguments, 0, "round_trips_per_s")
}

/// The number under `key` in one of a script's lines of JSON.
pub fn figure(arguments: &str, line: usize, key: &str) -> Result<f64, String> {
    // `timeout` also ends the servers that the script has started.
    let mut command = in_folder("timeout");
    command.args(["--kill-after=2", LIMIT_SECONDS, "python3", "-B"]).args(arguments.split(' '));
    let output = command.output().map_err(|error| format!("cannot start timeout: {error}"))?;
    if !output.status.success() {
        return Err(match output.status.code() {
            Some(124) => format!("it took more than {LIMIT_SECONDS} seconds"),
            _ => last_line(&output.stderr).unwrap_or_else(|| output.status.to_string()),
        });
    }
    let text = String::from_utf8_lossy(&output.stdout);
    let mut figures = text.lines().filter_map(|line| line.parse::<Value>().ok());
    figures.nth(line).and_then(|all| all[key].as_f64()).ok_or_else(|| format!("it gave no {key}"))
}

/// Starts the scripted model of `agent_step.py`, and gives its port.
pub fn model() -> Result<(Live, u16), String> {
    let mut command = in_folder("python3");
    command.args(["-B", "agent_step.py", "model"]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut live = Live(command.spawn().map_err(|error| format!("cannot start python3: {error}"))?);
    let (stdout, mut stderr) = live.0.stdout.take().zip(live.0.stderr.take()).expect("pipes");
    match BufReader::new(stdout).lines().find_map(|line| line.ok()?.parse().ok()) {
        Some(port) => {
            std::thread::spawn(move || std::io::copy(&mut stderr, &mut std::io::stderr()));
            Ok((live, port))
        }
        None => {
            let mut complaint = Vec::new();
            stderr.read_to_end(&mut complaint).ok();
            Err(format!("the model did not start: {}", last_line(&complaint).unwrap_or_default()))
        }
    }
}

/// A peer's store is on the same disk as ours.
fn in_folder(program: &str) -> Command {
    let mut command = Command::new(program);
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers"));
    command.env("TMPDIR", env!("CARGO_TARGET_TMPDIR")).stdin(Stdio::null());
    command
}

fn last_line(stderr: &[u8]) -> Option<String> {
    String::from_utf8_lossy(stderr).trim().lines().last().map(Into::into)
}

const LIMIT_SECONDS: &str = "45";
