//! Server-sent events, or JSON lines. Only whole lines are decoded, so a chunk may end anywhere.

pub(super) struct Decoder {
    /// Whether each line is an event.
    is_json_lines: bool,
    line: Vec<u8>,
    data: Vec<u8>,
}

impl Decoder {
    pub fn new(is_json_lines: bool) -> Self {
        Self { is_json_lines, line: Vec::new(), data: Vec::new() }
    }

    /// The data of each event that `chunk` completes.
    pub fn push(&mut self, chunk: &[u8]) -> Vec<Vec<u8>> {
        let mut events = Vec::new();
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend_from_slice(piece);
            if !piece.ends_with(b"\n") {
                break;
            }
            match self.line.trim_ascii() {
                [] if !self.data.is_empty() => events.push(std::mem::take(&mut self.data)),
                line if self.is_json_lines && !line.is_empty() => events.push(line.to_vec()),
                line => self.data.extend(line.strip_prefix(b"data:").into_iter().flatten()),
            }
            self.line.clear();
        }
        events
    }

    /// How much is held that is not yet an event.
    pub fn pending(&self) -> usize {
        self.line.len() + self.data.len()
    }
}
