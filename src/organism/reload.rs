//! Changing a running organism. A change is checked whole, and then applied at once or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::Mutex;

use super::{ConfigError, Organism, assemble, read_file};
use crate::config::{self, At, Faults, ListenerSettings, Place, Settings, Tools};
use crate::pump::{Listener, Pump};

/// The way to change a running organism. Changes are made one at a time.
#[derive(Clone)]
pub(crate) struct Control {
    pub pump: Pump,
    state: Arc<Mutex<State>>,
}

struct State {
    organism: Organism,
    /// The listeners that the file does not have, each with those who were told to see it.
    added: Vec<(ListenerSettings, Vec<String>)>,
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
}

impl Control {
    pub(super) fn new(organism: Organism, pump: Pump) -> Self {
        Self { pump, state: Arc::new(Mutex::new(State { organism, added: Vec::new() })) }
    }

    /// Looks at the organism as it is now.
    pub async fn look<T>(&self, look: impl FnOnce(&Organism) -> T) -> T {
        look(&self.state.lock().await.organism)
    }

    /// Reads the file again. An added listener stays, unless the file now has one of its name.
    pub async fn reload(&self) -> Result<Changes, ChangeError> {
        let mut state = self.state.lock().await;
        let file =
            state.organism.file.clone().ok_or_else(|| {
                ConfigError::one("this organism has no file to read again".into())
            })?;
        let (faults, place) = (Faults::default(), Place::new(state.organism.place.folder.clone()));
        let mut settings = config::read(&read_file(&file)?, &place, &faults);
        let mut added = state.added.clone();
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
            .flat_map(|l| [&mut l.tools, &mut l.visible_tools])
            .flatten()
            .for_each(|tools| tools.names.retain(|tool| names.contains(&tool.value)));
        added
            .iter()
            .for_each(|(listener, viewers)| drop(show(&mut settings, &listener.name, viewers)));
        let changes = self.apply(&mut state, settings, faults, &file.display().to_string()).await?;
        (state.added, state.organism.place) = (added, place);
        Ok(changes)
    }

    /// Adds one listener from its YAML, and puts it among the tools of `viewers`.
    pub async fn add(&self, yaml: &str, viewers: Vec<String>) -> Result<Changes, ChangeError> {
        const SOURCE: &str = "add-listener";
        let (mut state, faults) = (self.state.lock().await, Faults::default());
        let mut settings = state.organism.settings.clone();
        let Some(listener) = config::read_listener(yaml, &settings, &state.organism.place, &faults)
        else {
            return Err(ConfigError::of(SOURCE, faults).into());
        };
        if settings.listeners.iter().any(|other| other.name.value == listener.name.value) {
            return Err(ChangeError::Exists(listener.name.value));
        }
        if let Some(unknown) = show(&mut settings, &listener.name, &viewers) {
            return Err(ChangeError::NotFound(unknown));
        }
        settings.listeners.push(listener.clone());
        let changes = self.apply(&mut state, settings, faults, SOURCE).await?;
        state.added.push((listener, viewers));
        Ok(changes)
    }

    /// Removes a listener, and takes it out of everyone's tools.
    pub async fn remove(&self, name: &str) -> Result<Changes, ChangeError> {
        let mut state = self.state.lock().await;
        let mut settings = state.organism.settings.clone();
        if settings.listeners.extract_if(.., |listener| listener.name.value == name).count() == 0 {
            return Err(ChangeError::NotFound(name.to_owned()));
        }
        all_tools(&mut settings)
            .for_each(|(_, tools)| tools.names.retain(|tool| tool.value != name));
        let changes =
            self.apply(&mut state, settings, Faults::default(), "remove-listener").await?;
        state.added.retain(|(listener, _)| listener.name.value != name);
        Ok(changes)
    }

    async fn apply(
        &self,
        state: &mut State,
        settings: Settings,
        faults: Faults,
        source: &str,
    ) -> Result<Changes, ChangeError> {
        let organism = &mut state.organism;
        let mut assembly = assemble::assemble(
            &settings,
            &organism.builder.capabilities,
            &organism.assembly,
            &faults,
        );
        ConfigError::check(source, faults)?;
        let console = |assembly: &assemble::Assembly| {
            format!("{:?}", assembly.console.as_ref().map(|(name, _)| name))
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
            .collect();
        if !differing.is_empty() {
            return Err(ChangeError::NeedsRestart(Vec::from_iter(differing).join(", ")));
        }
        assembly = assembly.discovered(&settings, &organism.builder.capabilities).await;
        let (old, new) = (&organism.assembly.table, &assembly.table);
        let mut changes = Changes::default();
        for listener in new.listeners() {
            let previous = old.get(listener.name());
            let same_handler =
                previous.is_some_and(|previous| Arc::ptr_eq(&previous.handler, &listener.handler));
            if !same_handler {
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
        (organism.settings, organism.assembly) = (settings, assembly);
        organism.cache_schemas();
        Ok(changes)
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
        ("exchange", format!("{:?}", (exchange.store, &exchange.file))),
        ("durability", exchange.relaxed.to_string()),
        ("retention", format!("{:?}", exchange.retention)),
        ("the console", console),
        ("limits.max_conversations", settings.limits.max_conversations.to_string()),
    ];
    ports.chain(others).collect()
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

fn name_of(listener: &Arc<Listener>) -> String {
    listener.name().to_string()
}
