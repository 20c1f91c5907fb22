//! The headers of harmony, the format in which gpt-oss writes reasoning, calls and answers.

use crate::pipeline::foreign::token_at;

const MESSAGE: &str = "<|message|>";
/// The tokens that end a message.
pub(super) const ENDS: [&str; 3] = ["<|end|>", "<|return|>", "<|call|>"];
/// The tokens that start a header.
const STARTS: [&str; 2] = ["<|start|>", "<|channel|>"];
const MAX_HEADER_BYTES: usize = 256;

/// All from `<|start|>` or `<|channel|>` to `<|message|>`.
pub(super) struct Header<'a> {
    pub is_analysis: bool,
    /// The name after `to=`.
    pub recipient: Option<&'a str>,
    pub end: usize,
}

impl<'a> Header<'a> {
    pub fn at(text: &'a str, start: usize) -> Option<Self> {
        token_at(text, start).filter(|token| STARTS.contains(token))?;
        let (header, _) =
            text[start..text.floor_char_boundary(start + MAX_HEADER_BYTES)].split_once(MESSAGE)?;
        let channel = header.split_once("<|channel|>").map_or("", |(_, channel)| channel);
        // The prompt ends with `<|start|>assistant`, so the output may start in mid-header.
        let lead = if start < MAX_HEADER_BYTES { text[..start].trim_ascii_start() } else { "" };
        let lead = if lead.starts_with("to=") && !lead.contains(MESSAGE) { lead } else { header };
        let recipient =
            lead.split_once("to=").and_then(|(_, after)| after.split([' ', '<']).next());
        let is_header = recipient.is_some()
            || ["analysis", "commentary", "final"].iter().any(|name| channel.starts_with(name));
        is_header.then_some(Self {
            is_analysis: channel.starts_with("analysis"),
            recipient,
            end: start + header.len() + MESSAGE.len(),
        })
    }

    /// Where its message stops: at the token that ends it, or else at the next header.
    pub fn message_end(&self, text: &str) -> Option<usize> {
        let mut starts =
            memchr::memmem::find_iter(&text.as_bytes()[self.end..], b"<|").map(|at| self.end + at);
        starts.find(|&at| {
            let is_quoted = text[..at].ends_with('`');
            let is_last = |token: &str| {
                let after = text[at + token.len()..].trim_ascii_start();
                ENDS.contains(&token)
                    && (!after.starts_with(char::is_lowercase) || !text[..at].ends_with(' '))
            };
            !is_quoted
                && (token_at(text, at).is_some_and(is_last) || Header::at(text, at).is_some())
        })
    }
}
