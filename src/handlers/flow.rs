//! `flow`: each call is one run of the flow, on a stream of that one message.
//!
//! The run's whole state follows from its thread's history, which is how it outlives a crash.

use std::sync::Arc;

use super::Handled;
use crate::flow::{End, Event, Graph, Machine};
use crate::message::{Code, Huh, Kind, Message, Payload};
use crate::pipeline::Outcome;
use crate::pump::{Delivery, Handler, Limits, Output};

/// It has no graph if the flow is at fault, which an MCP server's tools may show only at the start.
pub(crate) struct Flow(pub Option<Arc<Graph>>);

impl Handler for Flow {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(async move { self.advance(&delivery) })
    }
}

impl Flow {
    fn advance(&self, delivery: &Delivery) -> Result<Output, Huh> {
        let mut notes = delivery.notes.as_ref().and_then(|notes| notes.lock().ok());
        let kept =
            notes.as_mut().and_then(|notes| notes.take()?.downcast::<Option<Machine>>().ok());
        let mut run = kept.map_or_else(|| self.replay(delivery), |run| Ok(*run))?;
        let mut outcomes = Vec::new();
        if let Some(machine) = &mut run {
            if delivery.message().kind() != Kind::Call {
                machine.hear(delivery.message());
            }
            outcomes.extend(machine.events.drain(..).filter_map(|event| match event {
                Event::Order(lane, order) => Some(Outcome::Order(lane, order.into())),
                Event::Output(item) => Some(Outcome::Reply(item.payload)),
                Event::Trace(_) => None,
            }));
        }
        let failure =
            run.take_if(|machine| machine.is_over()).and_then(|machine| machine.finish().err());
        outcomes.extend(failure.map(|huh| Outcome::Aside(Payload::from_huh(huh))));
        notes.iter_mut().zip([run]).for_each(|(notes, run)| **notes = Some(Box::new(run)));
        Ok(Output::checked(outcomes))
    }

    /// The machine as it was before this delivery, or as the call starts it; `None` if it is over.
    fn replay(&self, delivery: &Delivery) -> Result<Option<Machine>, Huh> {
        let all = delivery.history().iter().chain([delivery.message()]);
        let call =
            delivery.opening_call().ok_or_else(|| Huh::failed("the flow's history has no call"))?;
        let mut machine = self.start(call, delivery.table.limits)?;
        if delivery.message().kind() == Kind::Call {
            return Ok(Some(machine));
        }
        let heard = || {
            all.clone()
                .skip_while(|message| message.id != call.id)
                .skip(1)
                .filter(|message| !message.is_sent())
        };
        if heard().any(|message| !message.lane.is_none() && !machine.has(message.lane)) {
            return Err(
                Huh::new(Code::Cancelled, "the flow was changed while this ran").retryable(true)
            );
        }
        heard()
            .filter(|message| message.id != delivery.message().id)
            .for_each(|message| machine.hear(message));
        machine.events.clear();
        Ok((!machine.is_over()).then_some(machine))
    }

    fn start(&self, call: &Message, limits: Limits) -> Result<Machine, Huh> {
        let graph =
            self.0.clone().ok_or_else(|| Huh::failed("its flow is at fault: see the log"))?;
        let input = graph.admit(call.payload(), &limits.text)?;
        let mut machine = Machine::new(graph, limits, false);
        machine.push(input);
        machine.end_input(End::Finished);
        Ok(machine)
    }
}
