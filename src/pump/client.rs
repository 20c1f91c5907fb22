//! The way in for everyone outside the organism, and the way their replies come back.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::dispatch::{LARGE, sized};
use super::driver::{Driver, Input};
use super::{Access, Pump, Table};
use crate::message::{Code, Form, Huh, Kind, Message, Name, Payload, Role, SYSTEM, ThreadId};
use crate::pipeline::{Found, Outcome, Replies};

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
}

impl Caller {
    /// Someone at this machine, or the program that embeds the organism.
    pub fn operator(name: &str) -> Self {
        let name = Name::from(name);
        Self { scope: name.clone(), bare_scope: name.clone(), name, access: Access::Operator }
    }
}

/// Sends messages into a running organism. The replies arrive on its [`Events`].
#[derive(Clone)]
pub struct Client {
    pump: Pump,
    caller: Caller,
    outbox: Outbox,
    window: Arc<Semaphore>,
}

/// What comes back to one [`Client`], in the order it happened.
pub struct Events {
    receiver: mpsc::UnboundedReceiver<Outgoing>,
    unread: Arc<AtomicU64>,
}

/// One thing that a client is told.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// A reply or a `<huh>`.
    Reply(Reply),
    /// Nothing that the client sent under this label is queued or running any more.
    #[non_exhaustive]
    Done {
        /// The label.
        thread: Arc<str>,
    },
}

/// A reply or a `<huh>` as a client receives it.
#[derive(Debug, Clone)]
pub struct Reply {
    pub(super) thread: Name,
    pub(super) form: Form,
    pub(super) message: Message,
}

/// The channel has no bound of its own. The window is its bound: a message keeps its place there
/// until the client has read all that came of it, and `max_fanout` bounds how much that is.
pub(super) type Outbox = mpsc::UnboundedSender<Outgoing>;

pub(super) enum Outgoing {
    Reply(Reply),
    /// `done`: it was this client's last open message under the label.
    Settled {
        ticket: Ticket,
        done: bool,
    },
}

/// Where the replies to one message go, and the places that the message holds meanwhile.
pub(super) struct Ticket {
    pub client: Name,
    pub access: Access,
    pub label: Name,
    pub form: Form,
    pub outbox: Outbox,
    window: Option<OwnedSemaphorePermit>,
    pub conversation: Option<OwnedSemaphorePermit>,
}

pub(super) struct Submission {
    pub conversation: ThreadId,
    pub ticket: Ticket,
    pub outcomes: Vec<Outcome>,
    pub rooms: Vec<(Name, OwnedSemaphorePermit)>,
}

impl Pump {
    /// `window` is how many of its messages may be unfinished, or finished but unread.
    pub fn connect(&self, caller: Caller, window: usize) -> (Client, Events) {
        let (outbox, receiver) = mpsc::unbounded_channel();
        let window = Arc::new(Semaphore::new(window.clamp(1, Semaphore::MAX_PERMITS)));
        (
            Client { pump: self.clone(), caller, outbox, window },
            Events { receiver, unread: self.0.unread.clone() },
        )
    }

    /// Sends one message, and gives all its replies when its thread is done.
    pub async fn ask(&self, caller: Caller, text: &str) -> Vec<Reply> {
        let (client, mut events) = self.connect(caller, usize::MAX);
        client.send(text).await;
        drop(client);
        let mut replies = Vec::new();
        while let Some(event) = events.next().await {
            replies.extend(if let Event::Reply(reply) = event { Some(reply) } else { None });
        }
        replies
    }

