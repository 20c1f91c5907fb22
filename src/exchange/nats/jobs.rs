//! Workers' claims. A job is one entry, `job.TOPIC.ID`, which every claim rewrites by
//! compare-and-set. That moves it to the end of the stream, so the oldest free job comes first.
//!
//! A job is ended in one write that holds its follow-up. Whoever finds it so publishes that, files
//! the claims under `claims.ID`, and removes it.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Entry, KeyedStream, Nats, encode, token};
use crate::exchange::record;
use crate::exchange::{Claim, ClaimStatus, Done, Draft, Job, Record, scan};

#[derive(Serialize, Deserialize)]
struct Stored {
    message: Record,
    claims: Vec<Claim>,
    follow_up: Option<Record>,
}

/// An entry's note is this, or the end of the live lease by the server's clock, or nothing.
const ENDED: &str = "ended";

impl Nats {
    /// A reply waits only as long as retention keeps it, unless it is a request itself.
    pub(super) async fn offer(&self, message: &Record, is_reply: bool) -> Done<()> {
        let is_request = message.topic.ends_with(".request");
        let keyed_stream = if is_reply && !is_request { &self.messages } else { &self.jobs };
        let stored = Stored { message: message.clone(), claims: Vec::new(), follow_up: None };
        keyed_stream.put(&key(message), 0, "", encode(&stored)).await?;
        if is_request {
            let request = encode(&Record { body: String::new(), ..message.clone() });
            self.messages.put(&format!("tracked.{}", token(&message.id)), 0, "", request).await?;
        }
        Ok(())
    }

    /// Looks at the jobs after `cursor`, and moves that on. With `seizes`, a lease is no obstacle.
    pub async fn claim(
        &self,
        topics: &[String],
        (worker, lease): (&[String; 2], Duration),
        most: usize,
        (cursor, seizes): (&mut [u64; 2], bool),
    ) -> Done<Vec<Job>> {
        let tokens: foldhash::HashSet<_> = topics.iter().map(|topic| token(topic)).collect();
        let pattern =
            format!("job.{}.*", if let [only] = topics { token(only) } else { "*".into() });
        let (mut jobs, interruptions) = (Vec::new(), self.interruptions());
        // A stream that has lost its tail gives the same numbers again.
        if seizes && self.scanned.swap(interruptions, Relaxed) != interruptions {
            *cursor = [0; 2];
        }
        for (keyed_stream, after) in self.streams().into_iter().zip(cursor) {
            while jobs.len() < most
                && let Some(entry) = keyed_stream.next(&pattern, *after).await?
            {
                *after = entry.seq;
                let is_leased = match entry.note.parse::<i64>() {
                    Ok(until) => until > self.now().await?,
                    Err(_) => false,
                };
                let is_wanted =
                    entry.key.split('.').nth(1).is_some_and(|topic| tokens.contains(topic));
                let is_taken = jobs.iter().any(|job: &Job| key(&job.message) == entry.key);
                if is_wanted && !is_taken && (seizes || !is_leased) {
                    jobs.extend(self.take(keyed_stream, &entry, worker, lease).await?);
                }
            }
        }
        Ok(jobs)
    }

    async fn take(
        &self,
        keyed_stream: &KeyedStream,
        entry: &Entry,
        [group, instance]: &[String; 2],
        lease: Duration,
    ) -> Done<Option<Job>> {
        let Some(mut stored) = self.open(keyed_stream, entry).await? else { return Ok(None) };
        // Someone who was paused has offered it a second time.
        if self.messages.last(&claims_key(&stored.message.id)).await?.is_some() {
            return keyed_stream.remove(&entry.key, None).await.map(|_| None);
        }
        stored.claims.iter_mut().for_each(|claim| claim.status = "expired".into());
        let now = self.now().await?;
        let (attempts, until) = (stored.claims.len() as i64, now + lease.as_millis() as i64);
        stored.claims.push(Claim {
            id: entry.seq.cast_signed(),
            worker_group: group.clone(),
            worker_instance_id: instance.clone(),
            claimed_at: now,
            lease_until: until,
            status: "active".into(),
            completed_at: None,
            result_id: None,
        });
        if keyed_stream.replace(entry, &until.to_string(), encode(&stored)).await?.is_none() {
            return Ok(None);
        }
        self.store(&stored.message).await?;
        let job = Job { claim: entry.seq.cast_signed(), message: stored.message };
        match job.dead_letter_notice(attempts, group) {
            Some(notice) => self.end(&job, "dead", Some(notice)).await.map(|_| None),
            None => Ok(Some(job)),
        }
    }

