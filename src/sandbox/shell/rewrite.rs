//! Rewrites a shell's text so that the host, and not the shell, makes its redirections.
//!
//! codepod's shell obeys a redirection only on some simple commands, only for text, and only to a
//! name that needs no quotes. It drops the others in silence. This file finds the commands, and
//! `commands` gives each its new form.

use std::collections::HashSet;

use super::commands::{self, Command, HOST};
use super::tokens::Token::{Operator, Redirect, Word};
use super::tokens::{self, Tokens, closed, escaped, quoted};

/// The error says why the text cannot be rewritten.
type Rewritten = Result<String, &'static str>;

/// Text that is not understood is refused, unless it can have no redirection.
pub(super) fn line(text: &str) -> String {
    let words = || text.split(|c: char| !c.is_alphanumeric() && c != '-');
    let mut rewriter = Rewriter {
        has_exec: words().any(|word| word == "exec"),
        has_exit: words().any(|word| word == "exit"),
        functions: HashSet::new(),
        depth: 0,
        room: MAX_WRITTEN,
    };
    rewriter.text(text).unwrap_or_else(|why| match text.contains(['<', '>']) {
        true => format!("{HOST} fail {}", quoted(&format!("nothing was run: {why}"))),
        false => text.into(),
    })
}

/// The same for the text of a script, whose `exit` must end only that script.
pub(in crate::sandbox) fn script(text: &str) -> String {
    let first = text.lines().next().filter(|first| first.starts_with("#!"));
    match first {
        Some(first) if first.contains("python") => text.into(),
        _ if text.contains("exit") => format!("eval {}", quoted(&line(text))),
        _ => line(text),
    }
}

struct Rewriter {
    /// `exec` changes descriptors, and `exit` ends the line, even from within a subshell.
    has_exec: bool,
    has_exit: bool,
    /// Those that have been defined so far.
    functions: HashSet<String>,
    depth: usize,
    /// What is left of [`MAX_WRITTEN`].
    room: usize,
}

impl Rewriter {
    fn text(&mut self, text: &str) -> Rewritten {
        let mut tokens = Tokens::of(text).ok_or(NOT_CLOSED)?;
        let out = self.list(&mut tokens)?;
        tokens.peek().map_or(Ok(out), |_| Err(SYNTAX))
    }

    /// Commands, up to what closes the compound command that they are in.
    fn list(&mut self, tokens: &mut Tokens<'_>) -> Rewritten {
        let (mut out, mut follows_pipe) = (String::new(), false);
        loop {
            tokens.copy_spaces(&mut out);
            let text = match tokens.peek() {
                None | Some(Operator(")" | ";;") | Word("}" | "fi" | "done" | "esac")) => break,
                Some(Operator("|" | "|&")) => "|",
                Some(Operator(text)) if text != "(" => text,
                Some(Word(text @ ("then" | "elif" | "else" | "do" | "!"))) => text,
                _ => {
                    out += &self.command(tokens, std::mem::take(&mut follows_pipe))?;
                    continue;
                }
            };
            follows_pipe |= text == "|";
            out += text;
            tokens.skip();
            if text == "elif" {
                out += before_condition(tokens);
            }
        }
        Ok(out)
    }

