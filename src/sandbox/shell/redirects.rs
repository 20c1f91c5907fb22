//! Moves redirections to where codepod's shell obeys them.
//!
//! That shell obeys a redirection only on a simple command that is no stage of a pipeline. On a
//! stage it ignores it, and after `done`, `fi` or `esac` it silently drops the rest of the line.
//! So `a | b > f` becomes `a | { b > f; }`, and `while …; done > f` becomes
//! `{ eval 'while …; done' > f; }`.
//!
//! In no form does it obey a `>` where stdout already goes to a pipe or a file. Such a line is refused.

use super::tokens::{MAX_DEPTH, Token, Tokens, quoted};

/// `None` if the line needs no change, or is not understood. The shell then gets it as it is.
pub(super) fn rewrite(line: &str) -> Option<String> {
    let mut writer = Writer::default();
    for (token, text) in Tokens::of(line)? {
        writer.add(&token, text)?;
        // Each `eval` within another multiplies the quotes.
        if writer.outer.len() > MAX_DEPTH || writer.out.len() > 16 * line.len() + 4096 {
            return None;
        }
    }
    writer.end_command(false);
    let refusal = writer.is_refused.then_some(REFUSAL).or(writer.has_odd_name.then_some(ODD_NAME));
    match (writer.outer.is_empty(), refusal) {
        (true, Some(why)) => Some(format!("echo {} >&2; exit 2", quoted(why))),
        (is_closed, _) => (is_closed && writer.has_changed).then_some(writer.out),
    }
}

/// A redirection with the quotes taken off its file's name, which the shell would take for a part
/// of that name. `None` if the name needs its quotes, or must be expanded.
fn with_plain_name(redirection: &str) -> Option<String> {
    let operator = redirection.trim_start_matches(|c: char| c.is_ascii_digit() || c == '&');
    let name = operator.trim_start_matches(['<', '>', '&', '|', ' ', '\t']);
    let is_plain = !name.contains(['"', '\'', '\\', '$', '`']) && !name.starts_with('~');
    if is_plain || operator.starts_with("<<") || name.starts_with('(') {
        return Some(redirection.into());
    }
    let [plain] = <[String; 1]>::try_from(shlex::split(name)?).ok()?;
    let is_special = |c: char| c.is_whitespace() || "\"'\\$`~;|&<>()#".contains(c);
    let before = &redirection[..redirection.len() - name.len()];
    (!plain.is_empty() && !plain.contains(is_special)).then(|| format!("{before}{plain}"))
}

