//! A reply as a client receives it, and its written forms.

use serde::Serialize;

use crate::contract::Json;
use crate::message::{Form, Message, Name, Payload};

/// A reply or a `<huh>` as a client receives it.
#[derive(Debug, Clone)]
pub struct Reply {
    pub(crate) thread: Name,
    pub(crate) form: Form,
    pub(crate) message: Message,
    /// That of its return address.
    #[cfg_attr(not(feature = "nats"), expect(dead_code))]
    pub(crate) tag: u64,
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
        self.form.write(out, &self.thread, &self.message);
    }

    /// The envelope with no line end in it, for a stream that has one message a line.
    pub(crate) fn write_line(&self, out: &mut String) {
        let start = out.len();
        self.write_envelope(out);
        if memchr::memchr(b'\n', &out.as_bytes()[start..]).is_some() {
            let escaped = out.split_off(start).replace('\n', "&#xA;");
            out.push_str(&escaped);
        }
    }

    /// One line of JSON, with no line end.
    pub(crate) fn to_json(&self) -> String {
        #[derive(Serialize)]
        struct Line<'a> {
            from: &'a str,
            thread: &'a str,
            root: &'a str,
            payload: &'a str,
            value: Json<'a>,
            #[serde(skip_serializing_if = "Option::is_none")]
            seq: Option<u64>,
        }
        let (from, thread, own) = (self.from(), self.thread(), self.payload());
        let (root, payload, seq) =
            (own.root(), own.xml(), self.form.numbered.then_some(self.message.id));
        own.with_json(|value| {
            serde_json::to_string(&Line { from, thread, root, payload, value, seq })
        })
        .expect("it has only text keys")
    }

    pub(crate) fn message(&self) -> &Message {
        &self.message
    }
}
