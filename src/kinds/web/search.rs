//! `web.search`: a SearXNG server, or Brave's Search API.

use std::sync::Arc;

use reqwest::header::ACCEPT;
use reqwest::{StatusCode, Url};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::html;
use crate::kinds::{Built, Capability, Context, Kind, Made, http, register};
use crate::message::Huh;
use crate::settings::reader::{choice, text};
use crate::settings::{Reader, settings};
use crate::xml;

register!(Settings, capabilities["web.search"]);

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// The service that web.search asks.
        provider: Option<Provider> = choice(&PROVIDERS).optional(),
        /// For web.search, the address of the SearXNG server, or another address of Brave's API.
        endpoint: Option<Url> = url().optional(),
        /// The variable that holds the key for Brave; BRAVE_API_KEY by default.
        key as "api_key_env": (String, Option<String>) = key(),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Provider {
    Searxng,
    Brave,
}

static PROVIDERS: [(&str, Provider); 2] =
    [("searxng", Provider::Searxng), ("brave", Provider::Brave)];
const BRAVE: &str = "https://api.search.brave.com/res/v1/web/search";

fn url() -> Reader<Url> {
    text().check(|item, url| match Url::parse(&url) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Some(url),
        _ => item.fault("expected a URL that starts with http:// or https://"),
    })
}

/// The variable's name, and its value.
fn key() -> Reader<(String, Option<String>)> {
    text().or("BRAVE_API_KEY".into()).check(|item, name| {
        let value = item.project.variable(&name);
        Some((name, value))
    })
}

/// Searches the web.
#[derive(Deserialize, JsonSchema)]
struct WebSearch {
    /// What to search for.
    #[schemars(length(min = 1))]
    query: String,
    /// The most results to give; 5 by default.
    #[schemars(range(min = 1, max = 20))]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct SearchResult {
    hit: Vec<Hit>,
}

#[derive(Serialize, JsonSchema)]
struct Hit {
    title: String,
    link: String,
    snippet: String,
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let provider = self.provider.ok_or("capability: it needs a provider, searxng or brave")?;
        let url = match (provider, self.endpoint.clone()) {
            (Provider::Brave, Some(url)) => url,
            (Provider::Brave, None) => Url::parse(BRAVE).map_err(|error| error.to_string())?,
            (Provider::Searxng, Some(mut url)) => {
                let base = url.path().trim_end_matches('/').trim_end_matches("/search").to_owned();
                url.set_path(&format!("{base}/search"));
                url
            }
            (Provider::Searxng, None) => return Err("provider: searxng needs an endpoint".into()),
        };
        let key = self.warning().map_or_else(|| Ok(self.key.1.clone().unwrap_or_default()), Err);
        let service = Arc::new(Service { provider, url, key });
        Ok(Built::of(Capability::typed(move |call| service.clone().search(call))).into())
    }

    fn warning(&self) -> Option<String> {
        let (variable, value) = &self.key;
        (self.provider == Some(Provider::Brave) && value.is_none())
            .then(|| format!("{variable} must be set, in the environment or in .env"))
    }

    fn is_played_back(&self, _: &[&str]) -> bool {
        true
    }
}

struct Service {
    provider: Provider,
    url: Url,
    /// The key, or why one is lacking.
    key: Result<String, String>,
}

impl Service {
    async fn search(self: Arc<Self>, call: WebSearch) -> Result<SearchResult, Huh> {
        const MAX_BYTES: usize = 4 << 20;
        let (key, limit) = (self.key.clone().map_err(Huh::failed)?, call.limit.unwrap_or(5));
        let (is_brave, mut url) = (self.provider == Provider::Brave, self.url.clone());
        let (name, value) =
            if is_brave { ("count", limit.to_string()) } else { ("format", "json".into()) };
        url.query_pairs_mut().append_pair("q", call.query.trim()).append_pair(name, &value);
        let request = crate::llm::http_client()?.get(url).header(ACCEPT, "application/json");
        let request = if is_brave { request.header("x-subscription-token", &key) } else { request };
        let mut response = request.send().await.map_err(http::failure)?;
        if !is_brave && response.status() == StatusCode::FORBIDDEN {
            let why =
                "SearXNG answered 403 Forbidden: add json to search.formats in its settings.yml";
            return Err(Huh::failed(why));
        }
        let body = http::read_body(&mut response, MAX_BYTES).await;
        let answer: Value = serde_json::from_slice(&body.map_err(|huh| huh.redacted(&[&key]))?)
            .map_err(|_| Huh::failed("the answer is not JSON: check the endpoint"))?;
        let hit = hits(&answer, is_brave, limit as usize);
        // SearXNG answers 200 even if all its engines have failed.
        let failed = &answer["unresponsive_engines"];
        if hit.is_empty() && !failed[0].is_null() {
            let why = format!("nothing was found, and these engines failed: {failed}");
            return Err(Huh::failed(why).retryable(true));
        }
        Ok(SearchResult { hit })
    }
}

/// Brave leaves out `web` if it has found nothing, and its texts are HTML.
fn hits(answer: &Value, is_brave: bool, limit: usize) -> Vec<Hit> {
    const MAX_TEXT_BYTES: usize = 1000;
    let (results, snippet) = match is_brave {
        true => (&answer["web"]["results"], "description"),
        false => (&answer["results"], "content"),
    };
    let text = |value: &Value| {
        let text = value.as_str().unwrap_or_default();
        let text = if is_brave { html::read(text, None, MAX_TEXT_BYTES).text } else { text.into() };
        xml::printable(&xml::clip(&text, MAX_TEXT_BYTES)).into_owned()
    };
    let hit = |result: &Value| {
        let link = xml::printable(result["url"].as_str()?).into_owned();
        Some(Hit { title: text(&result["title"]), link, snippet: text(&result[snippet]) })
    };
    results.as_array().into_iter().flatten().filter_map(hit).take(limit).collect()
}
