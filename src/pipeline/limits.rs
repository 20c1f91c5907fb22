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
