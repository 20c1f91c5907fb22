//! Writes JSON text, for what is written with every message. serde_json gives its writer a few bytes
//! at a time. With no LTO, a `Vec` takes two calls for each such piece, and this takes none.

use std::io::{self, Write};

use serde::Serialize;

/// Every key of a map in `value` must be text.
pub(crate) fn to_string(value: &(impl Serialize + ?Sized)) -> String {
    let mut bytes = Vec::new();
    append(&mut bytes, value);
    String::from_utf8(bytes).expect("JSON is UTF-8")
}

pub(crate) fn append(out: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) {
    let mut buffer = Buffer { out, held: [0; _], length: 0 };
    serde_json::to_writer(&mut buffer, value).expect("it has only text keys");
    buffer.pass_on(&[]);
}

struct Buffer<'a> {
    out: &'a mut Vec<u8>,
    held: [u8; 512],
    length: usize,
}

impl Buffer<'_> {
    #[inline(never)]
    fn pass_on(&mut self, more: &[u8]) {
        self.out.extend_from_slice(&self.held[..std::mem::take(&mut self.length)]);
        self.out.extend_from_slice(more);
    }
}

impl Write for Buffer<'_> {
    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.held.get_mut(self.length..).and_then(|rest| rest.get_mut(..bytes.len())) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.length += bytes.len();
            }
            None => self.pass_on(bytes),
        }
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_writes_what_serde_json_writes_at_every_length() {
        for length in 0..1100 {
            let value = serde_json::json!({"a": "é".repeat(length / 2), "b\n": vec![7; length]});
            assert_eq!(super::to_string(&value), value.to_string());
        }
    }
}
