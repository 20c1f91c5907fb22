//! A stream as numbered lines of text, none held in memory past the size limit.

use std::io::{self, BufRead};

use crate::message::{Code, Huh};
use crate::pipeline::Limits;
use crate::xml;

/// The lines that are not blank, numbered from 1 with the blank ones counted.
pub(crate) struct Lines<R> {
    /// Whether the lines are plain text, which keeps its blank lines and its XML declarations.
    pub is_text: bool,
    input: R,
    limits: Limits,
    number: u64,
    /// What tells the encoding of the first line: its byte-order mark or XML declaration.
    /// Each later line is read as if it began with the same.
    prefix: Vec<u8>,
    /// The line end, which has two bytes in UTF-16.
    newline: &'static [u8],
    line: Vec<u8>,
    ended: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R, limits: Limits) -> Self {
        Self {
            is_text: false,
            input,
            limits,
            number: 0,
            prefix: Vec::new(),
            newline: b"\n",
            line: Vec::new(),
            ended: false,
        }
    }

    fn detect(&mut self) -> io::Result<()> {
        let head = self.input.fill_buf()?;
        if let Some(wide) = xml::wide_encoding(head) {
            let (mark, newline): (&[u8], &[u8]) = if wide == encoding_rs::UTF_16LE {
                (b"\xFF\xFE", b"\n\0")
            } else {
                (b"\xFE\xFF", b"\0\n")
            };
            let marked = head.starts_with(mark);
            (self.prefix, self.newline) = (mark.into(), newline);
            self.input.consume(if marked { mark.len() } else { 0 });
        } else if let Some(end) = memchr::memmem::find(head, b"?>")
            .filter(|_| !self.is_text && head.starts_with(b"<?xml "))
        {
            self.prefix = head[..end + 2].into();
            self.input.consume(end + 2);
        }
        Ok(())
    }

    /// Reads one line after the prefix. Past the limit, the rest of it is only skipped.
    fn read(&mut self) -> io::Result<()> {
        if self.number == 0 {
            self.detect()?;
        }
        self.line.clone_from(&self.prefix);
        let room = self.prefix.len() + self.limits.max_message_bytes + 1;
        let mut unit = Vec::new();
        loop {
            let buffer = self.input.fill_buf()?;
            self.ended = buffer.is_empty();
            let (length, found) = match *self.newline {
                [byte] => {
                    memchr::memchr(byte, buffer).map_or((buffer.len(), false), |at| (at + 1, true))
                }
                _ => {
                    let end = buffer.iter().position(|&byte| {
                        unit.drain(..if unit.len() == 2 { 2 } else { 0 });
                        unit.push(byte);
                        unit == self.newline
                    });
                    end.map_or((buffer.len(), false), |at| (at + 1, true))
                }
            };
            self.line.extend_from_slice(
                &buffer[..length.min((room + 2).saturating_sub(self.line.len()))],
            );
            self.input.consume(length);
            if found || self.ended {
                let kept =
                    self.line.strip_suffix(self.newline).map_or(self.line.len(), <[u8]>::len);
                self.line.truncate(kept);
                return Ok(());
            }
        }
    }
}

impl<R: io::Read> Lines<io::BufReader<R>> {
    /// Whether the next line can be had without waiting. It may say no when in doubt.
    pub fn is_ready(&self) -> bool {
        let buffer = self.input.buffer();
        self.newline.len() == 1
            && matches!(buffer, [b'<', b'A'..=b'z', ..])
            && memchr::memchr(b'\n', buffer).is_some()
    }
}

impl<R: BufRead> Iterator for Lines<R> {
    type Item = (u64, Result<String, Huh>);

    fn next(&mut self) -> Option<Self::Item> {
        while !self.ended {
            let read = self.read();
            self.number += 1;
            if let Err(error) = read {
                self.ended = true;
                return Some((
                    self.number,
                    Err(Huh::new(Code::Malformed, format!("cannot read the input: {error}"))),
                ));
            }
            let line = self.limits.decode(&self.line).map(|text| {
                let text = if self.is_text { &*text } else { xml::without_declaration(&text) };
                text.trim_end_matches('\r').to_owned()
            });
            let is_nothing = |line: &str| {
                if self.is_text { self.ended && line.is_empty() } else { xml::is_blank(line) }
            };
            if !line.as_deref().is_ok_and(is_nothing) {
                return Some((self.number, line));
            }
        }
        None
    }
}
