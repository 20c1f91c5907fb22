//! Enough of the shell's lexical rules to tell where each command starts and ends.

pub(super) enum Token<'a> {
    /// Blanks, or a comment.
    Space,
    Word,
    /// `|`, `&&`, `;`, a parenthesis and the like.
    Operator,
    Newline,
    /// With its target. A here-document has its lines too, down to the one that ends it.
    Redirect(Option<&'a str>),
}

pub(super) struct Tokens<'a> {
    text: &'a str,
    at: usize,
    /// The end of this line, and that of the here-documents that follow it.
    documents: Option<(usize, usize)>,
}

impl<'a> Tokens<'a> {
    /// Each with its text. `None` if something is not closed.
    pub fn of(text: &'a str) -> Option<Vec<(Token<'a>, &'a str)>> {
        let (mut lexer, mut tokens) = (Self { text, at: 0, documents: None }, Vec::new());
        while lexer.at < text.len() {
            let start = lexer.at;
            let token = lexer.token()?;
            tokens.push((token, text.get(start..lexer.at)?));
            match lexer.documents {
                Some((line, end)) if lexer.at == line => (lexer.at, lexer.documents) = (end, None),
                Some((line, _)) if lexer.at > line => return None,
                _ => {}
            }
        }
        Some(tokens)
    }

    fn token(&mut self) -> Option<Token<'a>> {
        let rest = &self.text[self.at..];
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        let redirect = REDIRECTS.iter().find(|operator| rest[digits..].starts_with(**operator));
        let operator = OPERATORS.iter().find(|operator| rest.starts_with(**operator));
        let (length, token) = match rest.as_bytes() {
            [b'\n', ..] => (1, Token::Newline),
            [b' ' | b'\t', ..] => (1, Token::Space),
            [b'\\', b'\n', ..] => (2, Token::Space),
            [b'#', ..] => (rest.find('\n').unwrap_or(rest.len()), Token::Space),
            [b'[', b'[', b' ', ..] => (rest.find(" ]]")? + 3, Token::Word),
            [b'(', b'(', ..] => (closed(rest.as_bytes(), 0)?, Token::Word),
            [b'<' | b'>', b'(', ..] => (1 + closed(&rest.as_bytes()[1..], 0)?, Token::Word),
            _ => match (redirect, operator) {
                (Some(operator), _) => return self.redirect(digits, operator),
                (_, Some(operator)) => (operator.len(), Token::Operator),
                _ => (word(rest.as_bytes()).filter(|length| *length > 0)?, Token::Word),
            },
        };
        self.at += length;
        Some(token)
    }

    fn redirect(&mut self, digits: usize, operator: &str) -> Option<Token<'a>> {
        let text = self.text;
        let rest = text[self.at + digits + operator.len()..].trim_start_matches([' ', '\t']);
        let target = rest.get(..word(rest.as_bytes()).filter(|length| *length > 0)?)?;
        self.at = text.len() - rest.len() + target.len();
        if !matches!(operator, "<<" | "<<-") {
            return Some(Token::Redirect(None));
        }
        let line = self.at + text[self.at..].find('\n')? + 1;
        let (start, last) =
            (self.documents.map_or(line, |(_, end)| end), target.replace(['\'', '"', '\\'], ""));
        let mut end = start;
        text[start..].split_inclusive('\n').find(|line| {
            end += line.len();
            let line = if operator == "<<-" { line.trim_start_matches('\t') } else { line };
            line.trim_end_matches('\n') == last
        })?;
        self.documents = Some((line, end));
        Some(Token::Redirect(Some(&text[start..end])))
    }
}

/// The length of the word that starts here.
fn word(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += match &text[at..] {
            [b'$' | b'=', b'(', ..] | [b'$', b'{', ..] => 1 + closed(&text[at + 1..], 0)?,
            [] | [b' ' | b'\t' | b'\n' | b'|' | b'&' | b';' | b'(' | b')' | b'<' | b'>', ..] => {
                return Some(at);
            }
            [b'\'' | b'"' | b'`', ..] => closed(&text[at..], 0)?,
            [b'\\', _, ..] => 2,
            _ => 1,
        };
    }
}

/// The length of what the first byte opens, with the byte that closes it.
fn closed(text: &[u8], depth: usize) -> Option<usize> {
    let (open, mut at) = (*text.first().filter(|_| depth < MAX_DEPTH)?, 1);
    let close = match open {
        b'(' => b')',
        b'{' => b'}',
        quote => quote,
    };
    loop {
        at += match (open, &text[at..]) {
            (_, []) => return None,
            (_, [byte, ..]) if *byte == close => return Some(at + 1),
            (b'\'', _) => 1,
            (_, [b'\\', _, ..]) => 2,
            (b'`', _) => 1,
            (_, [b'$', b'(' | b'{', ..]) => 1 + closed(&text[at + 1..], depth + 1)?,
            (b'(', [b'(', ..]) | (b'(' | b'{', [b'\'' | b'"', ..]) | (_, [b'`', ..]) => {
                closed(&text[at..], depth + 1)?
            }
            _ => 1,
        };
    }
}

/// One word that stands for exactly this text.
pub(super) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// In both, the longer come first.
const REDIRECTS: [&str; 11] = ["<<<", "<<-", "&>>", "<<", ">>", "&>", ">&", "<&", ">|", "<", ">"];
const OPERATORS: [&str; 8] = ["&&", "||", ";;", "|", "&", ";", "(", ")"];
pub(super) const MAX_DEPTH: usize = 32;
