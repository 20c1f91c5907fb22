//! Without the feature `mcp`, no listener is a server.

use super::kinds::Kind;
use crate::config::ListenerSettings;

#[derive(Default)]
pub(super) struct Servers;

impl Servers {
    pub fn may_have(_: &ListenerSettings, _: &str) -> bool {
        false
    }

    pub fn expand(
        &mut self,
        _: &ListenerSettings,
        _: &Self,
    ) -> Option<Vec<(ListenerSettings, Kind)>> {
        None
    }

    pub async fn discover(&self) -> bool {
        false
    }
}
