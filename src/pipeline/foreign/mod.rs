//! Calls in the formats that models are trained on, which they may write in place of ours.

mod call;
mod json;
mod tagged;
mod tokens;
mod unmarked;

pub(super) use call::{Call, Calls};
pub(super) use tagged::{Tagged, read as read_tagged};
pub(super) use tokens::{after_recipient, in_tool_fence, read as read_tokens, token_at};
pub(super) use unmarked::read as json_in_prose;
