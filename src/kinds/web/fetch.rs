//! `web.fetch`: a page as readable text.

use std::sync::Arc;

use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE};
use reqwest::{StatusCode, Url};
use schemars::JsonSchema;
use serde::Deserialize;

use super::address::AddressRules;
use super::client::GuardedClient;
use super::html::Page;
use super::{charset, html};
use crate::kinds::files::media_result;
use crate::kinds::{Built, Capability, Context, Kind, Made, http, register};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handled, Handler, Output};
use crate::settings::reader::{list, size, switch, text};
use crate::settings::{Reader, settings};
use crate::{task, xml};

register!(Settings, capabilities["web.fetch"]);

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// The private hosts and networks that web.fetch may reach, or true for all but link-local ones.
        allow_private: AddressRules = rules().or_default(),
        /// How much web.fetch reads of a response; 4MiB by default.
        max_bytes: usize = size(64 << 20).or(4 << 20),
    }
}

pub(crate) fn rules() -> Reader<AddressRules> {
    let all = switch().map(|allows_private| AddressRules { allows_private, listed: Vec::new() });
    let listed = list(text().check(|item, entry| item.check(entry.parse())));
    let listed = listed.map(|listed| AddressRules { allows_private: false, listed });
    all.or_when(|item| item.is_list(), listed)
}

/// Fetches a web page, and gives its text.
#[derive(Deserialize, JsonSchema)]
struct Fetch {
    /// The page's address.
    #[schemars(length(min = 1))]
    url: String,
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let client = GuardedClient::new(self.allow_private.clone());
        let fetcher = Capability::shared(Arc::new(Fetcher { client, max_bytes: self.max_bytes }));
        Ok(Built::of(Capability { only_replies: true, ..fetcher.takes::<Fetch>() }).into())
    }

    fn is_played_back(&self, _: &[&str]) -> bool {
        true
    }
}

struct Fetcher {
    client: GuardedClient,
    max_bytes: usize,
}

struct Download {
    url: Url,
    status: StatusCode,
    /// In lower case.
    content_type: String,
    body: Vec<u8>,
    is_truncated: bool,
}

impl Handler for Fetcher {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(async move {
            let Fetch { url } = delivery.payload().deserialize()?;
            // Escapes and base64 make the reply larger than the body.
            let max = self.max_bytes.min(delivery.table.limits.text.max_message_bytes / 4);
            let download = self.download(parse(url.trim())?, max).await?;
            Ok(Output::new().element(task::blocking(move || download.result(max)).await?))
        })
    }
}

/// People and models leave out the scheme.
pub(super) fn parse(url: &str) -> Result<Url, Huh> {
    let has_scheme = url.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?']));
    let parsed = if has_scheme { Url::parse(url) } else { Url::parse(&format!("https://{url}")) };
    parsed.map_err(|error| Huh::invalid(format!("the URL is not valid: {error}")))
}

impl Fetcher {
    async fn download(&self, url: Url, max: usize) -> Result<Download, Huh> {
        let mut response = self.client.get(url).await?;
        let [content_type, encoding] = [CONTENT_TYPE, CONTENT_ENCODING].map(|name| {
            let value = response.headers().get(name).map(|value| value.as_bytes());
            String::from_utf8_lossy(value.unwrap_or_default()).to_ascii_lowercase()
        });
        if ["gzip", "br", "deflate", "zstd"].iter().any(|known| encoding.contains(known)) {
            return Err(Huh::failed(format!(
                "the server sends only {encoding}, which is not read"
            )));
        }
        let mut body = http::read_past(&mut response, max).await.map_err(http::failure)?;
        let (url, status, is_truncated) =
            (response.url().clone(), response.status(), body.len() > max);
        body.truncate(max);
        Ok(Download { url, status, content_type, body, is_truncated })
    }
}

impl Download {
    fn result(self, max: usize) -> Result<String, Huh> {
        if !self.status.is_success() {
            let text = self.page(max).map(|page| page.text).unwrap_or_default();
            return Err(http::refusal(self.status, &text));
        }
        match media_result(&self.body) {
            Some(_) if self.is_truncated => {
                return Err(Huh::new(Code::Limit, format!("it is larger than {max} bytes")));
            }
            Some(result) => return Ok(result),
            None => {}
        }
        let unreadable = || Huh::failed(format!("it is not text, but \"{}\"", self.content_type));
        let page = self.page(max).ok_or_else(unreadable)?;
        let mut out = "<result".to_owned();
        xml::push_attribute(&mut out, "url", self.url.as_str());
        if !page.title.is_empty() {
            xml::push_attribute(&mut out, "title", &xml::printable(&xml::clip(&page.title, 300)));
        }
        out.push_str(if self.is_truncated || page.is_truncated {
            " truncated=\"true\">"
        } else {
            ">"
        });
        xml::push_text(&mut out, &xml::spell_forbidden(&page.text));
        Ok(out + "</result>")
    }

    fn page(&self, max: usize) -> Option<Page> {
        let text = charset::decode(&self.body, &self.content_type)?;
        let start = xml::clip(text.trim_start(), 32).to_ascii_lowercase();
        let is_html = match self.content_type.split(';').next().unwrap_or_default().trim() {
            "" => start.starts_with("<!doctype html") || start.starts_with("<html"),
            media_type => media_type.contains("html"),
        };
        Some(match is_html {
            true => html::read(&text, Some(self.url.clone()), max),
            false => Page { text, ..Page::default() },
        })
    }
}