#[derive(Default)]
struct Writer<'a> {
    out: String,
    command: Command,
    /// The compound commands that are open, each with the word that will close it.
    outer: Vec<(Command, &'static str)>,
    /// The here-documents that must follow the next newline, each with where in `out` it is named.
    documents: Vec<(usize, &'a str)>,
    has_changed: bool,
    is_refused: bool,
    has_odd_name: bool,
}

/// The positions are in `out`.
#[derive(Default)]
struct Command {
    start: Option<usize>,
    /// That of its last word or redirection.
    end: usize,
    /// Where its redirections start, if it is a compound command that has been closed.
    closed_at: Option<usize>,
    follows_pipe: bool,
    /// Whether its last redirection is `2>&1`, which the shell obeys on a stage and on braces.
    joins_streams: bool,
    has_other_redirects: bool,
    /// Whether its stdout goes to a file, and whether that of a command inside it does.
    writes_file: bool,
    inner_writes_file: bool,
}

impl<'a> Writer<'a> {
    fn add(&mut self, token: &Token<'a>, text: &str) -> Option<()> {
        // A word after `)` starts a function's body, or the commands of a case.
        if matches!(token, Token::Word) && self.command.closed_at.is_some() {
            self.end_command(false);
        }
        let is_keyword = matches!(token, Token::Word) && self.command.start.is_none();
        let closer = self.outer.last().map(|(_, closer)| *closer);
        match (token, text) {
            (Token::Space, _) => self.out.push_str(text),
            (Token::Newline, _) => {
                if self.command.start.is_some() {
                    self.end_command(false);
                }
                let documents = self.documents_from(0);
                self.out.extend(["\n", &documents]);
            }
            (Token::Operator, "(") => self.open(text, ")"),
            (Token::Operator, ")") if closer == Some(")") => self.close(text)?,
            (Token::Operator, _) => {
                self.end_command(text == "|");
                self.out.push_str(text);
            }
            (Token::Redirect(document), _) => {
                self.documents.extend(document.map(|lines| (self.out.len(), lines)));
                self.command.joins_streams = text == "2>&1";
                let operator = text.trim_start_matches(['1', '&']);
                self.command.writes_file |=
                    operator.starts_with('>') && !operator.starts_with(">&");
                self.command.has_other_redirects |= text != "2>&1";
                let plain = with_plain_name(text);
                self.has_odd_name |= plain.is_none();
                self.has_changed |= plain.as_ref().is_some_and(|plain| plain != text);
                self.push(plain.as_deref().unwrap_or(text));
            }
            _ if !is_keyword => self.push(text),
            (_, "{") => self.open(text, "}"),
            (_, "if") => self.open(text, "fi"),
            (_, "while" | "until") => self.open(text, "done"),
            (_, "for" | "case") => {
                self.open(text, if text == "for" { "done" } else { "esac" });
                // The words that follow are no keywords.
                self.push("");
            }
            (_, "}" | "fi" | "done" | "esac") => self.close(text)?,
            (_, "then" | "elif" | "else" | "do" | "!") => self.out.push_str(text),
            _ => {
                self.push(text);
                let is_compound = text.starts_with("[[ ") || text.starts_with("((");
                self.command.closed_at = is_compound.then_some(self.out.len());
            }
        }
        Some(())
    }

    fn push(&mut self, text: &str) {
        self.command.start.get_or_insert(self.out.len());
        self.out.push_str(text);
        self.command.end = self.out.len();
    }

    fn open(&mut self, text: &str, closer: &'static str) {
        if self.command.closed_at.is_some() {
            self.end_command(false);
        }
        self.push(text);
        self.outer.push((std::mem::take(&mut self.command), closer));
    }

    fn close(&mut self, text: &str) -> Option<()> {
        self.end_command(false);
        self.command = self.outer.pop().filter(|(_, closer)| *closer == text)?.0;
        self.push(text);
        self.command.closed_at = Some(self.out.len());
        Some(())
    }

    fn end_command(&mut self, precedes_pipe: bool) {
        let next = Command { follows_pipe: precedes_pipe, ..Command::default() };
        let command = std::mem::replace(&mut self.command, next);
        let Some(start) = command.start else { return };
        let has_write = command.writes_file || command.inner_writes_file;
        self.is_refused |=
            (has_write && precedes_pipe) || (command.writes_file && command.inner_writes_file);
        if let Some((parent, _)) = self.outer.last_mut() {
            parent.inner_writes_file |= has_write;
        }
        let is_moved = match command.closed_at {
            Some(end) => {
                command.has_other_redirects
                    || (command.joins_streams && !self.out[..end].ends_with('}'))
            }
            None => command.has_other_redirects && (command.follows_pipe || precedes_pipe),
        };
        if !is_moved {
            return;
        }
        let middle = command.closed_at.unwrap_or(command.end);
        let (after, redirects) = (self.out.split_off(command.end), self.out.split_off(middle));
        let body = self.out.split_off(start);
        let (outer, inner) = (self.ending(middle), self.ending(start));
        self.out += &match (command.closed_at, command.has_other_redirects) {
            (Some(_), true) => {
                let body = quoted(&match command.joins_streams {
                    true => format!("{{ {body}{inner}}} 2>&1"),
                    false => body + inner.trim_start_matches("; "),
                });
                format!("{{ eval {body} {redirects}{outer}}}")
            }
            _ => format!("{{ {body}{inner}}}{redirects}"),
        };
        self.out += &after;
        self.has_changed = true;
    }

    /// What ends a command before a `}`: with its here-documents, if it has any.
    fn ending(&mut self, start: usize) -> String {
        match self.documents_from(start) {
            documents if documents.is_empty() => "; ".into(),
            documents => format!("\n{documents}"),
        }
    }

    fn documents_from(&mut self, start: usize) -> String {
        let first = self.documents.partition_point(|(at, _)| *at < start);
        let mut text: String = self.documents.drain(first..).map(|(_, lines)| lines).collect();
        if !text.is_empty() && !text.ends_with('\n') {
            text.push('\n');
        }
        text
    }
}

const REFUSAL: &str = "sh: nothing was run: this shell cannot use > before a |, or inside a command \
    that has a > of its own. Use tee, or separate commands.";
const ODD_NAME: &str = "sh: nothing was run: in this shell, the name after < or > cannot have a \
    variable, a space or another special character. Pipe from cat, or into tee.";
