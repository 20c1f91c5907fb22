//! The value of the key `sandbox`.

use std::path::PathBuf;
use std::time::Duration;

use crate::kinds::web::{self, AddressRules, Allowed};
use crate::sandbox::{Limits, Mount, Sandbox, Stage};
use crate::settings::reader::{duration, entries, list, number, path, size, switch, text};
use crate::settings::{Reader, section, settings};

#[derive(Clone, Default, PartialEq)]
pub(crate) struct SandboxSettings {
    /// It has no stages if there is no `run`.
    pub sandbox: Sandbox,
    pub shell: Option<PathBuf>,
    pub hosts: Vec<Allowed>,
    pub allow_private: AddressRules,
}

settings! {
    struct SandboxKeys {
        /// Modules and their arguments, with | between stages; or a line for the shell.
        run: Option<String> = text().optional(),
        /// A shell, as a module that exports __run_command.
        shell: Option<PathBuf> = path().optional(),
        /// Folders, by the name that guests see.
        mounts: Vec<Mount> = entries(mount()).or_default(),
        /// The working directory, as guests see it.
        cwd: Option<String> = text().optional(),
        /// The modules that guests may spawn, and folders of them.
        programs: Vec<PathBuf> = list(path()).or_default(),
        /// The hosts to which guests may send HTTP requests.
        hosts: Vec<Allowed> = list(text().check(|item, host| item.check(web::host(&host)))).or_default(),
        /// Which of those hosts may have a private address, as for web.fetch.
        allow_private: AddressRules = web::rules().or_default(),
        /// For all its processes.
        memory: usize = size(1 << 40).or(Limits::default().memory),
        /// Running time.
        timeout: Option<Duration> = duration().optional(),
        /// All that it may write.
        output: Option<usize> = size(1 << 40).optional(),
        /// What /tmp may hold.
        tmp: usize = size(1 << 40).or(Limits::default().tmp),
        /// Processes at once.
        processes: usize = number(1..=1024).or(Limits::default().processes),
        /// Open descriptors.
        fds: usize = number(3..=16_384).or(Limits::default().fds),
    }
}

settings! {
    struct MountKeys {
        /// The folder.
        folder: PathBuf = path(),
        /// Whether guests may change it.
        writable: bool = switch().or(false),
    }
}

impl SandboxSettings {
    /// It leaves [`Sandbox::check`] to the kind, which may add a mount.
    pub fn reader() -> Reader<Self> {
        let long = section::<SandboxKeys>().check(|item, keys| {
            let SandboxKeys { shell, mounts, cwd, programs, hosts, allow_private, .. } = keys;
            let SandboxKeys { memory, timeout: time, output, tmp, processes, fds, .. } = keys;
            let stages = match (keys.run, &shell) {
                (None, _) => Vec::new(),
                (Some(line), Some(shell)) => vec![Stage::shell(shell, &line)],
                (Some(line), None) => {
                    item.get("run")?.check(Stage::parse(&line, &item.project.folder))?
                }
            };
            if hosts.is_empty() {
                item.unused("allow_private", "the sandbox has no hosts");
            }
            let limits = Limits { memory, time, output, processes, fds, tmp };
            let sandbox = Sandbox { stages, mounts, cwd, programs, env: Vec::new(), limits };
            Some(Self { sandbox, shell, hosts, allow_private })
        });
        let short = text().check(|item, line| {
            let stages = item.check(Stage::parse(&line, &item.project.folder))?;
            Some(Self { sandbox: Sandbox { stages, ..Sandbox::default() }, ..Self::default() })
        });
        short.or_mapping(long)
    }

    pub fn warning(&self) -> Option<String> {
        let mut modules = self.shell.as_deref().into_iter().chain(self.sandbox.modules());
        let missing = modules.find(|module| !module.is_file())?;
        Some(format!("the module {} is not found", missing.file_name()?.display()))
    }
}

fn mount() -> Reader<Mount> {
    let keys = path().map(|folder| MountKeys { folder, writable: false }).or_mapping(section());
    keys.check(|item, keys| item.check(Mount::new(item.key, &keys.folder, keys.writable)))
}
