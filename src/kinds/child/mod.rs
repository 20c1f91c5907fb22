//! Starting a program: in the organism's folder, in a group of its own, and with no secrets.

mod group;
mod succession;
mod watchdog;

use std::collections::VecDeque;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::time::Instant;

pub(crate) use group::{Group, OutputPipe, Pipes};
pub(crate) use succession::await_predecessors;

use crate::message::{self, Huh};
use crate::pipeline::Limits;
use crate::settings::reader::{list, word};
use crate::settings::{Item, Reader, Yaml};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Program {
    /// Never empty, and never given to a shell.
    pub words: Vec<String>,
    pub folder: PathBuf,
    /// What the listener's `env` adds to the few variables that every child gets.
    pub env: Environment,
}

pub(crate) type Environment = Vec<(String, OsString)>;

pub(crate) struct Ran {
    pub status: std::io::Result<ExitStatus>,
    pub output: Vec<u8>,
    pub stderr: Excerpt,
}

impl Ran {
    pub fn is_timed_out(&self) -> bool {
        self.status.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::TimedOut)
    }
}

impl Program {
    pub fn name(&self) -> &str {
        &self.words[0]
    }

    pub(super) fn with_env(&self, env: &Environment) -> Self {
        Self { env: env.clone(), ..self.clone() }
    }

    /// The warning, if there is no file for it to run.
    pub(super) fn missing(&self) -> Option<String> {
        (!self.is_found()).then(|| format!("the program {} is not found", self.name()))
    }

    /// Whether there is a file for it to run.
    pub fn is_found(&self) -> bool {
        self.file().is_absolute() && self.file().is_file()
            || self.search_path().iter().any(|file| file.is_file())
    }

    /// The files that its name may stand for, in the order of the child's `PATH`.
    fn search_path(&self) -> Vec<PathBuf> {
        let path = self.env.iter().rfind(|(name, _)| name == "PATH").map(|(_, path)| path.clone());
        let path = path.or_else(|| std::env::var_os("PATH")).unwrap_or_default();
        let folders = std::env::split_paths(&path).filter(|_| !self.name().contains('/'));
        folders.map(|folder| folder.join(self.name())).collect()
    }

    /// Starts it for a conversation over its pipes.
    pub fn spawn(&self, extra_env: &[(&str, OsString)]) -> Result<(Group, Pipes), Huh> {
        self.start(extra_env, None)
    }

    fn start(
        &self,
        extra_env: &[(&str, OsString)],
        mut whole_input: Option<&mut &[u8]>,
    ) -> Result<(Group, Pipes), Huh> {
        let command = |file: PathBuf| {
            let mut command = Command::new(file);
            command.args(&self.words[1..]).current_dir(&self.folder).env_clear();
            let inherited = |name| Some((name, std::env::var_os(name)?));
            command.envs(INHERITED.iter().filter_map(inherited));
            command.envs(self.env.iter().cloned()).envs(extra_env.iter().cloned());
            command
        };
        // Given only a name, the standard library forks, which costs more the more memory we have.
        let mut files = self.search_path().into_iter().take_while(|file| file.is_absolute());
        if let Some(file) = files.find(|file| file.is_file()) {
            let (mut direct, mut rest) = (command(file), whole_input.as_deref().copied());
            direct.arg0(self.name());
            if let Ok(started) = Group::start(direct, rest.as_mut()) {
                whole_input.take().zip(rest).into_iter().for_each(|(input, rest)| *input = rest);
                return Ok(started);
            }
        }
        // The system's own search skips a file that may not be run, and takes a script with no `#!`.
        Group::start(command(self.file()), whole_input)
            .map_err(|error| Huh::failed(format!("cannot start {}: {error}", self.name())))
    }

    /// Runs it to its end on `input`. Too much output is an error, and kills it. At `deadline` it is
    /// killed too, and its status is the error `TimedOut`.
    pub async fn run(
        &self,
        input: Vec<u8>,
        env: &[(&str, OsString)],
        limits: &Limits,
        deadline: Instant,
    ) -> Result<Ran, Huh> {
        let mut rest = &input[..];
        let (group, Pipes { mut stdin, stdout, mut stderr }) = self.start(env, Some(&mut rest))?;

        let (mut output, mut errors) = (Vec::new(), Excerpt::default());
        let feed = async {
            // A program need not read its input, so a failure to write it is no fault.
            stdin.write_all(rest).await.ok();
            drop(stdin);
            group.allow_end_of_input();
            std::future::pending().await
        };
        let read = async {
            let mut stdout = stdout.take(limits.max_message_bytes as u64 + 1);
            if stdout.read_to_end(&mut output).await? > limits.max_message_bytes {
                return Err(limits.too_large(&format!("the output of {}", self.name())));
            }
            Ok(())
        };
        let complain = async {
            errors.fill(&mut stderr, |_| {}).await;
            Ok(group.wait().await)
        };
        let status = tokio::select! {
            ended = async { tokio::try_join!(read, complain) } => ended?.1,
            () = tokio::time::sleep_until(deadline) => Err(std::io::ErrorKind::TimedOut.into()),
            never = feed => never,
        };
        Ok(Ran { status, output, stderr: errors })
    }

