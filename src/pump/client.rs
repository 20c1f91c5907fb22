//! The way in for everyone outside the organism, and the way their replies come back.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::dispatch::LARGE;
use super::driver::let_others_run;
use super::input::{Input, Request};
use super::outbox::{Outbox, Outgoing, Progress, ReturnAddress};
use super::submission::{Intent, QueuePermits, Submission};
use super::telemetry::{TelemetryEvent, Update, Watch};
use super::{Access, Event, Events, Pump, Reply, Table};
use crate::exchange::Origin;
use crate::message::{Code, Form, Huh, Name, Payload, SYSTEM, ThreadId, TraceParent};
use crate::pipeline::{Finds, Found, Header, Outcome, Replies, Sender, Visibility};
use crate::task;

/// Who a client is.
#[derive(Debug, Clone)]
pub(crate) struct Caller {
    /// What listeners see in `<from>`.
    pub name: Name,
    /// Labels are shared by clients with the same scope, and by no others.
    pub scope: Name,
    /// The scope of the labels that are given beside bare payloads, such as line numbers.
    pub bare_scope: Name,
    pub access: Access,
    /// Whether it is told of every message that is stored, and not only of those with an id.
    pub wants_receipts: bool,
    /// Whether all its replies are numbered, so that it can ask for those after one.
    pub wants_numbers: bool,
    /// Whether it never continues a conversation, so that no history is kept once one has expired.
    pub is_one_shot: bool,
    /// For those of its messages that name none of their own.
    pub trace: Option<TraceParent>,
}

impl Caller {
    /// Someone at this machine, or the program that embeds the organism.
    pub fn operator(name: &str) -> Self {
        let name = Name::from(name);
        Self {
            scope: name.clone(),
            bare_scope: name.clone(),
            name,
            access: Access::Operator,
            wants_receipts: false,
            wants_numbers: false,
            is_one_shot: false,
            trace: None,
        }
    }
}

/// Sends messages into a running organism. The replies arrive on its [`Events`].
#[derive(Clone)]
pub struct Client {
    pump: Pump,
    caller: Caller,
    outbox: Outbox,
    window: Arc<Semaphore>,
    /// If it is a watcher: how many more bytes of models' text may wait for it to read.
    text_room: Option<Arc<Semaphore>>,
}

impl Pump {
    /// `window` is how many of its messages may be unfinished, or finished but unread.
    pub fn connect(&self, caller: Caller, window: usize) -> (Client, Events) {
        let (outbox, receiver) = mpsc::unbounded_channel();
        let window = Arc::new(Semaphore::new(window.clamp(1, Semaphore::MAX_PERMITS)));
        (
            Client { pump: self.clone(), caller, outbox, window, text_room: None },
            Events { receiver, unread: self.0.unread.clone() },
        )
    }

    /// The same, for a client that is also told the [`Progress`] of its conversations.
    pub fn connect_watcher(&self, caller: Caller, window: usize) -> (Client, Events) {
        let (client, events) = self.connect(caller, window);
        (client.into_watcher(), events)
    }

    /// The conversation that a caller means by a label. No other caller's label gives it.
    pub fn conversation_of(&self, caller: &Caller, label: &str) -> ThreadId {
        self.derive(&[caller.scope.as_bytes(), label.as_bytes()])
    }

    /// Checks a text from outside, on this thread. With `only`, no other listener is seen.
    pub fn extract(&self, caller: &Caller, text: &str, only: Option<Name>) -> Finds {
        let table = self.0.table.load();
        let only = only.map(|name| Visibility::Only([name].into_iter().collect()));
        let sees = only.as_ref().unwrap_or_else(|| table.visibility(&caller.name, caller.access));
        let from_model = table.is_from_model(&caller.name, caller.access);
        let sender = Sender { from_model, ..table.sender(sees, Replies::None) };
        let extract = AssertUnwindSafe(|| sender.extract(text));
        // Even a fault of our own must not leave a sender with no answer.
        std::panic::catch_unwind(extract).unwrap_or_else(|_| {
            let huh =
                Huh::new(Code::Malformed, "an internal error stopped the reading of this message");
            Outcome::Refused(huh.with_attempt(text)).into()
        })
    }

    /// Sends one message, and gives all its replies when its thread is done.
    pub async fn ask(&self, caller: Caller, text: &str) -> Vec<Reply> {
        self.ask_only(caller, text, None).await
    }

