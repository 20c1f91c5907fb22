//! A text as a change to an earlier one. It is part of the stored format.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Delta {
    /// Each takes so many bytes of `text`, and then a start and a length in the earlier text. What
    /// is left of `text` follows the last.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    copies: Vec<[usize; 3]>,
    pub text: String,
}

impl Delta {
    pub fn new(old: &str, new: &str) -> Self {
        let (old_bytes, new_bytes) = (old.as_bytes(), new.as_bytes());
        let head = common_start(old_bytes, new_bytes);
        let tail = common_end(&old_bytes[head..], &new_bytes[head..]);
        let (old_end, new_end) = (old.len() - tail, new.len() - tail);
        let mut writer = Writer { delta: Self::default(), new, done: 0 };
        writer.copy(0, 0, head);

        // Nothing is left to search if the new text only adds to the old, as most prompts do.
        let stride = KEY_BYTES.max((old_end - head) / MAX_KEYS);
        let starts = (head..old_end.saturating_sub(KEY_BYTES)).step_by(stride);
        let keys: HashMap<_, _> = starts.map(|at| (&old_bytes[at..at + KEY_BYTES], at)).collect();
        let mut at = head;
        while !keys.is_empty() && at + KEY_BYTES <= new_end {
            let Some(&from) = keys.get(&new_bytes[at..at + KEY_BYTES]) else {
                at += 1;
                continue;
            };
            let back = common_end(&old_bytes[..from], &new_bytes[writer.done..at]);
            let length = common_start(&old_bytes[from..], &new_bytes[at..new_end]);
            writer.copy(at - back, from - back, back + length);
            at += length;
        }
        writer.copy(new_end, old_end, tail);
        writer.delta.text.push_str(&new[writer.done..]);
        writer.delta
    }

    /// `None` if it was not made from `old`.
    pub fn apply(&self, old: &str) -> Option<String> {
        let (mut new, mut rest) = (String::with_capacity(old.len() + self.text.len()), &*self.text);
        for &[own, start, length] in &self.copies {
            let before;
            (before, rest) = rest.split_at_checked(own)?;
            new.extend([before, old.get(start..start.checked_add(length)?)?]);
        }
        Some(new + rest)
    }
}

struct Writer<'a> {
    delta: Delta,
    new: &'a str,
    /// How much of `new` the delta gives so far.
    done: usize,
}

impl Writer<'_> {
    /// The bytes at `at` in the new text are those at `from` in the old. Only whole characters count.
    fn copy(&mut self, at: usize, from: usize, length: usize) {
        let (start, end) =
            (self.new.ceil_char_boundary(at), self.new.floor_char_boundary(at + length));
        if end >= start + KEY_BYTES / 2 {
            self.delta.text.push_str(&self.new[self.done..start]);
            self.delta.copies.push([start - self.done, from + (start - at), end - start]);
            self.done = end;
        }
    }
}

fn common_start(a: &[u8], b: &[u8]) -> usize {
    let blocks = a.chunks_exact(256).zip(b.chunks_exact(256)).take_while(|(a, b)| a == b);
    let whole = 256 * blocks.count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

fn common_end(a: &[u8], b: &[u8]) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a == b).count()
}

const KEY_BYTES: usize = 32;
/// Bounds the index of a large text. Its keys then stand further apart.
const MAX_KEYS: usize = 8192;
