//! `http`: one request for each message. A payload's values are encoded for wherever they go.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use reqwest::{Method, Url};
use serde_json::Value;

use super::Handled;
use super::io::Io;
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handler, Output};
use crate::xml;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Http {
    pub method: Method,
    pub url: Template,
    pub headers: Vec<(HeaderName, Template)>,
    pub body: Option<Body>,
    /// If not set, the payload goes as XML and the response is read by its content type.
    pub io: Option<Io>,
}

/// Text with `{field}` and `${VARIABLE}` in it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Template(Vec<Piece>);

#[derive(Debug, Clone, PartialEq)]
enum Piece {
    Text(String),
    Field(String),
    /// A variable's name, and its value if it is set. The value is kept out of every huh.
    Secret(String, Option<String>),
}

/// A JSON document with templates for its strings.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Body {
    Fixed(Value),
    Text(Template),
    Array(Vec<Body>),
    Object(Vec<(String, Body)>),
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
        let values = payload.value();
        let mut request =
            crate::llm::http_client()?.request(self.method.clone(), self.address(values)?);
        request = request.header("idempotency-key", delivery.id());
        let body = match (&self.body, self.io.unwrap_or_default()) {
            (Some(body), _) => Some((body.fill(values)?.to_string().into_bytes(), Io::Json)),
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
        let mut response = request
            .headers(self.filled_headers(values)?.into_iter().collect())
            .send()
            .await
            .map_err(failure)?;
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
        values: &Value,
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

    pub(super) fn address(&self, values: &Value) -> Result<Url, Huh> {
        let text = self.url.fill(values, url_encode)?;
        // Encoding cannot hide these two from a URL parser, which would climb the path.
        let path = text.split(['?', '#']).next().unwrap_or_default();
        if path.split('/').any(|step| matches!(step, "." | "..")) {
            return Err(Huh::invalid("a value in the URL's path may not be . or .."));
        }
        Url::parse(&text).map_err(|error| Huh::failed(format!("the URL is not valid: {error}")))
    }
}

impl Template {
    pub fn parse(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let (mut pieces, mut rest) = (Vec::new(), text);
        while let Some((before, after)) = rest.split_once('{') {
            if let Some(after) = after.strip_prefix('{') {
                pieces.push(Piece::Text(format!("{before}{{")));
                rest = after;
                continue;
            }
            let (name, after) =
                after.split_once('}').ok_or("a { is never closed; write {{ for the character")?;
            pieces.extend(match before.strip_suffix('$') {
                Some(before) => {
                    [Piece::Text(before.into()), Piece::Secret(name.into(), variable(name))]
                }
                None => [Piece::Text(before.into()), Piece::Field(name.into())],
            });
            rest = after;
        }
        pieces.push(Piece::Text(rest.into()));
        pieces.retain(|piece| *piece != Piece::Text(String::new()));
        Ok(Self(pieces))
    }

    /// Checks that this is an HTTP URL whose server no payload can choose.
    pub fn check_url(&self) -> Result<(), String> {
        let mut fixed = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(text) | Piece::Secret(_, Some(text)) => fixed.push_str(text),
                Piece::Secret(_, None) if fixed.is_empty() => fixed.push_str("http://unset"),
                Piece::Secret(_, None) => fixed.push('1'),
                Piece::Field(_)
                    if fixed
                        .split_once("://")
                        .is_some_and(|(_, rest)| rest.contains(['/', '?'])) => {}
                Piece::Field(name) => {
                    return Err(format!(
                        "{{{name}}} may stand in the path or the query, not in the host"
                    ));
                }
            }
        }
        match Url::parse(&fixed) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(()),
            _ => Err("the URL must be a valid one that starts with http:// or https://".into()),
        }
    }

    fn fill(&self, values: &Value, encode: fn(&str) -> String) -> Result<String, Huh> {
        let filled = self.0.iter().map(|piece| match piece {
            Piece::Text(text) | Piece::Secret(_, Some(text)) => Ok(text.clone()),
            Piece::Secret(name, None) => {
                Err(Huh::failed(format!("the environment variable {name} is not set")))
            }
            Piece::Field(path) => Ok(match field(values, path) {
                Value::Null => String::new(),
                Value::String(text) => encode(text),
                other => encode(&other.to_string()),
            }),
        });
        filled.collect()
    }
}

impl Body {
    fn fill(&self, values: &Value) -> Result<Value, Huh> {
        Ok(match self {
            Self::Fixed(value) => value.clone(),
            Self::Text(template) => match template.0.as_slice() {
                [Piece::Field(path)] => field(values, path).clone(),
                _ => template.fill(values, str::to_owned)?.into(),
            },
            Self::Array(items) => {
                items.iter().map(|item| item.fill(values)).collect::<Result<_, _>>()?
            }
            Self::Object(members) => {
                let filled =
                    members.iter().map(|(key, member)| Ok((key.clone(), member.fill(values)?)));
                Value::Object(filled.collect::<Result<_, Huh>>()?)
            }
        })
    }

    fn templates<'a>(&'a self, found: &mut Vec<&'a Template>) {
        match self {
            Self::Fixed(_) => {}
            Self::Text(template) => found.push(template),
            Self::Array(items) => items.iter().for_each(|item| item.templates(found)),
            Self::Object(members) => members.iter().for_each(|(_, member)| member.templates(found)),
        }
    }
}

/// The body of a response that is a success, and of at most `max` bytes.
pub(super) async fn read_body(
    response: &mut reqwest::Response,
    max: usize,
) -> Result<Vec<u8>, Huh> {
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failure)? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > max {
            return Err(Huh::new(Code::Limit, format!("the response is larger than {max} bytes")));
        }
    }
    let status = response.status();
    if status.is_success() {
        return Ok(bytes);
    }
    let text = String::from_utf8_lossy(&bytes);
    let passing = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
    Err(Huh::failed(format!("the server answered {status}: {}", xml::clip(text.trim(), 1024)))
        .retryable(passing))
}

/// A URL may hold a key, so it is left out.
pub(super) fn failure(error: reqwest::Error) -> Huh {
    Huh::from(error.without_url()).retryable(true)
}

/// `.` is the whole payload, and `a.b` is `b` inside `a`.
fn field<'v>(values: &'v Value, path: &str) -> &'v Value {
    path.split('.').filter(|step| !step.is_empty()).fold(values, |value, step| &value[step])
}

fn url_encode(text: &str) -> String {
    const ENCODED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, ENCODED).to_string()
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
