//! The imports with which a guest builds pipelines of its own. An error is -1.

use std::path::Path;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use wasmtime::{Caller, Linker};

use super::descriptor::{Open, Stream};
use super::errno::{Called, Fail, INVAL, NOENT};
use super::folder::Folder;
use super::pipe;
use super::process::{self, Command, Process};
use super::tree::Tree;
use super::wasi::Guest;

const MODULE: &str = "codepod";

pub(super) fn link(linker: &mut Linker<Process>) -> wasmtime::Result<()> {
    type Call<'a> = Caller<'a, Process>;
    linker.func_wrap(MODULE, "host_pipe", |mut call: Call<'_>, out: u32, room: u32| {
        answer(Guest::of(&mut call).host_pipe(out, room))
    })?;
    linker.func_wrap(MODULE, "host_spawn", |mut call: Call<'_>, request: u32, length: u32| {
        answer(Guest::of(&mut call).host_spawn(request, length))
    })?;
    linker.func_wrap(MODULE, "host_close_fd", |mut call: Call<'_>, fd: u32| {
        answer(call.data_mut().fds.close(fd).map(|()| 0))
    })?;
    linker.func_wrap_async(
        MODULE,
        "host_waitpid",
        |mut call: Call<'_>, (pid, out, room): (u32, u32, u32)| {
            Box::new(async move { answer(Guest::of(&mut call).host_waitpid(pid, out, room).await) })
        },
    )?;
    Ok(())
}

#[derive(Deserialize)]
struct Request {
    prog: String,
    #[serde(default)]
    args: Vec<String>,
    #[serde(default)]
    env: Vec<(String, String)>,
    cwd: Option<String>,
    stdin_fd: Option<i32>,
    stdout_fd: Option<i32>,
    stderr_fd: Option<i32>,
}

impl Guest<'_> {
    fn host_pipe(&mut self, out: u32, room: u32) -> Called<usize> {
        let ((reader, writer), fds) = (pipe::new(), &mut self.process.fds);
        let read = fds.add(Open::Stream(Arc::new(Stream::PipeIn(reader))))?;
        let write = fds.add(Open::Stream(Arc::new(Stream::PipeOut(writer))))?;
        let told = self.tell(out, room, &json!({"read_fd": read, "write_fd": write}));
        if !told.as_ref().is_ok_and(|length| *length <= room as usize) {
            [read, write].into_iter().try_for_each(|fd| self.process.fds.close(fd))?;
        }
        told
    }

    fn host_spawn(&mut self, request: u32, length: u32) -> Called<usize> {
        let text = self.memory.get(request, length).ok().filter(|text| text.len() <= MAX_REQUEST);
        let request: Request = serde_json::from_slice(text.ok_or(INVAL)?).map_err(|_| INVAL)?;
        let (process, name) =
            (&mut *self.process, request.prog.strip_suffix(".wasm").unwrap_or(&request.prog));
        let program = process.programs.get(name).ok_or(NOENT)?.clone();
        // One that is left out is the parent's own, and a negative one is null.
        let [stdin, stdout, stderr] =
            [(request.stdin_fd, 0), (request.stdout_fd, 1), (request.stderr_fd, 2)].map(
                |(given, own)| match given.unwrap_or(own).try_into().map(|fd| process.fds.get(fd)) {
                    Ok(open) if open.is_ok() || given.is_some() => open.cloned(),
                    _ => Ok(Open::Stream(Arc::new(Stream::Null))),
                },
            );
        let folder =
            request.cwd.map(|path| working_folder(&process.tree, &path)).transpose()?.flatten();
        let command = Command {
            program,
            programs: process.programs.clone(),
            name: name.into(),
            arguments: request.args,
            env: request.env,
            folder,
        };
        let child = process::spawn(&process.tree, command, [stdin?, stdout?, stderr?])?;
        // A shell waits only for the last stage of each pipeline, and the others must not pile up.
        if process.children.len() >= MAX_UNWAITED {
            process.children.extract_if(.., |_, child| child.status().is_some()).next();
        }
        Ok(process.children.entry(child.pid).or_insert(child).pid as usize)
    }

    async fn host_waitpid(&mut self, pid: u32, out: u32, room: u32) -> Called<usize> {
        let status = self.process.children.get(&pid).ok_or(NOENT)?.wait().await;
        let length = self.tell(out, room, &json!({"exit_code": status}))?;
        (length <= room as usize).then(|| self.process.children.remove(&pid));
        Ok(length)
    }

    /// Gives the length, and writes the text only if there is room for it.
    fn tell(&mut self, out: u32, room: u32, value: &Value) -> Called<usize> {
        let text = value.to_string();
        if text.len() <= room as usize {
            self.memory.put(out, text.as_bytes())?;
        }
        Ok(text.len())
    }
}

/// WASI has no working directory, so it is given as the preopened folder `.`. libc takes that for `/`
/// as well, so a mount at `/` rules it out.
fn working_folder(tree: &Tree, path: &str) -> Called<Option<Folder>> {
    let mounts = &tree.mounts;
    let within = mounts.iter().filter_map(|mount| {
        Some((mount, Path::new(path).strip_prefix(mount.preopened.as_ref()?).ok()?))
    });
    let Some((mount, inside)) = within.min_by_key(|(_, inside)| inside.as_os_str().len()) else {
        return Ok(None);
    };
    tree.filter.check(&mount.dir, &inside.join("."))?;
    let folder =
        Folder::new(mount.dir.open_dir(inside.join("."))?, mount.is_writable, Some(".".into()));
    Ok(mounts.iter().all(|mount| mount.preopened.as_deref() != Some("/")).then_some(folder))
}

fn answer(result: Called<usize>) -> wasmtime::Result<i32> {
    match result {
        Ok(number) => Ok(number as i32),
        Err(Fail::Errno(_)) => Ok(-1),
        Err(fatal) => Err(fatal.into()),
    }
}

const MAX_REQUEST: usize = 256 << 10;
const MAX_UNWAITED: usize = 1024;
