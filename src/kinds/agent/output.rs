//! What a model's output amounts to.

use super::note::{Disposition, NativeOutput};
use super::tools::Functions;
use super::{results, takes_prose};
use crate::llm::{Completion, Ending, NativeCall};
use crate::message::{Code, Huh, Message, Payload, Style, readable};
use crate::pipeline::{Found, Outcome, Sender};
use crate::pump::{Delivery, Listener};
use crate::xml;

#[derive(Default)]
pub(super) struct Reading {
    /// The outcomes of its text, or the one huh about all of it.
    written: Vec<Outcome>,
    /// Those of each native call. It is empty if the whole output is refused.
    called: Vec<Vec<Outcome>>,
    has_open_calls: bool,
}

/// An error goes to the caller, and a refused outcome to the model. `functions` are those that the
/// model was given, if it has `calls: native`.
pub(super) fn read(
    completion: &Completion,
    functions: Option<&Functions<'_>>,
    listener: &Listener,
    delivery: &Delivery,
) -> Result<Reading, Huh> {
    let (text, sender) = (&completion.text, delivery.table.sender_for(listener));
    let mut reading = Reading { has_open_calls: delivery.open_calls() > 0, ..Reading::default() };
    let refusal = match completion.ending {
        Ending::Refused => {
            return Err(Huh::failed(format!("the model refused. {}", text.trim()).trim_end()));
        }
        Ending::Cut => Some(malformed(CUT, text)),
        Ending::Invalid => Some(malformed(INVALID, text)),
        Ending::Whole if completion.calls.len() > sender.limits.max_payloads => {
            Some(sender.limits.too_many())
        }
        Ending::Whole => None,
    };
    if let Some(huh) = refusal {
        reading.written.push(Outcome::Refused(huh));
        return Ok(reading);
    }
    reading.called.extend(completion.calls.iter().map(|call| match functions {
        Some(functions) => functions.read(call),
        None => sender.native_call(&call.name, &call.arguments),
    }));
    reading.read_text(completion, listener, sender);
    if reading.all().next().is_none() && !reading.has_open_calls {
        reading.written.push(prose(text, functions, listener, sender));
    }
    if let Some(asked) = delivery.opening_call() {
        reading.refuse_echo(asked);
    }
    Ok(reading)
}

impl Reading {
    pub fn all(&self) -> impl Iterator<Item = &Outcome> {
        self.written.iter().chain(self.called.iter().flatten())
    }

    pub fn into_outcomes(self) -> impl Iterator<Item = Outcome> {
        let is_final = self.is_final();
        let all = self.written.into_iter().chain(self.called.into_iter().flatten());
        all.filter(move |outcome| is_final || !matches!(outcome, Outcome::Reply(_)))
    }

    /// The output as later prompts are to show it, with what became of each part.
    pub fn record(&self, completion: Completion, functions: &Functions<'_>) -> NativeOutput {
        let Completion { text, calls, echo, origin, drops_earlier_echo, .. } = completion;
        let is_final = self.is_final();
        let disposition = |outcomes: &[Outcome], call: Option<&NativeCall>| {
            let mut disposition = Disposition::default();
            for outcome in outcomes {
                let told = match (outcome, call) {
                    (Outcome::Refused(huh), Some(call)) => shown(functions.restate(huh, call)),
                    (Outcome::Refused(huh), None) => shown(huh.clone().without_attempt()),
                    (Outcome::Reply(_), _) if !is_final => TOO_EARLY.into(),
                    (Outcome::Reply(_), Some(_)) => results::DELIVERED.into(),
                    _ => {
                        disposition.sent += usize::from(matches!(outcome, Outcome::Call { .. }));
                        continue;
                    }
                };
                disposition.has_failed |= !is_final;
                disposition.told.push(told);
            }
            disposition
        };
        let is_withheld = self.called.len() < calls.len();
        let mut written =
            if is_withheld { Disposition::default() } else { disposition(&self.written, None) };
        if self.all().next().is_none() && !text.trim().is_empty() {
            written.told.push(TOO_EARLY.into());
        }
        let calls = calls.into_iter().enumerate().map(|(at, call)| {
            let disposition =
                disposition(self.called.get(at).unwrap_or(&self.written), Some(&call));
            (call, disposition)
        });
        NativeOutput { origin, text, echo, drops_earlier_echo, written, calls: calls.collect() }
    }

    /// An answer is a guess while results or corrections are still to come.
    fn is_final(&self) -> bool {
        !self.has_open_calls && self.all().all(|outcome| matches!(outcome, Outcome::Reply(_)))
    }

