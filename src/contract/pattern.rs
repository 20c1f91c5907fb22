//! XSD's regular expressions: making one from JSON Schema's, and making a text that one matches.

use regex_syntax::hir::{Class, Hir, HirKind};

/// The XSD pattern for a JSON Schema one. `None` if it uses something that XSD has not, in which
/// case the pattern is left for the handler to enforce.
pub(super) fn from_ecma(pattern: &str) -> Option<String> {
    let mut branches = vec![String::new()];
    let (mut depth, mut in_class) = (0_usize, false);
    // JSON Schema searches for its pattern, while XSD matches the whole value.
    let (mut at_start, mut at_end) = (false, false);
    let mut chars = pattern.chars().chain(['|']).peekable();
    while let Some(c) = chars.next() {
        let out = branches.last_mut()?;
        match c {
            '\\' => match chars.next()? {
                'd' => out.push_str(if in_class { "0-9" } else { "[0-9]" }),
                'w' => out.push_str(if in_class { "A-Za-z0-9_" } else { "[A-Za-z0-9_]" }),
                c if "snrtSD\\|.-^?*+{}()[]".contains(c) => out.extend(['\\', c]),
                c if c.is_ascii_punctuation() => out.push(c),
                _ => return None,
            },
            '[' if in_class => out.push_str("\\["),
            '[' | ']' => {
                in_class = c == '[';
                out.push(c);
            }
            '-' if in_class && chars.peek() == Some(&']') => out.push_str("\\-"),
            _ if in_class => out.push(c),
            '^' if out.is_empty() => at_start = true,
            '$' if depth == 0 && chars.peek() == Some(&'|') => at_end = true,
            '^' | '$' => return None,
            '|' if depth == 0 => {
                let open = |anchored: bool| if anchored { "" } else { "[\\s\\S]*" };
                *out = format!("{}{out}{}", open(at_start), open(at_end));
                (at_start, at_end) = (false, false);
                branches.push(String::new());
            }
            '(' => {
                if chars.next_if_eq(&'?').is_some() {
                    chars.next_if_eq(&':')?;
                }
                depth += 1;
                out.push(c);
            }
            ')' => {
                depth = depth.checked_sub(1)?;
                out.push(c);
            }
            '*' | '+' | '?' | '}' => {
                chars.next_if_eq(&'?');
                out.push(c);
            }
            _ => out.push(c),
        }
    }
    branches.pop().filter(String::is_empty)?;
    Some(branches.join("|")).filter(|translated| parse(translated).is_some())
}

/// A text that the pattern is likely to match; each `variant` makes other choices.
pub(super) fn sample(pattern: &str, variant: usize) -> Option<String> {
    let mut out = String::new();
    write(&parse(pattern)?, variant, &mut out);
    Some(out)
}

pub(super) fn parse(pattern: &str) -> Option<Hir> {
    let mut translated = String::new();
    let mut classes = 0_usize;
    let mut chars = pattern.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\\' => match chars.next()? {
                'i' => translated.push_str("[A-Za-z_]"),
                'c' => translated.push_str("[A-Za-z0-9_.-]"),
                'I' | 'C' => translated.push_str("[ !]"),
                'w' => translated.push_str(r"[^\p{P}\p{Z}\p{C}]"),
                'W' => translated.push_str(r"[\p{P}\p{Z}]"),
                'p' if chars.clone().take(3).eq("{Is".chars()) => {
                    let block: String = chars.by_ref().take_while(|&c| c != '}').skip(3).collect();
                    // Most blocks are named for their script.
                    match block.as_str() {
                        "BasicLatin" => translated.push_str("[ -~]"),
                        "Latin-1Supplement" => translated.push_str("[À-ÿ]"),
                        script => translated.extend([r"\p{", script, "}"]),
                    }
                }
                c => translated.extend(['\\', c]),
            },
            '-' if classes > 0 && chars.peek() == Some(&'[') => translated.push_str("--"),
            '^' if classes > 0 && translated.ends_with('[') => translated.push(c),
            '^' | '$' | '&' | '~' => translated.extend(['\\', c]),
            _ => {
                classes = (classes + usize::from(c == '[')).saturating_sub(usize::from(c == ']'));
                translated.push(c);
            }
        }
    }
    regex_syntax::parse(&translated).ok()
}

fn write(hir: &Hir, variant: usize, out: &mut String) {
    const MAX_BYTES: usize = 4096;
    match hir.kind() {
        HirKind::Literal(literal) => out.push_str(&String::from_utf8_lossy(&literal.0)),
        HirKind::Class(Class::Unicode(class)) => {
            let ranges = class.ranges();
            let holds =
                |c: &char| ranges.iter().any(|range| (range.start()..=range.end()).contains(c));
            let plain = ["a1A", "1aA", "0Aa"][variant % 3].chars().chain('!'..='~').find(holds);
            let ends = ranges.iter().flat_map(|range| [range.start(), range.end()]);
            out.extend(plain.or(ends.clone().find(|c| *c >= ' ')).or(ends.last()));
        }
        HirKind::Repetition(repeat) => {
            let wanted =
                repeat.min.max(1 + (variant / 3) as u32).min(repeat.max.unwrap_or(u32::MAX));
            for _ in 0..wanted {
                let before = out.len();
                write(&repeat.sub, variant, out);
                if out.len() == before || out.len() > MAX_BYTES {
                    break;
                }
            }
        }
        HirKind::Capture(capture) => write(&capture.sub, variant, out),
        HirKind::Concat(parts) => parts.iter().for_each(|part| write(part, variant, out)),
        HirKind::Alternation(parts) => write(&parts[variant % parts.len()], variant, out),
        HirKind::Empty | HirKind::Look(_) | HirKind::Class(Class::Bytes(_)) => {}
    }
}
