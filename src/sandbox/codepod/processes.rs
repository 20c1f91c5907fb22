//! The imports with which a guest builds pipelines of its own.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;

use crate::sandbox::descriptor::{Open, Stream};
use crate::sandbox::errno::{BADF, Called, INVAL, NOENT};
use crate::sandbox::folder::Folder;
use crate::sandbox::pipe;
use crate::sandbox::place::Place;
use crate::sandbox::process::{self, Command, Handle, Process};
use crate::sandbox::tree::Resource;
use crate::sandbox::wasi::Guest;

#[derive(Deserialize)]
pub(super) struct Request {
    pub prog: String,
    #[serde(default)]
    pub args: Vec<String>,
    #[serde(default)]
    env: Vec<(String, String)>,
    pub cwd: Option<String>,
    pub stdin_fd: Option<i32>,
    pub stdout_fd: Option<i32>,
    stderr_fd: Option<i32>,
    /// Takes the place of `stdin_fd`.
    pub stdin_data: Option<String>,
}

impl Guest<'_> {
    pub(super) fn host_pipe(&mut self, out: u32, room: u32) -> Called<usize> {
        let ((reader, writer), fds) = (pipe::new(), &mut self.process.fds);
        let read = fds.add(Open::Stream(Arc::new(Stream::PipeIn(reader))))?;
        let write = fds.add(Open::Stream(Arc::new(Stream::PipeOut(writer))))?;
        let told = self.tell_json(out, room, &json!({"read_fd": read, "write_fd": write}));
        if !told.as_ref().is_ok_and(|length| *length <= room as usize) {
            [read, write].into_iter().try_for_each(|fd| self.process.fds.close(fd))?;
        }
        told
    }

    pub(super) fn host_dup(&mut self, fd: u32, out: u32, room: u32) -> Called<usize> {
        let open = self.process.fds.get(fd)?.clone();
        let copy = self.process.fds.add(open)?;
        let told = self.tell_json(out, room, &json!({"fd": copy}));
        if !told.as_ref().is_ok_and(|length| *length <= room as usize) {
            self.process.fds.close(copy)?;
        } else if self.process.is_shell {
            self.process.redirections.saved.push(copy);
        }
        told
    }

    pub(super) fn host_dup2(&mut self, from: u32, to: u32) -> Called<()> {
        self.process.fds.duplicate(from, to)?;
        // codepod's shell does not always close a saved descriptor once it has put it back. The
        // copies would use up the limit, and keep a pipe's reader from ever seeing the end.
        if from != to && self.process.redirections.saved.contains(&from) {
            self.host_close_fd(from)?;
        }
        Ok(())
    }

    pub(super) fn host_close_fd(&mut self, fd: u32) -> Called<()> {
        self.process.redirections.saved.retain(|saved| *saved != fd);
        self.process.redirections.end(&mut self.process.fds, fd);
        self.process.fds.close(fd)
    }

    pub(super) async fn host_read_fd(&mut self, fd: u32, out: u32, room: u32) -> Called<usize> {
        let question = [&b"read"[..], &fd.to_le_bytes()].concat();
        if let Some(told) = self.tell_unread(&question, out, room) {
            return told;
        }
        let text = self.read_text(fd).await?;
        self.tell_once(question, text.into_bytes(), out, room)
    }

    /// Reads to the end. If the guest itself holds the write end, there will be none to wait for.
    pub(super) async fn read_text(&self, fd: u32) -> Called<String> {
        let open = self.process.fds.get(fd)?.clone();
        let own_pipe = open
            .reader()
            .filter(|reader| self.process.fds.own_pipes().any(|own| own.id() == reader.id()));
        let _unbounded = self.process.unbound_own_pipes();
        let (mut bytes, mut piece) = (Vec::new(), vec![0; 16 << 10]);
        let mut memory = self.process.tree.reserve(Resource::Memory, 0)?;
        while own_pipe.is_none_or(|reader| reader.buffered() > 0)
            && let length @ 1.. = open.read(&mut piece).await?
        {
            memory.grow(length)?;
            bytes.extend_from_slice(&piece[..length]);
        }
        // The answer is text: a shell would drop all of it for one byte that is not.
        match String::from_utf8(bytes) {
            Ok(text) => Ok(text),
            Err(error) => {
                self.warn_shell("bytes that are not UTF-8 were replaced, to make text").await?;
                Ok(String::from_utf8_lossy(error.as_bytes()).into_owned())
            }
        }
    }

    pub(super) async fn host_write_fd(&mut self, fd: u32, at: u32, length: u32) -> Called<usize> {
        let _unbounded = self.process.unbound_own_pipes();
        let (open, tree) = (self.process.fds.get(fd)?, &self.process.tree);
        open.write(self.memory.get(at, length)?, tree).await.map(|()| length as usize)
    }

    pub(super) async fn host_spawn(&mut self, at: u32, length: u32) -> Called<usize> {
        let text = self.memory.get(at, length)?;
        // A shell sends whole files in `stdin_data`. Each string takes more room than its text.
        let held = match text.len() {
            0..=FREE_REQUEST => 0,
            length => length + 32 * memchr::memchr_iter(b'"', text).count(),
        };
        let parsing = self.process.tree.reserve(Resource::Memory, held)?;
        let request: Request = serde_json::from_slice(text).map_err(|_| INVAL)?;
        if self.process.is_shell && request.is_for_host() {
            let status = self.serve(&request).await?;
            return Ok(self.adopt(Handle::ended(&self.process.tree, &request.prog, status)));
        }
        let name = request.prog.strip_suffix(".wasm").unwrap_or(&request.prog);
        if name.len() > MAX_NAME {
            return Err(NOENT);
        }
        let process = &mut *self.process;
        // One that is left out is the parent's own, and a negative one is null.
        let [stdin, stdout, stderr] =
            [(request.stdin_fd, 0), (request.stdout_fd, 1), (request.stderr_fd, 2)].map(
                |(given, own)| match given.unwrap_or(own).try_into().map(|fd| process.fds.get(fd)) {
                    Ok(open) if open.is_ok() || given.is_some() => open.cloned(),
                    _ => Ok(Open::Stream(Arc::new(Stream::Null))),
                },
            );
        let stdin = match request.stdin_data {
            Some(text) => Open::Stream(Arc::new(Stream::given(text.into_bytes()))),
            None => stdin?,
        };
        let (stdout, stderr) = (stdout?, stderr?);
        let (programs, tree) = (process.programs.clone(), process.tree.clone());
        let child = match programs.get(name, &tree).await {
            Some(Ok(program)) => {
                let command = Command {
                    program,
                    programs,
                    name: name.into(),
                    arguments: request.args,
                    env: request.env,
                    folder: working_folder(process, request.cwd.as_deref())?,
                    lines: Vec::new(),
                    held,
                };
                drop(parsing);
                process::spawn(&tree, command, [stdin, stdout, stderr])?
            }
            _ if !process.is_shell => return Err(NOENT),
            // An error would make the shell give up the rest of its line.
            other => {
                let (status, why) = match &other {
                    Some(Err(huh)) => (126, &*huh.faults()[0].error),
                    _ => (127, "command not found"),
                };
                let _unbounded = process.unbound_own_pipes();
                stderr.write(format!("{name}: {why}\n").as_bytes(), &tree).await?;
                Handle::ended(&tree, name, status)
            }
        };
        Ok(self.adopt(child))
    }

    fn adopt(&mut self, child: Handle) -> usize {
        let children = &mut self.process.children;
        // A shell waits only for the last stage of each pipeline, and the others must not pile up.
        if children.len() >= MAX_UNWAITED {
            children.extract_if(.., |_, child| child.status().is_some()).next();
        }
        children.entry(child.pid).or_insert(child).pid as usize
    }

    pub(super) async fn host_waitpid(&mut self, pid: u32, out: u32, room: u32) -> Called<usize> {
        let _unbounded = self.process.unbound_own_pipes();
        let status = self.process.children.get(&pid).ok_or(NOENT)?.wait().await;
        let length = self.tell_json(out, room, &json!({"exit_code": status}))?;
        (length <= room as usize).then(|| self.process.children.remove(&pid));
        Ok(length)
    }

    pub(super) fn host_waitpid_nohang(&self, pid: u32) -> Called<usize> {
        let status = self.process.children.get(&pid).and_then(Handle::status);
        status.map(|status| status as usize).ok_or(BADF)
    }

    pub(super) fn host_list_processes(&mut self, out: u32, room: u32) -> Called<usize> {
        let children = self.process.children.values().map(|child| {
            let (state, status) =
                child.status().map_or(("running", -1), |own| ("exited", own as i32));
            json!({"pid": child.pid, "state": state, "exit_code": status, "command": child.name})
        });
        let list = children.collect();
        self.tell_json(out, room, &list)
    }

    pub(super) fn host_has_tool(&self, at: u32, length: u32) -> Called<usize> {
        Ok(self.process.programs.by_name.contains_key(self.memory.path(at, length)?).into())
    }
}

/// A guest may name a folder that it has on other hosts, such as `/home/user`. If that is in no
/// mount, the child starts where its parent did.
fn working_folder(parent: &Process, path: Option<&str>) -> Called<Option<Arc<Folder>>> {
    let Some(path) = path else { return Ok(parent.folder.clone()) };
    let is_mounted =
        || Place::absolute(&parent.tree, path).is_ok_and(|place| place.folder.preopened.is_some());
    match Place::working_folder(&parent.tree, path) {
        Err(_) if !is_mounted() => Ok(parent.folder.clone()),
        found => found.map(Some),
    }
}

/// A request of up to this size does not count as memory.
const FREE_REQUEST: usize = 256 << 10;
const MAX_NAME: usize = 255;
const MAX_UNWAITED: usize = 1024;
