//! Changing a running organism. A change is checked whole, and then applied at once or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::{Mutex, watch};

use super::{ConfigError, Organism, assemble, complete, read_file};
use crate::config::{self, ListenerSettings, Schedule, Settings, Tools};
use crate::exchange::ExchangeError;
use crate::kinds::console::Console;
use crate::pump::{Listener, Pump};
use crate::settings::{At, Faults, Project};
use crate::xml::{self, ElementRef};

/// Makes changes in this process, one at a time.
#[derive(Clone)]
pub(super) struct Reloader {
    pub pump: Pump,
    pub schedules: watch::Sender<Vec<Schedule>>,
    state: Arc<Mutex<State>>,
}

struct State {
    organism: Organism,
    /// The listeners that the file does not have, each with those who were told to see it.
    added: Vec<(ListenerSettings, Vec<String>)>,
}

pub(crate) enum Change {
    /// One listener's YAML, and those who are to see it.
    Add(String, Vec<String>),
    Remove(String),
    /// With the whole organism's YAML, or else from the file.
    Reload(Option<String>),
}

impl Change {
    /// `None` if the privileged command is no change.
    pub fn read(command: ElementRef<'_>) -> Option<Self> {
        let (attribute, text) = (
            |name| command.attribute("", name).unwrap_or_default(),
            || command.text().into_owned(),
        );
        Some(match command.local() {
            "add-listener" => Self::Add(
                text(),
                attribute("visible-to").split_whitespace().map(str::to_owned).collect(),
            ),
            "remove-listener" => Self::Remove(attribute("name").into()),
            "hot-reload" => Self::Reload(Some(text()).filter(|yaml| !xml::is_blank(yaml))),
            _ => return None,
        })
    }
}

