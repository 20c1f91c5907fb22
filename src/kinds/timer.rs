//! `timer.sleep`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Built, Capability, Context, Kind, Made, register};
use crate::settings::settings;

register!(Settings, capabilities["timer.sleep"]);

settings! {
    #[derive(PartialEq)]
    struct Settings {}
}

/// Waits, then replies with the number of milliseconds.
#[derive(Deserialize, JsonSchema)]
struct Sleep {
    /// How long to wait, in milliseconds.
    ms: u32,
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let sleep = Capability::typed(|Sleep { ms }| async move {
            tokio::time::sleep(Duration::from_millis(ms.into())).await;
            Ok(ms)
        });
        Ok(Built::of(sleep).unlimited().into())
    }
}
