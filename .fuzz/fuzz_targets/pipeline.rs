//! Extraction, repair and C14N, against the invariants in `src/pipeline/invariants.rs`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| xmlpump::invariants::check(bytes));
