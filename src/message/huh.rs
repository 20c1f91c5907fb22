//! `<huh>`: a failure, told so that its receiver can act on it.

use serde_json::{Value, json};

use super::{Name, head_and_tail, without_ansi};
use crate::contract::{Contract, Fault};
use crate::xml;

/// The kind of a failure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Code {
    /// The text could not be read as XML, even with repair.
    Malformed,
    /// The payload does not match its contract.
    InvalidPayload,
    /// No listener that the sender may see takes it.
    NoRoute,
    /// The handler returned an error, panicked or exited with one.
    HandlerFailed,
    /// The handler took longer than its `timeout`.
    Timeout,
    /// One of the organism's `limits` was passed.
    Limit,
    /// The conversation has spent its budget.
    Budget,
    /// The request is not allowed.
    Denied,
    /// The thread was cancelled.
    Cancelled,
    /// An agent's prompt does not fit its model's context.
    ContextFull,
    /// A call or a reply came where its sender's protocol does not allow it.
    OutOfOrder,
}

impl Code {
    /// The code as it is written, such as `invalid-payload`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::InvalidPayload => "invalid-payload",
            Self::NoRoute => "no-route",
            Self::HandlerFailed => "handler-failed",
            Self::Timeout => "timeout",
            Self::Limit => "limit",
            Self::Budget => "budget",
            Self::Denied => "denied",
            Self::Cancelled => "cancelled",
            Self::ContextFull => "context-full",
            Self::OutOfOrder => "out-of-order",
        }
    }
}

/// A failure. A handler returns one to fail, and any error converts to one with `?`.
#[derive(Debug, Clone, PartialEq)]
pub struct Huh(Box<Details>);

#[derive(Debug, Clone, PartialEq)]
struct Details {
    code: Code,
    retry: bool,
    faults: Vec<Fault>,
    example: Option<String>,
    attempt: Option<String>,
    /// The listener whose pipeline refused it. It is for the metrics, and is not written.
    listener: Option<Name>,
    /// Whether the delivery that it answers has been given up on.
    is_dead_letter: bool,
}

impl Huh {
    /// A `handler-failed` huh. The caller sees `error`.
    pub fn failed(error: impl Into<String>) -> Self {
        Self::new(Code::HandlerFailed, error)
    }

    /// An `invalid-payload` huh, for what a schema cannot check. It invites the caller to retry.
    pub fn invalid(error: impl Into<String>) -> Self {
        Self::new(Code::InvalidPayload, error)
    }

    /// The kind of failure.
    pub fn code(&self) -> Code {
        self.0.code
    }

    /// Whether sending again, mended if need be, may succeed.
    pub fn retry(&self) -> bool {
        self.0.retry
    }

    /// What is wrong. There is at least one fault.
    pub fn faults(&self) -> &[Fault] {
        &self.0.faults
    }

    /// A valid payload of the type that was attempted.
    pub fn example(&self) -> Option<&str> {
        self.0.example.as_deref()
    }

    pub(crate) fn new(code: Code, error: impl Into<String>) -> Self {
        Self::with_faults(code, vec![Fault::new(error)])
    }

    /// Texts are made printable and cut here, so that a huh is always bounded and valid XML.
    pub(crate) fn with_faults(code: Code, mut faults: Vec<Fault>) -> Self {
        for fault in &mut faults {
            fault.error = match code {
                Code::HandlerFailed | Code::Timeout | Code::ContextFull => report(&fault.error),
                _ => excerpt(&fault.error, MAX_TEXT_BYTES),
            };
            let texts = [fault.path.as_mut(), fault.expected.as_mut()];
            texts.into_iter().flatten().for_each(|text| *text = excerpt(text, MAX_TEXT_BYTES));
        }
        let retry =
            matches!(code, Code::Malformed | Code::InvalidPayload | Code::NoRoute | Code::Timeout);
        Self(Box::new(Details {
            code,
            retry,
            faults,
            example: None,
            attempt: None,
            listener: None,
            is_dead_letter: false,
        }))
    }

    pub(crate) fn retryable(mut self, retry: bool) -> Self {
        self.0.retry = retry;
        self
    }

    pub(crate) fn about(mut self, listener: &Name) -> Self {
        self.0.listener = Some(listener.clone()).filter(|name| !name.is_empty());
        self
    }

    pub(crate) fn listener(&self) -> Option<&Name> {
        self.0.listener.as_ref()
    }

    pub(crate) fn ending_as_dead_letter(mut self, is_dead_letter: bool) -> Self {
        self.0.is_dead_letter = is_dead_letter;
        self
    }

    pub(crate) fn is_dead_letter(&self) -> bool {
        self.0.is_dead_letter
    }

    /// Adds a sentence of advice to the first fault.
    pub(crate) fn with_hint(mut self, hint: &str) -> Self {
        if let Some(Fault { error, .. }) = self.0.faults.first_mut() {
            let stop = if error.ends_with(['.', '?']) { " " } else { ". " };
            error.extend([stop, hint]);
        }
        self
    }

    /// Says where it happened, ahead of what did.
    pub(crate) fn within(mut self, place: impl std::fmt::Display) -> Self {
        let first = self.0.faults.iter_mut().take(1);
        first.for_each(|fault| fault.error = format!("{place}: {}", fault.error));
        self
    }

