//! `flow`: each call is one run of the flow, on a stream of that one message.
//!
//! The run's whole state follows from its thread's history, which is how it outlives a crash.

use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};

use super::{Built, Context, Links, Made, register};
use crate::contract::{Contract, did_you_mean};
use crate::flow::{Callee, End, Event, Graph, Machine, Spec};
use crate::message::{Code, Huh, Kind, Message, Payload};
use crate::pipeline::{Outcome, Pipeline, Visibility};
use crate::pump::{Delivery, Gather, Handled, Handler, Limits, Listener, Output};
use crate::settings::reader::{switch, text};
use crate::settings::{Item, settings};

register!(Settings, key "flow");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// The name of a flow.
        flow: String = text(),
        /// Whether a flow may give any number of outputs.
        stream: bool = switch().or(false),
    }
}

impl Settings {
    fn spec<'a>(&self, flows: &'a [Spec]) -> Option<&'a Spec> {
        flows.iter().find(|spec| spec.name.text == self.flow)
    }

    fn fault(&self, graph: &Graph) -> Option<String> {
        let name = &self.flow;
        if graph.takes().is_none() {
            return Some(format!(
                "flow: a listener has one root tag, so {name} needs just one type of input"
            ));
        }
        let why = graph.why_not_total().filter(|_| !self.stream)?;
        Some(format!(
            "flow: {name} does not give one output for each input, since {why}; add stream: true to allow any number of replies"
        ))
    }
}

impl super::Kind for Settings {
    fn check(&self, listener: Item<'_>) -> Option<()> {
        for key in ["tools", "returns", "on_reply", "max_retries"] {
            listener.get(key).map(|item| item.fault::<()>("for a flow, its wiring decides this"));
        }
        Some(())
    }

    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        Ok(Built::new(Flow::new(None)).unlimited().into())
    }

    fn borrowed_contract<'a>(&self, flows: &'a [Spec]) -> Option<&'a str> {
        Some(&self.spec(flows)?.input.first()?.text)
    }

    fn describe_step(&self, step: &mut Callee, flows: &[Spec], types: &[Arc<Contract>]) {
        let gives = self.spec(flows).into_iter().flat_map(|spec| &spec.output);
        let named = gives.map(|ty| types.iter().find(|known| known.root() == ty.text).cloned());
        (step.flow, step.streams) = (Some(self.flow.clone()), self.stream);
        step.returns = named.collect::<Option<_>>().unwrap_or_default();
    }

    fn link(&self, listener: &mut Listener, links: &Links<'_>) -> Vec<String> {
        let name = &self.flow;
        listener.kind = format!("flow {name}");
        (listener.gather, listener.max_retries, listener.is_pure) =
            (Some(Gather::Scoped), u32::MAX, true);
        if !links.flow_names.contains(name) {
            let hint = did_you_mean(name, links.flow_names.iter().map(String::as_str));
            return vec![format!("flow: there is none named \"{name}\"{hint}")];
        }
        let Some(graph) = links.flows.iter().find(|graph| graph.name == *name) else {
            return Vec::new();
        };
        let reply = |contract| {
            Arc::new(Pipeline {
                name: listener.name().clone(),
                contract,
                repair: true,
                typed: false,
            })
        };
        listener.returns = graph.gives().into_iter().map(reply).collect();
        listener.sees = Visibility::Only(graph.listeners().cloned().collect());
        listener.description = listener.description.take().or(graph.description.clone());
        let is_same = |old: &&Listener| {
            let old_graph = (&*old.handler as &dyn Any)
                .downcast_ref::<Flow>()
                .and_then(|flow| flow.graph.as_ref());
            old.kind == listener.kind && old_graph.is_some_and(|old| old.is_same_as(graph))
        };
        listener.handler = match links.previous.filter(is_same) {
            Some(old) => old.handler.clone(),
            None => Arc::new(Flow::new(Some(graph.clone()))),
        };
        Vec::from_iter(self.fault(graph))
    }
}

struct Flow {
    /// `None` if the flow is at fault, which an MCP server's tools may show only at the start.
    graph: Option<Arc<Graph>>,
    /// In the handler of one call, what [`Flow::replay`] would give, once that has been needed.
    cached: Mutex<Option<Option<Machine>>>,
}

impl Handler for Flow {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(async move { self.advance(&delivery) })
    }

    fn for_call(&self) -> Option<Arc<dyn Handler>> {
        Some(Arc::new(Self::new(self.graph.clone())))
    }
}

impl Flow {
    fn new(graph: Option<Arc<Graph>>) -> Self {
        Self { graph, cached: Mutex::default() }
    }

    fn advance(&self, delivery: &Delivery) -> Result<Output, Huh> {
        let mut cached = self.cached.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = cached.take().filter(|_| delivery.message().kind() != Kind::Call);
        let mut run = kept.map_or_else(|| self.replay(delivery), Ok)?;
        let mut outcomes = Vec::new();
        if let Some(machine) = &mut run {
            if delivery.message().kind() != Kind::Call {
                machine.receive(delivery.message());
            }
            outcomes.extend(machine.events.drain(..).filter_map(|event| match event {
                Event::Command(thread_key, command) => {
                    Some(Outcome::Command(thread_key, command.into()))
                }
                Event::Output(item) => Some(Outcome::Reply(item.payload)),
                Event::Trace(_) => None,
            }));
        }
        let failure =
            run.take_if(|machine| machine.is_over()).and_then(|machine| machine.finish().err());
        outcomes.extend(failure.map(|huh| Outcome::Notice(Payload::from_huh(huh))));
        *cached = Some(run);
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
        let received = || {
            all.clone()
                .skip_while(|message| message.id != call.id)
                .skip(1)
                .filter(|message| !message.is_sent())
        };
        if received()
            .any(|message| !message.thread_key.is_none() && !machine.has(message.thread_key))
        {
            return Err(
                Huh::new(Code::Cancelled, "the flow was changed while this ran").retryable(true)
            );
        }
        received()
            .filter(|message| message.id != delivery.message().id)
            .for_each(|message| machine.receive(message));
        machine.events.clear();
        Ok((!machine.is_over()).then_some(machine))
    }

    fn start(&self, call: &Message, limits: Limits) -> Result<Machine, Huh> {
        let graph =
            self.graph.clone().ok_or_else(|| Huh::failed("its flow is at fault: see the log"))?;
        let input = graph.admit(call.payload(), &limits.text)?;
        let mut machine = Machine::new(graph, limits, false);
        machine.push(input);
        machine.end_input(End::Finished);
        Ok(machine)
    }
}
