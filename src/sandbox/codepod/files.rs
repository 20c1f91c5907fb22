//! The imports with which a shell reaches files, by their absolute paths.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use cap_std::fs::MetadataExt;
use globset::GlobBuilder;
use serde_json::json;

use crate::sandbox::descriptor::{APPEND, Open};
use crate::sandbox::errno::{ACCES, Called, Fail, IO, ISDIR, NOENT, NOTDIR, PERM, ROFS};
use crate::sandbox::place::{OpenMode, Place};
use crate::sandbox::shell::{self, INPUT, SCRIPT};
use crate::sandbox::tree::{Resource, Tree};
use crate::sandbox::wasi::Guest;

/// Each with the number of its arguments, of which the first two are a path.
pub(super) const IMPORTS: [(&str, usize); 11] = [
    ("host_stat", 4),
    ("host_read_file", 4),
    ("host_write_file", 5),
    ("host_readdir", 4),
    ("host_glob", 4),
    ("host_mkdir", 2),
    ("host_remove", 3),
    ("host_chmod", 3),
    ("host_rename", 4),
    ("host_symlink", 4),
    ("host_readlink", 4),
];

/// -1 if there is no such file, -2 if it is not allowed, and otherwise -3.
pub(super) fn error_code(errno: u16) -> i32 {
    let is = |fail: &Fail| matches!(fail, Fail::Errno(own) if *own == errno);
    match ([NOENT, NOTDIR].iter().any(is), [PERM, ROFS, ACCES].iter().any(is)) {
        (true, _) => -1,
        (_, true) => -2,
        _ => -3,
    }
}

impl Guest<'_> {
    pub(super) async fn call_on_files(
        &mut self,
        name: &str,
        [at, length, c, d, e]: [u32; 5],
    ) -> Called<usize> {
        let (tree, path) = (self.process.tree.clone(), self.memory.path(at, length)?.to_owned());
        let place = |path: &str| Place::absolute(&tree, path);
        let done = match name {
            "host_stat" => return self.stat(&place(&path)?, c, d),
            "host_read_file" if self.process.is_shell && !is_shells_data(&path) => {
                return self.read_script(&path, c, d).await;
            }
            "host_read_file" => return self.read_file(&place(&path)?, c, d),
            "host_readlink" => {
                return self.tell(c, d, place(&path)?.read_link()?.as_os_str().as_bytes());
            }
            "host_readdir" => {
                let entries = Search::new(&tree).entries(&path)?;
                return self.tell_json(c, d, &entries.into_iter().map(|entry| entry.0).collect());
            }
            "host_glob" => return self.tell_json(c, d, &Search::new(&tree).glob(&path)?.into()),
            "host_write_file" => self.write_file(&path, c, d, e == 1).await,
            "host_mkdir" => place(&path)?.create_folder(),
            "host_chmod" => place(&path)?.set_mode(c),
            "host_rename" => place(&path)?.carry(&place(self.memory.path(c, d)?)?, false),
            "host_symlink" => place(self.memory.path(c, d)?)?.symlink(&path),
            // `host_remove`. As in codepod, it removes a folder only if that is empty.
            _ if place(&path)?.metadata(false)?.is_dir() => place(&path)?.remove_folder(),
            _ => place(&path)?.remove_file(),
        };
        done.map(|()| 0)
    }

    fn stat(&mut self, place: &Place<'_>, out: u32, room: u32) -> Called<usize> {
        let (own, found) = (place.metadata(false)?, place.metadata(true)?);
        let milliseconds =
            found.mtime().saturating_mul(1000).saturating_add(found.mtime_nsec() / 1_000_000);
        let status = json!({
            "exists": true,
            "is_file": found.is_file(),
            "is_dir": found.is_dir(),
            "is_symlink": own.is_symlink(),
            "size": found.len(),
            "mode": found.mode() & 0o777,
            "mtime_ms": milliseconds.max(0),
        });
        self.tell_json(out, room, &status)
    }

    /// Straight into the guest's memory, so that the limit on that holds.
    fn read_file(&mut self, place: &Place<'_>, out: u32, room: u32) -> Called<usize> {
        let file = match place.open(&OpenMode::default())? {
            Open::File(file, _) => file,
            Open::Folder(_) => return Err(ISDIR),
            Open::Stream(_) => return Ok(0),
        };
        let size = i32::try_from(file.metadata()?.len()).map_err(|_| IO)? as u32;
        if size <= room {
            (&*file).read_exact(self.memory.get_mut(out, size)?)?;
        }
        Ok(size as usize)
    }

    /// The host makes a shell's redirections, so a file that the shell reads is one that it will run.
    async fn read_script(&mut self, path: &str, out: u32, room: u32) -> Called<usize> {
        if let Some(told) = self.tell_unread(path.as_bytes(), out, room) {
            return told;
        }
        let tree = self.process.tree.clone();
        let text = match path {
            SCRIPT => self.process.script.take().ok_or(NOENT)?.0,
            INPUT => self.read_text(0).await?,
            "/dev/stdin" => shell::script(&self.read_text(0).await?),
            _ => match Place::absolute(&tree, path)?.open(&OpenMode::default())? {
                Open::File(file, _) => {
                    let (size, mut text) = (file.metadata()?.len(), String::new());
                    let _memory =
                        tree.reserve(Resource::Memory, (size as usize).saturating_mul(2))?;
                    (&*file).take(size).read_to_string(&mut text)?;
                    shell::script(&text)
                }
                Open::Folder(_) => return Err(ISDIR),
                Open::Stream(_) => String::new(),
            },
        };
        self.tell_once(path.into(), text.into_bytes(), out, room)
    }

    async fn write_file(&mut self, path: &str, at: u32, length: u32, appends: bool) -> Called<()> {
        if let Some(fd) = ["/dev/stdout", "/dev/stderr"].iter().position(|own| *own == path) {
            return self.host_write_fd(fd as u32 + 1, at, length).await.map(drop);
        }
        let mode = OpenMode {
            creates: true,
            writes: true,
            truncates: !appends,
            flags: if appends { APPEND } else { 0 },
            ..OpenMode::default()
        };
        let (bytes, tree) = (self.memory.get(at, length)?, &self.process.tree);
        let open = Place::absolute(tree, path)?.open(&mode)?;
        open.write(bytes, tree).await
    }
}

