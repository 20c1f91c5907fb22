//! `timer.sleep`. The pump does the waiting, so that a timer outlives a restart.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Built, Capability, Context, Kind, Links, Made, register};
use crate::message::{self, Payload};
use crate::pump::{Delivery, Handled, Handler, Listener, Output};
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
        let timer = Capability::shared(Arc::new(Timer { timeout: LONGEST }));
        let timer = Capability { only_replies: true, ..timer };
        let built = Built::of(timer.takes::<Sleep>().returns::<u32>());
        Ok(Built { timeout: LONGEST, ..built.unlimited() }.into())
    }

    fn link(&self, listener: &mut Listener, links: &Links<'_>) -> Vec<String> {
        let timer = Timer { timeout: listener.timeout };
        let is_same = |old: &&Listener| (&*old.handler as &dyn Any).downcast_ref() == Some(&timer);
        let kept = links.previous.filter(is_same).map(|old| old.handler.clone());
        (listener.handler, listener.only_waits) = (kept.unwrap_or_else(|| Arc::new(timer)), true);
        Vec::new()
    }
}

#[derive(PartialEq)]
struct Timer {
    /// Its listener's. A longer sleep ends then, with a huh.
    timeout: Duration,
}

impl Handler for Timer {
    fn delay(&self, call: &Payload) -> Option<Duration> {
        // A call that was queued at a restart has not been typed again yet.
        let ms = &call.value()["ms"];
        let ms = ms.as_u64().or_else(|| ms.as_str()?.trim().parse().ok())?;
        Some(Duration::from_millis(u32::try_from(ms).ok()?.into()).min(self.timeout))
    }

    fn is_instant(&self) -> bool {
        true
    }

    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(async move {
            if delivery.message().kind() != message::Kind::Call {
                return Ok(Output::new());
            }
            let Sleep { ms } = delivery.payload().deserialize()?;
            match delivery.table.get(delivery.message().to()) {
                Some(listener) if Duration::from_millis(ms.into()) > self.timeout => {
                    Err(listener.too_slow())
                }
                _ => Ok(Output::new().json_reply(None, ms.into())),
            }
        })
    }
}

/// More than any sleep.
const LONGEST: Duration = Duration::from_secs(50 * 24 * 3600);