    /// Runs it with no input, and keeps `room` bytes each of its stdout and its stderr, however much
    /// it writes. At `deadline` it is killed, and has no status.
    pub async fn capture(
        &self,
        env: &[(&str, OsString)],
        room: usize,
        deadline: Instant,
    ) -> Result<(Option<ExitStatus>, [Excerpt; 2]), Huh> {
        let (group, Pipes { stdin, mut stdout, mut stderr }) =
            self.start(env, Some(&mut &[][..]))?;
        drop(stdin);
        let (mut output, mut errors) = (Excerpt::with_room(room), Excerpt::with_room(room));
        let ending = async {
            tokio::join!(output.fill(&mut stdout, |_| {}), errors.fill(&mut stderr, |_| {}));
            group.wait().await
        };
        let status = tokio::time::timeout_at(deadline, ending).await.ok().transpose()?;
        Ok((status, [output, errors]))
    }

    /// How the program ended, with what it wrote.
    pub fn ending(
        &self,
        status: std::io::Result<ExitStatus>,
        stderr: &Excerpt,
        stdout: &[u8],
    ) -> String {
        let how = status.map_or_else(|error| error.to_string(), |status| status.to_string());
        failure(format!("{} ended with {how}", self.name()), stderr, stdout)
    }

    fn file(&self) -> PathBuf {
        if self.name().contains('/') {
            self.folder.join(self.name())
        } else {
            Path::new(self.name()).into()
        }
    }
}

/// The start and the end of a stream that may be of any length.
pub(crate) struct Excerpt {
    /// How many bytes it shows: a quarter from the start, and the rest from the end.
    room: usize,
    head: Vec<u8>,
    tail: VecDeque<u8>,
    left_out: usize,
}

impl Default for Excerpt {
    fn default() -> Self {
        Self::with_room(16 << 10)
    }
}

impl Excerpt {
    pub fn with_room(room: usize) -> Self {
        Self { room, head: Vec::new(), tail: VecDeque::new(), left_out: 0 }
    }

    pub fn of(bytes: &[u8]) -> Self {
        let mut excerpt = Self::default();
        excerpt.push(bytes);
        excerpt
    }

    /// Reads to the end, showing each piece to `seen`. It may be dropped and called again.
    pub async fn fill(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        mut seen: impl FnMut(&[u8]),
    ) {
        let mut piece = vec![0; 4096];
        while let Ok(length @ 1..) = stream.read(&mut piece).await {
            seen(&piece[..length]);
            self.push(&piece[..length]);
        }
    }

    pub fn text(&self) -> String {
        self.untrimmed().trim_ascii().to_owned()
    }

    pub fn untrimmed(&self) -> String {
        let gap = if self.left_out > 0 { message::left_out(self.left_out) } else { String::new() };
        let (earlier, later) = self.tail.as_slices();
        let bytes = [&self.head, gap.as_bytes(), earlier, later].concat();
        message::without_ansi(&String::from_utf8_lossy(&bytes)).into_owned()
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let (head, rest) = bytes.split_at(bytes.len().min(self.room / 4 - self.head.len()));
        self.head.extend_from_slice(head);
        self.tail.extend(rest);
        let excess = self.tail.len().saturating_sub(self.room - self.room / 4);
        self.left_out += self.tail.drain(..excess).len();
    }
}

/// Adds all that a program said to the `report` of its failure: a test run tells why it is red on stdout.
pub(crate) fn failure(mut report: String, stderr: &Excerpt, stdout: &[u8]) -> String {
    for (label, text) in [(": ", stderr.text()), ("\nstdout:\n", Excerpt::of(stdout).text())] {
        if !text.is_empty() {
            report.extend([label, &text]);
        }
    }
    report
}

/// A setting that holds a program and its arguments.
pub(super) fn program() -> Reader<Program> {
    let read = |item: Item<'_>| {
        if !item.is_list() || item.list().is_empty() {
            return item.fault("expected the program and its arguments as a list, such as [python3, tool.py]; no shell is used");
        }
        let words = item.list().into_iter().map(Item::string).collect::<Option<_>>()?;
        Some(Program { words, folder: item.project.folder.clone(), env: Vec::new() })
    };
    Reader::new(|| list(word()).schema(), read).with_schema(|| json!({"minItems": 1}))
}

/// The value of the key `env`. A list passes those variables on; a mapping sets them, and a name
/// with no value passes it on.
pub(super) fn environment() -> Reader<Environment> {
    let read = |item: Item<'_>| {
        let passed = |name: &str| Some((name.to_owned(), item.project.variable(name)?.into()));
        if !item.is_map() {
            return Some(item.list().into_iter().filter_map(|name| passed(name.text()?)).collect());
        }
        let set = |entry: Item<'_>| match entry.node.value {
            Yaml::Null => passed(entry.key),
            _ => Some((entry.key.to_owned(), entry.text()?.into())),
        };
        Some(item.entries().into_iter().filter_map(set).collect())
    };
    Reader::new(|| json!({"type": ["array", "object"]}), read).or_default()
}

/// What programs need in order to run at all.
const INHERITED: &[&str] = &["PATH", "HOME", "USER", "LANG", "LC_ALL", "LC_CTYPE", "TZ", "TMPDIR"];
