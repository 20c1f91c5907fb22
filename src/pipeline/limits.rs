//! The limits on one text, and the huhs for passing them.

use crate::message::{Code, Huh};
use crate::xml::{self, Bounds};

/// The limits on one text.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Limits {
    pub max_message_bytes: usize,
    pub max_payloads: usize,
    pub bounds: Bounds,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_message_bytes: 16 << 20, max_payloads: 1024, bounds: Bounds::default() }
    }
}

impl Limits {
    /// The huh for a text past `max_message_bytes`. `what` names the text.
    pub fn too_large(&self, what: &str) -> Huh {
        let max = self.max_message_bytes;
        Huh::new(Code::Limit, format!("{what} is larger than {max} bytes (max_message_bytes)"))
    }

    /// Canonical form escapes text, and declares a prefix again on each element that uses it, so
    /// a small message could become one of any size.
    pub(super) fn max_canonical_bytes(&self) -> usize {
        self.max_message_bytes.max(16 << 20) * 2
    }

    pub(super) fn grows_too_large(&self) -> Huh {
        let (what, max) = ("in canonical form or as JSON, the payload", self.max_canonical_bytes());
        let rule = "twice max_message_bytes, or 32 MiB if that is more";
        Huh::new(Code::Limit, format!("{what} is larger than {max} bytes ({rule})"))
    }

    pub fn too_many(&self) -> Huh {
        Huh::new(
            Code::Limit,
            format!("more than {} payloads came at once (max_payloads)", self.max_payloads),
        )
    }

    /// Turns the bytes of a message into text.
    pub fn decode<'a>(&self, bytes: &'a [u8]) -> Result<std::borrow::Cow<'a, str>, Huh> {
        if bytes.len() > self.max_message_bytes {
            return Err(self.too_large("the message"));
        }
        xml::decode(bytes).map_err(|error| Huh::new(Code::Malformed, error.reason))
    }
}
