//! `memory`: notes that outlast a conversation. All the notes of one owner are one value in the exchange.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Mutex;

use super::{Built, Capability, Context, Kind, Made, register};
use crate::exchange::{Values, Versioned};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handled, Handler, Output};
use crate::settings::reader::{choice, size};
use crate::settings::settings;

register!(Settings, capabilities["memory"]);

settings! {
    #[derive(Clone, PartialEq)]
    struct Settings {
        /// For whom memory keeps notes apart; by default, for each user.
        scope: Scope = choice(&SCOPES).or(Scope::User),
        /// The size of the notes that memory keeps for each; 256KiB by default.
        max_bytes: usize = size(4 << 20).or(256 << 10),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Scope {
    User,
    Agent,
    Both,
    Shared,
}

static SCOPES: [(&str, Scope); 4] = [
    ("user", Scope::User),
    ("agent", Scope::Agent),
    ("both", Scope::Both),
    ("shared", Scope::Shared),
];

/// Keeps notes from one conversation to the next. With no arguments, it gives the latest notes.
#[derive(Deserialize, JsonSchema)]
struct Memory {
    /// A note to keep.
    remember: Option<String>,
    /// Words to search the notes for.
    recall: Option<String>,
    /// The id of a note to delete.
    #[serde(default)]
    forget: Vec<u32>,
    /// The most notes to give; 20 by default.
    #[schemars(range(min = 1, max = 1000))]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct Notes {
    /// The id of the note that was to be kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    remembered: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    forgotten: Vec<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    note: Vec<Note>,
    /// How many notes there are in all.
    total: usize,
}

/// Part of the stored format.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
struct Note {
    id: u32,
    date: String,
    text: String,
}

/// Part of the stored format.
#[derive(Default, Serialize, Deserialize)]
struct StoredNotes {
    /// Oldest first.
    notes: Vec<Note>,
    last_id: u32,
    /// The latest deliveries that added a note, each with its id, newest first.
    added: Vec<(String, u32)>,
}

impl Kind for Settings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let handler = MemoryHandler {
            settings: self.clone(),
            values: context.values(),
            turn: Mutex::new(()),
        };
        let memory = Capability::shared(Arc::new(handler)).takes::<Memory>().returns::<Notes>();
        Ok(Built::of(Capability { only_replies: true, ..memory }).into())
    }

    fn is_played_back(&self, _: &[&str]) -> bool {
        true
    }
}

struct MemoryHandler {
    settings: Settings,
    values: Values,
    /// Only spares this node's calls from writing against each other. The version keeps them right.
    turn: Mutex<()>,
}

impl Handler for MemoryHandler {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.run(delivery))
    }

    fn needs_account(&self) -> bool {
        true
    }
}

impl MemoryHandler {
    async fn run(&self, delivery: Delivery) -> Result<Output, Huh> {
        let Memory { remember, recall, mut forget, limit } = delivery.payload().deserialize()?;
        // A model that fills in every argument leaves those empty that it does not need.
        let [remember, recall] = [&remember, &recall]
            .map(|text| text.as_deref().map(str::trim).filter(|t| !t.is_empty()));
        forget.retain(|id| *id > 0);
        let (key, is_change) = (self.key(&delivery)?, remember.is_some() || !forget.is_empty());
        let _turn = if is_change { Some(self.turn.lock().await) } else { None };
        let (stored, remembered) = loop {
            let Versioned { version, text } = self.values.get(&key).await?;
            let mut stored: StoredNotes =
                if version == 0 { StoredNotes::default() } else { serde_json::from_str(&text)? };
            if !is_change {
                break (stored, None);
            }
            stored.forget(&forget)?;
            let add = |note| stored.add(note, delivery.id(), self.settings.max_bytes);
            let remembered = remember.map(add).transpose()?;
            let changed = Versioned { version, text: serde_json::to_string(&stored)? };
            if changed.text == text || self.values.set(&key, changed).await? {
                break (stored, remembered);
            }
        };
        let limit = if recall.is_none() && is_change { 0 } else { limit.unwrap_or(20) as usize };
        let (note, total) = (stored.search(recall.unwrap_or(""), limit), stored.notes.len());
        Ok(Output::new().reply(Notes { remembered, forgotten: forget, note, total }))
    }

