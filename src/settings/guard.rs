//! The files that no file tool may read or change: secrets, and the organism's own state.
//!
//! A file is known by its name, by its identity on the disk, or by holding a private key.

use std::collections::{HashSet, VecDeque};
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use cap_std::fs::{Dir, File, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};

use super::project::{Project, STATE_FOLDER, SecretFiles};
use super::reader::{Reader, switch};

/// What one file tool keeps closed.
#[derive(Clone, PartialEq)]
pub(crate) struct Guard {
    allows_secrets: bool,
    project: PathBuf,
    named: SecretFiles,
}

/// A [`Guard`] for one call. It remembers what it finds on the disk, so it must not be kept longer.
pub(crate) struct GuardedCall {
    guard: Guard,
    /// Those that the tool is confined to.
    folders: Vec<PathBuf>,
    own: OnceLock<HashSet<FileId>>,
    linked: OnceLock<HashSet<FileId>>,
}

/// The cause of the `PermissionDenied` error for a closed file.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Closed {
    #[error("it holds secrets or the organism's own state, and is closed to tools")]
    Secret,
    /// Whoever could change it could run commands with no one's approval.
    #[error("it is the organism's or Git's own configuration, which tools may only read")]
    ReadOnly,
}

/// A device and an inode.
type FileId = (u64, u64);

impl Guard {
    pub fn new(project: &Project, allows_secrets: bool) -> Self {
        Self { allows_secrets, project: project.folder.clone(), named: project.secrets.clone() }
    }

    /// The value of the key `allow_secrets`.
    pub fn reader() -> Reader<Self> {
        switch().or(false).check(|item, allows| Some(Self::new(item.project, allows)))
    }

    pub fn for_call(&self, folders: Vec<PathBuf>) -> GuardedCall {
        GuardedCall { guard: self.clone(), folders, own: OnceLock::new(), linked: OnceLock::new() }
    }
}

impl GuardedCall {
    /// Refuses a path that may not be read, written, made or removed. It need not exist.
    pub fn check(&self, dir: &Dir, path: &Path) -> io::Result<()> {
        self.inspect(dir, path).map(drop)
    }

    /// Opens a regular file for reading. It is the file that was checked, whatever is renamed meanwhile.
    pub fn open(&self, dir: &Dir, path: &Path) -> io::Result<File> {
        for _ in 0..3 {
            // The check comes first: closing SQLite's file would drop this process's locks on it.
            let checked = self.inspect(dir, path)?;
            let file = open_to_read(dir, path)?;
            let found = file.metadata()?;
            if !found.is_file() {
                return Err(io::Error::other("not a regular file"));
            }
            if self.guard.allows_secrets || checked == Some(id(&found)) {
                return Ok(file);
            }
        }
        Err(io::Error::other("it keeps being replaced"))
    }

    /// The file that writing to `path` would replace or make, with no link and no `..` in its path.
    /// Neither it nor its folders need exist.
    pub fn destination(&self, dir: &Dir, path: &Path) -> io::Result<PathBuf> {
        let real = resolve_missing(dir, path)?;
        self.check(dir, path)?;
        let found = self.inspect(dir, &real)?;
        let is_own = |file: PathBuf| host_id(&file) == found && is_configuration(&file);
        let is_read_only = !self.guard.allows_secrets
            && (real.iter().chain(path).any(|name| fold_case(name) == ".git")
                || (found.is_some() && children(&self.guard.project).any(is_own)));
        match is_read_only {
            true => Err(io::Error::new(io::ErrorKind::PermissionDenied, Closed::ReadOnly)),
            false => Ok(real),
        }
    }

    /// The file that `path` leads to, if there is one and it has been looked at.
    fn inspect(&self, dir: &Dir, path: &Path) -> io::Result<Option<FileId>> {
        if self.guard.allows_secrets {
            return Ok(None);
        }
        let real = resolve(dir, path);
        let found = dir.symlink_metadata(&real).ok();
        // Python's virtual environments are sometimes folders named `.env`.
        let is_folder = found.as_ref().is_some_and(Metadata::is_dir);
        let is_closed_name = |path: &Path| {
            (!is_folder && path.file_name().is_some_and(is_secret_name))
                || path.iter().any(is_secret_folder)
        };
        let is_closed_file = |found: &Metadata| {
            self.own().contains(&id(found))
                || (found.is_file() && found.nlink() > 1 && self.linked().contains(&id(found)))
                || (found.is_file() && holds_private_key(dir, &real))
        };
        if is_closed_name(path)
            || is_closed_name(&real)
            || real.ancestors().any(|part| is_of_an_exchange(dir, part))
            || found.as_ref().is_some_and(is_closed_file)
        {
            return Err(closed());
        }
        Ok(found.as_ref().map(id))
    }