    /// The same. With `only`, no other listener is seen.
    pub async fn ask_only(&self, caller: Caller, text: &str, only: Option<Name>) -> Vec<Reply> {
        let (client, mut events) = self.connect(caller, usize::MAX);
        client.submit_all(client.extract(text, only).await, None).await;
        drop(client);
        let mut replies = Vec::new();
        while let Some(reply) = events.next_reply().await {
            replies.push(reply);
        }
        replies
    }

    /// Sends one message, and gives its conversation once it is stored. No one reads its replies.
    pub async fn begin(&self, caller: Caller, text: &str, only: Option<Name>) -> Option<ThreadId> {
        let (client, mut events) =
            self.connect(Caller { wants_receipts: true, ..caller }, usize::MAX);
        client.submit_all(client.extract(text, only).await, None).await;
        let Event::Stored { thread, .. } = events.next().await? else { return None };
        // They would be dead letters if no one took them.
        task::spawn(async move { while events.next().await.is_some() {} });
        Some(client.conversation(&thread))
    }

    /// The system's own pipeline: `<boot/>` needs no schema, and goes to all who listen for it.
    pub async fn boot(&self, with_local: bool) -> Events {
        let (client, events) = self.connect(Caller::operator(SYSTEM), 1);
        let table = self.table();
        let booting =
            table.listeners().iter().filter(|own| own.boots() && (with_local || !own.is_local));
        let calls: Vec<_> = booting
            .map(|l| Outcome::Call { to: l.name().clone(), payload: Payload::boot() })
            .collect();
        if !calls.is_empty() {
            client
                .submit(client.submission(&client.caller.scope, "root".into(), None), calls)
                .await;
        }
        events
    }
}

impl Client {
    /// Sends an envelope or a bare payload. Whatever is wrong with it comes back as a `<huh>`.
    ///
    /// It waits while the listener's queue is full, or while this client has as many messages
    /// unfinished or unread as it may. So keep reading the [`Events`] while you send.
    pub async fn send(&self, text: &str) {
        self.send_labelled(text, None).await;
    }

    /// Cancels the conversation with this label, and all that is queued or running under it.
    /// Returns whether there was one.
    pub async fn cancel(&self, thread: &str) -> bool {
        self.pump.cancel(self.conversation(thread)).await
    }

    /// The same client, which is also told the [`Progress`] of what it sends from now on.
    pub(crate) fn into_watcher(self) -> Self {
        const TEXT_BYTES: usize = 1 << 20;
        Self { text_room: Some(Arc::new(Semaphore::new(TEXT_BYTES))), ..self }
    }

    /// Cancels every conversation in which this client has something open.
    pub(crate) async fn cancel_all(&self) {
        for conversation in self.awaited(None).await {
            self.pump.cancel(conversation).await;
        }
    }

    /// The conversations in which this client has something open: among all, or `only` one.
    async fn awaited(&self, only: Option<ThreadId>) -> Vec<ThreadId> {
        let outbox = self.outbox.clone();
        self.pump.call(|answer| Request::Awaited(outbox, only, answer)).await.unwrap_or_default()
    }

    /// `label` is for a payload that brings none; without it, the conversation is a new one.
    pub(crate) async fn send_labelled(&self, text: &str, label: Option<Name>) {
        self.submit_all(self.extract(text, None).await, label).await;
        if text.len() >= YIELD_BYTES {
            let_others_run().await;
        }
    }

    /// Sends a published message to the listener of its topic. Sending it twice does no harm.
    pub(crate) async fn send_published(&self, to: Name, text: &str, origin: Origin) {
        let outcomes =
            self.extract(text, Some(to)).await.into_iter().map(|found| found.outcome).collect();
        let header = Header { id: Some(origin.id.clone()), ..Header::default() };
        let mut submission = self.submission(
            &self.caller.scope,
            origin.conversation_id.as_str().into(),
            Some(&header),
        );
        submission.reply_to.origin = Some(Arc::new(origin));
        self.submit(submission, outcomes).await;
    }

    /// Asks for a conversation's replies after number `after`, and for those still to come.
    pub(crate) async fn resume(&self, thread: &str, after: u64) {
        let mut submission = self.submission(&self.caller.scope, thread.into(), None);
        (submission.intent, submission.reply_to.form.numbered) =
            (Intent::Resume { after, turn: None }, true);
        self.submit(submission, Vec::new()).await;
    }

