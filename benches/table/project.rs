//! A temporary folder in which the binary runs.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

pub struct Project(tempfile::TempDir, PathBuf);

/// A process that is killed when this is dropped.
pub struct Live(pub Child);

impl Project {
    /// It is under `target`, because the system's temporary folder may not be on a disk.
    pub fn new(yaml: &str) -> Self {
        Self::with_binary(yaml, binary())
    }

    pub fn with_binary(yaml: &str, binary: PathBuf) -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder");
        let project = Self(folder, binary);
        project.write("organism.yaml", yaml);
        project
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(file), contents).expect("it is written");
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(&self.1);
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
    /// Writes `input`, and checks so many replies. The process stays alive, to be measured.
    pub fn feed(&mut self, input: &str, replies: usize, check: fn(&str)) {
        let (stdin, stdout) = self.0.stdin.as_mut().zip(self.0.stdout.as_mut()).expect("pipes");
        std::thread::scope(|scope| {
            scope.spawn(|| stdin.write_all(input.as_bytes()).expect("it reads"));
            let mut lines = BufReader::new(stdout).lines();
            (0..replies).for_each(|_| check(&lines.next().expect("a reply").expect("text")));
        });
    }

    /// Closes its input, and waits for it to end by itself.
    pub fn finish(mut self) {
        let mut log = String::new();
        drop(self.0.stdin.take());
        self.0.stderr.take().expect("a pipe").read_to_string(&mut log).expect("text");
        assert!(self.0.wait().expect("it ends").success(), "{log}");
    }

    /// User and system time, of all its threads.
    pub fn cpu_seconds(&self) -> f64 {
        const TICKS_A_SECOND: f64 = 100.0;
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id())).expect("Linux");
        let fields = stat.rsplit_once(") ").expect("a name").1.split(' ');
        let ticks = fields.skip(11).take(2).map(|field| field.parse::<f64>().expect("ticks"));
        ticks.sum::<f64>() / TICKS_A_SECOND
    }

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

/// The binary that is measured.
pub fn binary() -> PathBuf {
    named_binary("XMLPUMP_BENCH_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_xmlpump").into())
}

/// Its path is made absolute, since it runs in another folder.
pub fn named_binary(variable: &str) -> Option<PathBuf> {
    std::path::absolute(std::env::var_os(variable)?).ok()
}

/// The KiB that `work` adds to what a whole `send --lines` has the kernel write to disk. That
/// includes the last checkpoint.
pub fn written_kib(project: &Project, flags: &str, work: &dyn Fn(&mut Live)) -> f64 {
    // A process's count takes in those of the children that it has waited for.
    let so_far = || {
        let counts = fs::read_to_string("/proc/self/io").expect("Linux");
        let bytes = counts.lines().find_map(|line| line.strip_prefix("write_bytes: "));
        bytes.and_then(|bytes| bytes.parse::<f64>().ok()).expect("a count") / 1024.0
    };
    let run = |work: &dyn Fn(&mut Live)| {
        let (before, mut live) = (so_far(), project.spawn(&format!("send --lines {flags}")));
        work(&mut live);
        live.finish();
        so_far() - before
    };
    let (creating, idle) = (run(&|_| {}), run(&|_| {}));
    assert!(creating > 0.0, "{} is not on a disk", project.folder().display());
    run(work) - idle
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