    fn command(&mut self, tokens: &mut Tokens<'_>, follows_pipe: bool) -> Rewritten {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(TOO_LARGE);
        }
        let is_subshell = tokens.peek() == Some(Operator("("));
        let mut command = Command { compound: self.compound(tokens)?, ..Command::default() };
        loop {
            match tokens.peek() {
                Some(Redirect(redirect)) => self.redirect(redirect, &mut command)?,
                Some(Word(text)) if command.compound.is_none() => {
                    let word = self.argument(text, &command.words)?;
                    command.words.push(word);
                }
                _ => break,
            }
            tokens.skip();
        }
        let out = match (tokens.peek(), &command.words[..]) {
            (Some(Operator("(")), [name]) => self.function(name, tokens)?,
            (Some(Operator("(")), _) => return Err(SYNTAX),
            (next, _) => {
                if next == Some(Operator("|&")) {
                    command.redirect("2", ">&", "1", "");
                }
                command.follows_pipe = follows_pipe;
                command.is_stage = follows_pipe || matches!(next, Some(Operator("|" | "|&")));
                command.is_function =
                    command.name().is_some_and(|own| self.functions.contains(own));
                let is_inline = command.is_function || command.compound.is_some();
                command.saves_fds =
                    self.has_exec && (is_subshell || (command.is_stage && is_inline));
                command.write()
            }
        };
        self.depth -= 1;
        self.room = self.room.checked_sub(out.len()).ok_or(TOO_LARGE)?;
        Ok(out)
    }

    fn function(&mut self, name: &str, tokens: &mut Tokens<'_>) -> Rewritten {
        tokens.skip();
        tokens.take(Operator(")")).then_some(()).ok_or(SYNTAX)?;
        while tokens.take(Operator("\n")) {}
        self.functions.insert(name.into());
        let body = self.command(tokens, false)?;
        Ok(match body.starts_with('{') {
            true => format!("{name}() {body}"),
            false => format!("{name}() {{ {body}; }}"),
        })
    }

    /// `None` if a simple command comes next.
    fn compound(&mut self, tokens: &mut Tokens<'_>) -> Result<Option<String>, &'static str> {
        let (open, close) = match tokens.peek() {
            Some(Operator("(")) => ("(", ")"),
            Some(Word("{")) => ("{", "}"),
            Some(Word("if")) => ("if", "fi"),
            Some(Word(open @ ("while" | "until" | "for"))) => (open, "done"),
            Some(Word("case")) => ("case", "esac"),
            Some(Word(test)) if test.starts_with("[[ ") || test.starts_with("((") => {
                tokens.skip();
                return self.substitutions(test, false).map(Some);
            }
            _ => return Ok(None),
        };
        tokens.skip();
        let body = match open {
            "for" => self.for_words(tokens)? + &self.list(tokens)?,
            "case" => self.cases(tokens)?,
            "if" | "while" | "until" => before_condition(tokens).to_owned() + &self.list(tokens)?,
            "(" if self.has_exit => format!(" eval {} ", quoted(&self.list(tokens)?)),
            _ => self.list(tokens)?,
        };
        let is_closed = tokens.take(if close == ")" { Operator(close) } else { Word(close) });
        is_closed.then(|| Some(format!("{open}{body}{close}"))).ok_or(SYNTAX)
    }

    fn for_words(&mut self, tokens: &mut Tokens<'_>) -> Rewritten {
        let mut words = Vec::new();
        while let Some(Word(text)) = tokens.peek() {
            words.push(match (words.len(), text) {
                (1, "do") => break,
                (0 | 1, _) => self.substitutions(text, false)?,
                _ => self.argument(text, &words)?,
            });
            tokens.skip();
        }
        Ok(format!(" {}", words.join(" ")))
    }

    fn cases(&mut self, tokens: &mut Tokens<'_>) -> Rewritten {
        let mut out = String::new();
        loop {
            tokens.copy_spaces(&mut out);
            let next = tokens.peek();
            match next {
                Some(Word("esac")) => return Ok(out),
                Some(Word(text)) => out += &self.substitutions(text, false)?,
                Some(Operator(text)) => out += text,
                _ => return Err(SYNTAX),
            }
            tokens.skip();
            if next == Some(Operator(")")) {
                out += &self.list(tokens)?;
            }
        }
    }

    fn redirect(
        &mut self,
        tokens::Redirect { fd, operator, target, document }: tokens::Redirect<'_>,
        command: &mut Command,
    ) -> Result<(), &'static str> {
        if target.starts_with(">(") {
            return Err("this shell cannot redirect to >(…); write a pipeline");
        }
        let document = match target.contains(['\'', '"', '\\']) {
            true => document.into(),
            false => self.substitutions(document, true)?,
        };
        command.redirect(fd, operator, &self.substitutions(target, false)?, &document);
        Ok(())
    }

    /// A word of a simple command, which follows those `before`.
    fn argument(&mut self, text: &str, before: &[String]) -> Rewritten {
        let literal = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
        if before == ["trap"] {
            if let Some(action) = literal.filter(|own| !own.contains('\'')) {
                return self.text(action).map(|action| quoted(&action));
            }
            if text.contains(['<', '>']) {
                return Err("a trap's action that has a redirection must be in single quotes");
            }
        }
        // The shell takes a keyword for one wherever it stands, and drops the rest of the line.
        if !before.is_empty() && KEYWORDS.contains(&text) {
            return Ok(quoted(text));
        }
        // It splits `"$name"` too, unless the word has some quoted text of its own.
        let is_split =
            text.contains("\"$") && !text.contains('@') && !commands::is_assignment(text);
        Ok(self.substitutions(text, false)? + if is_split { "''" } else { "" })
    }

    /// A word or a here-document, with the commands inside it rewritten.
    fn substitutions(&mut self, text: &str, is_document: bool) -> Rewritten {
        let (bytes, mut out) = (text.as_bytes(), String::new());
        let (mut at, mut copied, mut is_quoted) = (0, 0, is_document);
        while let Some(rest @ [first, ..]) = bytes.get(at..) {
            is_quoted ^= *first == b'"' && !is_document;
            let opener = match rest {
                [b'$', b'(', next, ..] if *next != b'(' => at + 1,
                [b'<' | b'>', b'(', ..] if at == 0 && !is_document => 1,
                [b'`', ..] => at,
                _ => {
                    let length = match rest {
                        [b'\\', ..] => Some(2),
                        [b'\'', ..] if !is_quoted => closed(rest),
                        [b'$', b'\'', ..] if !is_quoted => escaped(&rest[1..]).map(|own| own + 1),
                        [b'$', b'{', ..] => closed(&rest[1..]).map(|own| own + 1),
                        _ => Some(1),
                    };
                    at += length.ok_or(NOT_CLOSED)?;
                    continue;
                }
            };
            at = opener + closed(&bytes[opener..]).ok_or(NOT_CLOSED)?;
            out += &text[copied..=opener];
            copied = at - 1;
            out += &self.substituted(&text[opener + 1..copied])?;
        }
        Ok(out + &text[copied..])
    }

    /// What stands inside `$(…)`.
    fn substituted(&mut self, text: &str) -> Rewritten {
        let mut tokens = Tokens::of(text).ok_or(NOT_CLOSED)?;
        let reads = matches!(tokens.peek(), Some(Redirect(own)) if own.operator == "<");
        tokens.skip();
        let body = match reads && tokens.peek().is_none() {
            true => self.text(&format!("cat {text}"))?,
            false => self.text(text)?,
        };
        if !self.has_exec || body.trim().is_empty() {
            return Ok(body);
        }
        let compound = Some(format!("{{ {body}\n}}"));
        Ok(Command { compound, saves_fds: true, ..Command::default() }.write())
    }
}

/// The shell knows `!` and `{` after a `;`, but not after `if`. This empty command keeps `$?`.
fn before_condition(tokens: &Tokens<'_>) -> &'static str {
    if matches!(tokens.peek(), Some(Word("!" | "{"))) { " && :;" } else { "" }
}

const KEYWORDS: [&str; 15] = [
    "if", "then", "elif", "else", "fi", "for", "in", "do", "done", "while", "until", "break",
    "continue", "case", "esac",
];
const MAX_DEPTH: usize = 48;
/// For all commands together, at every depth. Each `eval` within another multiplies the quotes.
const MAX_WRITTEN: usize = 32 << 20;
const NOT_CLOSED: &str = "a quote or a bracket is not closed, or the text has too many words";
const SYNTAX: &str = "the text has a syntax error, or syntax that this shell lacks";
const TOO_LARGE: &str = "the text is too long, or nested too deeply";
