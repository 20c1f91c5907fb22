//! Storing and finding messages. Each has a key of its own, so storing it twice does no harm:
//! `message.CONVERSATION.TOPIC.TURN.ID`, where `TURN` is the one it answers, or `-`.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::shared_record::SharedRecord;
use super::{Entry, Nats, encode, failure, token};
use crate::exchange::record::is_replayed;
use crate::exchange::{Done, Draft, Filter, JOBS, Record, Search};
use crate::message::{Message, ThreadId};

impl Nats {
    pub async fn notifications(&self, subject: &str) -> Done<async_nats::Subscriber> {
        self.listen(&format!("bell.{}", token(subject))).await
    }

    pub async fn publish(&self, draft: Draft) -> Done<Record> {
        let mut conversation_id = draft.conversation_id.clone();
        if let Some(id) = &draft.parent_id {
            let parent =
                self.find(id).await?.ok_or_else(|| failure(format!("there is no message {id}")))?;
            conversation_id.get_or_insert(parent.conversation_id);
        }
        if self.jobs.state().await?.bytes > self.settings.retention.max_bytes as u64 {
            return Err(failure(
                "it is full of jobs that no one has claimed (retention.max_bytes)",
            ));
        }
        self.insert(Draft { conversation_id, ..draft }.into_record(), false).await
    }

    /// Stores a message as a job. The job comes first, and whoever claims it stores the message if
    /// that is missing.
    pub(super) async fn insert(&self, record: Record, is_reply: bool) -> Done<Record> {
        if let Some(first) = self.messages.last(&key(&record)).await? {
            return Ok(self.record(&first).await?.unwrap_or(record));
        }
        self.offer(&record, is_reply).await?;
        let seq = self.store(&record).await?.unwrap_or(0).cast_signed();
        self.announce(&[&record]).await;
        Ok(Record { seq, ..record })
    }

    pub(super) async fn store(&self, record: &Record) -> Done<Option<u64>> {
        let _turn = self.transfer(record.body.len()).await;
        self.messages.put(&key(record), 0, "", encode(record)).await
    }

    pub(super) async fn store_shared(&self, shared: &SharedRecord) -> Done<Option<u64>> {
        let _turn = self.transfer(shared.body().len()).await;
        self.messages.put(&key(&shared.record), 0, "", encode(shared)).await
    }

    pub(super) async fn announce(&self, records: &[&Record]) {
        let subjects =
            records.iter().flat_map(|record| [&record.topic, &record.conversation_id, JOBS]);
        for subject in subjects.collect::<foldhash::HashSet<_>>() {
            self.signal(&format!("bell.{}", token(subject)), Vec::new()).await;
        }
    }

    pub async fn read(&self, Filter { topic, conversation, after }: Filter) -> Done<Vec<Record>> {
        let any = |given: Option<String>| given.map_or("*".into(), |text| token(&text));
        self.page(&format!("message.{}.{}.*.*", any(conversation), any(topic)), after).await
    }

    async fn page(&self, pattern: &str, after: i64) -> Done<Vec<Record>> {
        let (mut page, mut bytes, mut after) = (Vec::new(), 0, after.cast_unsigned());
        while bytes < 1 << 20
            && let Some(entry) = self.messages.next(pattern, after).await?
        {
            after = entry.seq;
            page.extend(self.record(&entry).await?);
            bytes += page.last().map_or(0, |record| record.body.len() + 4096);
        }
        Ok(page)
    }

    pub async fn find(&self, id: &str) -> Done<Option<Record>> {
        let entry = self.messages.last(&format!("message.*.*.*.{}", token(id))).await?;
        if let Some(entry) = entry { self.record(&entry).await } else { Ok(None) }
    }

    /// A stream has no index to search by, so it looks at fewer messages at a time than SQLite does.
    pub async fn search(&self, search: &Search) -> Done<(Vec<Record>, Option<i64>)> {
        const WINDOW: u64 = 1024;
        let state = self.messages.state().await?;
        let end = search.before.map_or(u64::MAX, i64::cast_unsigned).min(state.last_sequence + 1);
        let start = end.saturating_sub(WINDOW).max(state.first_sequence).max(1);
        let look = |seq| async move {
            let entry =
                self.messages.at(seq).await?.filter(|entry| entry.key.starts_with("message."));
            let record = if let Some(entry) = entry { self.record(&entry).await? } else { None };
            Done::Ok(record.and_then(|record| search.hit(record)))
        };
        let found: Vec<_> =
            stream::iter((start..end).rev()).map(look).buffered(16).try_collect().await?;
        Ok((
            found.into_iter().flatten().collect(),
            (start > state.first_sequence.max(1)).then_some(start.cast_signed()),
        ))
    }

    /// See [`crate::exchange::Exchange::replies`].
    pub(super) async fn replies(
        &self,
        conversation: ThreadId,
        turn: Option<u64>,
        with_inner: bool,
    ) -> Done<Vec<Message>> {
        let only = turn.filter(|_| !with_inner).map_or("*".into(), |turn| turn.to_string());
        let (pattern, mut replies, mut after) =
            (format!("message.{conversation}.*.{only}.*"), Vec::new(), 0);
        while let Some(entry) = self.messages.next(&pattern, after).await? {
            after = entry.seq;
            if (with_inner || !entry.key.contains(".-."))
                && let Some(record) = self.record(&entry).await?
            {
                let answers = record.metadata["pump"]["answers"].as_u64();
                let message = record.into_message();
                replies
                    .extend(message.filter(|own| is_replayed(own.id, answers, turn, with_inner)));
            }
        }
        Ok(replies)
    }

    async fn record(&self, entry: &Entry) -> Done<Option<Record>> {
        let record: Option<Record> = self.messages.read(entry).await?;
        Ok(record.map(|record| Record { seq: entry.seq.cast_signed(), ..record }))
    }
}

fn key(Record { conversation_id, topic, id, metadata, .. }: &Record) -> String {
    let turn = metadata["pump"]["answers"].as_u64().map_or("-".into(), |turn| turn.to_string());
    format!("message.{}.{}.{turn}.{}", token(conversation_id), token(topic), token(id))
}
