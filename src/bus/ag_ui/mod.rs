//! `POST /ag-ui/NAME`: the AG-UI protocol. Its thread is a conversation, and a run follows that
//! until it is done, or waits for the user.

mod input;
mod view;

use std::sync::Arc;

use axum::extract::{Path, Request, State};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use self::view::View;
use super::feed::Feed;
use super::request::{self, Admitted, Answer, interrupted, malformed};
use super::{Shared, commands, sse};
use crate::message::{Huh, Name, ThreadId};
use crate::pipeline::{Header, Pipeline};
use crate::pump::{Caller, Client, HeldCall, Pump};

pub(super) async fn run(
    State(shared): State<Arc<Shared>>,
    Path(name): Path<String>,
    request: Request,
) -> Answer {
    let (mut request, pump) = (Admitted::new(shared.clone(), request)?, &shared.pump);
    let input = request::parse(&request.read().await?)?;
    let pipeline = commands::listener(pump, &request.caller, &name)?;
    let id = |key: &str| {
        let given = input[key].as_str().filter(|id| !id.is_empty());
        given.ok_or_else(|| malformed(format!("{key} must be a string that is not empty")))
    };
    let (label, run) = (commands::label(Some(id("threadId")?), None)?, id("runId")?);
    let (client, feed) = Feed::connect(pump, request.caller.clone(), 1);
    let ids = json!({"threadId": label, "runId": run});
    let mut view = View::new(ids, request.caller.name.clone(), feed.sees_calls());
    let conversation = pump.conversation_of(&request.caller, &label);
    let thread = Thread { pump, caller: &request.caller, client, label, conversation };
    if let Err(huh) = thread.begin(pipeline, &input, &mut view).await {
        view.fail(huh.code().as_str(), &huh.to_string());
    }
    let run = Run { pump: pump.clone(), conversation, feed, view };
    let chunks = stream::unfold(run, |mut run| async { Some((run.next().await?, run)) });
    Ok(sse::respond(chunks.boxed()))
}

struct Thread<'a> {
    pump: &'a Pump,
    caller: &'a Caller,
    client: Client,
    label: Name,
    conversation: ThreadId,
}

impl Thread<'_> {
    /// Answers interrupts, or sends the user's message. With neither, it raises them again.
    async fn begin(
        self,
        pipeline: Arc<Pipeline>,
        input: &Value,
        view: &mut View,
    ) -> Result<(), Huh> {
        let held = self.pump.held(Some(self.conversation)).await;
        if let Some(entries) = input["resume"].as_array().filter(|entries| !entries.is_empty()) {
            return self.resume(entries, &held, view).await;
        }
        let own = held.iter().filter(|own| commands::may_decide(self.pump, self.caller, own));
        let last_held = own.map(|own| own.call.id).max();
        let messages = input["messages"].as_array().map_or(&[][..], Vec::as_slice);
        match (messages.last().filter(|last| last["role"] == "user"), last_held) {
            (Some(message), None) => {
                let text = input::text(&message["content"])?;
                let (size, digest) = (text.len(), Sha256::digest(&text)[..8].to_vec());
                let read: commands::Read =
                    Box::new(move |to, limits| input::payload(to, &text, limits));
                let call = commands::call(self.pump, pipeline, size, read).await?;
                // The same request does not run twice, but a new run of the same message does.
                let id = json!([self.label, input["runId"], message["id"], messages.len(), digest]);
                let header = Header { id: Some(id.to_string()), ..Header::default() };
                self.client.send_checked(vec![call], self.label.clone(), &header).await;
            }
            (Some(_), Some(_)) => {
                return Err(malformed(
                    "this thread has interrupts: answer them in resume. \
                     A run with no messages gives them again",
                ));
            }
            (None, Some(last)) => {
                view.resume_from(last, true);
                self.client.resume(&self.label, last).await;
            }
            (None, None) => return Err(malformed("the last of messages must be the user's")),
        }
        Ok(())
    }

    async fn resume(
        &self,
        entries: &[Value],
        held: &[HeldCall],
        view: &mut View,
    ) -> Result<(), Huh> {
        let (mut decisions, mut after) = (Vec::new(), 0);
        for entry in entries {
            let (call, seen) = input::interrupt(&entry["interruptId"])?;
            after = after.max(seen);
            // One that no longer waits may have been decided by this very request, sent before.
            if let Some(held) = held.iter().find(|held| held.call.id == call) {
                let decision = input::decision(entry, held.question.is_some())?;
                decision.check(self.pump, self.caller, held)?;
                decisions.push((held, decision));
            }
        }
        view.resume_from(after, !decisions.is_empty());
        // It watches first, so that it has the text that follows from its beginning.
        self.client.resume(&self.label, after).await;
        for (held, decision) in decisions {
            decision.apply(self.pump, held).await?;
        }
        Ok(())
    }
}

struct Run {
    pump: Pump,
    conversation: ThreadId,
    feed: Feed,
    view: View,
}

impl Run {
    async fn next(&mut self) -> Option<String> {
        while self.view.out.is_empty() && !self.view.is_over {
            match self.feed.next().await {
                Some(event) => self.view.push(event),
                None => self.view.fail("cancelled", &interrupted().to_string()),
            }
            while !self.view.waiting.is_empty() && !self.view.is_over {
                // The answer comes after the whole step, so calls that were made together are
                // raised together. Those that have been decided meanwhile are not raised.
                let held = self.pump.held(Some(self.conversation)).await;
                self.view
                    .waiting
                    .retain(|event| held.iter().any(|own| event["call"] == own.call.id));
                let confirmed = self.view.waiting.len();
                std::iter::from_fn(|| self.feed.ready()).for_each(|event| self.view.push(event));
                if self.view.waiting.len() == confirmed {
                    self.view.interrupt();
                }
            }
        }
        Some(std::mem::take(&mut self.view.out)).filter(|chunk| !chunk.is_empty())
    }
}
