//! Reads server-sent events. Bytes are decoded only as whole lines, so a chunk may end anywhere.

use std::time::Duration;

#[derive(Default)]
pub(crate) struct Decoder {
    line: Vec<u8>,
    data: Vec<u8>,
    id: Option<Vec<u8>>,
    /// That of the last whole event, from which a broken stream can be resumed.
    pub last_id: Option<Vec<u8>>,
    /// How long the server asks us to wait before resuming.
    pub retry: Option<Duration>,
}

impl Decoder {
    /// The data of each event that `chunk` completes.
    pub fn push(&mut self, chunk: &[u8]) -> Vec<Vec<u8>> {
        let mut events = Vec::new();
        let mut rest = chunk;
        while !rest.is_empty() {
            let piece;
            (piece, rest) =
                rest.split_at(memchr::memchr(b'\n', rest).map_or(rest.len(), |at| at + 1));
            self.line.extend_from_slice(piece);
            if !piece.ends_with(b"\n") {
                break;
            }
            let line = self.line.trim_ascii();
            if line.is_empty() {
                self.last_id = self.id.take().or(self.last_id.take());
                let data = std::mem::take(&mut self.data);
                events.extend((!data.is_empty()).then_some(data));
            } else if let Some(data) = line.strip_prefix(b"data:") {
                self.data.extend_from_slice(data);
            } else if let Some(id) = line.strip_prefix(b"id:") {
                self.id = Some(id.trim_ascii().into());
            } else if let Some(millis) = line.strip_prefix(b"retry:") {
                let millis = String::from_utf8_lossy(millis).trim().parse();
                self.retry = millis.map(Duration::from_millis).ok().or(self.retry);
            }
            self.line.clear();
        }
        events
    }

    /// How much is held that is not yet an event.
    pub fn pending(&self) -> usize {
        self.line.len() + self.data.len()
    }

    /// Forgets the event that a broken stream left unfinished.
    #[cfg(feature = "mcp")]
    pub fn restart(&mut self) {
        *self = Self { last_id: self.last_id.take(), retry: self.retry, ..Self::default() };
    }
}
