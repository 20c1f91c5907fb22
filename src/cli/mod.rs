//! The command line: arguments in, printing out.

mod admin;
mod args;
mod documents;
mod exchange;
mod flow;
mod input;
mod logging;
mod output;
mod project;
mod replay;
#[cfg(feature = "sandbox")]
mod sandbox;
mod send;
mod serve;
mod signals;
mod templates;

use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::{Arguments, Command};
use crate::organism::{Builder, ConfigError, Organism};

/// Runs the `xmlpump` command line, with the capabilities that `builder` has.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     xmlpump::main(xmlpump::Organism::builder())
/// }
/// ```
#[must_use]
pub fn main(builder: Builder) -> ExitCode {
    if let Some(code) = exchange::plugboard::main() {
        return code;
    }
    let Arguments { config, log, log_format, command } = Arguments::parse();
    logging::start(log, log_format);
    let load = || load(&builder, config.as_deref());
    let imported = || load().and_then(serve::imported);
    let command = command.unwrap_or(Command::Run(Default::default()));
    // In the wrong folder, or beside an `organism.yml`, the starter would pass for the user's own.
    let is_starter = || config.is_none() && !has_default_file();
    let is_for_person = match command {
        Command::Run(_) => io::stdin().is_terminal(),
        _ => matches!(command, Command::Check | Command::Graph { .. }),
    };
    if is_for_person && is_starter() {
        tracing::warn!("{NO_FILE}");
    }
    let result = match command {
        Command::Run(arguments) => load().and_then(|organism| serve::run(organism, arguments)),
        Command::Send(arguments) => match arguments.url.clone() {
            Some(url) => send::remote(url, arguments),
            None => {
                let sent = load().and_then(|organism| send::local(organism, arguments));
                if matches!(sent, Err(Failure::Refused)) && is_starter() {
                    tracing::warn!("{NO_FILE}");
                }
                sent
            }
        },
        Command::Admin(arguments) => admin::run(arguments, config.as_deref()),
        Command::Exchange(arguments) => exchange::run(arguments, config.as_deref()),
        Command::Flow(arguments) => load().and_then(|organism| flow::run(organism, arguments)),
        #[cfg(feature = "sandbox")]
        Command::Sandbox(arguments) => sandbox::run(arguments),
        Command::Keygen { name } => project::keygen(&name),
        Command::Init { folder, agent, template } => project::init(&folder, agent, template),
        #[cfg(feature = "mcp")]
        Command::Mcp => load().and_then(serve::mcp),
        Command::Check => imported().and_then(|organism| {
            flow::check(&organism, config.as_deref()).and_then(|()| project::check(&organism))
        }),
        Command::Replay(arguments) => load().and_then(|organism| replay::run(organism, arguments)),
        Command::Schemas { organism: true, .. } => print(&crate::config::json_schema()),
        Command::Schemas { grammar: Some(agent), .. } => {
            load().and_then(|organism| documents::grammar(organism, agent))
        }
        Command::Schemas { out, .. } => {
            imported().and_then(|organism| project::schemas(&organism, out.as_deref()))
        }
        Command::Graph { format } => imported().and_then(|organism| print(&organism.draw(format))),
        Command::Repair { file, json, model } => imported()
            .and_then(|organism| documents::repair(&organism, file.as_deref(), json, model)),
        Command::Validate { schema, files } => documents::validate(&schema, &files),
        Command::C14n { file } => documents::c14n(file.as_deref()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "xmlpump", &mut script);
            print(&String::from_utf8_lossy(&script))
        }
    };
    let (code, report) = match result {
        Ok(()) => (0, None),
        Err(Failure::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => (0, None),
        Err(Failure::Refused) => (1, None),
        Err(Failure::Status(code)) => (code, None),
        Err(Failure::Config(faults)) => (2, Some(faults.to_string())),
        Err(Failure::Usage(error)) => (2, Some(format!("error: {error}"))),
        Err(Failure::Io(error)) => (2, Some(format!("error: {error}"))),
    };
    match (report, log_format) {
        (Some(report), logging::Format::Json) => {
            tracing::error!("{}", report.trim_start_matches("error: "))
        }
        (Some(report), logging::Format::Text) => complain(&report),
        (None, _) => {}
    }
    ExitCode::from(code)
}

/// Why a command does not exit with 0.
#[derive(Debug)]
enum Failure {
    /// A `<huh>` or a failed check, which has been printed.
    Refused,
    /// A guest's own status, or that of an interrupt.
    Status(u8),
    Config(ConfigError),
    Usage(String),
    Io(io::Error),
}

type Done = Result<(), Failure>;

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<crate::exchange::ExchangeError> for Failure {
    fn from(error: crate::exchange::ExchangeError) -> Self {
        Self::Usage(error.0)
    }
}

const DEFAULT_FILE: &str = "organism.yaml";
const STARTER: &str = include_str!("starter.yaml");
const NO_FILE: &str = "there is no organism.yaml in this folder, so this is the built-in starter; \
    -c FILE names another file";

/// A dangling link is a file that the user meant, not a reason to run the starter.
fn has_default_file() -> bool {
    Path::new(DEFAULT_FILE).symlink_metadata().is_ok()
}

fn load(builder: &Builder, file: Option<&Path>) -> Result<Organism, Failure> {
    match file.or(has_default_file().then_some(Path::new(DEFAULT_FILE))) {
        Some(file) => builder.load(file),
        None => builder.parse(STARTER, "."),
    }
    .map_err(Failure::Config)
}

fn print(text: &str) -> Done {
    Ok(crate::kinds::console::write_stdout(text)?)
}

/// With stderr closed there is no one to tell, and `eprintln!` would panic.
fn complain(text: &str) {
    writeln!(io::stderr(), "{}", crate::xml::printable(text)).ok();
}

fn verdict(passed: bool) -> Done {
    if passed { Ok(()) } else { Err(Failure::Refused) }
}

/// Reads a file, or stdin if there is none or it is `-`. It stops one byte past `max`.
fn read(file: Option<&Path>, max: usize) -> Result<Vec<u8>, Failure> {
    let (mut bytes, most) = (Vec::new(), max as u64 + 1);
    match file.filter(|file| *file != Path::new("-")) {
        None => io::stdin().take(most).read_to_end(&mut bytes)?,
        Some(file) => std::fs::File::open(file)
            .and_then(|opened| opened.take(most).read_to_end(&mut bytes))
            .map_err(|error| Failure::Usage(format!("cannot read {}: {error}", file.display())))?,
    };
    Ok(bytes)
}

/// The thread that checks the lines keeps one core busy. Only Rust handlers may need them all.
fn threads_beside_a_reader(organism: &Organism) -> usize {
    (cores() - usize::from(!organism.has_rust_handlers())).max(1)
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
