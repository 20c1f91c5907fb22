//! JSON in chunks that each fit a NATS message. One buffer for a large value would be copied every
//! time that it grew, and again to be sent.

use std::io::{self, Write};

use axum::body::Bytes;
use serde::Serialize;

/// NATS's default `max_payload`, less room for headers.
pub(super) const CHUNK_BYTES: usize = (1 << 20) - 2048;

#[derive(Default)]
pub(crate) struct Encoded {
    full: Vec<Vec<u8>>,
    last: Vec<u8>,
}

pub(crate) fn encode(value: &impl Serialize) -> Encoded {
    let mut encoded = Encoded::default();
    encoded.push_json(value);
    encoded
}

impl Encoded {
    pub fn push_json(&mut self, value: &impl Serialize) {
        serde_json::to_writer(self, value).expect("it has only text keys");
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        while self.last.len() + bytes.len() > CHUNK_BYTES {
            let (head, rest) = bytes.split_at(CHUNK_BYTES - self.last.len());
            self.last.extend_from_slice(head);
            self.full.push(std::mem::replace(&mut self.last, Vec::with_capacity(CHUNK_BYTES)));
            bytes = rest;
        }
        self.last.extend_from_slice(bytes);
    }

    pub fn size(&self) -> usize {
        self.full.len() * CHUNK_BYTES + self.last.len()
    }

    /// At least one piece, and none larger than `most`.
    pub fn into_pieces(self, most: usize) -> Vec<Bytes> {
        let mut pieces = Vec::new();
        for mut chunk in self.full.into_iter().chain([self.last]).map(Bytes::from) {
            while chunk.len() > most {
                pieces.push(chunk.split_to(most));
            }
            pieces.push(chunk);
        }
        pieces
    }
}

impl Write for Encoded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes);
        Ok(bytes.len())
    }

    // JSON is written a few bytes at a time.
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.push(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn the_pieces_are_the_whole() {
    for length in [0, CHUNK_BYTES - 2, CHUNK_BYTES - 1, 2 * CHUNK_BYTES + 7] {
        let text = "x".repeat(length);
        for most in [5000, CHUNK_BYTES] {
            let pieces = encode(&text).into_pieces(most);
            assert!(pieces.iter().all(|piece| (1..=most).contains(&piece.len())));
            assert!(pieces.concat() == format!("\"{text}\"").into_bytes());
        }
        assert_eq!(encode(&text).size(), length + 2);
    }
}
