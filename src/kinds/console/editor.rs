//! Reading from a terminal, with editing, history and completion.

use std::path::Path;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Editor};
use tokio::sync::mpsc;

use super::{Line, command, screen};
use crate::pump::Pump;

pub(super) fn read(pump: &Pump, history: Option<&Path>, lines: &mpsc::Sender<Line>) {
    if let Err(error) = edit(pump, history, lines) {
        tracing::error!("the console cannot read: {error}");
    }
}

fn edit(pump: &Pump, history: Option<&Path>, lines: &mpsc::Sender<Line>) -> rustyline::Result<()> {
    let config = Config::builder()
        .auto_add_history(true)
        .max_history_size(1000)?
        .completion_type(CompletionType::List);
    let mut editor: Editor<Helper, FileHistory> = Editor::with_config(config.build())?;
    editor.set_helper(Some(Helper(pump.clone())));
    // Where there is no history yet, or it cannot be kept, the console works without.
    history.map(|file| (file.parent().map(std::fs::create_dir_all), editor.load_history(file)));
    screen::attach(editor.create_external_printer().ok());
    loop {
        match editor.readline("> ") {
            Ok(line) => {
                history.map(|file| editor.append_history(file));
                let leaving = matches!(line.trim(), "/quit" | "/exit");
                if lines.blocking_send(Ok(line.replace("\\\n", "\n"))).is_err() || leaving {
                    return Ok(());
                }
            }
            // The editor takes Ctrl-C for itself, so it is passed on as the signal that it would be.
            Err(ReadlineError::Interrupted) => {
                return Ok(rustix::process::kill_process(
                    rustix::process::getpid(),
                    rustix::process::Signal::INT,
                )
                .map_err(std::io::Error::from)?);
            }
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error),
        }
    }
}

struct Helper(Pump);

impl Completer for Helper {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(command::complete(&line[..cursor], &self.0.table()))
    }
}

impl Validator for Helper {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        Ok(if context.input().ends_with('\\') {
            ValidationResult::Incomplete
        } else {
            ValidationResult::Valid(None)
        })
    }
}

impl rustyline::hint::Hinter for Helper {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Helper {}

impl rustyline::Helper for Helper {}
