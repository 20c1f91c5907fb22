//! What a frame means, in each direction.

use std::ops::ControlFlow;

use serde::Deserialize;
use serde_json::json;

use crate::message::Name;
use crate::pipeline::{Limits, Outcome};
use crate::pump::{Client, Event};
use crate::xml::{self, Bounds};

/// Tells the server that no more will be sent, so that it closes after the last reply.
pub(super) const END: &str = "<?end?>";
/// Starts a frame whose bare payloads get a label that is private to the connection.
pub(super) const LABEL: &str = "<?thread ";

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Format {
    #[default]
    Xml,
    Json,
}

impl Format {
    /// `as_line`: it goes in a stream where a line end ends it.
    pub fn write(self, event: &Event, as_line: bool, out: &mut String) {
        match (self, event) {
            (Self::Json, Event::Reply(reply)) => out.push_str(&reply.to_json()),
            (Self::Json, Event::Done { thread }) => {
                out.push_str(&json!({"done": &**thread}).to_string())
            }
            (Self::Json, Event::Stored { thread, id, duplicate }) => {
                out.push_str(
                    &json!({"stored": &**thread, "id": id.as_deref(), "duplicate": duplicate})
                        .to_string(),
                );
            }
            (Self::Xml, Event::Reply(reply)) if as_line => reply.write_line(out),
            (Self::Xml, Event::Reply(reply)) => reply.write_envelope(out),
            (Self::Xml, Event::Done { thread }) => {
                write_empty(out, "done", [("thread", Some(thread))])
            }
            (Self::Xml, Event::Stored { thread, id, duplicate }) => {
                write_empty(
                    out,
                    "stored",
                    [
                        ("thread", Some(thread)),
                        ("id", id.as_deref()),
                        ("duplicate", duplicate.then_some("true")),
                    ],
                );
            }
        }
        out.extend(as_line.then_some('\n'));
    }
}

fn write_empty<const N: usize>(
    out: &mut String,
    name: &str,
    attributes: [(&str, Option<&str>); N],
) {
    out.extend(["<", name]);
    for (attribute, value) in attributes {
        value.inspect(|value| xml::push_attribute(out, attribute, value));
    }
    out.push_str("/>");
}

/// As [`execute`], for a frame in any encoding.
pub(super) async fn execute_bytes(
    client: &Client,
    bytes: &[u8],
    limits: Limits,
) -> ControlFlow<()> {
    match limits.decode(bytes) {
        Ok(text) => return execute(client, &text).await,
        Err(huh) => client.send_outcome(Outcome::Refused(huh), None).await,
    }
    ControlFlow::Continue(())
}

/// Acts on one frame from a client, and breaks if it was the client's last.
pub(super) async fn execute(client: &Client, frame: &str) -> ControlFlow<()> {
    if frame == END {
        return ControlFlow::Break(());
    }
    match (labelled(frame), control(frame)) {
        (Some((label, text)), _) => client.send_labelled(text, Some(Name::from(label))).await,
        (_, Some((thread, None))) => client.cancel_and_settle(&thread).await,
        (_, Some((thread, Some(after)))) => client.resume(&thread, after).await,
        _ => client.send(frame).await,
    }
    ControlFlow::Continue(())
}

/// The label and the rest of a frame that starts with [`LABEL`].
pub(super) fn labelled(frame: &str) -> Option<(&str, &str)> {
    frame.strip_prefix(LABEL)?.split_once("?>").filter(|(label, _)| is_label(label))
}

pub(super) fn is_label(text: &str) -> bool {
    text.len() <= 256 && xml::first_forbidden(text).is_none()
}

/// The label of a frame that is exactly `<cancel thread="label"/>`, or the label and the number of
/// one that is `<resume thread="label" after="N"/>`.
pub(super) fn control(frame: &str) -> Option<(String, Option<u64>)> {
    let frame = Some(frame.trim_start()).filter(|frame| {
        (frame.starts_with("<cancel ") || frame.starts_with("<resume ")) && frame.len() < 4096
    })?;
    let document = xml::parse_document(frame, Bounds::default()).ok()?;
    let root = document.root();
    let after = root.attribute("", "after").filter(|_| root.local() == "resume");
    let is_bare = root.attributes().count() == 1 + usize::from(after.is_some())
        && root.content().next().is_none();
    let after =
        if root.local() == "resume" { Some(after.unwrap_or("0").parse().ok()?) } else { None };
    Some((root.attribute("", "thread").filter(|_| is_bare)?.to_owned(), after))
}
