//! What a shell's rewritten text asks of the host. Each request is made as a spawn.

use std::sync::Arc;

use super::processes::Request;
use crate::sandbox::descriptor::{APPEND, Open, Stream};
use crate::sandbox::errno::{self, BADF, Called, Fail, INVAL, ISDIR, NOENT};
use crate::sandbox::pipe;
use crate::sandbox::place::{OpenMode, Place};
use crate::sandbox::redirections::{Change, MAX_FD};
use crate::sandbox::shell::{self, HOST, PLAIN};
use crate::sandbox::tree::Resource;
use crate::sandbox::wasi::Guest;

impl Request {
    pub fn is_for_host(&self) -> bool {
        HOST.split_once(' ') == self.args.first().map(|flag| (&*self.prog, &**flag))
    }
}

impl Guest<'_> {
    /// Gives the request's status. One that fails says why on stderr.
    pub(super) async fn serve(&mut self, request: &Request) -> Called<u32> {
        let words =
            request.args.iter().skip(1).map(|word| word.strip_prefix(PLAIN).unwrap_or(word));
        let words: Vec<_> = words.collect();
        let (failure, status) = match (self.perform(request, &words).await, &words[..]) {
            (Err(Fail::Errno(_)), ["fail", why]) => ((*why).to_owned(), 2),
            (Err(Fail::Errno(number)), [.., name]) => {
                (format!("{}: {}", crate::xml::clip(name, 200), errno::describe(number)), 1)
            }
            (other, _) => return other,
        };
        let process = &mut *self.process;
        let redirected = (words[0] == "open").then(|| process.redirections.get(&process.fds, 2));
        let stderr = redirected.flatten().map_or_else(|| process.fds.get(2).cloned(), Ok)?;
        process.redirections.give_up();
        let _unbounded = process.unbound_own_pipes();
        stderr.write(format!("sh: {failure}\n").as_bytes(), &process.tree).await?;
        Ok(status)
    }

    async fn perform(&mut self, request: &Request, words: &[&str]) -> Called<u32> {
        let process = &mut *self.process;
        let (redirections, table) = (&mut process.redirections, &mut process.fds);
        let number =
            |word: &str| word.parse::<i64>().map(|own| own as u8 as u32).map_err(|_| INVAL);
        match *words {
            [verb @ ("begin" | "keep"), status] => {
                let standard = [request.stdin_fd.unwrap_or(0), request.stdout_fd.unwrap_or(1)];
                let (standard, own) = (standard.map(i32::cast_unsigned), (&process.tree, table));
                redirections.begin(own, standard, number(status)?, verb == "keep")?;
            }
            ["save"] => {
                for fd in 0..=MAX_FD {
                    let open = redirections.get(table, fd);
                    redirections.add(Change { fd, open, truncates: false })?;
                }
            }
            ["open", fd, operator, target] => {
                let fd = fd.parse().ok().filter(|fd| *fd <= MAX_FD).ok_or(BADF)?;
                let change = self.redirection(request, fd, operator, target).await?;
                self.process.redirections.add(change)?;
            }
            ["status"] => return redirections.status(),
            ["apply"] => return redirections.apply(table),
            ["load", status, ref text @ ..] => {
                let text = shell::script(&text.join(" "));
                let memory = process.tree.reserve(Resource::Memory, text.len())?;
                process.script = Some((text, memory));
                return number(status);
            }
            _ => return Err(INVAL),
        }
        Ok(0)
    }

    async fn redirection(
        &self,
        request: &Request,
        fd: u32,
        operator: &str,
        target: &str,
    ) -> Called<Change> {
        let (process, document) =
            (&*self.process, request.stdin_data.as_deref().unwrap_or_default());
        let copy = |fd: &str| {
            fd.parse().ok().and_then(|fd| process.redirections.get(&process.fds, fd)).ok_or(BADF)
        };
        let standard =
            ["/dev/stdin", "/dev/stdout", "/dev/stderr"].iter().position(|own| *own == target);
        let named =
            standard.map(|fd| fd.to_string()).or(target.strip_prefix("/dev/fd/").map(Into::into));
        let open = match (operator, target, named) {
            (">&" | "<&", "-", _) => return Ok(Change { fd, open: None, truncates: false }),
            (">&" | "<&", ..) => copy(target)?,
            ("<<<", ..) => self.pipe_of(&format!("{target}\n")).await?,
            ("<<", "literal", _) => self.pipe_of(document).await?,
            ("<<", ..) => self.pipe_of(&unmasked(document)).await?,
            (_, _, Some(other)) => copy(&other)?,
            (_, "", _) => return Err(NOENT),
            _ => {
                let (reads, writes) = (operator.starts_with('<'), operator.contains('>'));
                let flags = if operator == ">>" { APPEND } else { 0 };
                let mode =
                    OpenMode { creates: writes, reads, writes, flags, ..OpenMode::default() };
                let cwd = request.cwd.as_deref().filter(|_| !target.starts_with('/'));
                let path = format!("{}/{target}", cwd.unwrap_or_default());
                let open = match Place::absolute(&process.tree, &path)?.open(&mode)? {
                    Open::Folder(_) => return Err(ISDIR),
                    open => Some(open),
                };
                return Ok(Change { fd, open, truncates: matches!(operator, ">" | ">|") });
            }
        };
        Ok(Change { fd, open: Some(open), truncates: false })
    }

    async fn pipe_of(&self, text: &str) -> Called<Open> {
        let (reader, writer) = pipe::new();
        let _unbounded = writer.unbounded();
        writer.write(text.as_bytes(), &self.process.tree).await?;
        Ok(Open::Stream(Arc::new(Stream::PipeIn(reader))))
    }

    /// For a loss that the shell would not mention.
    pub(super) async fn warn_shell(&self, warning: &str) -> Called<()> {
        let _unbounded = self.process.unbound_own_pipes();
        let Some(stderr) = self.process.fds.get(2).ok().filter(|_| self.process.is_shell) else {
            return Ok(());
        };
        stderr.write(format!("sh: warning: {warning}\n").as_bytes(), &self.process.tree).await
    }
}

/// While it expands a here-document, the shell hides six characters as private ones, and leaves them so.
fn unmasked(document: &str) -> String {
    let hidden = |c: char| "{}*?[]".chars().nth((c as usize).checked_sub(0xE000)?);
    document.chars().map(|c| hidden(c).unwrap_or(c)).collect()
}
