//! Text and JSON with a payload's fields and the environment's variables filled in.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Url;
use serde_json::Value;

use crate::contract::{Build, Json, JsonText};
use crate::message::Huh;
use crate::settings::{Item, Yaml};

/// Text with `{field}` and `${VARIABLE}` in it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Template(pub(super) Vec<Piece>);

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Piece {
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

impl Template {
    pub(super) fn read(item: Item<'_>) -> Option<Self> {
        item.check(Self::parse(item.text()?, |name| item.project.variable(name)))
    }

    fn parse(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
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

    pub(super) fn fill(&self, values: Json<'_>, encode: fn(&str) -> String) -> Result<String, Huh> {
        let filled = self.0.iter().map(|piece| match piece {
            Piece::Text(text) | Piece::Secret(_, Some(text)) => Ok(text.clone()),
            Piece::Secret(name, None) => {
                Err(Huh::failed(format!("the environment variable {name} is not set")))
            }
            Piece::Field(path) => Ok(match field(values, path) {
                value if value.is_null() => String::new(),
                value => encode(&value.to_text()),
            }),
        });
        filled.collect()
    }
}

impl Body {
    pub(super) fn read(item: Item<'_>) -> Self {
        match &item.node.value {
            Yaml::Null => Self::Fixed(Value::Null),
            Yaml::List(_) => Self::Array(item.list().into_iter().map(Self::read).collect()),
            Yaml::Map(_) => Self::Object(
                item.entries()
                    .into_iter()
                    .map(|entry| (entry.key.to_owned(), Self::read(entry)))
                    .collect(),
            ),
            Yaml::Scalar { text, plain } => match text.parse().ok().filter(|_| *plain) {
                Some(value) => Self::Fixed(value),
                None => Template::read(item).map_or(Self::Fixed(Value::Null), Self::Text),
            },
        }
    }

    pub(super) fn fill(&self, values: Json<'_>) -> Result<JsonText, Huh> {
        Ok(match self {
            Self::Fixed(value) => Json::Value(value).into(),
            Self::Text(template) => match template.0.as_slice() {
                [Piece::Field(path)] => field(values, path).into(),
                _ => Value::from(template.fill(values, str::to_owned)?).into(),
            },
            Self::Array(items) => {
                let filled = items.iter().map(|item| item.fill(values));
                JsonText::array(filled.collect::<Result<Vec<_>, _>>()?.into_iter())
            }
            Self::Object(members) => {
                let mut object = Default::default();
                for (key, member) in members {
                    JsonText::insert(&mut object, key, member.fill(values)?);
                }
                JsonText::object(object)
            }
        })
    }

    pub(super) fn templates<'a>(&'a self, found: &mut Vec<&'a Template>) {
        match self {
            Self::Fixed(_) => {}
            Self::Text(template) => found.push(template),
            Self::Array(items) => items.iter().for_each(|item| item.templates(found)),
            Self::Object(members) => members.iter().for_each(|(_, member)| member.templates(found)),
        }
    }
}

/// `.` is the whole payload, and `a.b` is `b` inside `a`.
fn field<'v>(values: Json<'v>, path: &str) -> Json<'v> {
    let mut steps = path.split('.').filter(|step| !step.is_empty());
    steps.try_fold(values, Json::get).unwrap_or(Json::NULL)
}

pub(super) fn url_encode(text: &str) -> String {
    const ENCODED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, ENCODED).to_string()
}
