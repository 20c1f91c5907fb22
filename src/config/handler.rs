//! A listener's one handler key, with the keys that go with it.

use std::ffi::OsString;
use std::path::PathBuf;

use reqwest::Method;

use super::Place;
use super::reader::{At, Item, Section};
use super::yaml::Value;
use crate::handlers::agent::AgentSettings;
use crate::handlers::builtin::google::{self, Google};
use crate::handlers::child::Program;
use crate::handlers::exec::Exec;
use crate::handlers::http::{Body, Http, Template};
use crate::handlers::io::Io;

/// Two equal settings give the same handler, so a reload keeps the one that is running.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum HandlerSettings {
    Capability {
        name: String,
        folder: PathBuf,
    },
    Exec(Exec),
    Process(Program),
    Http(Http),
    Agent(Box<AgentSettings>),
    Google(Google),
    Flow {
        name: String,
        streams: bool,
    },
    Queue {
        topic: String,
        io: Io,
    },
    #[cfg(feature = "mcp")]
    Mcp(crate::handlers::mcp::Address),
    #[cfg(feature = "sandbox")]
    Sandbox(crate::handlers::sandbox::Sandboxed),
}

impl HandlerSettings {
    /// NAME, if this is `capability: llm.NAME`.
    pub(super) fn agent_name(&self) -> Option<&str> {
        if let Self::Capability { name, .. } = self { name.strip_prefix("llm.") } else { None }
    }
}

const KINDS: [&str; 8] =
    ["capability", "exec", "process", "http", "mcp", "sandbox", "flow", "queue"];

pub(super) fn read(section: &mut Section<'_>, place: &Place) -> Option<At<HandlerSettings>> {
    let given: Vec<_> = KINDS.iter().filter_map(|kind| section.get(kind)).collect();
    let (io, env, folder) = (section.get("io"), section.get("env"), section.get("folder"));
    let (endpoint, stream) = (section.get("endpoint"), section.get("stream"));
    let item = match given.as_slice() {
        [] => return section.missing(&KINDS, &format!("a handler ({})", KINDS.join(", "))),
        [only] => *only,
        [first, second, ..] => {
            return second
                .fault(format!("a listener has one handler, and this one has {} too", first.key));
        }
    };
    let is_files = item.key == "capability" && item.text()?.starts_with("files.");
    let is_google = item.key == "capability" && item.text()? == google::NAME;
    for (extra, applies, to) in [
        (
            io,
            matches!(item.key, "exec" | "http" | "sandbox" | "queue"),
            "exec, http, sandbox and queue",
        ),
        (
            env,
            matches!(item.key, "exec" | "process" | "mcp" | "sandbox"),
            "exec, process, mcp and sandbox",
        ),
        (stream, item.key == "flow", "flow"),
        (endpoint, is_google, google::NAME),
        (folder, is_files, "the files capabilities"),
    ] {
        extra
            .filter(|_| !applies)
            .and_then(|extra| extra.fault::<()>(format!("it applies only to {to}")));
    }
    let io =
        io.and_then(|io| io.choice(&[("xml", Io::Xml), ("json", Io::Json), ("text", Io::Text)]));
    Some(item.at(match item.key {
        "exec" => HandlerSettings::Exec(Exec {
            program: program(item, env, place)?,
            io: io.unwrap_or_default(),
        }),
        "process" => HandlerSettings::Process(program(item, env, place)?),
        "http" => HandlerSettings::Http(http(item, io, place)?),
        "queue" => HandlerSettings::Queue { topic: item.string()?, io: io.unwrap_or_default() },
        "flow" => HandlerSettings::Flow {
            name: item.string()?,
            streams: stream.and_then(Item::switch) == Some(true),
        },
        #[cfg(feature = "mcp")]
        "mcp" => mcp(item, env, place)?,
        #[cfg(feature = "sandbox")]
        "sandbox" => {
            let mut sandbox = super::sandbox::read(item, place)?;
            let variables = env.into_iter().flat_map(|env| environment(env, place));
            sandbox.env =
                variables.map(|(name, value)| (name, value.to_string_lossy().into())).collect();
            HandlerSettings::Sandbox(crate::handlers::sandbox::Sandboxed {
                sandbox,
                io: io.unwrap_or_default(),
            })
        }
        key if key != "capability" => {
            return item.fault(format!("this build was made without the feature {key}"));
        }
        _ if is_google => {
            let url = endpoint
                .and_then(Item::string)
                .or_else(|| place.variable("GOOGLE_SEARCH_ENDPOINT"));
            let endpoint = endpoint
                .unwrap_or(item)
                .check(url.as_deref().unwrap_or(google::ENDPOINT).parse())?;
            HandlerSettings::Google(Google {
                endpoint,
                credentials: google::VARIABLES.map(|name| place.variable(name)),
            })
        }
        _ => {
            let folder = match folder {
                Some(folder) if place.folder.join(folder.text()?).is_dir() => {
                    place.folder.join(folder.text()?)
                }
                Some(folder) => {
                    return folder.fault(format!("there is no folder {}", folder.text()?));
                }
                None if is_files => {
                    return item.fault("it needs a folder, to which it is confined");
                }
                None => PathBuf::new(),
            };
            HandlerSettings::Capability { name: item.string()?, folder }
        }
    }))
}

