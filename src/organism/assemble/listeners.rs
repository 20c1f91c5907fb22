//! Makes listeners of the drafts, once every contract is known.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::{Assembler, Draft};
use crate::config::{SchemaSettings, Tools};
use crate::contract::{Contract, did_you_mean};
use crate::kinds::{Links, TIMEOUT};
use crate::message::{ANSWER, BOOT, Name};
use crate::pipeline::{Pipeline, Visibility};
use crate::pump::Listener;
use crate::settings::At;

impl Assembler<'_> {
    pub(super) fn finish(
        &mut self,
        Draft { settings, contract, built }: &Draft,
        inputs: &[Arc<Contract>],
    ) -> Listener {
        let replies: Vec<_> = match &settings.returns {
            Some(names) => names.iter().filter_map(|name| self.reply_type(name, inputs)).collect(),
            None => {
                let made = built.capability.returns.iter().map(|reply| {
                    self.contracts.get(
                        Some(&SchemaSettings::Json(reply.json_schema.clone())),
                        &reply.root,
                        None,
                    )
                });
                made.filter_map(|contract| self.faults.check(settings.name.line, contract))
                    .collect()
            }
        };
        let (name, repair) = (Name::from(settings.name.value.as_str()), !settings.strict);
        let lists: Vec<_> =
            [&settings.tools, &settings.visible_tools].into_iter().flatten().collect();
        let reply =
            |contract| Arc::new(Pipeline { name: name.clone(), contract, repair, typed: false });
        let pipeline = Pipeline {
            name: name.clone(),
            contract: contract.clone(),
            repair,
            typed: built.reads_json,
        };
        let is_parallel = settings.parallel != Some(false);
        let max_queue = settings.max_queue.unwrap_or(self.settings.limits.max_queue);
        let (mut sees, mut handoffs) = (self.visibility(&lists), Vec::new());
        if let Some(list) = &settings.handoffs {
            let targets = self.visibility(&[list]);
            let names = self.names.iter().map(|(name, _)| name);
            handoffs.extend(names.filter(|name| targets.includes(name)).cloned());
        }
        if let Visibility::Only(names) = &mut sees {
            names.extend(handoffs.iter().cloned());
        }
        Listener {
            description: settings.payload.description.clone(),
            instructions: built.instructions.clone(),
            returns: replies.into_iter().map(reply).collect(),
            sees,
            handoffs,
            kind: settings.handler.iter().map(|handler| handler.value.label.clone()).collect(),
            gather: settings.gather,
            max_retries: settings.max_retries.unwrap_or(3),
            needs_approval: settings.needs_approval,
            from_model: settings.from_model,
            is_parallel,
            is_exclusive: !is_parallel && lists.is_empty(),
            meter: built.meter.clone(),
            timeout: settings.timeout.unwrap_or(built.timeout),
            max_concurrent: settings.max_concurrent.unwrap_or(built.max_concurrent),
            ..self.listener(pipeline, built.capability.handler.clone(), max_queue)
        }
    }

    /// Gives each kind the last word on its listener.
    pub(super) fn link(&self, drafts: &[Draft], listeners: &mut [Listener]) {
        let names: Vec<_> =
            self.settings.listeners.iter().map(|listener| &*listener.name.value).collect();
        for (at, draft) in drafts.iter().enumerate() {
            let ((earlier, [listener, ..]), Some(handler)) =
                (listeners.split_at_mut(at), &draft.settings.handler)
            else {
                continue;
            };
            let links = Links {
                names: &names,
                earlier,
                previous: self.previous.table.get(listener.name()).map(|old| &**old),
                flows: &self.assembly.flows,
                flow_names: &self.settings.flow_names,
            };
            for fault in handler.value.kind(self.registered).link(listener, &links) {
                self.faults.add(handler.line, fault);
            }
            let documented = || draft.contract.documentation().map(str::to_owned);
            listener.description = listener.description.take().or_else(documented);
        }
    }

    /// A listener with every term at its default.
    pub(super) fn listener(
        &self,
        pipeline: Pipeline,
        handler: Arc<dyn crate::pump::Handler>,
        max_queue: usize,
    ) -> Listener {
        let kept = self.previous.table.get(&pipeline.name).filter(|old| old.max_queue == max_queue);
        Listener {
            pipeline: Arc::new(pipeline),
            handler,
            kind: String::new(),
            description: None,
            instructions: None,
            sees: self.visibility(&[]),
            returns: Vec::new(),
            gather: None,
            max_retries: 0,
            owes_answer: false,
            only_waits: false,
            is_pure: false,
            is_local: false,
            needs_approval: false,
            asks_person: false,
            answer_within: None,
            handoffs: Vec::new(),
            protocol: None,
            reports_failure: |_| false,
            from_model: false,
            is_parallel: true,
            is_exclusive: false,
            meter: None,
            timeout: TIMEOUT,
            max_concurrent: usize::MAX,
            max_queue,
            queue_permits: kept.map_or_else(
                || Arc::new(Semaphore::new(max_queue)),
                |old| old.queue_permits.clone(),
            ),
        }
    }

    /// Those that are in every one of `lists`, if there is any.
    pub(super) fn visibility(&self, lists: &[&Tools]) -> Visibility {
        if !lists.is_empty() && lists.iter().all(|tools| tools.all) {
            return Visibility::All;
        }
        let is_listed = |(name, group): &&(Name, Option<&str>)| {
            lists.iter().all(|tools| {
                tools.all
                    || tools
                        .names
                        .iter()
                        .any(|tool| *tool.value == **name || Some(&*tool.value) == *group)
            })
        };
        let listed =
            self.names.iter().take(if lists.is_empty() { 0 } else { usize::MAX }).filter(is_listed);
        Visibility::Only(listed.map(|(name, _)| name).cloned().collect())
    }

    /// A name in `returns` is one of `types`, some listener's root tag, the untyped `result`, or
    /// the text `answer`.
    fn reply_type(&mut self, name: &At<String>, inputs: &[Arc<Contract>]) -> Option<Arc<Contract>> {
        let known =
            || self.assembly.types.iter().chain(inputs).filter(|contract| contract.root() != BOOT);
        let found = known().find(|contract| contract.root() == name.value).cloned();
        let found = found
            .or_else(|| (name.value == "result").then(|| Arc::new(Contract::open("result", ""))));
        let text = SchemaSettings::Json(serde_json::json!({"type": "string"}));
        let found = found.or_else(|| {
            self.contracts.get((name.value == ANSWER).then_some(Some(&text))?, ANSWER, None).ok()
        });
        // A type whose own schema is at fault has been reported already.
        if found.is_none()
            && !self.settings.types.iter().any(|(declared, _)| declared.value == name.value)
        {
            let hint = did_you_mean(&name.value, known().map(|contract| contract.root()));
            self.faults.add(
                name.line,
                format!(
                    "returns: \"{}\" is not under types, nor any listener's root tag{hint}",
                    name.value
                ),
            );
        }
        found
    }
}
