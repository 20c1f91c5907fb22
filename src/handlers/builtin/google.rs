//! `tools.google_search`: Google's Custom Search JSON API.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::handlers::Capability;
use crate::handlers::http::{self, read_body};
use crate::message::Huh;
use crate::xml;

pub(crate) const NAME: &str = "tools.google_search";
pub(crate) const ENDPOINT: &str = "https://www.googleapis.com/customsearch/v1";
/// The variables of the API's key and of the search engine's id.
pub(crate) const VARIABLES: [&str; 2] = ["GOOGLE_API_KEY", "GOOGLE_CSE_ID"];

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Google {
    pub endpoint: reqwest::Url,
    /// The values of [`VARIABLES`].
    pub credentials: [Option<String>; 2],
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
    pub fn capability(self) -> Capability {
        Capability::typed(move |search| self.clone().search(search))
    }

    /// Names the variables that are not set, if any.
    pub fn lacking(&self) -> Option<String> {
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
