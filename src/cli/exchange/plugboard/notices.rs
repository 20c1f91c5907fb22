//! What `notify` waits for, in the file that plugboard keeps beside its database, and its notices.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::cli::{Done, Failure};
use crate::exchange::Record;
use crate::xml;

/// The file of tracked conversations.
pub(super) struct Tracking {
    folder: PathBuf,
}

/// A conversation, and the topics of its success and of its failure.
pub(super) type Tracked = (String, [String; 2]);

impl Tracking {
    pub fn beside(database: &Path) -> Self {
        Self { folder: Path::new(".").join(database.parent().unwrap_or(Path::new(""))) }
    }

    /// Tracks the conversation of a message on a `*.request` topic, unless it is tracked already.
    pub fn add(&self, record: &Record) -> Done {
        if !record.topic.ends_with(".request") {
            return Ok(());
        }
        let (id, [success, failure]) = (&record.conversation_id, record.reply_topics());
        self.change(&mut |all| {
            if all.iter().any(|own| own["conversation_id"] == *id) {
                return false;
            }
            if all.len() >= MAX_TRACKED {
                all.remove(all.iter().position(|own| own["notified"] == true).unwrap_or(0));
            }
            all.push(json!({
                "conversation_id": id,
                "success_topic": success,
                "failure_topic": failure,
                "notified": false,
            }));
            true
        })
        .map(drop)
    }

    pub fn waiting(&self) -> Result<Vec<Tracked>, Failure> {
        let tracked = |own: &Value| {
            let text = |key: &str| own[key].as_str().map(str::to_owned);
            Some((text("conversation_id")?, [text("success_topic")?, text("failure_topic")?]))
        };
        Ok(self.read()?.iter().filter(|own| own["notified"] != true).filter_map(tracked).collect())
    }

    /// Gives the notice of `reply`, unless another process has.
    pub fn notify(&self, tracked: &Tracked, is_success: bool, reply: &Record) -> Done {
        let is_due =
            |own: &&mut Value| own["conversation_id"] == tracked.0 && own["notified"] != true;
        let mut mark = |all: &mut Vec<Value>| {
            all.iter_mut().find(is_due).map(|own| own["notified"] = true.into()).is_some()
        };
        if self.change(&mut mark)? {
            announce(tracked, is_success, &reply.body);
        }
        Ok(())
    }

    /// `edit` says whether it has changed anything. Writers take turns, and no reader sees half a file.
    fn change(&self, edit: &mut dyn FnMut(&mut Vec<Value>) -> bool) -> Result<bool, Failure> {
        let folder = File::open(&self.folder)?;
        folder.lock()?;
        let mut all = self.read()?;
        if !edit(&mut all) {
            return Ok(false);
        }
        let draft = self.folder.join(format!(".{FILE}.new"));
        let mut file = File::create(&draft)?;
        file.write_all(format!("{:#}", json!({"tracked": all})).as_bytes())?;
        file.sync_data()?;
        std::fs::rename(draft, self.folder.join(FILE))?;
        Ok(true)
    }

    fn read(&self) -> Result<Vec<Value>, Failure> {
        let path = self.folder.join(FILE);
        let unusable = |why: &dyn std::fmt::Display| {
            Failure::Usage(format!("{}: {why}; mend the file, or delete it", path.display()))
        };
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.map_err(|error| unusable(&error))?,
        };
        let text = xml::decode(&bytes).map_err(|error| unusable(&error))?;
        if xml::is_blank(&text) {
            return Ok(Vec::new());
        }
        let mut file = text.parse::<Value>().map_err(|error| unusable(&error))?;
        match file.get_mut("tracked").map(Value::take) {
            Some(Value::Array(all)) => Ok(all),
            _ => Err(unusable(&"it has no list \"tracked\"")),
        }
    }
}

/// On the desktop if there is one, and otherwise on stderr after a bell.
fn announce((conversation, [success, failure]): &Tracked, is_success: bool, body: &str) {
    let ready = if success == "ollama.done" { "Ollama reply ready" } else { "Reply ready" };
    let title = format!("{ready}{}", if is_success { "" } else { " (failed)" });
    let preview = match body.lines().next().unwrap_or_default().trim() {
        "" => "(empty reply preview)".into(),
        long if long.len() > 80 => format!("{}...", &long[..long.floor_char_boundary(77)]),
        short => short.to_owned(),
    };
    let program = std::env::args_os().next().unwrap_or_default();
    let detail = format!(
        "conversation_id={conversation}\n{preview}\nRun: {} check --conversation-id \
         {conversation} --success-topic {success} --failure-topic {failure}",
        program.display()
    );
    let detail = xml::printable(&detail);
    let on_desktop = || {
        let sent = Command::new("notify-send").args([&*title, &*detail]).status();
        sent.is_ok_and(|status| status.success())
    };
    let bell = match std::env::var("PLUGBOARD_NOTIFY_BACKEND").as_deref() {
        Ok("stderr") => "",
        Ok("bell") => "\x07",
        _ if on_desktop() => return,
        _ => "\x07",
    };
    writeln!(io::stderr(), "{bell}{title}\n{detail}").ok();
}

const FILE: &str = "tracked-conversations.json";
/// Each `publish` rewrites the whole file. Those that have had their notice leave it first.
const MAX_TRACKED: usize = 10_000;
