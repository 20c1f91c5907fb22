//! Giving a line to a shell: a module that exports `__run_command`, as codepod's does.

mod commands;
mod rewrite;
mod tokens;

use wasmtime::{Instance, Module, Store};

pub(super) use self::commands::HOST;
pub(super) use self::rewrite::script;
use self::tokens::quoted;

/// A word that starts with this is left alone by the shell's braces and globs.
pub(super) const PLAIN: &str = "-{}";
/// Names that the shell may read: the text last loaded, and its stdin as it is.
pub(super) const SCRIPT: &str = "/dev/xmlpump/script";
pub(super) const INPUT: &str = "/dev/xmlpump/input";

/// What a shell is given to run `line` in `cwd`, with these variables.
pub(super) fn lines(
    module: &Module,
    line: &str,
    cwd: &str,
    env: &[(String, String)],
) -> Result<Vec<String>, String> {
    if let Some(missing) = EXPORTS.iter().find(|name| module.get_export(name).is_none()) {
        return Err(format!("it is not a shell: it exports no {missing}"));
    }
    let mut setup = format!("export {}", quoted(&format!("HOME={cwd}")));
    for (name, value) in env {
        setup += &format!(" {}", quoted(&format!("{name}={value}")));
    }
    setup += &format!("; cd {}", quoted(cwd));
    Ok(vec![setup, rewrite::line(line)])
}

/// Runs the lines in turn until one fails, and gives the last status. The report on each holds all
/// the shell's variables, and gets `room` bytes at first.
pub(super) async fn run<T: Send + 'static>(
    shell: Instance,
    store: &mut Store<T>,
    lines: &[String],
    mut room: u32,
) -> wasmtime::Result<u32> {
    if lines.is_empty() {
        return Ok(0);
    }
    let allocate = shell.get_typed_func::<u32, u32>(&mut *store, "__alloc")?;
    let command =
        shell.get_typed_func::<(u32, u32, u32, u32), u32>(&mut *store, "__run_command")?;
    let memory = shell.get_memory(&mut *store, "memory");
    let memory = memory.ok_or_else(|| wasmtime::Error::msg("the shell exports no memory"))?;
    let mut status = 0;
    let mut out = allocate.call_async(&mut *store, room).await?;
    for line in lines {
        let mut line = line.as_str();
        let length = loop {
            let size = u32::try_from(line.len())?;
            let at = allocate.call_async(&mut *store, size.max(1)).await?;
            memory.write(&mut *store, at as usize, line.as_bytes())?;
            let length = command.call_async(&mut *store, (at, size, out, room)).await?;
            if length <= room {
                break length;
            }
            // The line has run, and must not run again for the sake of its report.
            (line, room) = ("exit $?", length.saturating_add(4096));
            out = allocate.call_async(&mut *store, room).await?;
        };
        let report = memory.data(&*store).get(out as usize..out as usize + length as usize);
        status = exit_code(report.unwrap_or_default())?;
        if status != 0 {
            break;
        }
    }
    Ok(status)
}

fn exit_code(report: &[u8]) -> wasmtime::Result<u32> {
    #[derive(serde::Deserialize)]
    struct Report {
        exit_code: i64,
    }
    Ok(serde_json::from_slice::<Report>(report)?.exit_code as u8 as u32)
}

const EXPORTS: [&str; 3] = ["__run_command", "__alloc", "memory"];
