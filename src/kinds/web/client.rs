//! An HTTP client for URLs that a caller has chosen. It connects only where the rules allow.

use std::error::Error;
use std::sync::{Arc, OnceLock};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_TYPE, HeaderMap, HeaderValue, LOCATION};
use reqwest::redirect::Policy;
use reqwest::{Client, Method, Response, Url};

use super::address::{AddressRules, literal};
use crate::kinds::http;
use crate::message::{Code, Huh};

pub(super) struct GuardedClient {
    rules: Arc<AddressRules>,
    /// If there is such a list, it connects to no other host.
    only: Option<AddressRules>,
    /// For hosts that are not listed, and for those that are.
    clients: [OnceLock<Result<Client, Huh>>; 2],
}

pub(super) struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Option<String>,
}

/// Gives the connector only the answers that are allowed, so that it can connect to no other.
struct Resolver(Arc<AddressRules>);

#[derive(Debug, thiserror::Error)]
#[error("it has no address that is allowed")]
struct Refused;

impl GuardedClient {
    pub fn new(rules: AddressRules) -> Self {
        Self { rules: Arc::new(rules), only: None, clients: Default::default() }
    }

    #[cfg(feature = "sandbox")]
    pub fn only_to(self, hosts: AddressRules) -> Self {
        Self { only: Some(hosts), ..self }
    }

    pub async fn get(&self, url: Url) -> Result<Response, Huh> {
        let headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(ACCEPTED))]);
        self.send(Request { method: Method::GET, url, headers, body: None }).await
    }

    /// Follows redirects, and checks each as it does the first URL.
    pub async fn send(&self, mut request: Request) -> Result<Response, Huh> {
        request.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        for redirects in 0..=MAX_REDIRECTS {
            let response = self.send_once(&request).await.map_err(|huh| match redirects {
                0 => huh,
                _ => huh.within("after a redirect"),
            })?;
            let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) else {
                return Ok(response);
            };
            let url = request
                .url
                .join(&String::from_utf8_lossy(location.as_bytes()))
                .map_err(|error| Huh::failed(format!("it redirects to no valid URL: {error}")))?;
            request.redirect(url, response.status().as_u16());
        }
        Err(Huh::failed(format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    async fn send_once(&self, request: &Request) -> Result<Response, Huh> {
        let Request { method, url, headers, body } = request;
        let ("http" | "https", Some(host), Some(port)) =
            (url.scheme(), url.host_str(), url.port_or_known_default())
        else {
            return Err(Huh::new(Code::Denied, "only http and https URLs can be fetched"));
        };
        if self.only.as_ref().is_some_and(|hosts| !hosts.lists(host, port)) {
            return Err(Huh::new(Code::Denied, format!("{host}:{port} is not in hosts")));
        }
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
        let request = client.as_ref().map_err(Huh::clone)?.request(method.clone(), url.clone());
        let request = body
            .iter()
            .cloned()
            .fold(request.headers(headers.clone()), |request, body| request.body(body));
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

impl Request {
    /// As a browser does, it may turn into a GET, and it gives another site none of its credentials.
    fn redirect(&mut self, url: Url, status: u16) {
        if (status == 303 && self.method != Method::HEAD)
            || (status < 303 && self.method == Method::POST)
        {
            (self.method, self.body) = (Method::GET, None);
            self.headers.remove(CONTENT_TYPE);
        }
        if url.origin() != self.url.origin() {
            let kept = [ACCEPT, ACCEPT_ENCODING, CONTENT_TYPE].into_iter();
            let kept = kept.filter_map(|name| Some((name.clone(), self.headers.remove(name)?)));
            self.headers = kept.collect();
        }
        self.url = url;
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
