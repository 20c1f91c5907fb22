//! Finds the payloads in a text, among prose and hidden reasoning, and says where each goes.

mod enveloped;
mod prose;
mod routing;
mod scanner;
mod stray_closers;
mod unknown_tags;

pub(crate) use prose::without_thinking;