    /// Only the pump writes these names, so no payload can reach another's notes.
    fn key(&self, delivery: &Delivery) -> Result<String, Huh> {
        let (message, scope) = (delivery.message(), self.settings.scope);
        let account = delivery.account.as_ref().ok_or_else(|| Huh::failed("it has no client"))?;
        let user = matches!(scope, Scope::User | Scope::Both).then_some(account.client.as_str());
        let agent = matches!(scope, Scope::Agent | Scope::Both).then_some(message.from());
        Ok(json!(["memory", message.to(), user, agent]).to_string())
    }
}

impl StoredNotes {
    /// One that is gone already is no fault, since this delivery may have run before.
    fn forget(&mut self, ids: &[u32]) -> Result<(), Huh> {
        if let Some(unknown) = ids.iter().find(|id| **id > self.last_id) {
            return Err(Huh::failed(format!("there is no note {unknown}, so nothing was changed")));
        }
        self.notes.retain(|note| !ids.contains(&note.id));
        Ok(())
    }

    fn add(&mut self, text: &str, delivery: String, max_bytes: usize) -> Result<u32, Huh> {
        let earlier = self.added.iter().find(|(own, _)| *own == delivery).map(|(_, id)| *id);
        let same = || self.notes.iter().find(|note| note.text == text).map(|note| note.id);
        if let Some(id) = earlier.or_else(same) {
            return Ok(id);
        }
        let used: usize = self.notes.iter().map(|note| note.text.len() + BYTES_PER_NOTE).sum();
        if used + text.len() + BYTES_PER_NOTE > max_bytes {
            let why = format!(
                "the notes would be larger than {max_bytes} bytes (max_bytes), so nothing was \
                 changed: forget some, or make this one shorter"
            );
            return Err(Huh::new(Code::Limit, why));
        }
        self.last_id += 1;
        let date = humantime::format_rfc3339_seconds(SystemTime::now()).to_string()[..10].into();
        self.notes.push(Note { id: self.last_id, date, text: text.into() });
        self.added.insert(0, (delivery, self.last_id));
        self.added.truncate(MAX_DELIVERIES);
        Ok(self.last_id)
    }

    /// Those that hold any word of `query`. Rare words count for more, and then newer notes.
    fn search(&self, query: &str, limit: usize) -> Vec<Note> {
        let query = query.to_lowercase();
        let words = query.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let stems: Vec<_> = words.take(MAX_WORDS).map(stem).collect();
        let texts: Vec<_> = self.notes.iter().map(|note| note.text.to_lowercase()).collect();
        let mut scores = vec![usize::from(stems.is_empty()); texts.len()];
        for stem in stems {
            let holders: Vec<_> = (0..texts.len()).filter(|at| texts[*at].contains(stem)).collect();
            holders.iter().for_each(|at| scores[*at] += 100 * texts.len() / holders.len());
        }
        let mut found: Vec<_> = (0..texts.len()).rev().filter(|at| scores[*at] > 0).collect();
        found.sort_by_key(|at| Reverse(scores[*at]));
        found.iter().take(limit).map(|at| self.notes[*at].clone()).collect()
    }
}

/// Lets "preferences" find "prefers", and "orders" find "order". Numbers and addresses stay whole.
fn stem(word: &str) -> &str {
    match word.len() {
        _ if !word.bytes().all(|byte| byte.is_ascii_lowercase()) => word,
        ..=3 => word,
        4..=6 => word.strip_suffix('s').unwrap_or(word),
        _ => &word[..6],
    }
}

/// What a note's id and date take, so that `max_bytes` bounds the number of short notes too.
const BYTES_PER_NOTE: usize = 48;
/// An older delivery that runs again still finds its note by its text, unless that is forgotten.
const MAX_DELIVERIES: usize = 64;
const MAX_WORDS: usize = 32;