    fn read_text(&mut self, completion: &Completion, listener: &Listener, sender: Sender<'_>) {
        let Completion { text, calls, is_native, .. } = completion;
        let mut begins_with_words = None;
        for Found { start, outcome, .. } in sender.extract(text) {
            let (before, here) = text.split_at_checked(start).unwrap_or_default();
            let is_among_words = *begins_with_words.get_or_insert_with(|| {
                *is_native && !sender.without_thinking(before).trim().is_empty()
            });
            let tag = here.starts_with('<').then(|| &here[1..xml::name_end(here, 1)]);
            let tag = xml::local_part(tag.unwrap_or_default());
            let is_reply = listener.returns.iter().any(|reply| reply.contract.root() == tag);
            let is_known = is_reply || sender.listeners(tag).next().is_some();
            let is_unrouted =
                matches!(&outcome, Outcome::Refused(huh) if huh.code() == Code::NoRoute);
            let is_quoted = is_unrouted && !is_known && is_about(&outcome, tag);
            // Such a model was not told that XML is a call, so XML among its words is only quoted.
            let is_text = match calls.as_slice() {
                [] => is_quoted && is_among_words,
                _ => is_quoted || is_known,
            };
            // Some servers leave a call in the text and also give it in their own format.
            let is_repeated =
                self.called.iter().flatten().any(|other| is_same_call(other, &outcome));
            if is_repeated || (*is_native && is_text) {
                continue;
            }
            // A tool's tag there may be a call or a quotation, and neither guess is safe.
            if is_among_words && is_known && !is_reply {
                let error = format!("<{tag}> in your text is no call: use the tool's function");
                let huh = malformed(&error, text);
                let huh = if takes_prose(listener) { huh.with_hint(QUOTING_HINT) } else { huh };
                self.written = vec![Outcome::Refused(huh)];
                return;
            }
            self.written.push(match outcome {
                // Prose that quotes XML cannot be told from a call to a misspelt tool.
                Outcome::Refused(huh)
                    if is_unrouted && takes_prose(listener) && calls.is_empty() =>
                {
                    Outcome::Refused(huh.with_hint(QUOTING_HINT))
                }
                other => other,
            });
        }
    }

    /// A small model often repeats what it was asked, and a fresh copy of it would do the same.
    fn refuse_echo(&mut self, asked: &Message) {
        for outcome in self.written.iter_mut().chain(self.called.iter_mut().flatten()) {
            if let Outcome::Call { to, payload } = outcome
                && to.as_str() == asked.to()
                && asked.payload().xml() == payload.xml()
            {
                let huh = Huh::invalid("this is the very message that you were sent: answer it");
                *outcome = Outcome::Refused(huh.with_attempt(payload.xml()));
            }
        }
    }
}

/// An output with no payload.
fn prose(
    text: &str,
    functions: Option<&Functions<'_>>,
    listener: &Listener,
    sender: Sender<'_>,
) -> Outcome {
    let (prose, takes_prose) = (sender.without_thinking(text), takes_prose(listener));
    Outcome::Refused(match (listener.returns.as_slice(), functions) {
        _ if takes_prose && prose.trim().is_empty() && !text.trim().is_empty() => {
            malformed(&format!("the output was empty but for its thinking. {QUOTING_HINT}"), text)
        }
        _ if prose.trim().is_empty() => malformed("the output was empty", text),
        ([only], _) if takes_prose => match only.check_json(&prose.trim().into(), sender.limits) {
            Ok(payload) => return Outcome::Reply(payload),
            Err(huh) => huh,
        },
        (_, Some(functions)) => {
            malformed(&format!("text is no answer: call {}", functions.replies()), text)
        }
        (_, None) => {
            let huh = sender.unknown(Code::Malformed, "", "the output holds no payload".into());
            huh.with_attempt(text)
        }
    })
}

/// Whether a huh is about this tag itself, and not about a tool that a call in another format names.
fn is_about(outcome: &Outcome, tag: &str) -> bool {
    let named = format!("<{tag}>");
    matches!(outcome, Outcome::Refused(huh) if huh.faults().iter().any(|f| f.error.contains(&named)))
}

fn is_same_call(one: &Outcome, other: &Outcome) -> bool {
    match (one, other) {
        (Outcome::Call { to: a, payload: x }, Outcome::Call { to: b, payload: y }) => {
            a == b && x.xml() == y.xml()
        }
        _ => false,
    }
}

fn malformed(error: &str, text: &str) -> Huh {
    Huh::new(Code::Malformed, error).with_attempt(text)
}

fn shown(huh: Huh) -> String {
    readable(Payload::from_huh(huh).xml(), Style::Unambiguous)
}

const CUT: &str =
    "the output was truncated at the token limit (max_tokens), so none of it was used: write less";
const INVALID: &str = "a call in the output could not be read, so none of it was used: try again";
const TOO_EARLY: &str =
    "That answer was not delivered. Answer when all results have come, with no call beside it.";
const QUOTING_HINT: &str =
    "If the tag is only a part of your answer, put the whole answer inside <answer>";
