//! Exact contracts, which are those of MCP tools: whatever JSON the tool's schema admits can be
//! written, and arrives unchanged.
//!
//! Elements cannot tell `null`, an empty list and a missing key apart, nor hold every character. So
//! each object also takes `<json key="k">…</json>`, which gives one key as JSON text. An element
//! that may have been meant as such JSON is refused, with the forms that have one reading.

mod ambiguity;
mod conformance;
mod round_trip;
mod written;

pub(super) use ambiguity::check;
pub(super) use conformance::check_key;
pub(super) use round_trip::{element_survives, survives};
