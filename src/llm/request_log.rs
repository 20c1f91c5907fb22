//! Stores the body of each request with its activity, and gives it back for the inspector.
//!
//! A body is stored as a change to the one before it on its thread, so a step writes only what it
//! adds. That earlier body is held in memory. Without it, as after a restart, a body is stored whole.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::delta::Delta;
use super::recent::Recent;
use crate::exchange::Record;
use crate::pump::{Activity, Delivery};

/// The latest request on each of an agent's threads.
pub(crate) struct RequestLog {
    is_durable: bool,
    recent: Recent<Base>,
    runs: AtomicU64,
}

/// The requests of one run.
pub(crate) struct RequestChain {
    base: Option<Base>,
    run: u64,
}

struct Base {
    id: u64,
    body: String,
    /// The message whose run made it.
    message: u64,
    /// When the last whole body was stored, in which run, and the bytes of the changes since.
    began: Instant,
    first_run: u64,
    changed: usize,
}

/// It is part of the stored format.
#[derive(Serialize, Deserialize)]
struct Stored {
    id: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    base: Option<u64>,
    #[serde(flatten)]
    delta: Delta,
}

const KEY: &str = "request";

impl RequestLog {
    pub fn new(is_durable: bool) -> Self {
        Self { is_durable, recent: Recent::default(), runs: 0.into() }
    }

    pub fn open(&self, delivery: &Delivery) -> RequestChain {
        /// An exchange deletes its oldest records, and a change is of no use without them.
        const MAX_AGE: Duration = Duration::from_secs(3600);
        const MAX_RUNS_IN_MEMORY: u64 = 32;
        const MAX_CHANGED_TIMES: usize = 16;
        let (base, run) = (self.recent.take(delivery.thread()), self.runs.fetch_add(1, Relaxed));
        // A run's message joins the history in the commit that stores its activities.
        let base = base.filter(|base| {
            base.began.elapsed() < MAX_AGE
                && base.changed / MAX_CHANGED_TIMES < base.body.len()
                && (self.is_durable || run.saturating_sub(base.first_run) < MAX_RUNS_IN_MEMORY)
                && delivery.history().iter().rev().any(|past| past.id == base.message)
        });
        RequestChain { base, run }
    }

    /// For a run that has ended by itself, since one that is cut short may leave no activity.
    pub fn close(&self, chain: &mut RequestChain, delivery: &Delivery) {
        let Some(base) = chain.base.take() else { return };
        let (bytes, message) = (base.body.len(), delivery.message().id);
        self.recent.put(delivery.thread(), Base { message, ..base }, bytes);
    }
}

impl RequestChain {
    /// `is_continued` says whether the next request is likely to begin as this one does.
    pub fn store(&mut self, body: String, is_continued: bool, activity: &mut Activity) {
        // JavaScript and `jq` keep 53 bits of a number.
        let id = fastrand::u64(..1 << 53);
        let delta = Delta::new(self.base.as_ref().map_or("", |base| &base.body), &body);
        let size = delta.text.len();
        let stored = Stored { id, base: self.base.as_ref().map(|base| base.id), delta };
        activity.details.add(KEY, &stored);
        if is_continued {
            let (began, first_run) = (Instant::now(), self.run);
            self.base = Some(match self.base.take() {
                Some(last) => Base { id, body, changed: last.changed + size, ..last },
                None => Base { id, body, message: 0, began, first_run, changed: 0 },
            });
        }
    }
}

/// The body that a model was sent for the record `id`, or why it cannot be had. `records` are those
/// of its conversation, oldest first.
pub(crate) fn exact_request(records: &[Record], id: &str) -> Result<String, String> {
    let mut earlier = records.iter().rev().skip_while(|record| record.id != id);
    let own = earlier.next().ok_or_else(|| format!("there is no message {id}"))?;
    let read = |record: &Record| Stored::deserialize(&record.metadata["pump"][KEY]).ok();
    let mut chain = vec![read(own).ok_or("no request is stored with this message")?];
    while let Some(base) = chain.last().and_then(|last| last.base) {
        let found = earlier.find(|record| record.metadata["pump"][KEY]["id"] == base);
        chain.push(found.and_then(read).ok_or("its earlier parts are no longer stored")?);
    }
    let body = chain.iter().rev().try_fold(String::new(), |old, next| next.delta.apply(&old));
    body.ok_or_else(|| "its stored parts do not fit together".into())
}
