//! A thread's history as calls and results in the provider's format. Every call gets one result in
//! the very next turn, as providers demand, and nothing that a prompt has shown is changed later.

use foldhash::HashSet;

use super::note::{Disposition, NativeOutput, Note};
use super::results::{self, Call};
use super::takes_prose;
use super::tools::{Functions, function_name};
use super::turns::{Turns, only_text};
use crate::llm::{Backend, Content, ModelTurn, NativeCall, ToolResult};
use crate::message::{ANSWER, Code, Kind, Message, Payload, Role, Style, readable};
use crate::pump::{Gather, Listener};

pub(super) struct NativeTurns<'a> {
    pub agent: &'a Listener,
    /// Asked only if a model has written XML on this thread.
    pub functions: &'a dyn Fn() -> &'a Functions<'a>,
    pub state: NativeState,
}

/// What the messages so far mean for the later ones.
pub(super) struct NativeState {
    /// That of the backend which is asked.
    origin: String,
    ids: HashSet<String>,
    /// The messages whose runs have a note with their huhs.
    noted: HashSet<u64>,
    /// The id of the latest message in this part of the history, or 0.
    last: u64,
}

const NOT_RUN: &str = "A call was not run, because another in the same output was refused.";

impl NativeState {
    pub fn new(backend: &Backend) -> Self {
        let (ids, noted, last) = Default::default();
        Self { origin: backend.origin(), ids, noted, last }
    }
}

