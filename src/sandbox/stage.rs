//! The stages of a pipeline, from the line that names them.

use std::path::{Path, PathBuf};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Stage {
    pub(super) module: PathBuf,
    pub(super) arguments: Vec<String>,
    /// If there is one, the module is a shell, and runs it.
    pub(super) line: Option<String>,
}

impl Stage {
    pub fn shell(module: &Path, line: &str) -> Self {
        Self { module: module.into(), arguments: Vec::new(), line: Some(line.into()) }
    }

    /// Splits at each `|`, and into words as a shell would. Nothing is expanded.
    pub fn parse(line: &str, folder: &Path) -> Result<Vec<Self>, String> {
        let (mut quote, mut is_escaped, mut starts_word) = (None, false, true);
        let mut plain = String::new();
        let is_pipe = |c: char| {
            let is_plain = quote.is_none() && !is_escaped;
            match (quote, c) {
                _ if std::mem::take(&mut is_escaped) => {}
                (None | Some('"'), '\\') => is_escaped = true,
                (Some(close), _) => quote = quote.filter(|_| c != close),
                (None, '"' | '\'') => quote = Some(c),
                (None, '#') if starts_word => quote = Some('\n'),
                (None, _) => {}
            }
            starts_word =
                (is_plain && matches!(c, ' ' | '\t' | '|')) || (quote.is_none() && c == '\n');
            plain.push(if is_plain || starts_word { c } else { '_' });
            is_plain && c == '|'
        };
        let stage = |text| {
            let mut words = shlex::split(text).ok_or("a quote is not closed")?.into_iter();
            let module = folder.join(words.next().ok_or("a stage of the pipeline is empty")?);
            Ok(Self { module, arguments: words.collect(), line: None })
        };
        let stages: Vec<_> = line.split(is_pipe).collect();
        if let Some(word) = shell_operator(&plain) {
            return Err(format!(
                "{word} needs a shell, and there is none: name one with `shell` (--shell), or put \
                 the word in quotes to pass it as an argument"
            ));
        }
        stages.into_iter().map(stage).collect()
    }
}

/// The first operator that only a shell would understand, in a line whose quoted text is masked.
fn shell_operator(plain: &str) -> Option<&str> {
    const SIGNS: [char; 4] = ['<', '>', '&', ';'];
    let at = plain.find(SIGNS).into_iter().chain(plain.find("||")).min()?;
    let end =
        plain.len() - plain[at..].trim_start_matches(|c| SIGNS.contains(&c) || c == '|').len();
    // A word of digits before a redirection is its descriptor.
    let before = plain[..at].trim_end_matches(|c: char| c.is_ascii_digit());
    let has_number = before.ends_with([' ', '\t', '\n']) && plain[at..].starts_with(['<', '>']);
    Some(&plain[if has_number { before.len() } else { at }..end])
}
