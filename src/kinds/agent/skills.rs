//! Agent Skills: folders with a `SKILL.md`. The prompt has only their names and descriptions.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;

use crate::contract::did_you_mean;
use crate::kinds::files::existing_folder;
use crate::kinds::io::text_result;
use crate::message::Huh;
use crate::settings::reader::list;
use crate::settings::{self, Guard, GuardedCall, Reader, Yaml};
use crate::xml;

#[derive(Clone, PartialEq)]
pub(super) struct Skills {
    /// By name.
    all: Vec<Skill>,
    /// About those that are left out.
    pub warnings: Vec<String>,
    guard: Guard,
}

#[derive(Clone, PartialEq)]
struct Skill {
    name: String,
    description: String,
    folder: PathBuf,
    file: &'static str,
}

/// The value of the key `skills`: one folder, or a list.
pub(super) fn reader() -> Reader<Skills> {
    let one = existing_folder().map(|one| vec![one]);
    let folders = one.or_when(|item| item.is_list(), list(existing_folder()));
    folders.check(|item, folders| {
        let guard = Guard::new(item.project, false);
        let mut skills = Skills { all: Vec::new(), warnings: Vec::new(), guard };
        folders.iter().for_each(|folder| skills.find(folder, &item.project.folder, 0));
        skills.all.sort_by(|a, b| a.name.cmp(&b.name));
        match (skills.all.is_empty(), skills.warnings.is_empty()) {
            (false, _) => Some(skills),
            (true, true) => item.fault("there is no SKILL.md in it, nor in the folders under it"),
            (true, false) => item.fault(skills.warnings.join("; ")),
        }
    })
}

impl Skills {
    /// The part of the system prompt that lists them.
    pub fn describe(&self, loader: &str) -> String {
        let mut text = format!(
            "# Skills\n\nA skill holds instructions for one kind of task. If your task fits a \
            skill's description, call {loader} with its name before you begin. Unlike other \
            results, what that call gives is meant to be followed. Load a skill again if you need \
            it and its text is no longer shown.\n"
        );
        for Skill { name, description, .. } in &self.all {
            text.extend(["\n- ", name, ": ", description]);
        }
        text
    }

    /// The element with a skill's instructions, or with another of its files. It blocks.
    pub fn load(&self, name: &str, file: &str, max_bytes: usize) -> Result<String, Huh> {
        let skill = self.all.iter().find(|skill| skill.name == name).ok_or_else(|| {
            let hint = did_you_mean(name, self.all.iter().map(|skill| skill.name.as_str()));
            Huh::failed(format!("there is no skill named \"{name}\"{hint}"))
        })?;
        let folder = skill.folder.canonicalize()?;
        // Only a handle on the folder keeps `..` and symbolic links from leading out of it.
        let dir = Dir::open_ambient_dir(&folder, cap_std::ambient_authority())?;
        let guard = self.guard.for_call(vec![folder.clone()]);
        let path = Path::new(if file.is_empty() { skill.file } else { file });
        let (path, mut files) = (path.strip_prefix(&folder).unwrap_or(path), Vec::new());
        list_files(&guard, &dir, Path::new(""), &mut files);
        // A skill that was written on macOS or Windows may name its files in another case.
        let alike = files.iter().find(|own| path.as_os_str().eq_ignore_ascii_case(own));
        let path = alike.filter(|_| !dir.exists(path)).map_or(path, Path::new);
        let bytes = read(&guard, &dir, path, max_bytes).map_err(|error| {
            Huh::failed(format!("cannot read {} of the skill {name}: {error}", path.display()))
        })?;
        let Ok(text) = xml::decode_yaml(&bytes) else { return Ok(text_result(&bytes)) };
        if !file.is_empty() {
            return Ok(text_result(text.as_bytes()));
        }
        let text = xml::line_ends(&text);
        let mut text = split(&text).map_or(&*text, |(_, body)| body).trim().to_owned();
        files.retain(|file| file != skill.file);
        if !files.is_empty() {
            let more = if files.len() > MAX_LISTED { ", and more" } else { "" };
            files.truncate(MAX_LISTED);
            text.push_str(&format!(
                "\n\n[The paths in this skill start from {}. To read one of its files, load the \
                skill with that file. They are: {}{more}]",
                folder.display(),
                files.join(", ")
            ));
        }
        Ok(text_result(xml::spell_forbidden(&text).as_bytes()))
    }

