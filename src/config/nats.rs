//! `exchange: nats://...`, and the `nats` section.

use std::path::PathBuf;
use std::time::Duration;

use crate::exchange::{Location, Retention};
use crate::settings::reader::{duration, number, path, text};
use crate::settings::{Item, Reader, section, settings};

settings! {
    #[derive(Default)]
    #[cfg_attr(not(feature = "nats"), expect(dead_code))]
    pub(super) struct NatsKeys {
        /// How long a node may be silent.
        lease: Option<Duration> = lease().optional(),
        /// Copies of each stream.
        replicas: Option<usize> = number(1..=5).optional(),
        /// A .creds file, or an NKey seed's.
        credentials: Option<PathBuf> = path().optional(),
        /// A user's name.
        user: Option<String> = text().optional(),
        /// The variable that holds the password.
        password_env: Option<String> = text().optional(),
        /// The variable that holds a token.
        token_env: Option<String> = text().optional(),
        /// Requires TLS.
        tls: Option<Tls> = tls().optional(),
    }
}

settings! {
    #[cfg_attr(not(feature = "nats"), expect(dead_code))]
    struct Tls {
        /// The certificates to trust.
        ca: Option<PathBuf> = path().optional(),
        /// This node's certificate.
        cert: Option<PathBuf> = path().optional(),
        /// Its key.
        key: Option<PathBuf> = path().optional(),
    }
}

fn lease() -> Reader<Duration> {
    duration().check(|item, lease| match lease.as_secs() {
        1..=3600 => Some(lease),
        _ => item.fault("it must be from 1s to 1h"),
    })
}

fn tls() -> Reader<Tls> {
    section::<Tls>().check(|item, tls| match tls.cert.is_some() == tls.key.is_some() {
        true => Some(tls),
        false => item.fault("either cert or key is missing"),
    })
}

#[cfg(not(feature = "nats"))]
pub(super) fn location(
    urls: Item<'_>,
    _: Option<NatsKeys>,
    _: (&str, Retention, usize),
) -> Option<Location> {
    urls.fault("this build was made without the feature nats")
}

#[cfg(feature = "nats")]
pub(super) fn location(
    urls: Item<'_>,
    keys: Option<NatsKeys>,
    (organism, retention, max_message_bytes): (&str, Retention, usize),
) -> Option<Location> {
    use crate::exchange::nats::{NatsSettings, Secret};

    let keys = keys.unwrap_or_default();
    let mut nats = NatsSettings {
        organism: organism.into(),
        lease: keys.lease.unwrap_or(Duration::from_secs(5)),
        replicas: keys.replicas.unwrap_or(1),
        credentials: keys.credentials,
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
    if max_message_bytes > nats.max_results_bytes() / 4 {
        urls.fault::<()>(
            "on NATS, limits.max_message_bytes can be at most 64MiB, or a quarter of \
             retention.max_bytes if that is more",
        );
    }
    let secret = keys.password_env.or(keys.token_env).map(|name| {
        let unset = || format!("{name} is not set, in the environment or in .env");
        Secret(urls.project.variable(&name).ok_or_else(unset))
    });
    (nats.user, nats.secret) = (keys.user.or(nats.user), secret.or(nats.secret));
    if let Some(Tls { ca, cert, key }) = keys.tls {
        (nats.requires_tls, nats.authority, nats.certificate) = (true, ca, cert.zip(key));
    }
    Some(Location::Nats(Box::new(nats)))
}