    /// The system's own pipeline: `<boot/>` needs no schema, and goes to all who listen for it.
    pub async fn boot(&self) -> Events {
        let (client, events) = self.connect(Caller::operator(SYSTEM), 1);
        let table = self.table();
        let booting = table.listeners().iter().filter(|listener| listener.boots());
        let calls: Vec<_> = booting
            .map(|l| Outcome::Call { to: l.name().clone(), payload: Payload::boot() })
            .collect();
        if !calls.is_empty() {
            client.submit(&client.caller.scope, "root".into(), Form::default(), calls).await;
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

    /// Cancels every conversation in which this client has something open.
    pub(crate) async fn cancel_all(&self) {
        let outbox = self.outbox.clone();
        self.pump.visit(move |driver| driver.core.cancel_client(&outbox)).await;
    }

    /// `label` is for a payload that brings none; without it, the conversation is a new one.
    pub(crate) async fn send_labelled(&self, text: &str, label: Option<Name>) {
        let table = self.pump.table();
        let (name, access) = (self.caller.name.clone(), self.caller.access);
        let extract = move |text: &str| {
            let sender = table.sender(table.sight(&name, access), Replies::None);
            // Even a fault of our own must not leave a sender with no answer.
            std::panic::catch_unwind(AssertUnwindSafe(|| sender.extract(text))).unwrap_or_else(
                |_| {
                    let huh = Huh::new(
                        Code::Malformed,
                        "an internal error stopped the reading of this message",
                    );
                    vec![Found {
                        start: 0,
                        header: None,
                        outcome: Outcome::Refused(huh.with_attempt(text)),
                    }]
                },
            )
        };
        let found = if text.len() < LARGE {
            extract(text)
        } else {
            let text = text.to_owned();
            sized(text.len(), move || extract(&text)).await
        };
        self.submit_all(found, label).await;
    }

    /// Sends what has been checked, or refused, already.
    pub(crate) async fn send_outcome(&self, outcome: Outcome, label: Option<Name>) {
        self.submit_all(vec![Found { start: 0, header: None, outcome }], label).await;
    }

    /// Cancels a conversation, and sees to it that this client is told when it is done.
    pub(crate) async fn cancel_and_settle(&self, thread: &str) {
        let (id, outbox) = (self.conversation(thread), self.outbox.clone());
        let cancel = move |driver: &mut Driver| {
            let is_waiting = driver.core.is_waiting(id, &outbox);
            driver.core.cancel(id);
            is_waiting
        };
        if self.pump.visit(cancel).await != Some(true) {
            self.submit(&self.caller.scope, thread.into(), Form::default(), Vec::new()).await;
        }
    }

    /// Payloads in a row that have the same label go in as one message.
    async fn submit_all(&self, found: Vec<Found>, mut bare_label: Option<Name>) {
        fn label_of(found: &Found) -> Option<&str> {
            found.header.as_ref()?.thread.as_deref().filter(|label| !label.is_empty())
        }
        let given = bare_label.is_some();
        let mut found = found.into_iter().peekable();
        while let Some(first) = found.next() {
            let written: Option<Name> = label_of(&first).map(Name::from);
            let form = first.header.map(|header| header.form).unwrap_or_default();
            let mut outcomes = vec![first.outcome];
            while let Some(next) = found.next_if(|next| label_of(next) == written.as_deref()) {
                outcomes.push(next.outcome);
            }
            let scope = if given && written.is_none() {
                &self.caller.bare_scope
            } else {
                &self.caller.scope
            };
            let label = written.unwrap_or_else(|| bare_label.get_or_insert_with(new_label).clone());
            self.submit(scope, label, form, outcomes).await;
        }
    }

    async fn submit(&self, scope: &str, label: Name, form: Form, outcomes: Vec<Outcome>) {
        let window = self.window.clone().acquire_owned().await.ok();
        let rooms = rooms(&self.pump.table(), &outcomes).await;
        let place = self.pump.0.conversations.clone().acquire_owned().await.ok();
        let (client, outbox, conversation) = (
            self.caller.name.clone(),
            self.outbox.clone(),
            self.pump.0.secret.derive((scope, &*label)),
        );
        let ticket = Ticket {
            client,
            access: self.caller.access,
            label,
            form,
            outbox,
            window,
            conversation: place,
        };
        let submission = Submission { conversation, ticket, outcomes, rooms };
        if let Err(mpsc::error::SendError(Input::Submit(Submission { ticket, .. }))) =
            self.pump.0.inputs.send(Input::Submit(submission)).await
        {
            let payload = Payload::from_huh(
                Huh::new(Code::Cancelled, "the organism has stopped").retryable(true),
            );
            let message = Message {
                id: 0,
                kind: Kind::Huh,
                role: Role::Received,
                from: SYSTEM.into(),
                to: ticket.client.clone(),
                payload,
            };
            self.outbox
                .send(Outgoing::Reply(Reply { thread: ticket.label.clone(), form, message }))
                .ok();
            self.outbox.send(Outgoing::Settled { ticket, done: true }).ok();
        }
    }

    fn conversation(&self, label: &str) -> ThreadId {
        self.pump.0.secret.derive((&*self.caller.scope, label))
    }
}

/// Waits for a place in the queue of each listener called. Taking them in the order of their
/// names keeps two broadcasts from each holding what the other waits for.
async fn rooms(table: &Table, outcomes: &[Outcome]) -> Vec<(Name, OwnedSemaphorePermit)> {
    let called = outcomes.iter().filter_map(|outcome| match outcome {
        Outcome::Call { to, .. } => table.get(to),
        _ => None,
    });
    let mut listeners: Vec<_> = called.collect();
    listeners.sort_unstable_by(|a, b| a.name().cmp(b.name()));
    listeners.dedup_by(|a, b| a.name() == b.name());
    let mut rooms = Vec::with_capacity(listeners.len());
    for listener in listeners {
        rooms.extend(
            listener.room.clone().acquire_owned().await.map(|room| (listener.name().clone(), room)),
        );
    }
    rooms
}

impl Events {
    /// The next event; `None` once the client is dropped and all that it sent has finished.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.receiver.recv().await?.into_event() {
                return Some(event);
            }
        }
    }

    /// The next event, if there is one without waiting.
    pub(crate) fn ready(&mut self) -> Option<Event> {
        std::iter::from_fn(|| self.receiver.try_recv().ok()).find_map(Outgoing::into_event)
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.receiver.close();
        while let Some(event) = self.ready() {
            if let Event::Reply(reply) = event {
                log_dead_letter(&reply.message, "its client has gone");
                self.unread.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}

impl Outgoing {
    fn into_event(self) -> Option<Event> {
        match self {
            Self::Reply(reply) => Some(Event::Reply(reply)),
            Self::Settled { ticket: Ticket { label, window, .. }, done } => {
                drop(window);
                done.then_some(Event::Done { thread: label })
            }
        }
    }
}

impl Reply {
    /// The label that the client gave, or one made up for a bare payload.
    pub fn thread(&self) -> &str {
        &self.thread
    }

    /// The listener that replied, or `system` for a `<huh>`.
    pub fn from(&self) -> &str {
        self.message.from()
    }

    /// The reply itself.
    pub fn payload(&self) -> &Payload {
        self.message.payload()
    }

    /// The whole `<message>`, in the form that the client wrote its own.
    pub fn envelope(&self) -> String {
        let mut out = String::with_capacity(self.payload().xml().len() + 96);
        self.write_envelope(&mut out);
        out
    }

    pub(crate) fn write_envelope(&self, out: &mut String) {
        self.form.write(out, self.from(), &self.thread, self.payload());
    }

    /// The envelope with no line end in it, for a stream that has one message a line.
    pub(crate) fn write_line(&self, out: &mut String) {
        let start = out.len();
        self.write_envelope(out);
        if out[start..].contains('\n') {
            let escaped = out.split_off(start).replace('\n', "&#xA;");
            out.push_str(&escaped);
        }
    }

    pub(crate) fn to_json(&self) -> serde_json::Value {
        let payload = self.payload();
        serde_json::json!({
            "from": self.from(),
            "thread": self.thread(),
            "root": payload.root(),
            "payload": payload.xml(),
            "value": payload.value(),
        })
    }

    pub(crate) fn message(&self) -> &Message {
        &self.message
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("name", &self.caller.name).finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Events {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}

pub(super) fn log_dead_letter(message: &Message, why: &str) {
    tracing::warn!(
        from = message.from(),
        to = message.to(),
        root = message.payload.root(),
        "dead letter: {why}"
    );
}

fn new_label() -> Name {
    ThreadId::random().to_string().into()
}
