//! From raw text to checked payloads or `<huh>`s. Everything here is a pure function.

mod directory;
mod envelope;
mod extract;
mod foreign;
mod foreign_tag;
mod index;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod limits;
mod misc;
#[cfg(test)]
mod model_tests;
mod model_value;
mod native;
mod outcome;
#[cfg(test)]
mod properties;
mod repair;
mod source;
mod stages;
mod tag;
mod value;

pub(crate) use directory::{Directory, Replies, Sender, Visibility};
pub(crate) use envelope::Header;
pub(crate) use limits::Limits;
pub(crate) use outcome::{Finds, Found, Outcome};
pub(crate) use stages::Pipeline;
