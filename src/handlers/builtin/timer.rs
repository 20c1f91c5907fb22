//! `timer.sleep`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::handlers::Capability;

/// Waits, then replies with the number of milliseconds.
#[derive(Deserialize, JsonSchema)]
struct Sleep {
    /// How long to wait, in milliseconds.
    ms: u32,
}

pub(super) fn sleep() -> Capability {
    Capability::typed(|Sleep { ms }| async move {
        tokio::time::sleep(Duration::from_millis(ms.into())).await;
        Ok(ms)
    })
}
