//! Fixtures: an organism in this process, and a folder to run the binary in.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde_json::Value;
use xmlpump::{Capability, Code, Event, Events, Organism, Output, Reply, Running};

/// Only there to end a test that would otherwise hang.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub async fn start<const N: usize>(yaml: &str, capabilities: [(&str, Capability); N]) -> Running {
    let builder =
        capabilities.into_iter().fold(Organism::builder(), |builder, (name, capability)| {
            builder.capability(name, capability)
        });
    builder.parse(yaml, ".").unwrap().start().await.unwrap()
}

/// A handler that always puts out the same text.
pub fn says(text: &str) -> Capability {
    let text = text.to_owned();
    Capability::new(move |_| std::future::ready(Ok(Output::new().xml(&text))))
}

/// A handler that replies with the payload that it was given.
pub fn echo() -> Capability {
    Capability::new(|delivery| async move { Ok(Output::new().xml(delivery.payload().xml())) })
}

pub fn hangs() -> Capability {
    Capability::new(|_| std::future::pending())
}

pub fn xml(replies: &[Reply]) -> Vec<&str> {
    replies.iter().map(|reply| reply.payload().xml()).collect()
}

pub fn codes(replies: &[Reply]) -> Vec<Option<Code>> {
    replies.iter().map(|reply| reply.payload().huh().map(xmlpump::Huh::code)).collect()
}

pub async fn next_reply(events: &mut Events) -> Reply {
    loop {
        if let Event::Reply(reply) =
            tokio::time::timeout(PATIENCE, events.next()).await.unwrap().unwrap()
        {
            return reply;
        }
    }
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A temporary folder in which the binary runs.
pub struct Project(tempfile::TempDir);

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Project {
    pub fn empty() -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        if crate::nats::default_exchange().is_some() {
            project.write("organism.yaml", "listeners: []");
        }
        project
    }

    pub fn new(yaml: &str) -> Self {
        Self::empty().with("organism.yaml", yaml)
    }

    pub fn with(self, file: &str, contents: impl AsRef<[u8]>) -> Self {
        self.write(file, contents);
        self
    }

    pub fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        let mut contents = contents.as_ref().to_vec();
        let is_open =
            file == "organism.yaml" && !String::from_utf8_lossy(&contents).contains("exchange:");
        if let Some(exchange) = crate::nats::default_exchange().filter(|_| is_open) {
            contents.extend(format!("\n{exchange}").bytes());
        }
        std::fs::write(self.path(file), contents).unwrap();
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    /// The file's text; empty while there is no such file.
    pub fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.path(file)).unwrap_or_default()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_xmlpump"));
        command
            .args(arguments)
            .current_dir(self.0.path())
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        self.pipe(arguments, "")
    }

    pub fn pipe(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Ran {
        finish(&mut self.command(arguments), input.as_ref())
    }

    /// The replies to one message, as JSON.
    pub fn send(&self, message: &str) -> Vec<Value> {
        self.pipe(&["send", "--json"], message).json()
    }

    /// The output of `xmlpump exchange --json`, with these words after it.
    pub fn exchange(&self, words: &str) -> Vec<Value> {
        self.run(&["exchange", "--json"].into_iter().chain(words.split(' ')).collect::<Vec<_>>())
            .json()
    }

    /// The bodies on a topic, once there are at least `count`.
    pub fn await_topic(&self, topic: &str, count: usize) -> Vec<String> {
        let read = || self.exchange(&format!("read --topic {topic}"));
        eventually(&format!("{topic} has {count}"), || read().len() >= count);
        read().iter().map(|message| message["body"].as_str().unwrap().to_owned()).collect()
    }

    /// A worker on `job.request` that runs a shell script.
    pub fn worker(&self, flags: &str, script: &str) -> Live {
        let words = format!(
            "exchange run --topic job.request --success-topic job.done --failure-topic job.failed {flags} -- sh -c"
        );
        self.spawn(&words.split_whitespace().chain([script]).collect::<Vec<_>>())
    }

    pub fn spawn(&self, arguments: &[&str]) -> Live {
        Live::new(&mut self.command(arguments))
    }

    /// Waits until the process whose id is in `file` has gone.
    pub fn await_death(&self, file: &str) {
        eventually("the pid is written", || self.read(file).ends_with('\n'));
        let pid = self.read(file).trim().to_owned();
        let is_zombie = || {
            std::fs::read_to_string(format!("/proc/{pid}/stat"))
                .is_ok_and(|stat| stat.contains(") Z"))
        };
        let pid = rustix::process::Pid::from_raw(pid.parse().unwrap()).unwrap();
        eventually("the process is killed", || {
            rustix::process::test_kill_process(pid).is_err() || is_zombie()
        });
    }
}

pub fn finish(command: &mut Command, input: &[u8]) -> Ran {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        // The program need not read all of its input.
        scope.spawn(move || stdin.write_all(input).is_ok());
        child.wait_with_output().unwrap()
    });
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        code: output.status.code().unwrap(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

/// The output of a script in `tests/python`, which must succeed.
pub fn python(script: &str, arguments: &[&str], input: &[u8]) -> String {
    let mut command = Command::new("python3");
    command.arg(repository("tests/python").join(script)).args(arguments);
    let ran =
        finish(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()), input);
    assert_eq!(ran.code, 0, "{}", ran.stderr);
    ran.stdout
}

impl Ran {
    pub fn json(&self) -> Vec<Value> {
        assert!(self.code < 2, "{self:?}");
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// The binary while it runs. It is killed when this is dropped.
pub struct Live {
    pub child: Child,
    pub stdin: Option<ChildStdin>,
    stdout: mpsc::Receiver<String>,
    stderr: mpsc::Receiver<String>,
}

impl Live {
    pub fn new(command: &mut Command) -> Self {
        fn lines(stream: impl std::io::Read + Send + 'static) -> mpsc::Receiver<String> {
            let (sender, receiver) = mpsc::channel();
            std::thread::spawn(move || {
                BufReader::new(stream)
                    .lines()
                    .map_while(Result::ok)
                    .try_for_each(|line| sender.send(line))
            });
            receiver
        }
        let mut child = command.spawn().unwrap();
        let (stdout, stderr) =
            (lines(child.stdout.take().unwrap()), lines(child.stderr.take().unwrap()));
        Self { stdin: child.stdin.take(), child, stdout, stderr }
    }

    pub fn say(&mut self, line: &str) {
        writeln!(self.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub fn line(&self) -> String {
        self.stdout.recv_timeout(PATIENCE).unwrap_or_else(|_| {
            panic!("no output; log: {:?}", self.stderr.try_iter().collect::<Vec<_>>())
        })
    }

    /// The next line of the log that holds `text`.
    pub fn logged(&self, text: &str) -> String {
        let mut skipped = Vec::new();
        loop {
            match self.stderr.recv_timeout(PATIENCE) {
                Ok(line) if line.contains(text) => return line,
                Ok(line) => skipped.push(line),
                Err(_) => panic!("{text} was not logged: {skipped:?}"),
            }
        }
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    pub fn exit_code(&mut self) -> i32 {
        eventually("it exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code().unwrap()
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// Asserts that `text` holds each of the parts.
#[track_caller]
pub fn assert_holds(text: impl std::fmt::Display, parts: &[&str]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
