//! Child processes around a crash.
