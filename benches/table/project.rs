//! A temporary folder in which the binary runs.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

pub struct Project(tempfile::TempDir);

/// A process that is killed when this is dropped.
pub struct Live(pub Child);

impl Project {
    /// It is under `target`, because the system's temporary folder may not be on a disk.
    pub fn new(yaml: &str) -> Self {
        let project = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder"));
        project.write("organism.yaml", yaml);
        project
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(file), contents).expect("it is written");
    }

    pub fn folder(&self) -> &std::path::Path {
        self.0.path()
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_xmlpump"));
        command.args(words.split_whitespace()).current_dir(self.folder());
        command.env("XDG_CACHE_HOME", self.0.path());
        command
    }

    pub fn spawn(&self, words: &str) -> Live {
        let mut command = self.command(words);
        Live(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .expect("it starts"),
        )
    }

    /// Runs the organism, and gives the URL of its first port.
    pub fn serve(&self) -> (Live, String) {
        let mut live = self.spawn("run");
        let log = BufReader::new(live.0.stderr.as_mut().expect("a pipe"));
        let url =
            log.lines().find_map(|line| Some(line.ok()?.split_once("listening on ")?.1.to_owned()));
        (live, url.expect("it listens"))
    }

    /// The seconds that a command takes from start to exit, once its output is seen to hold `expected`.
    pub fn time(&self, words: &str, expected: &str) -> f64 {
        let start = Instant::now();
        let output = self.command(words).output().expect("it runs");
        assert!(
            output.status.success() && String::from_utf8_lossy(&output.stdout).contains(expected),
            "{output:?}"
        );
        start.elapsed().as_secs_f64()
    }

    /// The seconds that a whole `send --lines` takes over `count` sums, each under `root` of its number.
    pub fn sums(&self, flags: &str, count: usize, root: impl Fn(usize) -> String) -> f64 {
        self.write("in", (1..=count).map(|n| sum(&root(n), n) + "\n").collect::<String>());
        let [input, output] = ["in", "out"].map(|file| self.0.path().join(file));
        let mut command = self.command(&format!("send --lines --in-flight 64 {flags}"));
        command
            .stdin(File::open(input).expect("the input"))
            .stdout(File::create(&output).expect("the output"));
        let start = Instant::now();
        assert!(command.status().expect("it runs").success());
        let seconds = start.elapsed().as_secs_f64();
        let mut answered: Vec<_> =
            fs::read_to_string(output).expect("the output").lines().map(checked).collect();
        answered.sort_unstable();
        assert!(answered.into_iter().eq(1..=count));
        seconds
    }
}

impl Live {
    /// A line of `/proc/PID/status`, such as `VmRSS`.
    pub fn kib(&self, key: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).expect("Linux");
        let line = status.lines().find(|line| line.starts_with(key));
        line.and_then(|line| line.split_whitespace().nth(1)?.parse().ok()).expect("a size")
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

pub fn sum(root: &str, n: usize) -> String {
    format!("<{root}><a>{n}</a><b>{}</b></{root}>", n % 97)
}

/// The number that labels a reply, which must hold that number's sum.
pub fn checked(reply: &str) -> usize {
    let label =
        reply.split_once("<thread>").and_then(|(_, rest)| rest.split('<').next()?.parse().ok());
    let n: usize = label.expect("a label");
    assert!(reply.ends_with(&format!("<result>{}</result></message>", n + n % 97)), "{reply}");
    n
}