    pub async fn renew(&self, job: &Job, lease: Duration) -> Done<bool> {
        let until = self.now().await? + lease.as_millis() as i64;
        let note = until.to_string();
        let renewed = self.amend(job, &note, |claim, _| claim.lease_until = until);
        Ok(renewed.await?.is_some())
    }

    pub async fn complete(&self, endings: Vec<(Job, ClaimStatus, Option<Draft>)>) -> Done<usize> {
        let mut held = 0;
        for (job, status, follow_up) in endings {
            held += usize::from(self.end(&job, status.as_str(), follow_up).await?);
        }
        Ok(held)
    }

    async fn end(&self, job: &Job, status: &str, follow_up: Option<Draft>) -> Done<bool> {
        let result = follow_up.map(|draft| job.follow_up(draft).into_record());
        let now = self.now().await?;
        let ended = self.amend(job, ENDED, |claim, follow_up| {
            (claim.status, claim.completed_at) = (status.into(), Some(record::date(now)));
            (claim.result_id, *follow_up) =
                (result.as_ref().map(|result| result.id.clone()), result.clone());
        });
        let Some((keyed_stream, stored)) = ended.await? else { return Ok(false) };
        self.settle(keyed_stream, stored).await.map(|()| true)
    }

    /// Changes a claim, if it is still live.
    async fn amend(
        &self,
        job: &Job,
        note: &str,
        change: impl Fn(&mut Claim, &mut Option<Record>),
    ) -> Done<Option<(&KeyedStream, Stored)>> {
        // A renewal that was given up when the job finished may still land, and come between.
        for _ in 0..3 {
            let Some((keyed_stream, entry, mut stored)) = self.job(&key(&job.message)).await?
            else {
                break;
            };
            let now = self.now().await?;
            match stored.claims.last_mut() {
                Some(claim) if claim.id == job.claim && claim.lease_until > now => {
                    change(claim, &mut stored.follow_up)
                }
                _ => break,
            }
            if keyed_stream.replace(&entry, note, encode(&stored)).await?.is_some() {
                return Ok(Some((keyed_stream, stored)));
            }
        }
        Ok(None)
    }

    async fn job(&self, pattern: &str) -> Done<Option<(&KeyedStream, Entry, Stored)>> {
        for keyed_stream in self.streams() {
            if let Some(entry) = keyed_stream.last(pattern).await? {
                return Ok(self
                    .open(keyed_stream, &entry)
                    .await?
                    .map(|stored| (keyed_stream, entry, stored)));
            }
        }
        Ok(None)
    }

    /// `None` if it has ended.
    async fn open(&self, keyed_stream: &KeyedStream, entry: &Entry) -> Done<Option<Stored>> {
        match keyed_stream.read(entry).await? {
            Some(stored) if entry.note == ENDED => {
                self.settle(keyed_stream, stored).await.map(|()| None)
            }
            stored => Ok(stored),
        }
    }

    async fn settle(
        &self,
        keyed_stream: &KeyedStream,
        Stored { message, claims, follow_up }: Stored,
    ) -> Done<()> {
        if let Some(follow_up) = follow_up {
            self.insert(follow_up, true).await?;
        }
        self.file(&message.id, &claims).await?;
        keyed_stream.remove(&key(&message), None).await.map(drop)
    }

    async fn file(&self, id: &str, claims: &[Claim]) -> Done<()> {
        if claims.last().is_some_and(|claim| claim.status == "dead") {
            self.messages.put(&format!("dead.{}", token(id)), 0, "", encode(&id)).await?;
        }
        self.messages.put(&claims_key(id), 0, "", encode(&claims)).await.map(drop)
    }

    /// Files a claim for one of the pump's messages that was not delivered, and takes back whatever
    /// a coordinator or a node that has gone since may have left waiting for it.
    pub(super) async fn note_failure(&self, serial: u64, is_dead: bool) -> Done<()> {
        let id = &self.identity.message_id(serial);
        self.work.remove(&format!("order.*.{serial}"), None).await?;
        self.withdraw(&record::job_id(id)).await?;
        let now = record::now();
        let claim = Claim {
            id: 0,
            worker_group: "pump".into(),
            worker_instance_id: String::new(),
            claimed_at: now,
            lease_until: now,
            status: if is_dead { "dead" } else { "failed" }.into(),
            completed_at: Some(record::date(now)),
            result_id: None,
        };
        self.file(id, &[claim]).await
    }

