//! Messages and outcomes as text, for the saved state and for other nodes.
//!
//! [`Packed`] is part of the stored format: a field may be added with a default, but none may be
//! renamed or change its meaning without a migration.

use serde::{Deserialize, Serialize};

use super::Table;
use crate::message::{Kind, Lane, Message, Name, Payload, Repaired, Role};
use crate::xml;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Packed {
    pub id: u64,
    kind: String,
    role: Role,
    from: Name,
    to: Name,
    payload: String,
    #[serde(default, skip_serializing_if = "Lane::is_none")]
    lane: Lane,
    /// The JSON form, where no schema could give it back. It is text, since it may be nested as
    /// deep as a parser allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    repaired: Option<Repaired>,
    /// The listener that a huh is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    about: Option<Name>,
}

impl Packed {
    pub fn new(message: &Message) -> Self {
        Self {
            id: message.id,
            kind: message.kind.as_str().to_owned(),
            role: message.role,
            from: message.from.clone(),
            to: message.to.clone(),
            payload: message.payload.xml().to_owned(),
            lane: message.lane,
            value: message.payload.untyped_value().map(ToString::to_string),
            repaired: None,
            about: None,
        }
    }

    /// Unless `trusts_calls`, a call gets no contract, and so is checked against today's before it runs.
    pub fn unpack(self, table: &Table, trusts_calls: bool) -> Option<Message> {
        let Self { id, kind, role, from, to, payload, lane, value, repaired, about } = self;
        let kind = Kind::parse(&kind)?;
        let root = xml::local_part(payload.get(1..xml::name_end(&payload, 1))?);
        let pipeline = match kind {
            Kind::Call => table.get(&to).map(|listener| &listener.pipeline),
            _ => table.get(&from).and_then(|listener| {
                listener.returns.iter().find(|reply| reply.contract.root() == root)
            }),
        };
        let contract = pipeline.map(|pipeline| pipeline.contract.clone()).filter(|contract| {
            contract.root() == root
                && (trusts_calls || kind != Kind::Call || contract.source().is_none())
        });
        let value = value.and_then(|json| json.parse().ok());
        let payload = Payload::restore(payload, contract)?.with_metadata(value, repaired, about);
        Some(Message { id, kind, role, from, to, lane, payload })
    }
}

#[cfg(feature = "nats")]
pub(super) use outcomes::PackedOutcome;

#[cfg(feature = "nats")]
mod outcomes {
    use super::{Deserialize, Kind, Lane, Message, Name, Packed, Payload, Serialize, Table};
    use crate::message::{Huh, Order};
    use crate::pipeline::Outcome;

    #[derive(Clone, Serialize, Deserialize)]
    pub(in crate::pump) enum PackedOutcome {
        Call(Packed),
        Reply(Packed),
        Refused(Packed),
        Aside(Packed),
        Step(Lane, Packed),
        Recall(Lane),
        Forget(Lane),
    }

    impl PackedOutcome {
        pub fn new(from: &Name, outcome: Outcome) -> Self {
            let pack = |kind, to: &Name, payload: Payload| Packed {
                repaired: payload.repaired().cloned(),
                about: payload.huh().and_then(Huh::listener).cloned(),
                ..Packed::new(&Message::new(0, kind, from.clone(), to.clone(), payload))
            };
            match outcome {
                Outcome::Call { to, payload } => Self::Call(pack(Kind::Call, &to, payload)),
                Outcome::Reply(payload) => Self::Reply(pack(Kind::Reply, from, payload)),
                Outcome::Aside(payload) => Self::Aside(pack(Kind::Reply, from, payload)),
                Outcome::Refused(huh) => {
                    Self::Refused(pack(Kind::Huh, from, Payload::from_huh(huh)))
                }
                Outcome::Order(lane, order) => match *order {
                    Order::Call { to, payload } => Self::Step(lane, pack(Kind::Call, &to, payload)),
                    Order::Recall => Self::Recall(lane),
                    Order::Forget => Self::Forget(lane),
                },
            }
        }

        pub fn unpack(self, table: &Table) -> Outcome {
            let call =
                |packed: Packed| packed.unpack(table, true).map(|call| (call.to, call.payload));
            let payload = |packed| call(packed).map(|(_, payload)| payload);
            let order = |lane, order| Outcome::Order(lane, Box::new(order));
            let outcome = match self {
                Self::Call(packed) => {
                    call(packed).map(|(to, payload)| Outcome::Call { to, payload })
                }
                Self::Reply(packed) => payload(packed).map(Outcome::Reply),
                Self::Aside(packed) => payload(packed).map(Outcome::Aside),
                Self::Refused(packed) => {
                    payload(packed).and_then(|huh| huh.huh().cloned()).map(Outcome::Refused)
                }
                Self::Step(lane, packed) => {
                    call(packed).map(|(to, payload)| order(lane, Order::Call { to, payload }))
                }
                Self::Recall(lane) => Some(order(lane, Order::Recall)),
                Self::Forget(lane) => Some(order(lane, Order::Forget)),
            };
            outcome.unwrap_or_else(|| {
                Outcome::Refused(Huh::failed("another node sent what cannot be read"))
            })
        }
    }
}
