//! Seeded property tests of whole contracts.

mod fast;
