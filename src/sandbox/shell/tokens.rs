//! Enough of the shell's lexical rules to tell where each command starts and ends.

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Token<'a> {
    /// Blanks, or a comment.
    Space(&'a str),
    Word(&'a str),
    /// `|`, `&&`, `;`, a newline, a parenthesis and the like.
    Operator(&'a str),
    Redirect(Redirect<'a>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Redirect<'a> {
    /// The digits before the operator, if any.
    pub fd: &'a str,
    pub operator: &'a str,
    pub target: &'a str,
    /// The lines of a here-document, without the one that ends it.
    pub document: &'a str,
}

/// Those that have not been read yet, the next one last.
pub(super) struct Tokens<'a>(Vec<Token<'a>>);

struct Lexer<'a> {
    text: &'a str,
    at: usize,
    /// The end of this line, and that of the here-documents that follow it.
    documents: Option<(usize, usize)>,
}

impl<'a> Tokens<'a> {
    /// `None` if something is not closed, or there are too many.
    pub fn of(text: &'a str) -> Option<Self> {
        let (mut lexer, mut tokens) = (Lexer { text, at: 0, documents: None }, Vec::new());
        while lexer.at < text.len() {
            tokens.push(lexer.token().filter(|_| tokens.len() < MAX_TOKENS)?);
            match lexer.documents {
                Some((line, end)) if lexer.at == line => (lexer.at, lexer.documents) = (end, None),
                Some((line, _)) if lexer.at > line => return None,
                _ => {}
            }
        }
        tokens.reverse();
        Some(Self(tokens))
    }

    /// The next one that is not a space.
    pub fn peek(&self) -> Option<Token<'a>> {
        self.0.iter().rev().copied().find(|token| !matches!(token, Token::Space(_)))
    }

    /// Reads past that one.
    pub fn skip(&mut self) {
        while let Some(Token::Space(_)) = self.0.pop() {}
    }

    pub fn take(&mut self, token: Token<'_>) -> bool {
        (self.peek() == Some(token)).then(|| self.skip()).is_some()
    }

    pub fn copy_spaces(&mut self, out: &mut String) {
        while let Some(Token::Space(text)) = self.0.last() {
            out.push_str(text);
            self.0.pop();
        }
    }
}

impl<'a> Lexer<'a> {
    fn token(&mut self) -> Option<Token<'a>> {
        let rest = self.text.get(self.at..)?;
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        let redirect = REDIRECTS.iter().find(|operator| rest[digits..].starts_with(**operator));
        let operator = OPERATORS.iter().find(|operator| rest.starts_with(**operator));
        let (length, token): (_, fn(&'a str) -> Token<'a>) = match rest.as_bytes() {
            [b' ' | b'\t', ..] => (1, Token::Space),
            // The shell would take it for a word.
            [b'\\', b'\n', ..] => (2, |_| Token::Space(" ")),
            [b'#', ..] => (rest.find('\n').unwrap_or(rest.len()), Token::Space),
            [b'[', b'[', b' ', ..] => (rest.find(" ]]")? + 3, Token::Word),
            [b'(', b'(', ..] => (closed(rest.as_bytes())?, Token::Word),
            [b'<' | b'>', b'(', ..] => (word(rest.as_bytes())?, Token::Word),
            _ => match (redirect, operator) {
                (Some(operator), _) => return self.redirect(&rest[..digits], operator),
                (_, Some(operator)) => (operator.len(), Token::Operator),
                _ => (word(rest.as_bytes())?, Token::Word),
            },
        };
        self.at += length;
        rest.get(..length).map(token)
    }

    fn redirect(&mut self, fd: &'a str, operator: &'a str) -> Option<Token<'a>> {
        let text = self.text;
        let rest = text[self.at + fd.len() + operator.len()..].trim_start_matches([' ', '\t']);
        let target = rest.get(..word(rest.as_bytes())?)?;
        self.at = text.len() - rest.len() + target.len();
        let mut document = "";
        if matches!(operator, "<<" | "<<-") {
            let line = text[self.at..].find('\n').map_or(text.len(), |end| self.at + end + 1);
            let start = self.documents.map_or(line, |(_, end)| end);
            let (last, mut end) = (target.replace(['\'', '"', '\\'], ""), start);
            for line in text[start..].split_inclusive('\n') {
                end += line.len();
                let line = if operator == "<<-" { line.trim_start_matches('\t') } else { line };
                if line.trim_end_matches('\n') == last {
                    break;
                }
                document = &text[start..end];
            }
            self.documents = Some((line, end));
        }
        Some(Token::Redirect(Redirect { fd, operator, target, document }))
    }
}

/// The length of the word that starts here. `None` if there is none.
fn word(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += match &text[at..] {
            [b'<' | b'>', b'(', ..] if at == 0 => return Some(1 + closed(&text[1..])?),
            [b'$' | b'=', b'(', ..] | [b'$', b'{', ..] => 1 + closed(&text[at + 1..])?,
            [b'$', b'\'', ..] => 1 + escaped(&text[at + 1..])?,
            [] | [b' ' | b'\t' | b'\n' | b'|' | b'&' | b';' | b'(' | b')' | b'<' | b'>', ..] => {
                return Some(at).filter(|length| *length > 0);
            }
            [b'\'' | b'"' | b'`', ..] => closed(&text[at..])?,
            [b'\\', _, ..] => 2,
            _ => 1,
        };
    }
}

/// The length of what the first byte opens, with the byte that closes it. Like the shell, this
/// counts brackets whether or not they are in quotes.
pub(super) fn closed(text: &[u8]) -> Option<usize> {
    let (open, close) = match *text.first()? {
        b'"' => return escaped(text),
        b'(' => (b'(', b')'),
        b'{' => (b'{', b'}'),
        quote => return Some(memchr::memchr(quote, &text[1..])? + 2),
    };
    let mut depth = 0_usize;
    let last = memchr::memchr2_iter(open, close, text).find(|&at| {
        depth = if text[at] == open { depth + 1 } else { depth - 1 };
        depth == 0
    });
    Some(last? + 1)
}

/// The same for quotes in which a backslash escapes: `"…"`, and those of `$'…'`.
pub(super) fn escaped(text: &[u8]) -> Option<usize> {
    let (quote, mut at) = (*text.first()?, 1);
    loop {
        at += match &text[at..] {
            [] => return None,
            [byte, ..] if *byte == quote => return Some(at + 1),
            [b'\\', _, ..] => 2,
            [b'$', b'(' | b'{', ..] if quote == b'"' => 1 + closed(&text[at + 1..])?,
            [b'`', ..] if quote == b'"' => closed(&text[at..])?,
            _ => 1,
        };
    }
}

/// One word that stands for exactly this text.
pub(super) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// In both, the longer come first.
const REDIRECTS: [&str; 12] =
    ["<<<", "<<-", "&>>", "<<", ">>", "&>", ">&", "<&", ">|", "<>", "<", ">"];
const OPERATORS: [&str; 10] = ["&&", "||", ";;", "|&", "|", "&", ";", "(", ")", "\n"];
const MAX_TOKENS: usize = 1 << 17;
