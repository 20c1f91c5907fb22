//! Picks the words for a person out of a model's output while it is being written.
//!
//! It only prepares a preview. The pipeline reads the whole output, and has the last word.

#[derive(Default)]
pub(super) struct Prose {
    state: State,
    /// What may be the beginning of a tag.
    held: String,
    has_begun: bool,
}

#[derive(Default, PartialEq)]
enum State {
    #[default]
    Outside,
    /// In `<answer>`, where every other tag is text.
    Answer,
    /// In a call, a typed reply or reasoning.
    Hidden { closer: String, is_in_start_tag: bool },
}

/// Those in which models think, or call tools in their own formats.
const MODEL_TAGS: [&str; 6] =
    ["think", "thinking", "reasoning", "tool_call", "function_calls", "invoke"];
const MAX_NAME_BYTES: usize = 300;

impl Prose {
    /// The words that `piece` completes. `is_payload` knows the root tags that the model may write.
    pub fn push(&mut self, piece: &str, is_payload: &dyn Fn(&str) -> bool) -> String {
        let mut out = String::new();
        for c in piece.chars() {
            let is_name = c.is_alphanumeric() || "-_.:".contains(c);
            match self.held.as_str() {
                _ if matches!(self.state, State::Hidden { .. }) => self.skip(c),
                "" if c != '<' => out.push(c),
                "" => self.held.push(c),
                "<" if c == '/' => self.held.push(c),
                held if is_name && held.len() < MAX_NAME_BYTES => self.held.push(c),
                _ => self.end_name(c, is_payload, &mut out),
            }
        }
        if !self.has_begun {
            out = out.trim_start().into();
            self.has_begun = !out.is_empty();
        }
        out
    }

    /// What was held back when the output ended.
    pub fn finish(self) -> String {
        if matches!(self.state, State::Hidden { .. }) { String::new() } else { self.held }
    }

    fn end_name(&mut self, next: char, is_payload: &dyn Fn(&str) -> bool, out: &mut String) {
        let tag = std::mem::take(&mut self.held);
        let (name, is_closer) = (tag.trim_start_matches(['<', '/']), tag.starts_with("</"));
        let is_markup = self.state == State::Outside
            && (next.is_whitespace() || matches!(next, '/' | '>'))
            && (MODEL_TAGS.contains(&name) || is_payload(name));
        match (name, next) {
            ("answer", '>') if is_closer => self.state = State::Outside,
            ("answer", '>') if self.state == State::Outside => self.state = State::Answer,
            // A watcher may have come in the middle of the element.
            (_, '>') if is_markup && is_closer => {}
            _ if is_markup && !is_closer => {
                let closer = format!("</{name}>");
                self.state = State::Hidden { closer, is_in_start_tag: next != '>' };
                self.held.push(next);
            }
            _ => {
                out.push_str(&tag);
                if next == '<' { self.held.push(next) } else { out.push(next) }
            }
        }
    }

    fn skip(&mut self, c: char) {
        let State::Hidden { closer, is_in_start_tag } = &mut self.state else { return };
        if c == '<' || (c != '>' && self.held.len() > closer.len()) {
            self.held.clear();
        }
        self.held.push(c);
        if c == '>' {
            let is_empty = std::mem::take(is_in_start_tag) && self.held.ends_with("/>");
            if is_empty || self.held == *closer {
                self.state = State::Outside;
            }
            self.held.clear();
        }
    }
}
