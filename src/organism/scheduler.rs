//! Fires the schedules. Each is a client, and every node of a cluster runs all of them.
//!
//! A firing takes three steps: move the schedule's cursor to its time, send its message, and note
//! that it is sent. Only one node can move the cursor. If that node dies before the last step, any
//! node sends the message again, and its id makes that harmless.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::config::Schedule;
use crate::exchange::{Done, ExchangeError, Values, Versioned};
use crate::pipeline::Header;
use crate::pump::{Caller, Event, Events, Pump};
use crate::{task, xml};

/// Follows the schedules through reloads. Their cursors are kept in `values`.
pub(super) async fn run(pump: Pump, values: Values, mut schedules: watch::Receiver<Vec<Schedule>>) {
    let (mut running, mut is_reload) = (HashMap::<String, (Schedule, JoinSet<()>)>::new(), false);
    loop {
        let wanted = schedules.borrow_and_update().clone();
        running.retain(|name, _| wanted.iter().any(|schedule| schedule.client == *name));
        for schedule in wanted {
            let previous = running.get(&schedule.client).map(|(previous, _)| previous);
            if previous == Some(&schedule) {
                continue;
            }
            let scheduler = Scheduler {
                is_added: is_reload && previous.is_none(),
                pump: pump.clone(),
                values: values.clone(),
                skips_until: if schedule.catches_up { 0 } else { now() },
                schedule: schedule.clone(),
                version: 0,
                has_begun: false,
                may_send: None,
                has_warned: false,
            };
            let mut tasks = JoinSet::new();
            task::spawn_in(&mut tasks, scheduler.run());
            running.insert(schedule.client.clone(), (schedule, tasks));
        }
        if schedules.changed().await.is_err() {
            return;
        }
        is_reload = true;
    }
}

/// Part of the stored format. Its times are in milliseconds since 1970.
#[derive(Default, Serialize, Deserialize)]
struct Cursor {
    timing: String,
    /// Every time up to this one has been fired or skipped.
    done: i64,
    /// The time of the last firing.
    fired: Option<i64>,
    /// Whether that firing's message may not be stored yet.
    is_sending: bool,
}

struct Scheduler {
    schedule: Schedule,
    pump: Pump,
    values: Values,
    /// That of the cursor when it was last read.
    version: u64,
    /// Whether a reload has added it, so that it has missed nothing.
    is_added: bool,
    has_begun: bool,
    /// With `missed: skip`, the times up to this one are missed.
    skips_until: i64,
    /// The firing that this node has begun, or has waited long enough for another to send.
    may_send: Option<i64>,
    has_warned: bool,
}

impl Scheduler {
    async fn run(mut self) {
        loop {
            if let Err(error) = self.step().await {
                tracing::error!(
                    "{} cannot fire, and will try again: {error}",
                    self.schedule.client
                );
                sleep(Duration::from_secs(2)).await;
            }
        }
    }

