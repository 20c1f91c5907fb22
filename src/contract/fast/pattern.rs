//! The XSD patterns that mean the same to the `regex` crate, on ASCII text.

use regex::bytes::{Regex, RegexBuilder};

pub(super) fn compile(pattern: &str) -> Option<Regex> {
    let (mut out, mut in_class, mut previous) = (String::from("^(?:"), false, ' ');
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => match chars.next()? {
                's' => out.push_str("[ \\t\\n\\r]"),
                'S' => out.push_str("[^ \\t\\n\\r]"),
                c if "dDnrt\\|.-^?*+{}()[]".contains(c) => out.extend(['\\', c]),
                _ => return None,
            },
            // A class within a class is a subtraction to XSD, and a doubled sign is an operator to the crate.
            '[' if in_class => return None,
            '-' | '&' | '~' if in_class && previous == c => return None,
            '[' | ']' => {
                in_class = c == '[';
                out.push(c);
            }
            '?' if !in_class && "(?*+}".contains(previous) => return None,
            '^' | '$' if !in_class => return None,
            '.' if !in_class => out.push_str("[^\\n\\r]"),
            ' '..='~' => out.push(c),
            _ => return None,
        }
        previous = c;
    }
    RegexBuilder::new(&(out + ")$")).unicode(false).size_limit(1 << 20).build().ok()
}
