//! Finds each listener's contract.

use std::sync::Arc;

use super::{Assembler, Draft};
use crate::config::{ListenerSettings, PayloadSettings, SchemaSettings};
use crate::contract::Contract;
use crate::kinds::{Built, Kind, Made, PayloadType};
use crate::message;
use crate::organism::handlers::Handlers;
use crate::organism::members::{self, Named};
use crate::settings::At;

impl<'a> Assembler<'a> {
    pub(super) fn drafts(&mut self, handlers: &Handlers) -> Vec<Draft> {
        // One that borrows its contract comes last, since that may be the contract of any other.
        let (borrowing, others): (Vec<_>, Vec<_>) =
            self.settings.listeners.iter().partition(|listener| self.borrowed(listener).is_some());
        // A member with the tag of an agent's reply would take that reply for a call.
        let built = self.settings.listeners.iter().filter_map(|listener| {
            match handlers.get(&listener.name.value)? {
                Made::One(built) => built.meter.as_ref().map(|_| built),
                Made::Group(_) => None,
            }
        });
        let taken: Vec<_> =
            built.flat_map(|built| &built.capability.returns).map(|reply| &*reply.root).collect();
        let (mut drafts, mut members) = (Vec::new(), members::name(handlers.members(), &taken));
        for listener in others.into_iter().chain(borrowing) {
            let name = &listener.name.value;
            let warning = self.kind(listener).and_then(Kind::warning);
            self.assembly.warnings.extend(warning.map(|warning| format!("{name}: {warning}")));
            match handlers.get(name) {
                Some(Made::Group(_)) => {
                    let own = members.remove(name.as_str()).into_iter().flatten();
                    drafts.extend(own.filter_map(|member| self.draft_member(member, listener)));
                }
                Some(Made::One(built)) => {
                    drafts.extend(self.draft(listener, Some(built.clone()), &drafts))
                }
                // Its contract may have faults too.
                None => drop(self.draft(listener, None, &drafts)),
            }
        }
        drafts
    }

    fn kind<'l>(&self, listener: &'l ListenerSettings) -> Option<&'l dyn Kind> {
        Some(listener.handler.as_ref()?.value.kind(self.registered))
    }

    fn borrowed(&self, listener: &ListenerSettings) -> Option<&'a str> {
        self.kind(listener)?.borrowed_contract(&self.settings.flows)
    }

    fn draft(
        &mut self,
        settings: &ListenerSettings,
        built: Option<Built>,
        others: &[Draft],
    ) -> Option<Draft> {
        let mut known =
            self.assembly.types.iter().chain(others.iter().map(|other| &other.contract));
        let borrowed = self
            .borrowed(settings)
            .and_then(|root| known.find(|known| known.root() == root))
            .cloned();
        let takes = match borrowed.as_ref().filter(|contract| contract.source().is_some()) {
            Some(contract) => Some(PayloadType {
                root: contract.root().into(),
                json_schema: contract.json_schema().clone(),
            }),
            None => built.as_ref().and_then(|built| built.capability.takes.clone()),
        };
        let fixed = built.as_ref().and_then(|built| built.root_tag);
        let implied = takes.as_ref().map(|takes| takes.root.as_str()).or(fixed);
        let implied = implied.or(borrowed.as_ref().map(|contract| contract.root()));
        let root = settings.root_tag.clone().or_else(|| {
            let value = implied.unwrap_or(&settings.name.value).to_owned();
            let usable =
                fixed.is_some() || (crate::xml::is_name(&value) && !message::is_reserved(&value));
            if !usable {
                self.faults.add(
                    settings.name.line,
                    format!("root_tag is needed, since \"{value}\" cannot be one"),
                );
            }
            usable.then_some(At { value, line: settings.name.line })
        })?;
        let contract = match borrowed
            .filter(|contract| contract.root() == root.value && settings.payload.schema.is_none())
        {
            Some(contract) => contract,
            None => self.contract(
                &settings.payload,
                &root,
                takes.as_ref().map(|takes| &takes.json_schema),
            )?,
        };
        self.names.push((settings.name.value.as_str().into(), None));
        Some(Draft { settings: settings.clone(), contract, built: built? })
    }

    /// A member is not the configuration's doing, so one that cannot be used is only left out.
    fn draft_member(
        &mut self,
        Named { name, root, member }: Named,
        group: &'a ListenerSettings,
    ) -> Option<Draft> {
        let is_taken = self.settings.listeners.iter().any(|other| other.name.value == name)
            || self.names.iter().any(|(other, _)| **other == name);
        let made = if is_taken {
            Err("its name is taken".into())
        } else {
            let schema = SchemaSettings::Json(member.json_schema);
            self.contracts.get(Some(&schema), &root, group.payload.namespace.as_deref())
        };
        let contract = made
            .map_err(|fault| self.assembly.warnings.push(format!("{name} is left out: {fault}")))
            .ok()?;
        self.names.push((name.as_str().into(), Some(&group.name.value)));
        let mut settings = group.clone();
        (settings.name.value, settings.payload.description) = (name, member.description);
        Some(Draft { settings, contract, built: member.built })
    }

    /// `implied` is the handler's own schema, for a payload that gives none.
    pub(super) fn contract(
        &mut self,
        payload: &PayloadSettings,
        root: &At<String>,
        implied: Option<&serde_json::Value>,
    ) -> Option<Arc<Contract>> {
        let implied =
            implied.map(|json| At { value: SchemaSettings::Json(json.clone()), line: root.line });
        let schema = payload.schema.as_ref().or(implied.as_ref());
        let contract = self.contracts.get(
            schema.map(|schema| &schema.value),
            &root.value,
            payload.namespace.as_deref(),
        );
        self.faults.check(
            schema.map_or(root.line, |schema| schema.line),
            contract.map_err(|fault| format!("schema: {fault}")),
        )
    }
}