    /// The organism's own files, under whatever name a link gives them.
    fn own(&self) -> &HashSet<FileId> {
        self.own.get_or_init(|| {
            let (project, mut files) = (&self.guard.project, self.guard.named.list());
            let is_secret = |file: &PathBuf| file.file_name().is_some_and(is_secret_name);
            files.extend(children(project).filter(is_secret).filter(|file| file.is_file()));
            files.extend(children(&project.join(STATE_FOLDER)).filter(|file| file.is_file()));
            files.push(project.join(STATE_FOLDER));
            // SQLite puts its other files beside the real one, not beside a link to it.
            let real: Vec<_> = files.iter().filter_map(|file| file.canonicalize().ok()).collect();
            files.extend(real.iter().flat_map(|file| SQLITE_SUFFIXES.map(|end| join(file, end))));
            files.iter().filter_map(|file| host_id(file)).collect()
        })
    }

    /// The files in and around the tool's folders that are closed by name. A hard link has no
    /// pointer to its other names, so they must be searched for.
    fn linked(&self) -> &HashSet<FileId> {
        self.linked.get_or_init(|| {
            let roots = self.folders.iter().chain([&self.guard.project]);
            let mut folders: VecDeque<_> = roots.map(|root| (root.clone(), false)).collect();
            let (mut found, mut seen, mut room) = (HashSet::new(), HashSet::new(), MAX_SEARCHED);
            while let Some((folder, is_secret)) = folders.pop_front() {
                if !seen.insert((host_id(&folder), is_secret)) {
                    continue;
                }
                for entry in std::fs::read_dir(folder).into_iter().flatten().flatten().take(room) {
                    room -= 1;
                    let name = entry.file_name();
                    if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                        folders.push_back((entry.path(), is_secret || is_secret_folder(&name)));
                    } else if is_secret || is_secret_name(&name) {
                        found.extend(host_id(&entry.path()));
                    }
                }
            }
            found
        })
    }
}

#[cfg(feature = "sandbox")]
impl crate::sandbox::PathFilter for GuardedCall {
    fn check(&self, dir: &Dir, path: &Path) -> io::Result<()> {
        Self::check(self, dir, path)
    }

    /// A file that the configuration names would not be known again under a renamed folder.
    fn check_move(&self, dir: &Dir, path: &Path) -> io::Result<()> {
        Self::check(self, dir, path)?;
        let moved = dir.symlink_metadata(path).ok().filter(Metadata::is_dir);
        let Some(moved) = moved.filter(|_| !self.guard.allows_secrets) else { return Ok(()) };
        let mut named = self.guard.named.list().into_iter().flat_map(|file| file.canonicalize());
        let holds = |file: PathBuf| file.ancestors().any(|up| host_id(up) == Some(id(&moved)));
        if named.any(holds) { Err(closed()) } else { Ok(()) }
    }

    /// Any other error is left to the change itself: a link that leads out may still be removed.
    fn check_change(&self, dir: &Dir, path: &Path) -> io::Result<()> {
        match self.destination(dir, path) {
            Err(error) if error.get_ref().is_some_and(|cause| cause.is::<Closed>()) => Err(error),
            _ => Ok(()),
        }
    }
}

/// `path` with no link and no `..` in it. If there is no such file, the one that creating it would make.
fn resolve(dir: &Dir, path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        if let Ok(real) = dir.canonicalize(&path) {
            return real;
        }
        let Some((parent, name)) = path.parent().zip(path.file_name()) else { break };
        let Ok(parent) = dir.canonicalize(Path::new(".").join(parent)) else { break };
        match dir.read_link(parent.join(name)) {
            Ok(target) => path = parent.join(target),
            Err(_) => return parent.join(name),
        }
    }
    path
}

/// As [`resolve`], but several of its last parts may be missing, and a way out of `dir` is an error.
fn resolve_missing(dir: &Dir, path: &Path) -> io::Result<PathBuf> {
    let (mut path, mut missing, mut links) = (Path::new(".").join(path), Vec::new(), 0_usize);
    loop {
        let error = match dir.canonicalize(&path) {
            Ok(real) => return Ok(missing.iter().rev().fold(real, |real, name| real.join(name))),
            Err(error) => error,
        };
        let may_climb =
            error.kind() == io::ErrorKind::NotFound && links.max(missing.len()) < MAX_LINKS;
        let (parent, name) =
            path.parent().zip(path.file_name()).filter(|_| may_climb).ok_or(error)?;
        path = match dir.read_link(&path) {
            Ok(target) => {
                links += 1;
                parent.join(target)
            }
            Err(_) => {
                missing.push(name.to_owned());
                parent.to_owned()
            }
        };
    }
}

