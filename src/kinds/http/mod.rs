//! `http`: one request for each message. A payload's values are encoded for wherever they go.

mod template;

use reqwest::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use reqwest::{Method, Response, Url};
use serde_json::json;

use self::template::{Body, Piece, Template, url_encode};
use super::io::{self, Io};
use super::{Built, Context, Kind, Links, Made, register};
use crate::contract::{Build, Content, Json, did_you_mean};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handled, Handler, Listener, Output};
use crate::settings::reader::{choice, entries, text, word};
use crate::settings::{Reader, section, settings};
use crate::xml;

register!(Settings, key "http");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// An HTTP request for each message.
        http: Http = request(),
        /// How the payload is given, and the output read.
        io: Option<Io> = io::mode().optional(),
    }
}

settings! {
    struct RequestKeys {
        /// It may hold {field} and ${VARIABLE}.
        url: Template = url(),
        /// The method.
        method: Option<Method> = method().optional(),
        /// Each header's value.
        headers: Vec<(HeaderName, Template)> = entries(header()).or_default(),
        /// A JSON template.
        body: Option<Body> = Reader::new(|| json!({}), |item| Some(Body::read(item))).optional(),
    }
}

/// A setting that holds a URL, or a mapping that has one under `url`.
pub(super) fn request() -> Reader<Http> {
    let short = url().map(|url| RequestKeys { url, method: None, headers: Vec::new(), body: None });
    short.or_mapping(section()).defined_as("http").map(
        |RequestKeys { url, method, headers, body }| {
            let http = Http { method: Method::POST, url, headers, body, io: None };
            // A URL that carries the payload's fields has no need of a body.
            let is_query = http.body.is_none() && !http.fields().is_empty();
            Http {
                method: method.unwrap_or(if is_query { Method::GET } else { Method::POST }),
                ..http
            }
        },
    )
}

fn url() -> Reader<Template> {
    text().check(|item, _| Template::read(item).filter(|url| item.check(url.check_url()).is_some()))
}

fn method() -> Reader<Method> {
    static METHODS: [(&str, &Method); 5] = [
        ("GET", &Method::GET),
        ("POST", &Method::POST),
        ("PUT", &Method::PUT),
        ("PATCH", &Method::PATCH),
        ("DELETE", &Method::DELETE),
    ];
    choice(&METHODS).map(Method::clone)
}

fn header() -> Reader<(HeaderName, Template)> {
    word().check(|item, _| Some((item.check(item.key.parse())?, Template::read(item)?)))
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        Ok(Built { reads_json: true, ..Built::new(Http { io: self.io, ..self.http.clone() }) }
            .into())
    }

    fn link(&self, listener: &mut Listener, _: &Links<'_>) -> Vec<String> {
        let contract = &listener.pipeline.contract;
        if !matches!(&contract.root_type().content, Content::Elements(elements) if !elements.open) {
            return Vec::new();
        }
        let keys = || contract.keys().into_iter().map(|(key, _)| key);
        let unknown =
            self.http.fields().into_iter().filter(|field| !keys().any(|key| key == *field));
        let fault = |field| {
            format!(
                "http: <{}> has no field \"{field}\"{}",
                contract.root(),
                did_you_mean(field, keys())
            )
        };
        unknown.map(fault).collect()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Http {
    pub method: Method,
    pub url: Template,
    pub headers: Vec<(HeaderName, Template)>,
    pub body: Option<Body>,
    /// If not set, the payload goes as XML and the response is read by its content type.
    pub io: Option<Io>,
}

impl Handler for Http {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(async move {
            self.request(&delivery).await.map_err(|huh| huh.redacted(&self.secrets()))
        })
    }
}

impl Http {
    /// The first step of each `{field}`, for checking against the contract.
    pub fn fields(&self) -> Vec<&str> {
        let fields = self.pieces().filter_map(|piece| {
            if let Piece::Field(path) = piece { path.split('.').next() } else { None }
        });
        fields.filter(|field| !field.is_empty()).collect()
    }

    pub(super) fn secrets(&self) -> Vec<&str> {
        self.pieces()
            .filter_map(
                |piece| if let Piece::Secret(_, value) = piece { value.as_deref() } else { None },
            )
            .collect()
    }

    fn pieces(&self) -> impl Iterator<Item = &Piece> {
        let mut templates: Vec<_> =
            self.headers.iter().map(|(_, value)| value).chain([&self.url]).collect();
        self.body.iter().for_each(|body| body.templates(&mut templates));
        templates.into_iter().flat_map(|template| &template.0)
    }