/// The files of `>(…)`, `pkg` and `pip`.
fn is_shells_data(path: &str) -> bool {
    ["/tmp/.proc_sub_", "/etc/codepod/", "/usr/share/pkg/"].iter().any(|own| path.starts_with(own))
}

/// Reads folders, up to a bound: a process cannot be killed in the middle of this.
struct Search<'a> {
    tree: &'a Tree,
    /// For the bytes of the paths that it meets.
    room: usize,
}

impl<'a> Search<'a> {
    fn new(tree: &'a Tree) -> Self {
        Self { tree, room: 16 << 20 }
    }

    /// The names in order, each with whether it is a folder.
    fn entries(&mut self, path: &str) -> Called<Vec<(String, bool)>> {
        let mut entries = Vec::new();
        for entry in Place::absolute(self.tree, path)?.open_folder()?.dir.entries()? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            self.spend(path.len() + name.len())?;
            entries.push((name, entry.file_type()?.is_dir()));
        }
        entries.sort_unstable();
        Ok(entries)
    }

    /// As in POSIX, only a dot matches the dot that starts a name. `**` stands for any folders.
    fn glob(&mut self, pattern: &str) -> Called<Vec<String>> {
        let mut paths = vec![String::new()];
        let mut parts = pattern.split('/').filter(|part| !part.is_empty()).peekable();
        while let Some(mut part) = parts.next() {
            if part == "**" {
                paths = self.with_subfolders(paths)?;
                if parts.peek().is_some() {
                    continue;
                }
                part = "*";
            }
            paths = self.matching(paths, part)?;
        }
        let ending = if pattern.ends_with('/') { "/" } else { "" };
        let exists = |path: &String| {
            Place::absolute(self.tree, path).is_ok_and(|place| place.metadata(false).is_ok())
        };
        let mut paths: Vec<_> =
            paths.into_iter().map(|path| path + ending).filter(exists).collect();
        paths.sort_unstable();
        paths.dedup();
        Ok(paths)
    }

    fn matching(&mut self, folders: Vec<String>, part: &str) -> Called<Vec<String>> {
        // Braces are the shell's, and it has expanded those that it should.
        let escaped = part.replace('{', "\\{").replace('}', "\\}");
        let glob = part.contains(['*', '?', '[']).then(|| GlobBuilder::new(&escaped).build().ok());
        let matcher = glob.flatten().map(|glob| glob.compile_matcher());
        let mut paths = Vec::new();
        for folder in folders {
            let Some(matcher) = &matcher else {
                self.spend(folder.len() + part.len())?;
                paths.push(format!("{folder}/{part}"));
                continue;
            };
            for (name, _) in self.entries_or_none(&folder)? {
                if (part.starts_with('.') || !name.starts_with('.')) && matcher.is_match(&name) {
                    paths.push(format!("{folder}/{name}"));
                }
            }
        }
        Ok(paths)
    }

    fn with_subfolders(&mut self, mut folders: Vec<String>) -> Called<Vec<String>> {
        let mut next = 0;
        while let Some(folder) = folders.get(next).cloned() {
            let entries = self.entries_or_none(&folder)?.into_iter();
            let inner = entries.filter(|(name, is_folder)| *is_folder && !name.starts_with('.'));
            folders.extend(inner.map(|(name, _)| format!("{folder}/{name}")));
            next += 1;
        }
        Ok(folders)
    }

    /// A pattern passes over what it cannot read.
    fn entries_or_none(&mut self, folder: &str) -> Called<Vec<(String, bool)>> {
        let entries = self.entries(folder).unwrap_or_default();
        self.spend(folder.len()).map(|()| entries)
    }

    fn spend(&mut self, bytes: usize) -> Called<()> {
        self.room = self.room.saturating_sub(bytes + 64);
        if self.room == 0 { Err(IO) } else { Ok(()) }
    }
}
