//! What each verified command does.

use std::time::Instant;

use clap::ValueEnum;
use serde_json::{Value, json};

use super::protocol::Refusal;
use super::views;
use crate::exchange::{ExchangeError, Record, Search};
use crate::llm;
use crate::message::{PRIVILEGED_NAMESPACE, ThreadId};
use crate::organism::{Change, ChangeError, Control, GraphFormat};
use crate::pump::{self, Caller};
use crate::xml::{self, Document, ElementRef};

/// The name of the element to answer with, and its JSON form.
type Answer = Result<(&'static str, Value), Refusal>;

pub(super) struct Commands {
    pub control: Control,
    pub started: Instant,
}

impl Commands {
    /// `subscribe` and `shutdown` are only acknowledged here; the connection carries them out.
    pub async fn run(
        &self,
        signed: &str,
        request: &Document<'_>,
        command: ElementRef<'_>,
    ) -> Answer {
        if let Some(change) = Change::read(command) {
            return changed(self.control.change(&change, signed).await);
        }
        let pump = &self.control.pump;
        let attribute = |name| command.attribute("", name).unwrap_or_default();
        let not_found = |what, key| {
            Refusal::new("not-found", format!("there is no {what} \"{}\"", attribute(key)))
        };
        let thread = || ThreadId::parse(attribute("id")).ok_or_else(|| not_found("thread", "id"));
        let to = command.attribute("", "to").map(Into::into);
        match command.local() {
            "list-listeners" => {
                Ok(("listeners", views::listeners(&pump.table(), pump.listeners().await)))
            }
            "get-schema" => {
                let xsd = pump
                    .table()
                    .get(attribute("name"))
                    .map(|listener| listener.pipeline.contract.xsd());
                Ok(("schema", xsd.ok_or_else(|| not_found("listener", "name"))?.into()))
            }
            "get-status" => Ok(("status", self.status().await)),
            "get-graph" => {
                let format = GraphFormat::from_str(attribute("format"), false).unwrap_or_default();
                Ok(("graph", self.control.look(|organism| organism.draw(format)).await.into()))
            }
            "list-threads" => {
                let most = attribute("most").trim().parse().unwrap_or(MAX_LISTED).min(MAX_LISTED);
                let mut threads = pump.conversations(most + 1).await;
                let truncated = threads.len() > most;
                threads.truncate(most);
                Ok(("threads", json!({"thread": threads, "truncated": truncated})))
            }
            "get-thread" => self
                .conversation(attribute("id"), command.attribute("", "around"))
                .await?
                .ok_or_else(|| not_found("thread", "id")),
            "search-messages" => {
                self.search(Search::new(attribute("text"), attribute("before").trim().parse().ok()))
                    .await
            }
            "list-dead-letters" => self.dead_letters().await,
            "resend-message" => match &self.control.exchange {
                Some(exchange) if exchange.resend(attribute("id")).await?.is_some() => {
                    Ok(("ack", json!({})))
                }
                _ => Err(not_found("dead letter that can be sent again with the id", "id")),
            },
            "inject-message" if matches!(attribute("wait").trim(), "false" | "0") => {
                let conversation =
                    pump.begin(Caller::operator("admin"), &injected(request, command), to).await;
                let conversation = conversation
                    .ok_or_else(|| Refusal::new("failed", "the organism is not taking messages"))?;
                Ok(("ack", json!({"conversation": conversation})))
            }
            "inject-message" => {
                let replies =
                    pump.ask_only(Caller::operator("admin"), &injected(request, command), to).await;
                let replies: Vec<_> = replies.iter().map(views::reply).collect();
                Ok(("ack", json!({"reply": replies})))
            }
            "list-approvals" => {
                let held = pump.held(None).await;
                let calls: Vec<_> = held.iter().take(MAX_LISTED).map(views::held).collect();
                Ok(("approvals", json!({"call": calls})))
            }
            "approve-call" | "deny-call" | "answer-call" => match attribute("id").parse() {
                Ok(id) if self.decide(id, command).await? => Ok(("ack", json!({}))),
                _ => Err(not_found("held call", "id")),
            },
            "get-model-request" => {
                // Each request is stored as a change to an earlier one, so all are needed.
                const MAX_MESSAGES: usize = 100_000;
                let records = self.records(attribute("conversation"), MAX_MESSAGES, None).await?;
                let body = llm::exact_request(&records, attribute("id"));
                let body = body.map_err(|why| Refusal::new("not-found", why))?;
                Ok(("model-request", views::json_text(&body).into()))
            }
            "cancel-thread" if !pump.cancel(thread()?).await => Err(not_found("thread", "id")),
            _ => Ok(("ack", json!({}))),
        }
    }

    /// Returns whether a call with that id was held.
    async fn decide(&self, id: u64, command: ElementRef<'_>) -> Result<bool, Refusal> {
        let (pump, text) = (&self.control.pump, command.text().trim().to_owned());
        if command.local() == "deny-call" {
            let reason = if text.is_empty() { "no reason was given".into() } else { text };
            return Ok(pump.decide(id, Some(reason)).await);
        }
        if command.local() == "approve-call" && pump.decide(id, None).await {
            return Ok(true);
        }
        let Some(call) = pump.approvals().await.into_iter().find(|call| call.id == id) else {
            return Ok(false);
        };
        let answer = match command.attribute("", "to") {
            _ if command.local() == "approve-call" => {
                return Err(Refusal::new("failed", "this is a question: answer it or deny it"));
            }
            Some(to) => pump::Answer::HandOff { to: to.into(), note: text },
            None => pump::Answer::Reply(text.into()),
        };
        pump.answer(&call, answer).await.map_err(|huh| {
            let example = huh.example().map(|example| format!("; for example: {example}"));
            Refusal::new("failed", format!("{huh}{}", example.unwrap_or_default()))
        })
    }

    async fn records(
        &self,
        conversation: &str,
        most: usize,
        around: Option<&str>,
    ) -> Result<Vec<Record>, Refusal> {
        let Some(exchange) = &self.control.exchange else {
            let mut records = self.control.pump.kept().await;
            records.retain(|record| record.conversation_id == conversation);
            return Ok(records);
        };
        Ok(exchange.conversation(conversation, most, around).await?)
    }

    /// `id` is a live thread's, or that of a conversation that is live or stored.
    async fn conversation(
        &self,
        id: &str,
        around: Option<&str>,
    ) -> Result<Option<(&'static str, Value)>, Refusal> {
        const MAX_MESSAGES: usize = 4096;
        let pump = &self.control.pump;
        let tree =
            if let Some(id) = ThreadId::parse(id) { pump.tree(id).await } else { Vec::new() };
        let id = tree.first().map_or(id, |conversation| &conversation.id);
        let mut records = self.records(id, MAX_MESSAGES + 1, around).await?;
        let truncated = records.len() > MAX_MESSAGES || around.is_some();
        records.truncate(MAX_MESSAGES);
        let messages: Vec<_> = records.iter().map(views::record).collect();
        let is_known = !tree.is_empty() || !messages.is_empty();
        Ok(is_known.then(|| {
            ("conversation", json!({"thread": tree, "message": messages, "truncated": truncated}))
        }))
    }

    async fn search(&self, search: Search) -> Answer {
        let (mut hits, before) = match &self.control.exchange {
            Some(exchange) => exchange.search(&search).await?,
            None => (
                self.control
                    .pump
                    .kept()
                    .await
                    .into_iter()
                    .rev()
                    .filter_map(|record| search.hit(record))
                    .collect(),
                None,
            ),
        };
        let mut seen = foldhash::HashSet::default();
        hits.retain(|hit| seen.insert(hit.conversation_id.clone()));
        Ok((
            "messages",
            json!({"message": hits.iter().map(views::excerpt).collect::<Vec<_>>(), "before": before}),
        ))
    }

    /// The oldest of them. An exchange in memory keeps none.
    async fn dead_letters(&self) -> Answer {
        const MOST: usize = 128;
        let (mut letters, mut after) = (Vec::new(), 0);
        while let Some(exchange) = self.control.exchange.as_ref().filter(|_| letters.len() < MOST) {
            let page = exchange.dead_letters(after).await?;
            let Some((last, _)) = page.last() else { break };
            after = *last;
            let short = |(_, letter): (_, Record)| Record {
                body: xml::clip(&letter.body, 4096).into(),
                ..letter
            };
            letters.extend(page.into_iter().map(short).map(|letter| views::excerpt(&letter)));
        }
        Ok(("messages", json!({"message": letters})))
    }

    async fn status(&self) -> Value {
        let (status, nodes) = tokio::join!(self.control.pump.status(), self.control.pump.nodes());
        json!({
            "name": xml::printable(&self.control.look(|organism| organism.name().to_owned()).await),
        "version": env!("CARGO_PKG_VERSION"),
            "uptime-seconds": self.started.elapsed().as_secs(),
            "listeners": self.control.pump.table().listeners().len(),
            "messages": status.messages,
            "delivered": status.delivered,
            "answered": status.answered,
            "dead-letters": status.dead_letters,
            "open": status.open,
            "running": status.running,
            "threads": status.threads,
            "conversations": status.conversations,
            "repair": status.repairs.iter().map(|(kind, count)| json!({"kind": kind, "count": count})).collect::<Vec<_>>(),
            "node": nodes.iter().map(views::node).collect::<Vec<_>>(),
        })
    }
}

impl From<ExchangeError> for Refusal {
    fn from(error: ExchangeError) -> Self {
        Self::new("failed", error)
    }
}

fn changed(result: Result<impl serde::Serialize, ChangeError>) -> Answer {
    result.map(|changes| ("ack", json!(changes))).map_err(|error| {
        let code = match error {
            ChangeError::Invalid(_) => "invalid-config",
            ChangeError::Exists(_) => "exists",
            ChangeError::NotFound(_) => "not-found",
            ChangeError::NeedsRestart(_) => "needs-restart",
            _ => "failed",
        };
        Refusal::new(code, error)
    })
}

/// The message in an `<inject-message>`. One that is written as an element has inherited the
/// channel's namespace, which is not meant to be its own.
fn injected(request: &Document<'_>, command: ElementRef<'_>) -> String {
    let Some(written) = command.children().next() else { return command.text().into_owned() };
    let mut copy = request.clone();
    for index in written.index..written.end() {
        if request
            .element(index)
            .is_some_and(|e| e.namespace() == PRIVILEGED_NAMESPACE && e.name() == e.local())
        {
            copy.adopt(index, "");
        }
    }
    copy.element(written.index).map(|element| xml::canonicalize(element, 0)).unwrap_or_default()
}

const MAX_LISTED: usize = 10_000;