    async fn request(&self, delivery: &Delivery) -> Result<Output, Huh> {
        let (payload, limits) = (delivery.payload(), &delivery.table.limits.text);
        let json = payload.json();
        let values = json.view();
        let mut request =
            crate::llm::http_client()?.request(self.method.clone(), self.address(values)?);
        request = request.header("idempotency-key", delivery.id());
        let body = match (&self.body, self.io.unwrap_or_default()) {
            (Some(body), _) => Some((body.fill(values)?.view().to_string().into_bytes(), Io::Json)),
            (None, io) if [Method::POST, Method::PUT, Method::PATCH].contains(&self.method) => {
                Some((io.input(payload)?, io))
            }
            _ => None,
        };
        if let Some((bytes, io)) = body {
            if !self.headers.iter().any(|(name, _)| name == CONTENT_TYPE) {
                request = request.header(CONTENT_TYPE, media_type(io));
            }
            request = request.body(bytes);
        }
        request = request.headers(self.filled_headers(values)?.into_iter().collect());
        drop(json);
        let mut response = request.send().await.map_err(failure)?;
        let bytes = read_body(&mut response, limits.max_message_bytes).await?;
        let media = response
            .headers()
            .get(CONTENT_TYPE)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default();
        let io = self.io.unwrap_or(match media.to_ascii_lowercase() {
            media if media.contains("json") => Io::Json,
            media if media.contains("xml") || bytes.is_empty() => Io::Xml,
            _ => Io::Text,
        });
        io.output(&transcode(bytes, media, io), limits)
    }

    pub(super) fn filled_headers(
        &self,
        values: Json<'_>,
    ) -> Result<Vec<(HeaderName, HeaderValue)>, Huh> {
        let filled = self.headers.iter().map(|(name, template)| {
            let value = HeaderValue::try_from(template.fill(values, url_encode)?);
            Ok((
                name.clone(),
                value.map_err(|_| Huh::failed(format!("the header {name} is not valid")))?,
            ))
        });
        filled.collect()
    }

    pub(super) fn address(&self, values: Json<'_>) -> Result<Url, Huh> {
        let text = self.url.fill(values, url_encode)?;
        // Encoding cannot hide these two from a URL parser, which would climb the path.
        let path = text.split(['?', '#']).next().unwrap_or_default();
        if path.split('/').any(|step| matches!(step, "." | "..")) {
            return Err(Huh::invalid("a value in the URL's path may not be . or .."));
        }
        Url::parse(&text).map_err(|error| Huh::failed(format!("the URL is not valid: {error}")))
    }
}

/// The body of a response that is a success, and of at most `max` bytes.
pub(super) async fn read_body(response: &mut Response, max: usize) -> Result<Vec<u8>, Huh> {
    let bytes = read_whole(response, max).await?;
    let status = response.status();
    if status.is_success() {
        return Ok(bytes);
    }
    Err(refusal(status, &String::from_utf8_lossy(&bytes)))
}

/// The body of any response, if it is of at most `max` bytes.
pub(super) async fn read_whole(response: &mut Response, max: usize) -> Result<Vec<u8>, Huh> {
    let bytes = read_past(response, max).await.map_err(failure)?;
    if bytes.len() > max {
        return Err(Huh::new(Code::Limit, format!("the response is larger than {max} bytes")));
    }
    Ok(bytes)
}

/// Reads until the body ends, or until it has more than `max` bytes.
pub(super) async fn read_past(response: &mut Response, max: usize) -> reqwest::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while bytes.len() <= max
        && let Some(chunk) = response.chunk().await?
    {
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

/// For a response that is no success.
pub(super) fn refusal(status: reqwest::StatusCode, body: &str) -> Huh {
    let passing = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
    Huh::failed(format!("the server answered {status}: {}", xml::clip(body.trim(), 1024)))
        .retryable(passing)
}

/// A URL may hold a key, so it is left out.
pub(super) fn failure(error: reqwest::Error) -> Huh {
    Huh::from(error.without_url()).retryable(true)
}

fn media_type(io: Io) -> &'static str {
    match io {
        Io::Xml => "application/xml",
        Io::Json => "application/json",
        Io::Text => "text/plain; charset=utf-8",
    }
}

/// Applies the `charset` of a content type. XML that declares its own encoding is left to say so.
fn transcode(bytes: Vec<u8>, media: &str, io: Io) -> Vec<u8> {
    let label = media
        .split_once("charset=")
        .map(|(_, label)| label.split(';').next().unwrap_or(label).trim_matches('"'));
    let encoding = label.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()));
    let encoding = encoding.filter(|_| io != Io::Xml || !bytes.starts_with(b"<?xml"));
    let text = encoding
        .and_then(|encoding| encoding.decode_without_bom_handling_and_without_replacement(&bytes));
    text.map(|text| text.into_owned().into_bytes()).unwrap_or(bytes)
}
