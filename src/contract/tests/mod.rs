//! Seeded property tests of whole contracts.

mod exact;
mod fast;
mod json;