impl NativeTurns<'_> {
    /// `follows` says that no message is left out between those added before and these.
    pub fn add(&mut self, turns: &mut Turns, mut rest: &[&Message], follows: bool) {
        let mut last = if follows { self.state.last } else { 0 };
        while let Some(first) = rest.first() {
            let start = usize::from(first.begins_exchange() || first.role == Role::Note);
            let mut end = start;
            if first.begins_exchange() {
                let root = self.agent.pipeline.contract.root();
                let shown = turns.show(first, &|message| request(message, root));
                turns.user_says(shown);
            } else {
                let middle = start + rest[start..].iter().take_while(|own| own.is_sent()).count();
                end = middle + rest[middle..].iter().take_while(|own| own.is_response()).count();
                let Note { context, output, .. } = Note::read(first).unwrap_or_default();
                turns.user_says(context.into());
                // After a summary, the message that the first run handled may be gone.
                let huhs = rest[middle..end].iter().filter(|own| own.role == Role::Correction);
                let handled = huhs.filter(|_| last == 0).map(|huh| huh.in_reply_to).chain([last]);
                self.state.noted.extend(handled.filter(|_| output.is_some()));
                let sent = &rest[start..middle];
                let output = output.unwrap_or_else(|| self.converted(sent));
                self.add_output(turns, first.id, output, sent, &rest[middle..end]);
            }
            (last, rest) = (rest[end - 1].id, &rest[end..]);
        }
        self.state.last = last;
    }

    /// What a model has written as XML, as if it had made native calls.
    fn converted(&self, sent: &[&Message]) -> NativeOutput {
        let mut output = NativeOutput::default();
        for message in sent {
            let disposition = match message.kind() {
                Kind::Call => Disposition { sent: 1, ..Disposition::default() },
                _ if takes_prose(self.agent) && message.payload().root() == ANSWER => {
                    output.text += if output.text.is_empty() { "" } else { "\n" };
                    output.text += &message.payload().text();
                    continue;
                }
                _ => {
                    Disposition { told: vec![results::DELIVERED.into()], ..Disposition::default() }
                }
            };
            output.calls.push(((self.functions)().call_for(message), disposition));
        }
        output
    }

    /// `responses` are those that came before the model was asked again.
    fn add_output(
        &mut self,
        turns: &mut Turns,
        key: u64,
        output: NativeOutput,
        sent: &[&Message],
        responses: &[&Message],
    ) {
        let NativeOutput { origin, text, echo, drops_earlier_echo, mut written, mut calls } =
            output;
        refuse_answers(&mut written, &mut calls, sent, responses, &self.state.noted);
        let is_own = origin == self.state.origin;
        if is_own && drops_earlier_echo {
            turns.drop_echo();
        }
        let sent = sent.iter().filter(|message| message.kind() == Kind::Call).zip(1..);
        let sent: Vec<_> = sent.map(|(message, number)| Call { number, message }).collect();
        sent.iter().for_each(|call| turns.add_call(*call));
        let (mut huhs, mut replies): (Vec<&Message>, Vec<_>) =
            responses.iter().partition(|message| message.role == Role::Correction);
        huhs.retain(|huh| !self.state.noted.contains(&huh.in_reply_to));
        replies.sort_by_key(|reply| reply.in_reply_to);
        let has_ended = replies.iter().any(|reply| results::is_done(reply));
        let missing = match self.agent.gather {
            _ if has_ended => results::NO_RESULT,
            // A result that an older version stored does not name its call.
            _ if replies.iter().any(|reply| reply.in_reply_to == 0) => {
                "Its result, if it had one, follows."
            }
            Some(Gather::Each) => "It has no result yet. If one comes, it is in a later message.",
            Some(Gather::First) => "It has no result, and was stopped if it still ran.",
            _ => results::NO_RESULT,
        };
        replies.retain(|reply| calls.is_empty() || !results::is_done(reply));

        // Those that the pump has not sent are the last ones.
        let mut rest = sent.get(written.sent..).unwrap_or_default();
        written.told.extend((sent.len() < written.sent).then(|| NOT_RUN.to_owned()));
        let mut turn = ModelTurn { text, calls: Vec::new(), echo };
        turn.echo.retain(|_| is_own);
        let mut results = Vec::new();
        for (call, disposition) in calls {
            let own;
            (own, rest) = rest.split_at(disposition.sent.min(rest.len()));
            let answers =
                |reply: &mut &Message| own.iter().any(|call| call.message.id == reply.in_reply_to);
            let answered: Vec<_> = replies.extract_if(.., answers).collect();
            let (mut content, has_failed) = Self::result(turns, disposition, own.len(), &answered);
            if content.text.is_empty() {
                content.text = missing.into();
            }
            // Another provider's ids may be too long, or hold characters that this one refuses.
            let mut id = call.id;
            if !is_own || id.is_empty() || self.state.ids.contains(&id) {
                id = format!("c{key:05x}{:03x}", results.len());
            }
            while !self.state.ids.insert(id.clone()) {
                id.push('x');
            }
            let name = function_name(&call.name);
            results.push(ToolResult { id: id.clone(), name: name.clone(), content, has_failed });
            turn.calls.push(NativeCall { id, name, arguments: call.arguments });
        }
        turns.model_calls(turn, results);

        for reply in replies {
            let shown = turns.show_reply(reply, false);
            turns.user_says(shown);
        }
        let huhs = huhs.iter().map(|huh| readable(huh.payload().xml(), Style::Unambiguous));
        written.told.into_iter().chain(huhs).for_each(|text| turns.user_says(text.into()));
    }

    /// All that one call has brought, and whether that is only failure.
    fn result(
        turns: &mut Turns,
        mut disposition: Disposition,
        sent: usize,
        replies: &[&Message],
    ) -> (Content, bool) {
        if sent < disposition.sent {
            disposition.told.push(NOT_RUN.into());
            disposition.has_failed = true;
        }
        let (mut content, is_alone) =
            (Content::default(), replies.len() + disposition.told.len() == 1);
        for reply in replies {
            content.append(turns.show_reply(reply, is_alone));
        }
        disposition.told.into_iter().for_each(|text| content.append(text.into()));
        let has_failed = (disposition.has_failed || !replies.is_empty())
            && replies.iter().all(|reply| reply.payload().huh().is_some());
        (content, has_failed)
    }
}

/// The pump refuses an answer that is out of order only after the run has noted it as delivered.
/// `noted` is as in [`NativeState`].
fn refuse_answers(
    written: &mut Disposition,
    calls: &mut [(NativeCall, Disposition)],
    sent: &[&Message],
    responses: &[&Message],
    noted: &HashSet<u64>,
) {
    let huhs = responses.iter().filter(|own| own.role == Role::Correction);
    let huhs = huhs.filter(|own| noted.contains(&own.in_reply_to));
    let huhs = huhs.filter_map(|own| own.payload().huh());
    let delivered = sent.iter().filter(|own| own.kind() == Kind::Reply).count();
    let answers =
        calls.iter_mut().filter(|(_, disposition)| disposition.told == [results::DELIVERED]);
    let mut refused = answers.skip(delivered);
    for huh in huhs.filter(|huh| huh.code() == Code::OutOfOrder) {
        let huh = Payload::from_huh(huh.clone().without_attempt());
        let told = readable(huh.xml(), Style::Unambiguous);
        match refused.next() {
            Some((_, disposition)) => {
                (disposition.told, disposition.has_failed) = (vec![told], true)
            }
            None => written.told.push(told),
        }
    }
}

fn request(message: &Message, root: &str) -> String {
    only_text(message, root)
        .unwrap_or_else(|| readable(message.payload().xml(), Style::Unambiguous))
}
