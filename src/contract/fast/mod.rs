//! The fast validator: one pass over the sender's bytes that checks them against a compiled schema,
//! and writes their canonical form and their typed JSON as it goes.
//!
//! It can only accept: what it does not cover, or does not find valid, goes to the parser and the
//! full validator, which are the authority. So every rule here may be too strict, and none too lax.

mod compiled;
mod element;
mod pass;
mod pattern;
mod start_tag;
mod subset;
mod value;

pub(super) use compiled::CompiledSchema;
pub(crate) use element::Accepted;