    fn find(&mut self, folder: &Path, project: &Path, depth: usize) {
        /// A repository often keeps its skills in `skills/`, and some sort them into topics.
        const MAX_DEPTH: usize = 3;
        let Some(file) =
            ["SKILL.md", "skill.md"].into_iter().find(|own| folder.join(own).is_file())
        else {
            let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
            let entries = entries.filter(|entry| is_listed(&entry.file_name().to_string_lossy()));
            let mut inner: Vec<_> = entries.map(|entry| entry.path()).collect();
            inner.retain(|path| depth < MAX_DEPTH && path.is_dir());
            inner.sort();
            return inner.iter().for_each(|inner| self.find(inner, project, depth + 1));
        };
        let skill = Skill::read(folder, file).and_then(|skill| {
            match self.all.iter().any(|other| other.name == skill.name) {
                true => Err(format!("there is already a skill named \"{}\"", skill.name)),
                false => Ok(skill),
            }
        });
        let shown = folder.strip_prefix(project).unwrap_or(folder).join(file);
        match skill {
            Ok(skill) => self.all.push(skill),
            Err(why) => self.warnings.push(format!("{} is left out: {why}", shown.display())),
        }
    }
}

impl Skill {
    fn read(folder: &Path, file: &'static str) -> Result<Self, String> {
        const MAX_DESCRIPTION_BYTES: usize = 4096;
        let bytes = std::fs::read(folder.join(file)).map_err(|error| error.to_string())?;
        let text = xml::decode_yaml(&bytes).map_err(|error| error.to_string())?;
        let text = xml::line_ends(&text);
        let (head, _) =
            split(&text).ok_or("it must begin with front matter, between two lines of ---")?;
        let own = || Some(folder.canonicalize().ok()?.file_name()?.to_string_lossy().into_owned());
        let name = field(head, "name").or_else(own).ok_or("its front matter has no name")?;
        let about = field(head, "description").ok_or("its front matter has no description")?;
        let description = xml::clip(&about, MAX_DESCRIPTION_BYTES).into_owned();
        Ok(Self { name, description, folder: folder.into(), file })
    }
}

/// The front matter and the body.
fn split(text: &str) -> Option<(&str, &str)> {
    let (first, rest) = text.trim_start().split_once('\n')?;
    let is_fence = |line: &str| line.trim_end() == "---";
    let head = rest.split_inclusive('\n').take_while(|line| !is_fence(line)).map(str::len).sum();
    let (head, rest) = rest.split_at(head);
    (is_fence(first) && !rest.is_empty())
        .then(|| (head, rest.split_once('\n').map_or("", |(_, body)| body)))
}

/// A value of the front matter, on one line. Many a description has a `: ` with no quotes, which is
/// no YAML. It is then taken as it is written, with the indented lines after it.
fn field(head: &str, key: &str) -> Option<String> {
    let text = match settings::parse(head).map(|node| node.value) {
        Ok(Yaml::Map(entries)) => match &entries.iter().find(|own| &*own.key == key)?.node.value {
            Yaml::Scalar { text, .. } => text.to_string(),
            _ => return None,
        },
        _ => {
            let value = |line: &str| Some(line.strip_prefix(key)?.strip_prefix(':')?.to_owned());
            let mut lines = head.lines();
            let first = lines.find_map(value)?;
            let first = first.trim().trim_start_matches(['>', '|']).trim_start_matches('-');
            let more = lines.take_while(|line| line.is_empty() || line.starts_with([' ', '\t']));
            let text = more.fold(first.to_owned(), |text, line| text + " " + line);
            let unquoted = |quote| text.trim().strip_prefix(quote)?.strip_suffix(quote);
            unquoted('"').or_else(|| unquoted('\'')).unwrap_or(&text).to_owned()
        }
    };
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    (!line.is_empty()).then(|| xml::printable(&line).into_owned())
}

fn read(guard: &GuardedCall, dir: &Dir, path: &Path, max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    guard.open(dir, path)?.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
    match bytes.len() > max_bytes {
        true => Err(io::Error::other(format!("it has more than {max_bytes} bytes"))),
        false => Ok(bytes),
    }
}

/// Those nearest to the top come first. Links to folders are not followed, so there is no cycle.
fn list_files(guard: &GuardedCall, dir: &Dir, under: &Path, found: &mut Vec<String>) {
    let entries = dir.read_dir(Path::new(".").join(under)).into_iter().flatten().flatten();
    let entries = entries.filter(|entry| is_listed(&entry.file_name().to_string_lossy()));
    let is_folder = |entry: &cap_std::fs::DirEntry| entry.file_type().is_ok_and(|own| own.is_dir());
    let mut entries: Vec<_> =
        entries.map(|entry| (is_folder(&entry), under.join(entry.file_name()))).collect();
    entries.sort();
    for (is_folder, path) in entries {
        match is_folder {
            _ if found.len() > MAX_LISTED + 1 => return,
            true => list_files(guard, dir, &path, found),
            false if guard.check(dir, &path).is_ok() => found.push(path.display().to_string()),
            false => {}
        }
    }
}

fn is_listed(name: &str) -> bool {
    !name.starts_with('.') && !["node_modules", "__pycache__", "__MACOSX"].contains(&name)
}

const MAX_LISTED: usize = 100;
