//! Showing text without garbling the line that is being typed.

use std::io::{ErrorKind, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};

use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use rustyline::ExternalPrinter;

use crate::pump::Reply;
use crate::xml;

/// The process has one terminal, and the log must be able to reach it from anywhere.
static TERMINAL: Mutex<Option<Terminal>> = Mutex::new(None);

struct Terminal {
    printer: Option<Box<dyn ExternalPrinter + Send>>,
    /// As it was before the editor changed it.
    mode: Option<Termios>,
}

static READER_GONE: AtomicBool = AtomicBool::new(false);

pub(crate) fn write_stdout(text: &str) -> std::io::Result<()> {
    // XML and JSON may both hold the C1 controls, and a terminal obeys those as it does ESC.
    static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| std::io::stdout().is_terminal());
    let is_c1 = |c| ('\u{80}'..='\u{9f}').contains(&c);
    let text =
        if *IS_TERMINAL && text.contains(is_c1) { xml::printable(text) } else { text.into() };
    let mut stdout = std::io::stdout().lock();
    let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
    written.inspect_err(|error| {
        READER_GONE.store(error.kind() == ErrorKind::BrokenPipe, Ordering::Relaxed)
    })
}

/// Whether stdout was closed, as by `| head`. The replies left behind are then not worth a log line each.
pub(crate) fn reader_has_gone() -> bool {
    READER_GONE.load(Ordering::Relaxed)
}

/// Shows `text` above the prompt. Returns false if there is no prompt.
pub(crate) fn show_above_prompt(text: &str) -> bool {
    let mut terminal = TERMINAL.lock().unwrap_or_else(PoisonError::into_inner);
    let printer = terminal.as_mut().and_then(|terminal| terminal.printer.as_mut());
    printer.is_some_and(|printer| printer.print(text.to_owned()).is_ok())
}

pub(super) fn attach(printer: Option<impl ExternalPrinter + Send + 'static>) {
    let printer = printer.map(|printer| Box::new(printer) as Box<dyn ExternalPrinter + Send>);
    let terminal = Terminal { printer, mode: tcgetattr(std::io::stdin()).ok() };
    *TERMINAL.lock().unwrap_or_else(PoisonError::into_inner) = Some(terminal);
}

/// Gives the terminal back as it was, even though the editor may still be waiting for a key.
pub(crate) fn restore_terminal() {
    let terminal = TERMINAL.lock().unwrap_or_else(PoisonError::into_inner).take();
    let Some(Terminal { printer, mode }) = terminal else { return };
    // The editor holds one text in hand, so two more push the last real one onto the screen.
    printer.map(|mut printer| (printer.print(String::new()), printer.print(String::new())));
    if let Some(mode) = mode {
        const END_BRACKETED_PASTE: &str = "\x1b[?2004l\r";
        tcsetattr(std::io::stdin(), OptionalActions::Now, &mode).ok();
        write_stdout(END_BRACKETED_PASTE).ok();
    }
}

pub(super) fn show(text: &str) -> std::io::Result<()> {
    let text = format!("{}\n", xml::printable(text.trim_end()));
    if show_above_prompt(&text) { Ok(()) } else { write_stdout(&text) }
}

pub(super) fn render(reply: &Reply) -> String {
    let Some(huh) = reply.payload().huh() else {
        return format!("{}: {}", reply.from(), reply.payload().xml());
    };
    let mut out = format!("{}: <huh code=\"{}\">\n", reply.from(), huh.code().as_str());
    out.extend(huh.faults().iter().map(|fault| format!("  {fault}\n")));
    out.extend(huh.example().map(|example| format!("  for example: {example}")));
    out
}
