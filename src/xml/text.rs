//! The text of a well-formed element, read with no tree.

use super::cursor::Cursor;

/// All the text inside, at any depth. `xml` is in canonical form, so it has no comment.
pub(crate) fn text_inside(xml: &str) -> String {
    let (mut cursor, mut all) = (Cursor { text: xml, at: 0 }, String::new());
    while let Some(length) = markup_length(cursor.bytes()).filter(|at| *at < cursor.bytes().len()) {
        cursor.at += length;
        let Ok(run) = cursor.run("") else { break };
        if all.is_empty() { all = run.into_owned() } else { all += &run }
    }
    all
}

/// That of the tag or the instruction that `bytes` start with. A value may hold a bare `>`.
fn markup_length(bytes: &[u8]) -> Option<usize> {
    if bytes.starts_with(b"<?") {
        return memchr::memmem::find(bytes, b"?>").map(|at| at + "?>".len());
    }
    let mut in_value = false;
    let is_end = |&byte: &u8| {
        in_value ^= byte == b'"';
        byte == b'>' && !in_value
    };
    bytes.iter().position(is_end).map(|at| at + 1)
}
