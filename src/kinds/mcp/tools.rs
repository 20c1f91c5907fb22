//! A server's tools as the members of a group, kept in step with the server's list.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::result;
use super::server::{Listing, Server, Tool};
use super::session::{MAX_PAUSE, MIN_PAUSE};
use crate::contract::{self, Json, JsonKind};
use crate::kinds::{Built, Group, Member};
use crate::message::Huh;
use crate::pump::{Delivery, Handled, Handler};

pub(super) struct Tools {
    catalog: Arc<Catalog>,
    /// Started once the server has been reached, and stopped when the group is dropped.
    follower: OnceLock<JoinSet<()>>,
}

struct Catalog {
    name: String,
    server: Arc<Server>,
    known: ArcSwap<(Listing, Vec<Member>)>,
    members_changed: Arc<Notify>,
}

impl Tools {
    pub fn new(name: &str, server: Server, members_changed: Arc<Notify>) -> Self {
        let catalog = Catalog {
            name: name.into(),
            server: server.into(),
            known: ArcSwap::default(),
            members_changed,
        };
        Self { catalog: catalog.into(), follower: OnceLock::new() }
    }
}

impl Group for Tools {
    fn members(&self) -> Vec<Member> {
        self.catalog.known.load().1.clone()
    }

    fn discover(&self) -> BoxFuture<'_, Result<bool, Huh>> {
        Box::pin(async {
            if self.follower.get().is_some() {
                return Ok(false);
            }
            let has_changed = self.catalog.refresh().await?;
            self.follower.get_or_init(|| JoinSet::from_iter([self.catalog.clone().follow()]));
            Ok(has_changed)
        })
    }
}

impl Catalog {
    async fn follow(self: Arc<Self>) {
        let mut pause = MIN_PAUSE;
        loop {
            let is_retry = pause > MIN_PAUSE;
            if !is_retry {
                self.server.changed.notified().await;
            }
            let refreshed = self.refresh().await;
            match &refreshed {
                Ok(true) => self.members_changed.notify_one(),
                Err(huh) if !is_retry => {
                    tracing::warn!("{} keeps its last tools: {huh}", self.name)
                }
                _ => {}
            }
            // A program is started again only by a call, or one that keeps failing would never rest.
            let tries_again = refreshed.is_err() && self.server.is_remote();
            pause = if tries_again { MAX_PAUSE.min(pause * 2) } else { MIN_PAUSE };
            // This also makes one listing of a burst of notifications.
            tokio::time::sleep(pause).await;
        }
    }

    /// Says whether the members have changed.
    async fn refresh(&self) -> Result<bool, Huh> {
        let listing = self.server.list().await.map_err(|huh| self.server.redacted(huh))?;
        let known = self.known.load_full();
        let (old_listing, old_members) = &*known;
        if listing == *old_listing {
            return Ok(false);
        }
        let members = listing.tools.iter().map(|tool| {
            // A tool that has not changed keeps its handler.
            let place = old_listing.tools.iter().position(|old| old == tool);
            let new = || {
                let handler = ToolHandler { server: self.server.clone(), tool: tool.clone() };
                Built { reads_json: true, ..Built::new(handler) }
            };
            let built = place.map_or_else(new, |place| old_members[place].built.clone());
            Member {
                name: tool.name.clone(),
                description: tool.description.clone(),
                json_schema: contract::exact_arguments(
                    tool.schema.as_object().cloned().unwrap_or_default(),
                ),
                built: Built { instructions: listing.instructions.clone(), ..built },
            }
        });
        let members = members.collect();
        self.known.store(Arc::new((listing, members)));
        Ok(true)
    }
}

struct ToolHandler {
    server: Arc<Server>,
    tool: Arc<Tool>,
}

impl Handler for ToolHandler {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(async move {
            let json = delivery.payload().json();
            let arguments = Some(json.view()).filter(|json| json.kind() == JsonKind::Object);
            self.server
                .call(&self.tool, arguments.unwrap_or(Json::Text("{}")))
                .await
                .and_then(|given| result::reply(given, &delivery))
                .map_err(|huh| self.server.redacted(huh))
        })
    }
}
