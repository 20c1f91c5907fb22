//! Tells wasi-libc its working directory.
//!
//! WASI has no such thing. libc keeps its own, in a pointer that starts at `"/"` and that no module
//! exports. So the pointer is found by the code that reads it, and is set before `_start`.

use std::collections::BTreeMap;

use memchr::memmem;

#[derive(Clone, Copy)]
pub(super) struct CwdPointer {
    address: usize,
    /// Whether libc puts the working directory before a relative path. It does so only in a module
    /// that has `chdir`. In the others, only `getcwd` reads the pointer.
    pub makes_paths_absolute: bool,
}

/// The initial memory: each data segment by its address.
struct Data<'a>(BTreeMap<usize, &'a [u8]>);

impl CwdPointer {
    /// `None` unless exactly one variable fits.
    pub fn find(module: &[u8]) -> Option<Self> {
        let data = Data::of(section(module, DATA)?)?;
        data.0.keys().next().filter(|first| **first >= FREE.end)?;
        let (mut code, mut found) = (section(module, CODE)?, None::<Self>);
        for _ in 0..number(&mut code)? {
            let body = sized(&mut code)?;
            if memmem::find(body, ERANGE).or_else(|| memmem::find(body, APPEND_SLASH)).is_none() {
                continue;
            }
            for (address, places) in loads(body, &data) {
                let follows = |code: &[u8], within: usize| {
                    let after = &body[places[0]..];
                    memmem::find(&after[..after.len().min(within)], code).is_some()
                };
                let makes_paths_absolute = places.len() > 1 && follows(APPEND_SLASH, 300);
                if makes_paths_absolute || (follows(ENOMEM, 120) && follows(ERANGE, 120)) {
                    let known = found.get_or_insert(Self { address, makes_paths_absolute });
                    (known.address == address).then_some(())?;
                    known.makes_paths_absolute |= makes_paths_absolute;
                }
            }
        }
        found
    }

    pub fn can_hold(path: &str) -> bool {
        path.len() < FREE.len()
    }

    pub fn set(self, memory: &mut [u8], path: &str) -> Option<()> {
        memory.get_mut(FREE)?.get_mut(..path.len())?.copy_from_slice(path.as_bytes());
        let pointer = memory.get_mut(self.address..self.address + 4)?;
        pointer.copy_from_slice(&(FREE.start as u32).to_le_bytes());
        Some(())
    }
}

/// Where a function loads each variable that points at `"/"`.
fn loads(body: &[u8], data: &Data<'_>) -> BTreeMap<usize, Vec<usize>> {
    let address = |mut code: &[u8]| {
        let base = number(&mut code)?;
        base.checked_add(number(&mut code.strip_prefix(LOAD)?)?)
    };
    let mut found = BTreeMap::<_, Vec<_>>::new();
    for at in memchr::memchr_iter(CONST, body) {
        if let Some(address) = address(&body[at + 1..]).filter(|own| data.points_at_root(*own)) {
            found.entry(address).or_default().push(at);
        }
    }
    found
}

impl<'a> Data<'a> {
    /// `None` unless each segment has a constant address, as it has in a module with no threads.
    fn of(mut section: &'a [u8]) -> Option<Self> {
        let mut segments = BTreeMap::new();
        for _ in 0..number(&mut section)? {
            section = section.strip_prefix(&[0, CONST])?;
            let address = number(&mut section)?;
            section = section.strip_prefix(&[END])?;
            segments.insert(address, sized(&mut section)?);
        }
        Some(Self(segments))
    }

    fn byte(&self, address: usize) -> u8 {
        let segment = self.0.range(..=address).next_back();
        segment.and_then(|(start, bytes)| bytes.get(address - start)).map_or(0, |byte| *byte)
    }

    fn points_at_root(&self, address: usize) -> bool {
        let text = u32::from_le_bytes(std::array::from_fn(|n| self.byte(address + n))) as usize;
        address.is_multiple_of(4) && [self.byte(text), self.byte(text + 1)] == *b"/\0"
    }
}

fn section(module: &[u8], wanted: u8) -> Option<&[u8]> {
    let mut rest = module.get(8..)?;
    loop {
        let (id, content) = (*rest.split_off_first()?, sized(&mut rest)?);
        if id == wanted {
            return Some(content);
        }
    }
}

fn sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = number(bytes)?;
    bytes.split_off(..length)
}

/// An unsigned LEB128 of at most five bytes.
fn number(bytes: &mut &[u8]) -> Option<usize> {
    let length = bytes.iter().take(5).position(|byte| *byte < 0x80)? + 1;
    let digits = bytes.split_off(..length)?.iter().rev();
    Some(digits.fold(0, |number, byte| number << 7 | usize::from(byte & 0x7f)))
}

/// The linker puts nothing below 1,024 but the far end of a stack.
const FREE: std::ops::Range<usize> = 16..1024;
const CODE: u8 = 10;
const DATA: u8 = 11;
const CONST: u8 = 0x41;
const END: u8 = 0x0b;
/// `i32.load`, with its alignment.
const LOAD: &[u8] = &[0x28, 2];
/// The two errors of `getcwd`, as constants.
const ENOMEM: &[u8] = &[CONST, 48];
const ERANGE: &[u8] = &[CONST, 0xc4, 0];
/// `strcpy(end, "/")`, which is an `i32.store16`.
const APPEND_SLASH: &[u8] = &[CONST, b'/', 0x3b];