    pub(crate) async fn extract(&self, text: &str, only: Option<Name>) -> Finds {
        if text.len() < LARGE {
            return self.pump.extract(&self.caller, text, only);
        }
        let (pump, caller, text) = (self.pump.clone(), self.caller.clone(), text.to_owned());
        task::blocking(move || pump.extract(&caller, &text, only)).await
    }

    /// Sends what has been checked, or refused, already.
    pub(crate) async fn send_outcome(&self, outcome: Outcome, label: Option<Name>) {
        self.submit_all(outcome.into(), label).await;
    }

    /// The same, as one message under a label that the client's other connections share.
    pub(crate) async fn send_checked(&self, outcomes: Vec<Outcome>, label: Name, header: &Header) {
        self.submit(self.submission(&self.caller.scope, label, Some(header)), outcomes).await;
    }

    /// Cancels a conversation, and sees to it that this client is told when it is done.
    pub(crate) async fn cancel_and_settle(&self, thread: &str) {
        let id = self.conversation(thread);
        let is_waiting = !self.awaited(Some(id)).await.is_empty();
        self.pump.cancel(id).await;
        if !is_waiting {
            self.touch(thread).await;
        }
    }

    /// Sends nothing under a label. That counts as use of the conversation, and is answered with `<done>`.
    pub(crate) async fn touch(&self, thread: &str) {
        let mut submission = self.submission(&self.caller.scope, thread.into(), None);
        submission.intent =
            Intent::Send { receipt: None, tell: false, is_new: false, is_one_shot: false };
        self.submit(submission, Vec::new()).await;
    }

    /// Payloads in a row that have the same label and id go in as one message.
    pub(crate) async fn submit_all(&self, found: Finds, mut bare_label: Option<Name>) {
        fn address(header: &Option<Arc<Header>>) -> (Option<&str>, Option<&str>) {
            let Some(header) = header else { return (None, None) };
            (header.thread.as_deref().filter(|label| !label.is_empty()), header.id.as_deref())
        }
        let given = bare_label.is_some();
        let mut found = found.into_iter().peekable();
        while let Some(Found { header, outcome, .. }) = found.next() {
            let mut outcomes = vec![outcome];
            while let Some(next) = found.next_if(|next| address(&next.header) == address(&header)) {
                outcomes.push(next.outcome);
            }
            let (scope, label) = match address(&header) {
                (Some(written), _) => (&self.caller.scope, written.into()),
                // A resend must find the same label as the first.
                (None, Some(id)) if !given => (&self.caller.scope, id.into()),
                (None, _) => {
                    let scope = if given { &self.caller.bare_scope } else { &self.caller.scope };
                    (scope, bare_label.get_or_insert_with(new_label).clone())
                }
            };
            self.submit(self.submission(scope, label, header.as_deref()), outcomes).await;
        }
    }

    fn submission(&self, scope: &str, label: Name, header: Option<&Header>) -> Box<Submission> {
        let (caller, id) = (&self.caller, header.and_then(|header| header.id.as_deref()));
        let form = Form {
            numbered: caller.wants_numbers || id.is_some(),
            ..header.map(|header| header.form).unwrap_or_default()
        };
        let receipt =
            id.map(|id| self.pump.derive(&[b"receipt", caller.scope.as_bytes(), id.as_bytes()]));
        let conversation = self.pump.derive(&[scope.as_bytes(), label.as_bytes()]);
        let (client, outbox) = (caller.name.clone(), self.outbox.clone());
        let watch = self.text_room.as_ref().map(|room| self.watch(conversation, &label, room));
        Box::new(Submission {
            conversation,
            reply_to: ReturnAddress {
                client,
                access: caller.access,
                label,
                form,
                outbox,
                tag: 0,
                origin: None,
                watch,
                window: None,
                conversation_permit: None,
            },
            intent: Intent::Send {
                receipt,
                tell: caller.wants_receipts || id.is_some(),
                is_new: false,
                is_one_shot: caller.is_one_shot,
            },
            trace: header.and_then(|header| header.trace).or(caller.trace).map(Box::new),
            id: id.map(Name::from),
            outcomes: Vec::new(),
            queue_permits: QueuePermits::new(),
        })
    }

