//! `web.fetch` and `web.search`.

mod address;
mod charset;
mod client;
mod fetch;
mod html;
mod search;
