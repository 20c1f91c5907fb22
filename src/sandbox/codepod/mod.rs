//! The imports of the namespace `codepod`. A negative result is an error.

mod files;
mod outside;
mod processes;
mod requests;

use serde_json::{Value, json};
use wasmtime::{Caller, FuncType, Linker, Val, ValType};

use super::errno::{Called, Fail, INVAL, NOTSUP};
use super::process::{Process, Unread};
use super::tree::Resource;
use super::wasi::Guest;

const MODULE: &str = "codepod";

/// Each with the number of its arguments.
const IMPORTS: [(&str, usize); 19] = [
    ("host_pipe", 2),
    ("host_spawn", 2),
    ("host_spawn_async", 2),
    ("host_waitpid", 3),
    ("host_waitpid_nohang", 1),
    ("host_list_processes", 2),
    ("host_has_tool", 2),
    ("host_close_fd", 1),
    ("host_dup", 3),
    ("host_dup2", 2),
    ("host_read_fd", 3),
    ("host_write_fd", 3),
    ("host_network_fetch", 4),
    ("host_extension_invoke", 4),
    ("host_socket_connect", 4),
    ("host_socket_send", 4),
    ("host_socket_recv", 4),
    ("host_socket_close", 2),
    ("host_register_tool", 4),
];

/// They all share one closure, since each type of closure adds much to the size of the program.
pub(super) fn link(linker: &mut Linker<Process>) -> wasmtime::Result<()> {
    for (name, count) in IMPORTS.into_iter().chain(files::IMPORTS) {
        let signature = FuncType::new(linker.engine(), vec![ValType::I32; count], [ValType::I32]);
        linker.func_new_async(MODULE, name, signature, move |call, given, results| {
            Box::new(answer(call, name, given, results))
        })?;
    }
    linker.func_wrap(MODULE, "host_yield", std::thread::yield_now)?;
    linker.func_wrap(MODULE, "host_time", || {
        std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
    })?;
    Ok(())
}

async fn answer(
    mut call: Caller<'_, Process>,
    name: &str,
    given: &[Val],
    results: &mut [Val],
) -> wasmtime::Result<()> {
    let arguments = std::array::from_fn(|n| given.get(n).and_then(Val::i32).unwrap_or(0) as u32);
    let is_on_files = files::IMPORTS.iter().any(|(own, _)| *own == name);
    let mut guest = Guest::of(&mut call);
    let result = match is_on_files {
        true => guest.call_on_files(name, arguments).await,
        false => guest.call(name, arguments).await,
    };
    results.fill(Val::I32(match result {
        Ok(number) => number.try_into().unwrap_or(-1),
        Err(Fail::Errno(number)) if is_on_files => files::error_code(number),
        Err(Fail::Errno(_)) => -1,
        Err(fatal) => return Err(fatal.into()),
    }));
    Ok(())
}

impl Guest<'_> {
    async fn call(&mut self, name: &str, [a, b, c, d, _]: [u32; 5]) -> Called<usize> {
        match name {
            "host_pipe" => self.host_pipe(a, b),
            "host_spawn" | "host_spawn_async" => self.host_spawn(a, b).await,
            "host_waitpid" => self.host_waitpid(a, b, c).await,
            "host_waitpid_nohang" => self.host_waitpid_nohang(a),
            "host_list_processes" => self.host_list_processes(a, b),
            "host_has_tool" => self.host_has_tool(a, b),
            "host_close_fd" => self.host_close_fd(a).map(|()| 0),
            "host_dup" => self.host_dup(a, b, c),
            "host_dup2" => self.host_dup2(a, b).map(|()| 0),
            "host_read_fd" => self.host_read_fd(a, b, c).await,
            "host_write_fd" => self.host_write_fd(a, b, c).await,
            "host_network_fetch" | "host_extension_invoke" => self.ask(name, a, b, c, d).await,
            "host_socket_connect" | "host_socket_send" | "host_socket_recv" => {
                self.tell_json(c, d, &json!({"ok": false, "error": "the sandbox has no sockets"}))
            }
            // A guest can neither close a socket nor add to the programs.
            _ => Err(NOTSUP),
        }
    }

    /// Gives the length, and writes the answer only if there is room for it.
    fn tell(&mut self, out: u32, room: u32, answer: &[u8]) -> Called<usize> {
        if answer.len() <= room as usize {
            self.memory.put(out, answer)?;
        }
        Some(answer.len()).filter(|length| i32::try_from(*length).is_ok()).ok_or(INVAL)
    }

    fn tell_json(&mut self, out: u32, room: u32, value: &Value) -> Called<usize> {
        self.tell(out, room, value.to_string().as_bytes())
    }

    /// For a call that has had an effect. An answer that does not fit is kept for the next try.
    fn tell_once(
        &mut self,
        question: Vec<u8>,
        answer: Vec<u8>,
        out: u32,
        room: u32,
    ) -> Called<usize> {
        let length = self.tell(out, room, &answer)?;
        if length > room as usize {
            let _memory = self.process.tree.reserve(Resource::Memory, question.len() + length)?;
            self.process.unread = Some(Unread { question, answer, _memory });
        }
        Ok(length)
    }

    fn tell_unread(&mut self, question: &[u8], out: u32, room: u32) -> Option<Called<usize>> {
        let unread = self.process.unread.take().filter(|unread| unread.question == question)?;
        let told = self.tell(out, room, &unread.answer);
        self.process.unread = Some(unread).filter(|unread| unread.answer.len() > room as usize);
        Some(told)
    }
}