    /// Blanks out secrets that another party may have echoed.
    pub(crate) fn redacted(mut self, secrets: &[&str]) -> Self {
        let Details { faults, attempt, .. } = &mut *self.0;
        for text in faults.iter_mut().map(|fault| &mut fault.error).chain(attempt) {
            // A very short value is no secret, and blanking it would wreck the text.
            for secret in secrets.iter().filter(|secret| secret.len() >= 6) {
                *text = text.replace(secret, "[secret]");
            }
        }
        self
    }

    pub(crate) fn with_example(mut self, contract: &Contract) -> Self {
        self.0.example = contract.example().map(str::to_owned);
        self
    }

    /// For a sender that writes JSON: with this example, and this attempt, in place of its own.
    pub(crate) fn restated(mut self, example: Option<String>, attempt: Option<&str>) -> Self {
        self.0.example = example.map(|example| xml::spell_forbidden(&example));
        self.0.attempt = attempt.map(|text| excerpt(text, MAX_ATTEMPT_BYTES));
        self
    }

    pub(crate) fn without_attempt(mut self) -> Self {
        self.0.attempt = None;
        self
    }

    pub(crate) fn attempt(&self) -> Option<&str> {
        self.0.attempt.as_deref()
    }

    /// Records the text that failed, unless one is recorded already.
    pub(crate) fn with_attempt(mut self, text: &str) -> Self {
        self.0.attempt.get_or_insert_with(|| excerpt(text, MAX_ATTEMPT_BYTES));
        self
    }

    /// The canonical `<huh>` element.
    pub(super) fn to_xml(&self) -> String {
        let mut out = format!("<huh code=\"{}\" retry=\"{}\">", self.code().as_str(), self.retry());
        let faults = self.faults().iter().flat_map(|fault| {
            [
                ("error", Some(&fault.error)),
                ("path", fault.path.as_ref()),
                ("expected", fault.expected.as_ref()),
            ]
        });
        let rest =
            [("example", self.0.example.as_ref()), ("original-attempt", self.0.attempt.as_ref())];
        for (name, text) in faults.chain(rest) {
            text.inspect(|text| xml::push_element(&mut out, name, text));
        }
        out + "</huh>"
    }

    /// Reads what [`Huh::to_xml`] wrote.
    pub(super) fn from_xml(element: xml::ElementRef<'_>) -> Option<Self> {
        use Code::{
            Budget, Cancelled, ContextFull, Denied, HandlerFailed, InvalidPayload, Limit,
            Malformed, NoRoute, OutOfOrder, Timeout,
        };
        let all = [
            Malformed,
            InvalidPayload,
            NoRoute,
            HandlerFailed,
            Timeout,
            Limit,
            Budget,
            Denied,
            Cancelled,
            ContextFull,
            OutOfOrder,
        ];
        let code =
            all.into_iter().find(|code| element.attribute("", "code") == Some(code.as_str()))?;
        let retry = element.attribute("", "retry") == Some("true");
        let mut details = Details {
            code,
            retry,
            faults: Vec::new(),
            example: None,
            attempt: None,
            listener: None,
            is_dead_letter: false,
        };
        for child in element.children() {
            let text = child.text().into_owned();
            match child.local() {
                "error" => details.faults.push(Fault::new(text)),
                "path" => details.faults.last_mut()?.path = Some(text),
                "expected" => details.faults.last_mut()?.expected = Some(text),
                "example" => details.example = Some(text),
                _ => details.attempt = Some(text),
            }
        }
        (!details.faults.is_empty()).then(|| Self(Box::new(details)))
    }

    /// The first fault's fields stand at the top, as well as among `faults`.
    pub(super) fn to_json(&self) -> Value {
        let fault = |f: &Fault| json!({"error": f.error, "path": f.path, "expected": f.expected});
        let mut value = self.faults().first().map_or_else(|| json!({}), fault);
        value["code"] = self.code().as_str().into();
        value["retry"] = self.retry().into();
        value["faults"] = self.faults().iter().map(fault).collect();
        value["example"] = self.example().into();
        value["original-attempt"] = self.0.attempt.as_deref().into();
        value
    }
}

impl std::fmt::Display for Huh {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let faults: Vec<_> = self.faults().iter().map(Fault::to_string).collect();
        write!(f, "{}: {}", self.code().as_str(), faults.join("; "))
    }
}

// `Huh` is deliberately not an `Error` itself: that would rule out this conversion.
impl<E: std::error::Error> From<E> for Huh {
    fn from(error: E) -> Self {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Self::failed(causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
    }
}

fn excerpt(text: &str, max: usize) -> String {
    // Making text printable only lengthens it, so the first cut just saves work.
    let text = xml::clip(text, 2 * max);
    xml::clip(&xml::printable(&xml::line_ends(&text)), max).into_owned()
}

/// A handler's own account of its failure, such as the output of a test run.
fn report(text: &str) -> String {
    let plain = without_ansi(text);
    head_and_tail(&xml::printable(&xml::line_ends(&plain)), MAX_REPORT_BYTES).into_owned()
}

/// There is room for a program's stdout and its stderr.
const MAX_REPORT_BYTES: usize = 36 << 10;
const MAX_ATTEMPT_BYTES: usize = 1024;
const MAX_TEXT_BYTES: usize = 2048;
