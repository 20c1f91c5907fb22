//! What programs write for a terminal, made fit for a message.

use std::borrow::Cow;

const ESC: char = '\u{1b}';

/// Takes out the sequences that colour text, move the cursor or mark a link. An ESC that begins no
/// whole sequence stays, so that no text is lost with it.
pub(crate) fn without_ansi(text: &str) -> Cow<'_, str> {
    if !text.contains(ESC) {
        return Cow::Borrowed(text);
    }
    let (mut out, mut rest) = (String::with_capacity(text.len()), text);
    while let Some((before, after)) = rest.split_once(ESC) {
        out.push_str(before);
        let length = sequence_length(after.as_bytes());
        out.extend(length.is_none().then_some(ESC));
        rest = &after[length.unwrap_or(0)..];
    }
    Cow::Owned(out + rest)
}

/// That of what follows the ESC, by ECMA-48.
fn sequence_length(bytes: &[u8]) -> Option<usize> {
    let past = |start: usize, holds: fn(&u8) -> bool| {
        start + bytes[start..].iter().take_while(|byte| holds(byte)).count()
    };
    let (end, last) = match bytes.first()? {
        b'[' => (past(1, |byte| (0x20..0x40).contains(byte)), 0x40..0x7f),
        b']' => {
            let end = past(1, |byte| *byte >= 0x20);
            let terminator =
                [&b"\x07"[..], b"\x1b\\"].into_iter().find(|known| bytes[end..].starts_with(known));
            return terminator.map(|terminator| end + terminator.len());
        }
        b'(' | b')' => (1, 0x30..0x7f),
        b'7' | b'8' | b'=' | b'>' | b'M' | b'c' => return Some(1),
        _ => return None,
    };
    last.contains(bytes.get(end)?).then_some(end + 1)
}

/// At most `max` bytes of a long output: its first quarter and its end, since errors and summaries
/// stand there. It says how much is left out.
pub(crate) fn head_and_tail(text: &str, max: usize) -> Cow<'_, str> {
    if text.len() <= max {
        return Cow::Borrowed(text);
    }
    let room = max.saturating_sub(left_out(text.len()).len());
    let (head, tail) = (
        text.floor_char_boundary(room / 4),
        text.ceil_char_boundary(text.len() - (room - room / 4)),
    );
    Cow::Owned([&text[..head], &left_out(tail - head), &text[tail..]].concat())
}

pub(crate) fn left_out(bytes: usize) -> String {
    format!("\n[{bytes} bytes are left out here]\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_sequences_go_and_all_other_text_stays() {
        for (written, read) in [
            ("\x1b[1;31mFAIL\x1b[0m\x1b[K é\x1b(B\x1b[m", "FAIL é"),
            ("\x1b]8;;https://a.test\x1b\\link\x1b]8;;\x07", "link"),
            ("\x1b[?25l\x1b7a\x1b8", "a"),
            ("\x1b]never closed\nnext", "\x1b]never closed\nnext"),
            ("\x1b[é \x1bé \x1b", "\x1b[é \x1bé \x1b"),
        ] {
            assert_eq!(without_ansi(written), read);
        }
    }

    #[test]
    fn a_long_output_keeps_both_ends_within_its_bound() {
        let text = format!("first{}last", "é".repeat(1000));
        let short = head_and_tail(&text, 200);
        assert!(short.len() <= 200 && short.starts_with("first") && short.ends_with("last"));
        let (head, rest) = short.split_once("\n[").unwrap();
        let (count, tail) = rest.split_once(" bytes are left out here]\n").unwrap();
        assert_eq!(head.len() + count.parse::<usize>().unwrap() + tail.len(), text.len());
    }
}