    pub async fn reopen(&self, message: &Record) -> Done<()> {
        if self.job(&key(message)).await?.is_none()
            && self.messages.last(&claims_key(&message.id)).await?.is_none()
        {
            self.withdraw(&message.id).await?;
            self.offer(message, false).await?;
            self.announce(&[message]).await;
        }
        Ok(())
    }

    pub async fn withdraw(&self, id: &str) -> Done<()> {
        self.jobs.remove(&format!("job.*.{}", token(id)), None).await.map(drop)
    }

    pub async fn claims(&self, id: &str) -> Done<Vec<Claim>> {
        let mut claims: Vec<Claim> = match self.job(&format!("job.*.{}", token(id))).await? {
            Some((.., stored)) => stored.claims,
            None => self.messages.value(&claims_key(id)).await?.unwrap_or_default(),
        };
        if let Some(claim) = claims.last_mut().filter(|claim| claim.status == "active")
            && claim.lease_until <= self.now().await?
        {
            claim.status = "expired".into();
        }
        Ok(claims)
    }

    pub async fn dead_letters(&self, after: i64) -> Done<Vec<(i64, Record)>> {
        let (mut page, mut after) = (Vec::new(), after.cast_unsigned());
        while page.len() < 16
            && let Some(entry) = self.messages.next("dead.*", after).await?
        {
            after = entry.seq;
            let id: String = self.messages.read(&entry).await?.unwrap_or_default();
            page.extend(self.find(&id).await?.map(|letter| (after.cast_signed(), letter)));
        }
        Ok(page)
    }

    pub async fn resend(&self, id: &str) -> Done<Option<Record>> {
        let mark = format!("dead.{}", token(id));
        let (Some(_), Some(dead)) = (self.messages.last(&mark).await?, self.find(id).await?) else {
            return Ok(None);
        };
        let mut call = None;
        let pump = &dead.metadata["pump"];
        if dead.is_delivery() {
            let is_call = |record: &Record| {
                let own = &record.metadata["pump"];
                record.seq <= dead.seq
                    && own["kind"] == "call"
                    && own["thread"] == pump["thread"]
                    && own["to"] == pump["to"]
            };
            scan(
                &dead.conversation_id,
                |filter| self.read(filter),
                |record| {
                    call = Some(record).filter(is_call).or(call.take());
                    ControlFlow::Continue(())
                },
            )
            .await?;
        }
        let Some(draft) = dead.retry_draft(call) else { return Ok(None) };
        // With an id that follows from the letter's, two who resend it publish one copy.
        let copy = self
            .insert(Draft { id: Some(format!("{id}.again")), ..draft }.into_record(), false)
            .await?;
        if let Some(entry) = self.messages.last(&claims_key(id)).await? {
            let mut claims: Vec<Claim> = self.messages.read(&entry).await?.unwrap_or_default();
            claims.iter_mut().last().into_iter().for_each(|claim| claim.status = "resent".into());
            self.messages.replace(&entry, "", encode(&claims)).await?;
        }
        self.messages.remove(&mark, None).await.map(|_| Some(copy))
    }

    pub async fn take_notice(&self) -> Done<Option<(Record, Record)>> {
        let mut after = 0;
        while let Some(entry) = self.messages.next("tracked.*", after).await? {
            after = entry.seq;
            let Some(request) = self.messages.read::<Record>(&entry).await? else { continue };
            let result = self.claims(&request.id).await?.pop().and_then(|claim| claim.result_id);
            let (topics, late) = (request.reply_topics(), format!("{}.timed_out", request.topic));
            let ends = |record: &Record| {
                record.seq.cast_unsigned() > after
                    && (topics.contains(&record.topic)
                        || record.topic == late
                        || result.as_ref() == Some(&record.id))
            };
            let mut reply = None;
            scan(
                &request.conversation_id,
                |filter| self.read(filter),
                |record| {
                    reply = Some(record).filter(ends);
                    if reply.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                },
            )
            .await?;
            if let Some(reply) = reply
                && self.messages.remove(&entry.key, None).await?
            {
                return Ok(Some((request, reply)));
            }
        }
        Ok(None)
    }

    fn streams(&self) -> [&KeyedStream; 2] {
        [&self.jobs, &self.messages]
    }
}

fn key(message: &Record) -> String {
    format!("job.{}.{}", token(&message.topic), token(&message.id))
}

fn claims_key(id: &str) -> String {
    format!("claims.{}", token(id))
}