    async fn step(&mut self) -> Done<()> {
        let (cursor, timing) = (self.read().await?, self.schedule.timing.to_string());
        // Only at its start, or two nodes whose files differ would keep resetting each other.
        let is_void = self.is_added || cursor.timing != timing || cursor.done > now() + MAX_SKEW;
        if cursor.done == 0 || (is_void && !self.has_begun) {
            let is_sending = cursor.is_sending && !self.is_added;
            self.has_begun =
                self.write(Cursor { timing, done: now(), is_sending, ..cursor }).await?;
            return Ok(());
        }
        self.has_begun = true;
        if let Some(time) = cursor.fired.filter(|_| cursor.is_sending) {
            if self.may_send.replace(time) == Some(time) {
                self.send(time).await?;
                self.write(Cursor { is_sending: false, ..cursor }).await?;
            } else {
                sleep(TIME_TO_SEND).await;
            }
            return Ok(());
        }
        let next = self.schedule.timing.next(cursor.done, cursor.done.max(self.skips_until));
        let next = next.unwrap_or(i64::MAX);
        if next > now() {
            // A sleep does not follow the wall clock when that is set, or the machine is suspended.
            while let left @ 1.. = next - now() {
                sleep(Duration::from_millis(left.min(10_000).cast_unsigned())).await;
            }
            return Ok(());
        }
        let time = self.schedule.timing.latest(next, now());
        if !self.schedule.catches_up && now() - time > MAX_DELAY {
            self.skips_until = time;
        } else if !self.schedule.may_overlap && self.is_running(cursor.fired).await {
            let is_own = self.write(Cursor { timing, done: time, ..cursor }).await?;
            if is_own && !std::mem::replace(&mut self.has_warned, true) {
                let name = &self.schedule.client;
                tracing::warn!("{name} skips its times until its last firing has finished");
            }
        } else {
            let claim = Cursor { timing, done: time, fired: Some(time), is_sending: true };
            (self.may_send, self.has_warned) = (self.write(claim).await?.then_some(time), false);
        }
        Ok(())
    }

    /// Ends once the message is stored.
    async fn send(&self, time: i64) -> Done<()> {
        let caller = Caller { is_one_shot: true, ..Caller::operator(&self.schedule.client) };
        let id = label(time);
        let mut found = self.pump.extract(&caller, &self.schedule.send, None);
        let header = Arc::new(Header { id: Some(id.clone()), ..Header::default() });
        found.iter_mut().for_each(|found| found.header = Some(header.clone()));
        let (client, mut events) = self.pump.connect(caller, 1);
        client.submit_all(found, None).await;
        drop(client);
        match events.next().await {
            Some(Event::Stored { .. }) => {
                task::spawn(log_replies(events, self.schedule.client.clone(), id));
                Ok(())
            }
            Some(Event::Reply(refusal)) => Err(ExchangeError(refusal.payload().text())),
            _ => Err(ExchangeError("its message was not stored".into())),
        }
    }

    async fn is_running(&self, fired: Option<i64>) -> bool {
        let Some(label) = fired.map(label) else { return false };
        let conversation = self.pump.derive(&[self.schedule.client.as_bytes(), label.as_bytes()]);
        self.pump.tree(conversation).await.first().is_some_and(|root| root.state != "idle")
    }

    async fn read(&mut self) -> Done<Cursor> {
        let Versioned { version, text } = self.values.get(&self.schedule.client).await?;
        self.version = version;
        Ok(serde_json::from_str(&text).unwrap_or_default())
    }

    /// Gives `false` if another node may have written it since it was read.
    async fn write(&self, cursor: Cursor) -> Done<bool> {
        let value =
            Versioned { version: self.version, text: serde_json::json!(cursor).to_string() };
        self.values.set(&self.schedule.client, value).await
    }
}

async fn log_replies(mut events: Events, client: String, label: String) {
    while let Some(reply) = events.next_reply().await {
        match reply.payload().huh() {
            Some(huh) => tracing::warn!("{client} at {label}: {huh}"),
            None => {
                let text = xml::clip(reply.payload().xml(), 1024);
                tracing::info!(
                    from = reply.from(),
                    "{client} at {label}: {}",
                    xml::printable(&text)
                )
            }
        }
    }
}

/// The id of a firing's message, which is also the label of its conversation.
fn label(time: i64) -> String {
    Timestamp::from_millisecond(time).map_or_else(|_| time.to_string(), |time| time.to_string())
}

fn now() -> i64 {
    Timestamp::now().as_millisecond()
}

/// How long the node that began a firing is left to send it alone.
const TIME_TO_SEND: Duration = Duration::from_millis(250);
/// With `missed: skip`, a time is also missed if a running organism comes to it this late.
const MAX_DELAY: i64 = 60_000;
/// A cursor that is further ahead was written under a wrong clock, and would stop the schedule.
const MAX_SKEW: i64 = 24 * 3600 * 1000;
