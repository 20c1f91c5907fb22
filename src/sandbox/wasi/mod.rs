//! WASI preview 1, served from a process's own table of descriptors.

mod files;
mod memory;
mod paths;
mod poll;
mod streams;

use std::time::SystemTime;

use wasmtime::{Caller, Linker};

use self::memory::Bytes;
use super::errno::{self, Called, Fail, INVAL, IO, NOTSUP};
use super::process::Process;

/// A process in the middle of a host call.
pub(super) struct Guest<'a> {
    pub memory: Bytes<'a>,
    pub process: &'a mut Process,
}

const MODULE: &str = "wasi_snapshot_preview1";

pub(super) fn link(linker: &mut Linker<Process>) -> wasmtime::Result<()> {
    macro_rules! calls {
        ($($name:ident($($argument:ident: $ty:ty),*);)*) => {$(
            linker.func_wrap(MODULE, stringify!($name), |mut call: Caller<'_, Process>, $($argument: $ty),*| {
                errno::of(Guest::of(&mut call).$name($($argument),*))
            })?;
        )*};
    }
    macro_rules! waiting_calls {
        ($($name:ident),*) => {$(
            linker.func_wrap_async(MODULE, stringify!($name), |mut call: Caller<'_, Process>, (a, b, c, d): (u32, u32, u32, u32)| {
                Box::new(async move { errno::of(Guest::of(&mut call).$name(a, b, c, d).await) })
            })?;
        )*};
    }
    macro_rules! answers {
        ($($name:ident($($ty:ty),*) => $answer:expr;)*) => {$(
            linker.func_wrap(MODULE, stringify!($name), |$(_: $ty),*| errno::of($answer))?;
        )*};
    }
    macro_rules! socket_calls {
        ($($name:ident($($ty:ty),*);)*) => {$(
            linker.func_wrap(MODULE, stringify!($name), |mut call: Caller<'_, Process>, fd: u32, $(_: $ty),*| {
                errno::of(Guest::of(&mut call).no_socket(fd))
            })?;
        )*};
    }
    waiting_calls!(fd_read, fd_write, poll_oneoff);
    calls! {
        args_get(pointers: u32, text: u32);
        args_sizes_get(count: u32, size: u32);
        environ_get(pointers: u32, text: u32);
        environ_sizes_get(count: u32, size: u32);
        clock_res_get(clock: u32, out: u32);
        clock_time_get(clock: u32, precision: u64, out: u32);
        random_get(at: u32, length: u32);
        fd_allocate(fd: u32, offset: u64, length: u64);
        fd_close(fd: u32);
        fd_datasync(fd: u32);
        fd_fdstat_get(fd: u32, out: u32);
        fd_fdstat_set_flags(fd: u32, flags: u32);
        fd_filestat_get(fd: u32, out: u32);
        fd_filestat_set_size(fd: u32, size: u64);
        fd_filestat_set_times(fd: u32, accessed: u64, modified: u64, flags: u32);
        fd_pread(fd: u32, vectors: u32, count: u32, offset: u64, out: u32);
        fd_prestat_dir_name(fd: u32, at: u32, length: u32);
        fd_prestat_get(fd: u32, out: u32);
        fd_pwrite(fd: u32, vectors: u32, count: u32, offset: u64, out: u32);
        fd_readdir(fd: u32, at: u32, length: u32, cookie: u64, out: u32);
        fd_renumber(from: u32, to: u32);
        fd_seek(fd: u32, offset: i64, whence: u32, out: u32);
        fd_sync(fd: u32);
        fd_tell(fd: u32, out: u32);
    }
    paths::link(linker)?;
    answers! {
        fd_advise(u32, u64, u64, u32) => Ok(());
        sched_yield() => Ok(());
        fd_fdstat_set_rights(u32, u64, u64) => Err(NOTSUP);
        proc_raise(u32) => Err(NOTSUP);
    }
    socket_calls! {
        sock_accept(u32, u32);
        sock_recv(u32, u32, u32, u32, u32);
        sock_send(u32, u32, u32, u32);
        sock_shutdown(u32);
    }
    linker.func_wrap(MODULE, "proc_exit", |status: u32| {
        errno::of(Err(Fail::Exit(status))).map(drop)
    })?;
    Ok(())
}

impl<'a> Guest<'a> {
    /// In a guest that exports no memory, every pointer is bad.
    pub fn of(call: &'a mut Caller<'_, Process>) -> Self {
        let found = call.data().memory.or_else(|| call.get_export("memory")?.into_memory());
        let (bytes, process) = match found {
            Some(memory) => memory.data_and_store_mut(call),
            None => (&mut [][..], call.data_mut()),
        };
        process.memory = found;
        Self { memory: Bytes(bytes), process }
    }

    fn args_get(&mut self, pointers: u32, text: u32) -> Called<()> {
        self.memory.put_strings(pointers, text, &self.process.arguments)
    }

    fn args_sizes_get(&mut self, count: u32, size: u32) -> Called<()> {
        self.memory.put_sizes(count, size, &self.process.arguments)
    }

    fn environ_get(&mut self, pointers: u32, text: u32) -> Called<()> {
        self.memory.put_strings(pointers, text, &self.process.env)
    }

    fn environ_sizes_get(&mut self, count: u32, size: u32) -> Called<()> {
        self.memory.put_sizes(count, size, &self.process.env)
    }

    fn clock_res_get(&mut self, clock: u32, out: u32) -> Called<()> {
        self.now(clock).and_then(|_| self.memory.put(out, &1_u64.to_le_bytes()))
    }

    fn clock_time_get(&mut self, clock: u32, _precision: u64, out: u32) -> Called<()> {
        self.memory.put(out, &self.now(clock)?.to_le_bytes())
    }

    /// In nanoseconds. The two clocks of CPU time run as the monotonic one does.
    fn now(&self, clock: u32) -> Called<u64> {
        match clock {
            0 => Ok(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64),
            1..=3 => Ok(self.process.started.elapsed().as_nanos() as u64),
            _ => Err(INVAL),
        }
    }

    fn random_get(&mut self, at: u32, length: u32) -> Called<()> {
        getrandom::fill(self.memory.get_mut(at, length)?).map_err(|_| IO)
    }
}
