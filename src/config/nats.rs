//! `exchange: nats://...`, and the `nats` section.

use super::Place;
use super::reader::Item;
use crate::exchange::{Location, Retention};

#[cfg(not(feature = "nats"))]
pub(super) fn read(
    urls: Item<'_>,
    _: Option<Item<'_>>,
    _: (&str, Retention, usize),
    _: &Place,
) -> Option<Location> {
    urls.fault("this build was made without the feature nats")
}

#[cfg(feature = "nats")]
pub(super) fn read(
    urls: Item<'_>,
    options: Option<Item<'_>>,
    (organism, retention, max_message_bytes): (&str, Retention, usize),
    place: &Place,
) -> Option<Location> {
    use std::time::Duration;

    use crate::exchange::nats::{NatsSettings, Secret};

    let mut nats = NatsSettings {
        organism: organism.into(),
        lease: Duration::from_secs(5),
        replicas: 1,
        retention,
        ..Default::default()
    };
    for text in urls.text()?.split(',') {
        let url = reqwest::Url::parse(text.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "nats" | "tls") && url.has_host());
        let mut url = url.or_else(|| {
            urls.fault(
                "expected nats://HOST:PORT or tls://HOST:PORT, or several with commas between",
            )
        })?;
        let decoded =
            |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        match (url.username(), url.password()) {
            ("", None) => {}
            (token, None) => nats.secret = Some(Secret(Ok(decoded(token)))),
            (user, Some(password)) => {
                (nats.user, nats.secret) =
                    (Some(decoded(user)), Some(Secret(Ok(decoded(password)))))
            }
        }
        url.set_password(None).and(url.set_username("")).ok();
        nats.servers.push(url.into());
    }
    if max_message_bytes > nats.room_for_results() / 4 {
        urls.fault::<()>(
            "on NATS, retention.max_bytes must be four times limits.max_message_bytes",
        );
    }
    if let Some(mut section) = options.and_then(Item::section) {
        let path = |item: Option<Item<'_>>| Some(place.folder.join(item?.text()?));
        let secret = |item: Option<Item<'_>>| {
            let name = item?.text()?;
            Some(Secret(
                place
                    .variable(name)
                    .ok_or_else(|| format!("{name} is not set, in the environment or in .env")),
            ))
        };
        let lease = section.get("lease").and_then(|item| {
            let is_fit = |lease: &Duration| (1..=3600).contains(&lease.as_secs());
            Some(item.duration()?).filter(is_fit).or_else(|| item.fault("it must be from 1s to 1h"))
        });
        nats.lease = lease.unwrap_or(nats.lease);
        nats.replicas = section.get("replicas").and_then(|item| item.number(1..=5)).unwrap_or(1);
        nats.credentials = path(section.get("credentials"));
        nats.user = section.get("user").and_then(Item::string).or(nats.user);
        nats.secret = secret(section.get("password_env"))
            .or(secret(section.get("token_env")))
            .or(nats.secret);
        if let Some(mut tls) = section.get("tls").and_then(Item::section) {
            (nats.requires_tls, nats.authority) = (true, path(tls.get("ca")));
            nats.certificate = match (path(tls.get("cert")), path(tls.get("key"))) {
                (None, None) => None,
                (cert, key) => {
                    cert.zip(key).or_else(|| tls.missing(&["cert", "key"], "either cert or key"))
                }
            };
        }
    }
    Some(Location::Nats(Box::new(nats)))
}
