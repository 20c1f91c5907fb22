//! Extraction, repair and C14N, against the laws in `src/pipeline/laws.rs`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| xmlpump::laws::check(bytes));
