//! `web.fetch` and `web.search`.

mod address;
mod charset;
mod client;
mod fetch;
#[cfg(feature = "sandbox")]
mod guests;
mod html;
mod search;

#[cfg(feature = "sandbox")]
pub(crate) use self::address::{AddressRules, Allowed};
#[cfg(feature = "sandbox")]
pub(super) use self::fetch::rules;
#[cfg(feature = "sandbox")]
pub(crate) use self::guests::{GuestClient, host};
