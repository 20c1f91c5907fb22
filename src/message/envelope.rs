//! Writing the envelope around a payload, in the form that its receiver uses.

use super::Message;
use crate::xml;

pub(crate) const ENVELOPE_NAMESPACE: &str = "https://xml-pipeline.org/ns/envelope/v1";

/// The ways to write an envelope. A client is answered in the form that it wrote.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Form {
    pub namespaced: bool,
    /// Whether the fields are wrapped in `<meta>`.
    pub meta: bool,
    /// Whether a reply has its number, in the attribute `seq`.
    pub numbered: bool,
}

impl Form {
    pub fn write(
        self,
        out: &mut String,
        thread: &str,
        Message { id, from, payload, .. }: &Message,
    ) {
        out.push_str("<message");
        if self.namespaced {
            xml::push_attribute(out, "xmlns", ENVELOPE_NAMESPACE);
        }
        if self.numbered {
            xml::push_attribute(out, "seq", &id.to_string());
        }
        out.push_str(if self.meta { "><meta>" } else { ">" });
        xml::push_element(out, "from", from);
        xml::push_element(out, "thread", thread);
        out.push_str(if self.meta { "</meta>" } else { "" });
        // Canonical form puts a default declaration first. Without one, the payload would fall
        // into the envelope's namespace.
        let (name, rest) = payload.xml().split_at(xml::name_end(payload.xml(), 1));
        let shielded = !self.namespaced || rest.starts_with(" xmlns=");
        out.extend([name, if shielded { "" } else { " xmlns=\"\"" }, rest, "</message>"]);
    }
}
