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

use super::Contract;
use crate::xml::Bounds;

impl Contract {
    /// As [`Self::read`], but it also takes a bare `&` or `<` as text, where that is all the repair
    /// that the payload needs.
    pub fn read_escaping(
        &self,
        text: &str,
        start: usize,
        bounds: Bounds,
        typed: bool,
    ) -> Option<Accepted> {
        let fast = self.schema.as_ref()?.fast.as_ref()?;
        let accepted = fast.read_escaping(&self.root, text, start, bounds, typed)?;
        // That compares it with the parser's way.
        debug_assert_eq!(
            self.read(text, start, bounds, typed).is_some(),
            accepted.escaped.is_empty()
        );
        Some(accepted)
    }
}
