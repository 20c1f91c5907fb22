//! `human.ask`. The pump holds each call until a person answers it, so a question outlives a restart.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::{Built, Capability, Context, Kind, Links, Made, PayloadType, TIMEOUT, register};
use crate::message::{ANSWER, Code, Huh};
use crate::pump::{Delivery, Handled, Handler, Listener};
use crate::settings::settings;

register!(Settings, capabilities["human.ask"]);

settings! {
    #[derive(PartialEq)]
    struct Settings {}
}

impl Kind for Settings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let text =
            |root: &str| PayloadType { root: root.into(), json_schema: json!({"type": "string"}) };
        let capability = Capability {
            takes: Some(text(context.listener)),
            returns: vec![text(ANSWER)],
            only_replies: true,
            ..Capability::shared(Arc::new(Unheld))
        };
        Ok(Built { timeout: NO_TIMEOUT, ..Built::of(capability).unlimited() }.into())
    }

    fn link(&self, listener: &mut Listener, _: &Links<'_>) -> Vec<String> {
        (listener.needs_approval, listener.asks_person) = (true, true);
        (listener.only_waits, listener.is_pure) = (true, true);
        let timeout = std::mem::replace(&mut listener.timeout, TIMEOUT);
        listener.answer_within = Some(timeout).filter(|timeout| *timeout != NO_TIMEOUT);
        listener.description.get_or_insert_with(|| DESCRIPTION.into());
        Vec::new()
    }
}

/// It gets only a call that was approved before a reload made its listener a person.
struct Unheld;

impl Handler for Unheld {
    fn handle(&self, _: Delivery) -> Handled<'_> {
        let huh = Huh::new(Code::Cancelled, "the listener was changed while this waited for it");
        Box::pin(std::future::ready(Err(huh.retryable(true))))
    }
}

const NO_TIMEOUT: Duration = Duration::MAX;
const DESCRIPTION: &str = "A person, who reads the text and answers it. That may take a long time.";
