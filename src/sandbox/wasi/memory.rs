//! A guest's memory. Every pointer into it is checked here, and a bad one is the guest's error.

use crate::sandbox::errno::{Called, FAULT, ILSEQ, INVAL, NAMETOOLONG};

pub(in crate::sandbox) struct Bytes<'a>(pub(super) &'a mut [u8]);

impl Bytes<'_> {
    pub fn get(&self, at: u32, length: u32) -> Called<&[u8]> {
        self.0.get(at as usize..).and_then(|rest| rest.get(..length as usize)).ok_or(FAULT)
    }

    pub fn get_mut(&mut self, at: u32, length: u32) -> Called<&mut [u8]> {
        self.0.get_mut(at as usize..).and_then(|rest| rest.get_mut(..length as usize)).ok_or(FAULT)
    }

    pub fn put(&mut self, at: u32, bytes: &[u8]) -> Called<()> {
        self.get_mut(at, bytes.len() as u32).map(|place| place.copy_from_slice(bytes))
    }

    pub(super) fn put_size(&mut self, at: u32, size: usize) -> Called<()> {
        self.put(at, &(size as u32).to_le_bytes())
    }

    pub fn path(&self, at: u32, length: u32) -> Called<&str> {
        let bytes = Some(self.get(at, length)?)
            .filter(|bytes| bytes.len() <= MAX_PATH)
            .ok_or(NAMETOOLONG)?;
        std::str::from_utf8(bytes).map_err(|_| ILSEQ)
    }

    /// The places and lengths of those buffers that are not empty. It checks them all, and `out`
    /// too, so that a call with a bad one has no effect.
    pub(super) fn vectors(&self, at: u32, count: u32, out: u32) -> Called<Vec<(u32, u32)>> {
        if count > MAX_VECTORS {
            return Err(INVAL);
        }
        let entries = self.get(out, 4).and(self.get(at, count * 8))?.chunks_exact(8);
        let pairs = entries.map(|entry| (number(&entry[..4]) as u32, number(&entry[4..]) as u32));
        let vectors: Vec<_> = pairs.filter(|(_, length)| *length > 0).collect();
        vectors.iter().try_fold(0_u32, |sum, &(at, length)| {
            self.get(at, length).and(sum.checked_add(length).ok_or(INVAL))
        })?;
        Ok(vectors)
    }

    pub(super) fn put_sizes(&mut self, count: u32, size: u32, strings: &[String]) -> Called<()> {
        self.put_size(count, strings.len())?;
        self.put_size(size, strings.iter().map(|string| string.len() + 1).sum())
    }

    pub(super) fn put_strings(
        &mut self,
        pointers: u32,
        text: u32,
        strings: &[String],
    ) -> Called<()> {
        let (mut starts, mut all) = (Vec::new(), Vec::new());
        for string in strings {
            starts.extend(text.wrapping_add(all.len() as u32).to_le_bytes());
            all.extend(string.bytes().chain([0]));
        }
        self.put(text, &all).and(self.put(pointers, &starts))
    }
}

/// A little-endian field of up to eight bytes.
pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// A record whose fields each take eight bytes, with their padding.
pub(super) fn record(fields: &[u64]) -> Vec<u8> {
    fields.iter().flat_map(|field| field.to_le_bytes()).collect()
}

const MAX_PATH: usize = 4096;
const MAX_VECTORS: u32 = 1024;
