//! Compiles modules, once for each version of a file, and keeps them in memory and on disk.

use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError};

use wasmtime::{Cache, CacheConfig, Config, Engine, Linker, Module, OptLevel};

use super::libc::CwdPointer;
use super::process::{Process, Program, runtime};
use super::{codepod, wasi};
use crate::message::Huh;

type Slot = Arc<OnceLock<Result<Program, String>>>;

pub(super) async fn load(path: &Path) -> Result<Program, Huh> {
    /// By device, inode, size and time of change; the latest used is last.
    static LOADED: Mutex<VecDeque<([u64; 5], Slot)>> = Mutex::new(VecDeque::new());
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let failed = |why: &dyn std::fmt::Display| Huh::failed(format!("cannot load {name}: {why}"));
    let file = path.metadata().map_err(|error| failed(&error))?;
    if !file.is_file() {
        return Err(failed(&"it is not a file"));
    }
    let version =
        [file.dev(), file.ino(), file.size(), file.ctime() as u64, file.ctime_nsec() as u64];
    let slot = {
        let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
        let known =
            loaded.iter().position(|(known, _)| *known == version).and_then(|at| loaded.remove(at));
        let slot = known.map(|(_, slot)| slot).unwrap_or_default();
        loaded.push_back((version, slot.clone()));
        (loaded.len() > MAX_LOADED).then(|| loaded.pop_front());
        slot
    };
    let compiled = match slot.get() {
        Some(compiled) => compiled.clone(),
        None => {
            let path = path.to_owned();
            let work = move || {
                slot.get_or_init(|| compile(&path).map_err(|error| format!("{error:#}"))).clone()
            };
            runtime().spawn_blocking(work).await?
        }
    };
    compiled.map_err(|why| failed(&why))
}

fn compile(path: &Path) -> wasmtime::Result<Program> {
    let bytes = std::fs::read(path)?;
    wasmtime::ensure!(bytes.starts_with(b"\0asm"), "it is not a WebAssembly module");
    wasmtime::ensure!(
        bytes.get(6) != Some(&1),
        "it is a component, and not a WASI preview 1 module"
    );
    let mut linker = LINKER.as_ref().map_err(|why| wasmtime::Error::msg(why.clone()))?.clone();
    let module = Module::new(linker.engine(), &bytes)?;
    wasmtime::ensure!(
        module.get_export("_start").is_some(),
        "it is not a command: it exports no _start"
    );
    // A module may import more than it calls.
    linker.define_unknown_imports_as_traps(&module)?;
    Ok(Program { linked: linker.instantiate_pre(&module)?, cwd: CwdPointer::find(&bytes) })
}

static LINKER: LazyLock<Result<Linker<Process>, String>> = LazyLock::new(|| {
    let cache = cache_folder().and_then(|folder| {
        let mut settings = CacheConfig::new();
        settings.with_directory(folder);
        Cache::new(settings)
            .inspect_err(|error| tracing::debug!("modules are not cached: {error:#}"))
            .ok()
    });
    let mut config = Config::new();
    config
        .cache(cache)
        .epoch_interruption(true)
        .max_wasm_stack(STACK)
        .async_stack_size(STACK + (1 << 20));
    if cfg!(debug_assertions) {
        // The tests spend more time compiling their guests than running them.
        config.cranelift_opt_level(OptLevel::None);
    }
    let link = || {
        let mut linker = Linker::new(&Engine::new(&config)?);
        wasi::link(&mut linker)?;
        codepod::link(&mut linker)?;
        wasmtime::Result::<_>::Ok(linker)
    };
    link().map_err(|error| format!("{error:#}"))
});

/// With every link resolved, as far as it exists.
pub(super) fn cache_folder() -> Option<PathBuf> {
    let set = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let folder =
        set("XDG_CACHE_HOME").or_else(|| Some(set("HOME")?.join(".cache")))?.join("xmlpump");
    folder
        .ancestors()
        .find_map(|start| Some(start.canonicalize().ok()?.join(folder.strip_prefix(start).ok()?)))
}

const MAX_LOADED: usize = 256;
const STACK: usize = 4 << 20;
