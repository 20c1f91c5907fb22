//! Who may come in, and how fast.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, header, uri::Authority};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::signature::Verifier;
use crate::config::{BusSettings, WebhookSettings};
use crate::message::{Name, ThreadId, TraceParent};
use crate::pump::{Access, Caller};
use crate::settings::Project;

pub(super) struct AccessControl {
    /// Each client with the digest of its token. Digests have one length, which hides the token's.
    clients: Vec<([u8; 32], Arc<Principal>)>,
    /// Who everyone is on a bus that has no clients.
    anonymous: Option<Arc<Principal>>,
    webhooks: Vec<Webhook>,
    origins: Vec<String>,
}

/// A sender that shows who it is by signing each request.
pub(super) struct Webhook {
    pub settings: WebhookSettings,
    pub verifier: Verifier,
    pub principal: Arc<Principal>,
}

/// The WebSocket subprotocol that the server agrees to. A browser fails unless there is one.
pub(super) const PROTOCOL: &str = "xmlpump";

pub(super) struct Principal {
    name: Name,
    access: Access,
    rate: DefaultDirectRateLimiter,
}

impl AccessControl {
    pub fn new(settings: &BusSettings, project: &Project) -> Result<Self, String> {
        let quota =
            Quota::per_second(NonZeroU32::new(settings.max_rate).unwrap_or(NonZeroU32::MIN));
        let principal = |name: &str, access| {
            Arc::new(Principal { name: name.into(), access, rate: RateLimiter::direct(quota) })
        };
        let mut clients: Vec<([u8; 32], Arc<Principal>)> = Vec::new();
        for client in &settings.clients {
            let (name, variable) = (&client.name.value, &client.token_env);
            let token = project.variable(variable).filter(|token| !token.trim().is_empty());
            let digest = digest(
                token
                    .ok_or_else(|| {
                        format!("bus: {variable}, the token of the client {name}, is not set")
                    })?
                    .as_bytes(),
            );
            if let Some((_, other)) = clients.iter().find(|(known, _)| *known == digest) {
                return Err(format!(
                    "bus: the clients {} and {name} have the same token",
                    other.name
                ));
            }
            clients.push((digest, principal(name, Access::Client)));
        }
        let mut webhooks = Vec::new();
        for webhook in &settings.webhooks {
            let (name, variable) = (&webhook.name.value, &webhook.secret_env);
            let verifier = Verifier::new(webhook, &project.variable(variable).unwrap_or_default());
            let fault = |why| format!("bus: {variable}, the secret of the webhook {name}, {why}");
            // Its route calls only its one listener.
            let principal = principal(&format!("webhook.{name}"), Access::Anonymous);
            let (settings, verifier) = (webhook.clone(), verifier.map_err(fault)?);
            webhooks.push(Webhook { settings, verifier, principal });
        }
        let anonymous = settings.is_anonymous().then(|| principal("anonymous", Access::Anonymous));
        Ok(Self { clients, anonymous, webhooks, origins: settings.origins.clone() })
    }

    pub fn webhook(&self, name: &str) -> Option<&Webhook> {
        self.webhooks.iter().find(|webhook| webhook.settings.name.value == name)
    }

    pub fn admit(&self, headers: &HeaderMap) -> Result<Arc<Principal>, (StatusCode, &'static str)> {
        if headers.contains_key(header::ORIGIN) && !self.allows_origin(headers) {
            return Err((StatusCode::FORBIDDEN, "this Origin is not among the bus's origins"));
        }
        if let Some(anonymous) = &self.anonymous {
            // A page can point its own host name at 127.0.0.1, but cannot change the name it sends.
            let host = headers
                .get(header::HOST)
                .and_then(|host| Authority::try_from(host.as_bytes()).ok());
            let is_local = host.is_some_and(|host| {
                let address = host.host().trim_matches(['[', ']']).parse::<IpAddr>();
                host.host().eq_ignore_ascii_case("localhost")
                    || address.is_ok_and(|address| address.is_loopback())
            });
            return is_local.then(|| anonymous.clone()).ok_or((
                StatusCode::FORBIDDEN,
                "a bus with no clients serves only a loopback Host",
            ));
        }
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.as_bytes().split_at_checked(7));
        let given = given
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
            .map(|(_, token)| digest(token))
            .or_else(|| Some(digest(&token_of_socket(headers)?)));
        // Every token is compared, so the time does not tell which one matched.
        let matching = self
            .clients
            .iter()
            .filter(|(known, _)| given.is_some_and(|given| known.ct_eq(&given).into()));
        let principal = matching.fold(None, |_, (_, principal)| Some(principal.clone()));
        principal.ok_or((
            StatusCode::UNAUTHORIZED,
            "send a client's token as Authorization: Bearer TOKEN",
        ))
    }

    pub fn allows_origin(&self, headers: &HeaderMap) -> bool {
        let listed = |origin: &[u8]| {
            self.origins
                .iter()
                .any(|listed| listed.trim_end_matches('/').as_bytes().eq_ignore_ascii_case(origin))
        };
        headers.get(header::ORIGIN).is_some_and(|origin| listed(origin.as_bytes()))
    }
}

impl Principal {
    /// A named client has the same labels on all its connections. Anonymous callers cannot be told
    /// apart, so each that `holds_a_socket` has its own, unless it names a `session`.
    pub fn caller(
        &self,
        holds_a_socket: bool,
        session: Option<&str>,
        receipts: bool,
        headers: &HeaderMap,
    ) -> Caller {
        // No name has a space, so these scopes are no client's.
        let own: Name = format!("connection {}", ThreadId::random()).into();
        let scope = match session {
            Some(session) => format!("{} session {session}", self.name).into(),
            None if holds_a_socket && self.access == Access::Anonymous => own.clone(),
            None => self.name.clone(),
        };
        // A POST is answered only once its message is stored, so it always waits for the receipt.
        let (wants_receipts, wants_numbers) = (receipts || !holds_a_socket, receipts);
        Caller {
            name: self.name.clone(),
            scope,
            bare_scope: own,
            access: self.access,
            wants_receipts,
            wants_numbers,
            is_one_shot: false,
            trace: TraceParent::parse(
                headers
                    .get("traceparent")
                    .and_then(|value| value.to_str().ok())
                    .unwrap_or_default(),
            ),
        }
    }

    /// Takes one message from the client's allowance, or says how long until there is one.
    pub fn check_rate(&self) -> Result<(), Duration> {
        self.rate.check().map_err(|until| until.wait_time_from(self.rate.clock().now()))
    }
}

/// A browser can set no header of a WebSocket but its subprotocols. Unlike a query, they stay out
/// of proxies' logs.
fn token_of_socket(headers: &HeaderMap) -> Option<Vec<u8>> {
    let lists = headers.get_all(header::SEC_WEBSOCKET_PROTOCOL).iter();
    let mut offered = lists.filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(','));
    let encoded = offered.find_map(|protocol| protocol.trim().strip_prefix("bearer."))?;
    BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()
}

fn digest(token: &[u8]) -> [u8; 32] {
    Sha256::digest(token.trim_ascii()).into()
}
