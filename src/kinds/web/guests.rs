//! HTTP for sandboxed programs: only to the hosts that are listed, and under `web.fetch`'s rules.

use std::collections::BTreeMap;

use futures_util::future::BoxFuture;
use reqwest::Method;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

use super::address::{AddressRules, Allowed};
use super::client::{GuardedClient, Request};
use super::fetch::parse;
use crate::kinds::http;
use crate::message::Huh;
use crate::sandbox::{HttpRequest, HttpResponse, Network};

pub(crate) struct GuestClient(GuardedClient);

impl GuestClient {
    pub fn new(hosts: Vec<Allowed>, allow_private: AddressRules) -> Self {
        let hosts = AddressRules { allows_private: false, listed: hosts };
        Self(GuardedClient::new(allow_private).only_to(hosts))
    }

    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, Huh> {
        let method = request.method.as_deref().unwrap_or("GET").to_ascii_uppercase();
        let method = method.parse().ok().filter(|method| method != Method::CONNECT);
        let request = Request {
            method: method.ok_or_else(|| Huh::invalid("that method cannot be used"))?,
            url: parse(request.url.trim())?,
            headers: headers(request.headers.unwrap_or_default())?,
            body: request.body,
        };
        let mut response = self.0.send(request).await?;
        let body = http::read_whole(&mut response, MAX_BODY).await?;
        let headers = response.headers().iter().map(|(name, value)| {
            (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        });
        Ok(HttpResponse { status: response.status().as_u16(), headers: headers.collect(), body })
    }
}

impl Network for GuestClient {
    fn fetch(&self, request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Huh>> {
        Box::pin(self.send(request))
    }
}

/// An entry of `hosts`.
pub(crate) fn host(text: &str) -> Result<Allowed, &'static str> {
    match text.parse() {
        Ok(Allowed::Network(address, _)) if !text.contains('/') => {
            Ok(Allowed::Host(address.to_string(), None))
        }
        Ok(host @ Allowed::Host(..)) => Ok(host),
        _ => Err("expected a host or a host:port, such as api.example.com"),
    }
}

fn headers(given: BTreeMap<String, String>) -> Result<HeaderMap, Huh> {
    let mut headers = HeaderMap::new();
    for (name, value) in given {
        let refused = || Huh::invalid(format!("the header \"{name}\" cannot be sent"));
        let header = name.parse::<HeaderName>().ok().zip(value.parse::<HeaderValue>().ok());
        let (name, value) = header.filter(|_| headers.len() < MAX_HEADERS).ok_or_else(refused)?;
        if !OWN_HEADERS.contains(&name.as_str()) {
            headers.insert(name, value);
        }
    }
    Ok(headers)
}

/// With these, a guest could reach another site that shares a listed host's server.
const OWN_HEADERS: [&str; 5] =
    ["host", "content-length", "transfer-encoding", "connection", "upgrade"];
const MAX_HEADERS: usize = 100;
const MAX_BODY: usize = 4 << 20;
