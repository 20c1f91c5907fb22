//! Schema-directed repair: rewrites one broken payload as well-formed XML, or refuses.
//!
//! The contract says which tags are structure and which are a value's text. Nothing here decides
//! validity: the result goes through the strict parser and the validator like any other text.
//! The rules are set out in `docs/repair.md`.

mod leaf;
mod mixed;
mod model_checks;
mod open_element;
mod repairer;

pub(super) use repairer::{Refusal, repair};