/// A list is a program to start, and anything else the address of a server.
#[cfg(feature = "mcp")]
fn mcp(item: Item<'_>, env: Option<Item<'_>>, place: &Place) -> Option<HandlerSettings> {
    use crate::handlers::mcp::Address;
    Some(HandlerSettings::Mcp(match item.is_list() {
        true => Address::Stdio(program(item, env, place)?),
        false => Address::Http(Box::new(http(item, None, place)?)),
    }))
}

fn program(item: Item<'_>, env: Option<Item<'_>>, place: &Place) -> Option<Program> {
    let env = env.map(|env| environment(env, place)).unwrap_or_default();
    if !item.is_list() || item.list().is_empty() {
        return item.fault("expected the program and its arguments as a list, such as [python3, tool.py]; no shell is used");
    }
    let words = item.list().into_iter().map(Item::string).collect::<Option<_>>()?;
    Some(Program { words, folder: place.folder.clone(), env })
}

/// A list passes those variables on; a mapping sets them, and a name with no value passes it on.
fn environment(item: Item<'_>, place: &Place) -> Vec<(String, OsString)> {
    let passed = |name: &str| Some((name.to_owned(), place.variable(name)?.into()));
    if !item.is_map() {
        return item.list().into_iter().filter_map(|name| passed(name.text()?)).collect();
    }
    let set = |entry: Item<'_>| match entry.node.value {
        Value::Null => passed(entry.key),
        _ => Some((entry.key.to_owned(), entry.text()?.into())),
    };
    item.entries().into_iter().filter_map(set).collect()
}

fn http(item: Item<'_>, io: Option<Io>, place: &Place) -> Option<Http> {
    let url =
        |item: Item<'_>| template(item, place).filter(|url| item.check(url.check_url()).is_some());
    let (url, method, headers, body) = if item.is_map() {
        let mut section = item.section()?;
        (
            section.require("url").and_then(url),
            section.get("method"),
            section.get("headers"),
            section.get("body"),
        )
    } else {
        (url(item), None, None, None)
    };
    let method = method.and_then(|method| {
        let methods = ["GET", "POST", "PUT", "PATCH", "DELETE"].map(|name| (name, name));
        Method::from_bytes(method.choice(&methods)?.as_bytes()).ok()
    });
    let header = |entry: Item<'_>| Some((entry.check(entry.key.parse())?, template(entry, place)?));
    let headers =
        headers.map(Item::entries).unwrap_or_default().into_iter().filter_map(header).collect();
    let body = body.map(|body| json_body(body, place));
    let mut http = Http { method: Method::POST, url: url?, headers, body, io };
    // A URL that carries the payload's fields has no need of a body.
    let is_query = http.body.is_none() && !http.fields().is_empty();
    http.method = method.unwrap_or(if is_query { Method::GET } else { Method::POST });
    Some(http)
}

fn json_body(item: Item<'_>, place: &Place) -> Body {
    match &item.node.value {
        Value::Null => Body::Fixed(serde_json::Value::Null),
        Value::List(_) => {
            Body::Array(item.list().into_iter().map(|item| json_body(item, place)).collect())
        }
        Value::Map(_) => Body::Object(
            item.entries().into_iter().map(|e| (e.key.to_owned(), json_body(e, place))).collect(),
        ),
        Value::Scalar { text, plain } => match text.parse().ok().filter(|_| *plain) {
            Some(value) => Body::Fixed(value),
            None => template(item, place).map_or(Body::Fixed(serde_json::Value::Null), Body::Text),
        },
    }
}

fn template(item: Item<'_>, place: &Place) -> Option<Template> {
    item.check(Template::parse(item.text()?, |name| place.variable(name)))
}
