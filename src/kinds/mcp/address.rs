//! Where a server is.

use crate::kinds::child::{self, Program};
use crate::kinds::http::{self, Http};
use crate::settings::Reader;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Address {
    Stdio(Program),
    /// Only its URL and headers are used.
    Http(Box<Http>),
}

/// A list is a program to start, and anything else the address of a server.
pub(super) fn reader() -> Reader<Address> {
    let url = http::request().map(|http| Address::Http(Box::new(http)));
    url.or_when(|item| item.is_list(), child::program().map(Address::Stdio))
}
