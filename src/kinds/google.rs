//! `tools.google_search`: Google's Custom Search JSON API.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::http::{self, read_body};
use super::{Built, Capability, Context, Kind, Made, register};
use crate::message::Huh;
use crate::settings::reader::text;
use crate::settings::{Reader, settings};
use crate::xml;

register!(Settings, capabilities["tools.google_search"]);

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// Another address of the API, for tools.google_search.
        google as "endpoint": Google = google(),
    }
}

fn google() -> Reader<Google> {
    text().optional().check(|item, url| {
        let url = url.or_else(|| item.project.variable("GOOGLE_SEARCH_ENDPOINT"));
        Some(Google {
            endpoint: item.check(url.as_deref().unwrap_or(ENDPOINT).parse())?,
            credentials: VARIABLES.map(|name| item.project.variable(name)),
        })
    })
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let google = self.google.clone();
        Ok(Built::of(Capability::typed(move |search| google.clone().search(search))).into())
    }

    fn warning(&self) -> Option<String> {
        self.google.lacking()
    }
}

const ENDPOINT: &str = "https://www.googleapis.com/customsearch/v1";
/// The variables of the API's key and of the search engine's id.
const VARIABLES: [&str; 2] = ["GOOGLE_API_KEY", "GOOGLE_CSE_ID"];

#[derive(Clone, PartialEq)]
struct Google {
    endpoint: reqwest::Url,
    /// The values of [`VARIABLES`].
    credentials: [Option<String>; 2],
}

/// Searches the web.
#[derive(Deserialize, JsonSchema)]
struct Search {
    /// What to search for.
    #[schemars(length(min = 1), extend("xml" = {"attribute": true}))]
    query: String,
    /// The most results to give; 5 by default.
    #[schemars(range(min = 1, max = 10), extend("xml" = {"attribute": true}))]
    limit: Option<u32>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct SearchResult {
    #[serde(default, rename(deserialize = "items"))]
    hit: Vec<Hit>,
}

#[derive(Serialize, Deserialize, JsonSchema, Default)]
#[serde(default)]
struct Hit {
    title: String,
    link: String,
    snippet: String,
}

impl Google {
    /// Names the variables that are not set, if any.
    fn lacking(&self) -> Option<String> {
        let unset = VARIABLES.iter().zip(&self.credentials).filter(|(_, value)| value.is_none());
        let names: Vec<_> = unset.map(|(name, _)| *name).collect();
        (!names.is_empty())
            .then(|| format!("{} must be set, in the environment or in .env", names.join(" and ")))
    }

    async fn search(self, Search { query, limit }: Search) -> Result<SearchResult, Huh> {
        const MAX_BYTES: usize = 4 << 20;
        let [Some(key), Some(engine)] = &self.credentials else {
            return Err(Huh::failed(self.lacking().unwrap_or_default()));
        };
        let mut url = self.endpoint.clone();
        url.query_pairs_mut().extend_pairs([
            ("key", key),
            ("cx", engine),
            ("q", &query),
            ("num", &limit.unwrap_or(5).to_string()),
        ]);
        let mut response =
            crate::llm::http_client()?.get(url).send().await.map_err(http::failure)?;
        let body = read_body(&mut response, MAX_BYTES).await.map_err(|huh| huh.redacted(&[key]))?;
        let mut result: SearchResult = serde_json::from_slice(&body)?;
        for text in
            result.hit.iter_mut().flat_map(|hit| [&mut hit.title, &mut hit.link, &mut hit.snippet])
        {
            *text = xml::printable(text).into_owned();
        }
        Ok(result)
    }
}
