//! The handler of each entry under `listeners`, built by its kind or kept from before a reload.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::Notify;

use crate::config::{Settings, Store};
use crate::kinds::{Capability, Context, Group, HandlerSettings, Made, Member, Shared};
use crate::message::Huh;
use crate::pipeline::Limits;
use crate::settings::{At, Faults};

#[derive(Default)]
pub(super) struct Handlers {
    /// By the entry's name. One that is at fault is left out.
    made: HashMap<String, (HandlerSettings, Made)>,
    limits: Limits,
    shared: Shared,
}

impl Handlers {
    /// Nothing is started here.
    pub fn build(
        settings: &Settings,
        registered: &HashMap<String, Capability>,
        previous: &Self,
        faults: &Faults,
    ) -> Self {
        let (limits, exchange) = (settings.limits.text, &settings.exchange);
        let mut own = Self { made: HashMap::new(), limits, shared: previous.shared.clone() };
        for listener in &settings.listeners {
            let Some(At { value: handler, line }) = &listener.handler else { continue };
            let (name, kind) = (&listener.name.value, handler.kind(registered));
            let is_stale = kind.keeps_limits() && previous.limits != limits;
            let made = match previous.made.get(name) {
                Some((old, made)) if old == handler && !is_stale => Ok(made.clone()),
                _ => kind.build(&mut Context {
                    listener: name,
                    capability: handler.capability().unwrap_or_default(),
                    limits: &settings.limits,
                    exchange: (exchange.store != Some(Store::Memory)).then_some(&exchange.location),
                    registered,
                    shared: &mut own.shared,
                }),
            };
            own.made.extend(
                faults.check(*line, made).map(|made| (name.clone(), (handler.clone(), made))),
            );
        }
        own
    }

    pub fn get(&self, name: &str) -> Option<&Made> {
        self.made.get(name).map(|(_, made)| made)
    }

    pub fn is_group(&self, name: &str) -> bool {
        matches!(self.get(name), Some(Made::Group(_)))
    }

    /// The members of each group, by its name, as they are at this moment.
    pub fn members(&self) -> HashMap<&str, Vec<Member>> {
        let groups = self.made.iter().filter_map(|(name, (_, made))| match made {
            Made::Group(group) => Some((name.as_str(), group.members())),
            Made::One(_) => None,
        });
        groups.collect()
    }

    pub fn members_changed(&self) -> Arc<Notify> {
        self.shared.members_changed.clone()
    }

    /// Whether `name` could be a member of some group. Only the group knows for sure.
    pub fn may_have_member(&self, name: &str) -> bool {
        name.match_indices('.').any(|(at, _)| self.is_group(&name[..at]))
    }

    /// Whether `name` would be in a required group whose members are known.
    pub fn would_know_member(&self, name: &str) -> bool {
        let mut groups = name.match_indices('.').filter_map(|(at, _)| self.required(&name[..at]));
        groups.any(|group| !group.members().is_empty())
    }

    pub fn has_required(&self) -> bool {
        self.made.keys().any(|name| self.required(name).is_some())
    }

    /// The same handlers, less the groups that must be built again because their files have changed.
    pub async fn up_to_date(&self) -> Self {
        let mut made = self.made.clone();
        for (name, (_, own)) in &self.made {
            if let Made::Group(group) = own
                && group.is_outdated().await
            {
                made.remove(name);
            }
        }
        Self { made, limits: self.limits, shared: self.shared.clone() }
    }

    /// Has each required group look for its members. For each, it gives whether they have changed,
    /// or its fault.
    pub async fn discover_required(
        &self,
        settings: &Settings,
        registered: &HashMap<String, Capability>,
        skips_missing: bool,
    ) -> Vec<At<Result<bool, String>>> {
        let mut asked = Vec::new();
        for listener in &settings.listeners {
            let (Some(group), Some(At { value: handler, line })) =
                (self.required(&listener.name.value), &listener.handler)
            else {
                continue;
            };
            if !skips_missing || handler.kind(registered).warning().is_none() {
                asked.push(async move {
                    let fault = |huh: Huh| format!("{}: {}", handler.label, huh.faults()[0]);
                    At { value: group.discover().await.map_err(fault), line: *line }
                });
            }
        }
        futures_util::future::join_all(asked).await
    }

    fn required(&self, name: &str) -> Option<&Arc<dyn Group>> {
        match self.get(name)? {
            Made::Group(group) if group.is_required() => Some(group),
            _ => None,
        }
    }

    /// Has each group look for its members, and says whether any has changed. One that cannot be
    /// reached does not stop the rest of the organism.
    pub async fn discover(&self) -> bool {
        let mut asked = Vec::new();
        for (name, (_, made)) in &self.made {
            let Made::Group(group) = made else { continue };
            asked.push(async move {
                let changed = group.discover().await;
                changed
                    .inspect_err(|huh| tracing::warn!("{name} has no tools until a reload: {huh}"))
                    .unwrap_or(false)
            });
        }
        futures_util::future::join_all(asked).await.contains(&true)
    }
}