    /// Text goes through the outbox, which keeps it in order with the messages. Once the client is
    /// too far behind it gets no more, since text with a hole in it would mislead.
    fn watch(&self, conversation: ThreadId, label: &Name, room: &Arc<Semaphore>) -> Arc<Watch> {
        /// What a piece takes besides its bytes.
        const OVERHEAD: usize = 128;
        let (outbox, label, room) = (self.outbox.downgrade(), label.clone(), room.clone());
        let (client, mut is_behind) = (Arc::as_ptr(&room).addr(), false);
        let tell = move |TelemetryEvent { thread, listener, update, .. }: &TelemetryEvent| {
            let text = match update {
                Update::Text(text) if !is_behind => Some(text.clone()),
                Update::Usage { .. } if !is_behind => None,
                _ => return,
            };
            let size = u32::try_from(OVERHEAD + text.as_ref().map_or(0, String::len));
            let taken = room.clone().try_acquire_many_owned(size.unwrap_or(u32::MAX));
            is_behind = taken.is_err();
            if let (Ok(_room), Some(outbox)) = (taken, outbox.upgrade()) {
                let (thread, listener) = (*thread, listener.clone());
                let progress = Box::new(Progress::Text { thread, listener, text, _room });
                outbox.send(Outgoing::Progress { thread: label.clone(), progress, tag: 0 }).ok();
            }
        };
        Arc::new(self.pump.table().telemetry.watch(conversation, client, Box::new(tell)))
    }

    async fn submit(&self, mut submission: Box<Submission>, outcomes: Vec<Outcome>) {
        submission.reply_to.window = permits(&self.window, 1).await;
        submission.queue_permits = queue_permits(&self.pump.table(), &outcomes).await;
        submission.reply_to.conversation_permit = permits(&self.pump.0.conversations, 1).await;
        submission.outcomes = outcomes;
        if let Err(mpsc::error::SendError(Input::Submit(submission))) =
            self.pump.0.inputs.send(Input::Submit(submission)).await
        {
            let why =
                self.pump.failure().map_or(String::new(), |error| format!(", because of {error}"));
            submission.reply_to.reject(
                Huh::new(Code::Cancelled, format!("the organism has stopped{why}")).retryable(true),
            );
        }
    }

    fn conversation(&self, label: &str) -> ThreadId {
        self.pump.conversation_of(&self.caller, label)
    }
}

/// After checking a text of this size, a sender lets the pump take it. The pump's task would
/// otherwise wait behind the sender's whole burst, while the other threads ran out of work.
const YIELD_BYTES: usize = 2 << 10;

/// Waits for a place in the queue of each listener called. Taking them in the order of their
/// names keeps two broadcasts from each holding what the other waits for.
async fn queue_permits(table: &Table, outcomes: &[Outcome]) -> QueuePermits {
    if let [Outcome::Call { to, .. }] = outcomes
        && let Some(listener) = table.get(to)
    {
        return permits(&listener.queue_permits, listener.places(outcomes))
            .await
            .map(|permit| (to.clone(), permit))
            .into_iter()
            .collect();
    }
    let called = outcomes.iter().filter_map(|outcome| match outcome {
        Outcome::Call { to, .. } => table.get(to),
        _ => None,
    });
    let mut listeners: Vec<_> = called.collect();
    listeners.sort_unstable_by(|a, b| a.name().cmp(b.name()));
    listeners.dedup_by(|a, b| a.name() == b.name());
    let mut queue_permits = QueuePermits::with_capacity(listeners.len());
    for listener in listeners {
        let places = permits(&listener.queue_permits, listener.places(outcomes)).await;
        queue_permits.extend(places.map(|permit| (listener.name().clone(), permit)));
    }
    queue_permits
}

/// Trying first is cheaper, and no less fair: a freed permit goes straight to whoever waits.
async fn permits(semaphore: &Arc<Semaphore>, count: u32) -> Option<OwnedSemaphorePermit> {
    match semaphore.clone().try_acquire_many_owned(count) {
        Ok(permit) => Some(permit),
        Err(_) => semaphore.clone().acquire_many_owned(count).await.ok(),
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("name", &self.caller.name).finish_non_exhaustive()
    }
}

pub(crate) fn new_label() -> Name {
    ThreadId::random().to_string().into()
}