/// The names of the listeners that a change touched.
#[derive(Debug, Default, serde::Serialize)]
pub(crate) struct Changes {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    /// Those with a new handler or a new contract.
    pub replaced: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChangeError {
    #[error(transparent)]
    Invalid(#[from] ConfigError),
    #[error("there is already a listener named \"{0}\"")]
    Exists(String),
    #[error("there is no listener or client named \"{0}\"")]
    NotFound(String),
    #[error("a change to {0} needs a restart")]
    NeedsRestart(String),
    #[cfg(feature = "nats")]
    #[error("{0}")]
    Cluster(String),
    #[error(transparent)]
    Exchange(#[from] ExchangeError),
}

impl Reloader {
    pub fn new(organism: Organism, pump: Pump) -> Self {
        let schedules = watch::Sender::new(schedules_of(&organism.settings));
        Self { pump, schedules, state: Arc::new(Mutex::new(State { organism, added: Vec::new() })) }
    }

    /// Looks at the organism as it is now.
    pub async fn look<T>(&self, look: impl FnOnce(&Organism) -> T) -> T {
        look(&self.state.lock().await.organism)
    }

    /// Makes a change in this process. A trial only checks that it could be made.
    pub async fn make(&self, change: &Change, is_trial: bool) -> Result<Changes, ChangeError> {
        let mut state = self.state.lock().await;
        // Only a reload takes up edited code, so that a half-made edit cannot spoil another change.
        let handlers = match change {
            Change::Reload(_) => Some(state.organism.assembly.handlers.up_to_date().await),
            _ => None,
        };
        let table = state.organism.assembly.table.clone();
        let kept =
            handlers.map(|handlers| assemble::Assembly { table, handlers, ..Default::default() });
        let plan = match change {
            Change::Add(yaml, viewers) => state.add(yaml, viewers),
            Change::Remove(name) => state.remove(name),
            Change::Reload(yaml) => state.reload(yaml.as_deref()),
        };
        self.apply(&mut state, plan?, kept, is_trial).await
    }

    async fn apply(
        &self,
        state: &mut State,
        Plan { settings, added, project, faults, source }: Plan,
        kept: Option<assemble::Assembly>,
        is_trial: bool,
    ) -> Result<Changes, ChangeError> {
        let organism = &mut state.organism;
        let mut assembly = assemble::assemble(
            &settings,
            &organism.builder.capabilities,
            kept.as_ref().unwrap_or(&organism.assembly),
            &faults,
        );
        complete::check(&settings, &assembly, &faults);
        ConfigError::check(&source, faults)?;
        let console = |assembly: &assemble::Assembly| {
            format!("{:?}", Console::find(&assembly.table).map(|(name, _)| name))
        };
        let (before, after) = (
            fixed(&organism.settings, console(&organism.assembly)),
            fixed(&settings, console(&assembly)),
        );
        let differing: BTreeSet<_> = before
            .keys()
            .chain(after.keys())
            .filter(|key| before.get(*key) != after.get(*key))
            .copied()
            .chain(changed_secrets(organism, &settings, &project))
            .collect();
        if !differing.is_empty() {
            return Err(ChangeError::NeedsRestart(Vec::from_iter(differing).join(", ")));
        }
        let registered = &organism.builder.capabilities;
        assembly = complete::complete(assembly, &settings, registered, &source, false).await?;
        if is_trial {
            return Ok(Changes::default());
        }
        assembly = assembly.discovered(&settings, &organism.builder.capabilities).await;
        let changes = self.install(organism, assembly).await;
        self.schedules.send_replace(schedules_of(&settings));
        (organism.settings, organism.project, state.added) = (settings, project, added);
        Ok(changes)
    }

    /// Keeps the listeners in step with the groups whose members change by themselves.
    pub async fn follow_members(self) {
        let changed = self.look(|organism| organism.assembly.handlers.members_changed()).await;
        loop {
            changed.notified().await;
            let organism = &mut self.state.lock().await.organism;
            let assembly = organism
                .assembly
                .with_new_members(&organism.settings, &organism.builder.capabilities);
            let Changes { added, removed, replaced } = self.install(organism, assembly).await;
            tracing::info!(?added, ?removed, ?replaced, "a server's tools have changed");
        }
    }

    async fn install(&self, organism: &mut Organism, assembly: assemble::Assembly) -> Changes {
        let (old, new) = (&organism.assembly.table, &assembly.table);
        let mut changes = Changes::default();
        for listener in new.listeners() {
            let previous = old.get(listener.name());
            let same_handler =
                previous.is_some_and(|previous| Arc::ptr_eq(&previous.handler, &listener.handler));
            if !same_handler && organism.membership.hosts(listener.name()) {
                listener.handler.start();
            }
            match previous {
                None => changes.added.push(name_of(listener)),
                Some(previous)
                    if same_handler
                        && Arc::ptr_eq(
                            &previous.pipeline.contract,
                            &listener.pipeline.contract,
                        ) => {}
                Some(_) => changes.replaced.push(name_of(listener)),
            }
        }
        changes.removed = old
            .listeners()
            .iter()
            .filter(|listener| new.get(listener.name()).is_none())
            .map(name_of)
            .collect();
        let fresh = assembly
            .warnings
            .iter()
            .filter(|warning| !organism.assembly.warnings.contains(warning));
        fresh.for_each(|warning| tracing::warn!("{warning}"));
        self.pump.reload(new.clone()).await;
        organism.assembly = assembly;
        organism.cache_schemas();
        changes
    }
}

/// What an organism is to become.
struct Plan {
    settings: Settings,
    added: Vec<(ListenerSettings, Vec<String>)>,
    project: Project,
    faults: Faults,
    /// What its faults are said to be in.
    source: String,
}

impl State {
    /// An added listener stays, unless the file now has one of its name.
    fn reload(&self, yaml: Option<&str>) -> Result<Plan, ChangeError> {
        let file =
            self.organism.file.as_ref().ok_or_else(|| {
                ConfigError::one("this organism has no file to read again".into())
            })?;
        let project = Project::new(self.organism.project.folder.clone());
        let yaml = yaml.map_or_else(|| read_file(file), |given| Ok(given.to_owned()))?;
        let faults = Faults::default();
        let mut settings = config::read(&yaml, &project, &faults);
        let mut added = self.added.clone();
        added.retain(|(listener, _)| {
            settings.listeners.iter().all(|own| own.name.value != listener.name.value)
        });
        settings.listeners.extend(added.iter().map(|(listener, _)| listener.clone()));
        // An added listener's tools may have left the file since.
        let names: BTreeSet<_> =
            settings.listeners.iter().map(|listener| listener.name.value.clone()).collect();
        let first_added = settings.listeners.len() - added.len();
        settings.listeners[first_added..]
            .iter_mut()
            .flat_map(|l| [&mut l.tools, &mut l.visible_tools, &mut l.handoffs])
            .flatten()
            .for_each(|tools| tools.names.retain(|tool| names.contains(&tool.value)));
        added
            .iter()
            .for_each(|(listener, viewers)| drop(show(&mut settings, &listener.name, viewers)));
        Ok(Plan { settings, added, project, faults, source: file.display().to_string() })
    }

    fn add(&self, yaml: &str, viewers: &[String]) -> Result<Plan, ChangeError> {
        let mut plan = self.plan("add-listener");
        let Some(listener) =
            config::read_listener(yaml, &plan.settings, &plan.project, &plan.faults)
        else {
            return Err(ConfigError::of(&plan.source, plan.faults).into());
        };
        if plan.settings.listeners.iter().any(|other| other.name.value == listener.name.value) {
            return Err(ChangeError::Exists(listener.name.value));
        }
        plan.settings.unused.extend(plan.faults.take_warnings());
        if let Some(unknown) = show(&mut plan.settings, &listener.name, viewers) {
            return Err(ChangeError::NotFound(unknown));
        }
        plan.settings.listeners.push(listener.clone());
        plan.added.push((listener, viewers.to_vec()));
        Ok(plan)
    }

    /// It is taken out of everyone's tools, too.
    fn remove(&self, name: &str) -> Result<Plan, ChangeError> {
        let mut plan = self.plan("remove-listener");
        if plan.settings.listeners.extract_if(.., |listener| listener.name.value == name).count()
            == 0
        {
            return Err(ChangeError::NotFound(name.to_owned()));
        }
        all_tools(&mut plan.settings)
            .for_each(|(_, tools)| tools.names.retain(|tool| tool.value != name));
        let handoffs = plan.settings.listeners.iter_mut().flat_map(|own| &mut own.handoffs);
        handoffs.for_each(|list| list.names.retain(|other| other.value != name));
        for client in plan.settings.bus.iter_mut().flat_map(|bus| &mut bus.clients) {
            client.approves.names.retain(|other| other.value != name);
        }
        plan.added.retain(|(listener, _)| listener.name.value != name);
        Ok(plan)
    }

    fn plan(&self, source: &str) -> Plan {
        let Organism { settings, project, .. } = &self.organism;
        Plan {
            settings: settings.clone(),
            added: self.added.clone(),
            project: project.clone(),
            faults: Faults::default(),
            source: source.into(),
        }
    }
}

/// The settings that cannot change while the organism runs, by name.
fn fixed(settings: &Settings, console: String) -> BTreeMap<&'static str, String> {
    let ports = settings
        .bus
        .iter()
        .flat_map(|bus| bus.fixed())
        .chain(settings.admin.iter().flat_map(|admin| admin.fixed()));
    let exchange = &settings.exchange;
    let others = [
        ("exchange", format!("{:?}", (exchange.store, &exchange.location))),
        ("metrics or traces", format!("{:?}", settings.monitor)),
        ("durability", exchange.relaxed.to_string()),
        ("retention", format!("{:?}", exchange.retention)),
        ("the console", console),
        ("limits.max_conversations", settings.limits.max_conversations.to_string()),
    ];
    ports.chain(others).collect()
}

/// The fixed settings whose secrets differ. [`fixed`] cannot tell, since `Debug` hides a secret.
fn changed_secrets(old: &Organism, settings: &Settings, project: &Project) -> Vec<&'static str> {
    let mut clients = settings.bus.iter().flat_map(|bus| &bus.clients);
    let mut webhooks = settings.bus.iter().flat_map(|bus| &bus.webhooks);
    let is_changed = |name: &str| old.project.variable(name) != project.variable(name);
    let has_traces = settings.monitor.traces.is_some();
    let changed = [
        ("exchange", old.settings.exchange.location != settings.exchange.location),
        ("bus.clients", clients.any(|client| is_changed(&client.token_env))),
        ("bus.webhooks", webhooks.any(|webhook| is_changed(&webhook.secret_env))),
        ("metrics or traces", has_traces && is_changed(config::TRACE_HEADERS)),
    ];
    changed.into_iter().filter_map(|(name, is_changed)| is_changed.then_some(name)).collect()
}

/// Puts `listener` among the tools of each of `viewers`. Returns one of them that does not exist.
fn show(settings: &mut Settings, listener: &At<String>, viewers: &[String]) -> Option<String> {
    let mut unknown: Vec<_> = viewers.to_vec();
    for (name, tools) in all_tools(settings).filter(|(name, _)| viewers.contains(name)) {
        tools.names.push(listener.clone());
        unknown.retain(|viewer| viewer != name);
    }
    unknown.pop()
}

fn all_tools(settings: &mut Settings) -> impl Iterator<Item = (&String, &mut Tools)> {
    let clients = settings.bus.iter_mut().flat_map(|bus| &mut bus.clients);
    let listeners = settings.listeners.iter_mut().flat_map(
        |ListenerSettings { name, tools, visible_tools, .. }| {
            // With neither list it sees nothing, which an empty one says as well.
            if visible_tools.is_none() {
                tools.get_or_insert_default();
            }
            [tools, visible_tools].into_iter().flatten().map(|tools| (&name.value, tools))
        },
    );
    listeners.chain(clients.map(|client| (&client.name.value, &mut client.tools)))
}

fn schedules_of(settings: &Settings) -> Vec<Schedule> {
    settings.schedules.iter().map(|schedule| schedule.value.clone()).collect()
}

fn name_of(listener: &Arc<Listener>) -> String {
    listener.name().to_string()
}
