//! Says why an edit has not exactly one match, with what its caller needs to try again.

use std::cmp::Reverse;

use crate::xml;

/// How many of several matches are listed.
pub(super) const MAX_MATCHES: usize = 10;

pub(super) fn line_number(text: &str, at: usize) -> usize {
    memchr::memchr_iter(b'\n', &text.as_bytes()[..at]).count() + 1
}

pub(super) fn several(text: &str, matches: &[usize]) -> String {
    let count = match matches.len() {
        count @ ..=MAX_MATCHES => count.to_string(),
        _ => format!("more than {MAX_MATCHES}"),
    };
    let mut out = format!(
        "old occurs {count} times. Add the lines around one of these to both old and new, \
         so that it occurs once."
    );
    for &at in matches.iter().take(MAX_MATCHES) {
        let start = text[..at].rfind('\n').map_or(0, |end| end + 1);
        let line = xml::clip(text[start..].lines().next().unwrap_or_default(), 200);
        out += &format!("\n\nLine {}:\n{line}", line_number(text, at));
    }
    out
}

pub(super) fn none(text: &str, old: &str, new: &str) -> String {
    let mut out = "old is not in it.".to_owned();
    if let Some(at) = text.find(new).filter(|_| new.trim().len() >= MIN_TELLING_BYTES) {
        out += &format!(" The text of new is there already, at line {}.", line_number(text, at));
    }
    let lines: Vec<_> = text.lines().take(MAX_LINES).collect();
    let wanted: Vec<_> = old.trim_matches('\n').lines().collect();
    let starts = nearest(&lines, &wanted);
    out += match starts.is_empty() {
        true => " Nothing in the file is like it: read the file again.",
        false => " Copy old exactly from the file. The nearest text follows.",
    };
    for start in starts {
        let end = lines.len().min(start + wanted.len());
        let found = lines[start..end].join("\n");
        let place = match end - start {
            1 => format!("Line {end}"),
            _ => format!("Lines {} to {end}", start + 1),
        };
        let is_layout = without_space(&found).eq(without_space(old));
        let how = if is_layout { " (only the white space differs)" } else { "" };
        out += &format!("\n\n{place}{how}:\n{}", xml::clip(&found, MAX_SHOWN_BYTES));
    }
    out
}

/// The first lines of the best passages that do not overlap. Its time is linear in the file's size.
fn nearest(lines: &[&str], wanted: &[&str]) -> Vec<usize> {
    let mut probes: Vec<_> = wanted.iter().map(|line| Bigrams::of(line)).enumerate().collect();
    probes.sort_by_key(|(_, probe)| Reverse(probe.len()));
    probes.truncate(MAX_PROBES);
    let mut scores = vec![0; lines.len()];
    for (number, line) in lines.iter().enumerate() {
        let line = Bigrams::of(line);
        for (offset, probe) in probes.iter().filter(|(offset, _)| *offset <= number) {
            scores[number - offset] += probe.len() * probe.percent_like(&line);
        }
    }
    let weight: u32 = probes.iter().map(|(_, probe)| probe.len()).sum();
    let (mut starts, mut least) = (Vec::new(), (weight * MIN_PERCENT).max(1));
    while starts.len() < MAX_SHOWN
        && let Some((start, &score)) = scores.iter().enumerate().rev().max_by_key(|(_, own)| **own)
        && score >= least
    {
        // One that is much worse than the best would only distract.
        least = least.max(score * 4 / 5);
        starts.push(start);
        scores[(start + 1).saturating_sub(wanted.len())..lines.len().min(start + wanted.len())]
            .fill(0);
    }
    starts
}

fn without_space(text: &str) -> impl Iterator<Item = u8> {
    text.bytes().filter(|byte| !byte.is_ascii_whitespace())
}

/// The pairs of neighbouring bytes in a line, hashed into a set of 512.
struct Bigrams([u64; 8]);

impl Bigrams {
    fn of(line: &str) -> Self {
        let (mut bits, mut last) = ([0; 8], 0);
        for byte in without_space(line).map(|byte| u32::from(byte.to_ascii_lowercase())) {
            let hash = ((last << 8) | byte).wrapping_mul(0x9e37_79b1) >> 23;
            bits[hash as usize / 64] |= 1 << (hash % 64);
            last = byte;
        }
        Self(bits)
    }

    fn len(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    /// What `line` has besides counts for little, since `self` may be only a part of a line.
    fn percent_like(&self, line: &Self) -> u32 {
        let shared: u32 =
            self.0.iter().zip(line.0).map(|(own, its)| (own & its).count_ones()).sum();
        1000 * shared / (9 * self.len() + line.len()).max(1)
    }
}

const MAX_SHOWN: usize = 3;
const MAX_SHOWN_BYTES: usize = 4 << 10;
const MIN_PERCENT: u32 = 45;
/// Only so many of the longest lines of `old` are compared.
const MAX_PROBES: usize = 12;
/// Bounds the memory for a file that is nearly all line ends.
const MAX_LINES: usize = 1 << 20;
/// A shorter text is in many files by chance.
const MIN_TELLING_BYTES: usize = 12;
