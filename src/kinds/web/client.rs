//! An HTTP client for URLs that a caller has chosen. It connects only where the rules allow.

use std::error::Error;
use std::sync::{Arc, OnceLock};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{ACCEPT, ACCEPT_ENCODING, LOCATION};
use reqwest::redirect::Policy;
use reqwest::{Client, Response, Url};

use super::address::{AddressRules, literal};
use crate::kinds::http;
use crate::message::{Code, Huh};

pub(super) struct GuardedClient {
    rules: Arc<AddressRules>,
    /// For hosts that are not listed, and for those that are.
    clients: [OnceLock<Result<Client, Huh>>; 2],
}

/// Gives the connector only the answers that are allowed, so that it can connect to no other.
struct Resolver(Arc<AddressRules>);

#[derive(Debug, thiserror::Error)]
#[error("it has no address that is allowed")]
struct Refused;

impl GuardedClient {
    pub fn new(rules: AddressRules) -> Self {
        Self { rules: Arc::new(rules), clients: Default::default() }
    }

    /// Follows redirects, and checks each as it does the first URL.
    pub async fn get(&self, mut url: Url) -> Result<Response, Huh> {
        for redirects in 0..=MAX_REDIRECTS {
            let response = self.get_once(&url).await.map_err(|huh| match redirects {
                0 => huh,
                _ => huh.within("after a redirect"),
            })?;
            let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) else {
                return Ok(response);
            };
            url = url
                .join(&String::from_utf8_lossy(location.as_bytes()))
                .map_err(|error| Huh::failed(format!("it redirects to no valid URL: {error}")))?;
        }
        Err(Huh::failed(format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    async fn get_once(&self, url: &Url) -> Result<Response, Huh> {
        let ("http" | "https", Some(host), Some(port)) =
            (url.scheme(), url.host_str(), url.port_or_known_default())
        else {
            return Err(Huh::new(Code::Denied, "only http and https URLs can be fetched"));
        };
        let refused = || {
            let why = format!("{host}:{port} is not a public address, and is not in allow_private");
            Huh::new(Code::Denied, why)
        };
        let is_listed = self.rules.lists(host, port);
        // The URL's parser has turned every spelling of an address into the plain one, and the
        // connector asks no resolver about that.
        if !is_listed && literal(host).is_some_and(|address| !self.rules.allows(address)) {
            return Err(refused());
        }
        let client = self.clients[usize::from(is_listed)].get_or_init(|| self.build(is_listed));
        let request = client.as_ref().map_err(Huh::clone)?.get(url.clone());
        let request = request.header(ACCEPT, ACCEPTED).header(ACCEPT_ENCODING, "identity");
        request.send().await.map_err(|error| {
            let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
            if causes.any(|cause| cause.is::<Refused>()) { refused() } else { http::failure(error) }
        })
    }

    fn build(&self, is_listed: bool) -> Result<Client, Huh> {
        // A proxy would look the name up itself, and could connect anywhere.
        let builder =
            Client::builder().no_proxy().redirect(Policy::none()).pool_max_idle_per_host(0);
        let builder = builder.user_agent(concat!("xmlpump/", env!("CARGO_PKG_VERSION")));
        let resolver = Resolver(self.rules.clone());
        Ok(if is_listed { builder } else { builder.dns_resolver(resolver) }.build()?)
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let rules = self.0.clone();
        Box::pin(async move {
            let answers = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed: Vec<_> = answers.filter(|answer| rules.allows(answer.ip())).collect();
            match allowed.is_empty() {
                true => Err(Refused.into()),
                false => Ok(Box::new(allowed.into_iter()) as Addrs),
            }
        })
    }
}

const MAX_REDIRECTS: usize = 10;
const ACCEPTED: &str = "text/markdown, text/html;q=0.9, text/plain;q=0.9, */*;q=0.5";