/// Whether a file in the organism's folder is an organism, or a key that may administer one.
fn is_configuration(file: &Path) -> bool {
    let name = file.file_name().map(fold_case).unwrap_or_default();
    let declares_listeners = || {
        let bytes = std::fs::read(file).unwrap_or_default();
        let text = crate::xml::decode_yaml(&bytes).unwrap_or_default();
        text.lines().any(|line| line.starts_with("listeners:"))
    };
    let is_yaml = name.ends_with(".yaml") || name.ends_with(".yml");
    name == "organism.yaml"
        || name.ends_with(".pub")
        || (is_yaml && file.is_file() && declares_listeners())
}

fn is_secret_name(name: &OsStr) -> bool {
    let name = fold_case(name);
    let ends_with_any = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
    (name.starts_with(".env") && !ends_with_any(&TEMPLATE_ENDINGS))
        || ends_with_any(&SECRET_ENDINGS)
        || SECRET_NAMES.contains(&&*name)
}

fn is_secret_folder(name: &OsStr) -> bool {
    SECRET_FOLDERS.contains(&&*fold_case(name))
}

/// By way of capitals, since a disk that ignores case also takes `ſ` for `s`.
fn fold_case(name: &OsStr) -> String {
    name.to_string_lossy().to_uppercase().to_lowercase()
}

/// Any organism's exchange is known by the folder of locks beside it.
fn is_of_an_exchange(dir: &Dir, path: &Path) -> bool {
    let Some(name) = path.file_name().and_then(OsStr::to_str) else { return false };
    let stem = SQLITE_SUFFIXES.iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
    dir.exists(path.with_file_name(format!("{stem}-sync/write.lock")))
}

/// A text that only mentions a key's heading, as a manual or a parser does, is not one.
fn holds_private_key(dir: &Dir, path: &Path) -> bool {
    let mut head = Vec::with_capacity(MAX_SNIFFED);
    let read = |file: File| file.take(MAX_SNIFFED as u64).read_to_end(&mut head);
    // What cannot be read here cannot be read by the tool either.
    open_to_read(dir, path).and_then(read).ok();
    if crate::xml::wide_encoding(&head).is_some() {
        head.retain(|&byte| byte != 0);
    }
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    let has_body = |at: usize| {
        let after = &head[at..head.len().min(at + 256)];
        after.split(|byte| !is_base64(byte)).any(|run| run.len() >= 48)
    };
    KEY_HEADINGS.iter().any(|heading| memchr::memmem::find_iter(&head, heading).any(has_body))
}

fn open_to_read(dir: &Dir, path: &Path) -> io::Result<File> {
    // Opening a named pipe would otherwise wait for a writer.
    let no_wait = rustix::fs::OFlags::NONBLOCK.bits().cast_signed();
    dir.open_with(path, OpenOptions::new().read(true).custom_flags(no_wait))
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = std::fs::read_dir(Path::new(".").join(folder)).into_iter().flatten().flatten();
    entries.take(MAX_SEARCHED).map(|entry| entry.path())
}

fn join(file: &Path, suffix: &str) -> PathBuf {
    let mut joined = file.as_os_str().to_owned();
    joined.push(suffix);
    joined.into()
}

fn id(found: &Metadata) -> FileId {
    (found.dev(), found.ino())
}

fn host_id(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|found| (found.dev(), found.ino()))
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, Closed::Secret)
}

const SECRET_NAMES: [&str; 5] = [".netrc", ".git-credentials", ".pgpass", ".npmrc", ".pypirc"];
const SECRET_ENDINGS: [&str; 6] = [".env", ".key", ".p12", ".pfx", ".creds", ".nk"];
/// Such a file is made to be committed, and tells a reader which variables there are.
const TEMPLATE_ENDINGS: [&str; 4] = [".example", ".sample", ".template", ".dist"];
const SECRET_FOLDERS: [&str; 4] = [STATE_FOLDER, ".ssh", ".gnupg", ".aws"];
const SQLITE_SUFFIXES: [&str; 4] = ["-wal", "-shm", "-journal", "-sync"];
const KEY_HEADINGS: [&str; 3] = ["PRIVATE KEY-----", "PRIVATE KEY BLOCK-----", "NKEY SEED-----"];
/// Enough for a key that follows a chain of certificates.
const MAX_SNIFFED: usize = 32 << 10;
/// Keeps a huge tree from stalling a call. The search is breadth first, and secrets lie near the top.
const MAX_SEARCHED: usize = 100_000;
/// More than any system follows.
const MAX_LINKS: usize = 64;
