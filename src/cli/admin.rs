//! `admin`: the privileged tool.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand, ValueEnum};
use serde_json::Value;

use super::{DEFAULT_FILE, Done, Failure, complain, print, read, verdict};
use crate::admin::{Connection, Inspector, Request, URL_FILE};
use crate::config::Address;
use crate::organism::{self, GraphFormat};
use crate::settings::Project;
use crate::xml;

#[derive(Args)]
pub(super) struct AdminArguments {
    /// The channel: ws://HOST:PORT or unix:PATH [default: that of the organism's file]
    #[arg(long, global = true)]
    url: Option<String>,
    /// The private key [default: the .key beside the organism's first admin key]
    #[arg(long, global = true, value_name = "FILE", env = "XMLPUMP_ADMIN_KEY")]
    key: Option<PathBuf>,
    /// Print the answer as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve the inspector, a page that shows the swarm at work, and print its URL
    Ui {
        /// The port, on 127.0.0.1 [default: any that is free]
        #[arg(long, default_value_t = 0, hide_default_value = true)]
        port: u16,
    },
    /// Add a listener until the organism is restarted
    #[command(visible_alias = "add")]
    AddListener {
        /// Its YAML, or a file that holds it [default: stdin]
        listener: Option<String>,
        /// A listener or client that is to see it; may be repeated
        #[arg(long, value_name = "NAME")]
        visible_to: Vec<String>,
    },
    /// Remove a listener until the next reload
    #[command(visible_alias = "remove")]
    RemoveListener { name: String },
    /// Read the organism's file again
    #[command(visible_alias = "reload")]
    HotReload,
    /// List the listeners, with their queues and counts
    #[command(visible_alias = "listeners")]
    ListListeners,
    /// Print a listener's XSD
    #[command(visible_alias = "schema")]
    GetSchema { name: String },
    /// Print the pump's counts
    #[command(visible_alias = "status")]
    GetStatus,
    /// Print who may call whom
    #[command(visible_alias = "graph")]
    GetGraph {
        /// How to draw it
        #[arg(long, value_enum, default_value_t)]
        format: GraphFormat,
    },
    /// List the conversations in memory
    #[command(visible_alias = "threads")]
    ListThreads,
    /// Print a conversation's tree and history, given its id or that of one of its threads
    #[command(visible_alias = "thread")]
    GetThread { id: String },
    /// Print the exact request that a model got, given the id of its output in a conversation
    GetModelRequest { conversation: String, id: String },
    /// Find the latest conversations with a message that holds this text
    #[command(visible_alias = "search-messages")]
    Search { text: Option<String> },
    /// List the messages that were given up on
    #[command(visible_alias = "list-dead-letters")]
    DeadLetters,
    /// Send a dead letter again
    #[command(visible_alias = "resend-message")]
    Resend { id: String },
    /// Print every message from now on
    Subscribe,
    /// Send a message as admin, and print its replies
    #[command(visible_alias = "inject")]
    InjectMessage {
        /// An envelope or a bare payload [default: stdin]
        #[arg(value_name = "XML")]
        message: Option<OsString>,
    },
    /// Cancel a conversation or a thread, with all under it
    #[command(visible_alias = "cancel")]
    CancelThread { id: String },
    /// List the calls that wait for approval, and the questions
    #[command(visible_alias = "list-approvals")]
    Approvals,
    /// Let a held call run
    Approve { id: String },
    /// Answer a question
    Answer {
        id: String,
        /// The answer; with --hand-to, a note for that listener
        #[arg(required_unless_present = "hand_to", allow_hyphen_values = true)]
        text: Option<String>,
        /// Pass the conversation to this listener instead
        #[arg(long, value_name = "NAME")]
        hand_to: Option<String>,
    },
    /// Refuse a held call or a question
    Deny {
        id: String,
        /// What its caller is told
        reason: Option<String>,
    },
    /// Finish the work in progress, and end
    Shutdown,
}

pub(super) fn run(arguments: AdminArguments, config: Option<&Path>) -> Done {
    let file = config.unwrap_or(Path::new(DEFAULT_FILE));
    let (url, key) = defaults(&arguments, file)?;
    let key = crate::keys::read_private(&key)
        .map_err(|error| Failure::Usage(format!("{error}; name the key with --key")))?;
    let port = if let Command::Ui { port } = arguments.command { Some(port) } else { None };
    let request = request(arguments.command, file)?;
    super::signals::run_here(Box::pin(async {
        let mut connection = Connection::open(&url, key.clone()).await.map_err(Failure::Usage)?;
        let mut answer = connection.ask(&request).await;
        if let Some(port) = port.filter(|_| answer.is_ok()) {
            let inspector = Inspector::open(port, url, key, connection).await?;
            print(&format!("{}\n", inspector.url()?))?;
            inspector.serve().await;
            return Ok(());
        }
        loop {
            let (name, body) = match answer {
                Ok(answer) => answer,
                Err(refusal) if arguments.json => {
                    print(&format!(
                        "{}\n",
                        serde_json::json!({"error": {"code": refusal.code, "message": refusal.reason}})
                    ))?;
                    return verdict(false);
                }
                Err(refusal) => {
                    complain(&format!("error: {refusal}"));
                    return verdict(false);
                }
            };
            let passed =
                body["reply"].as_array().into_iter().flatten().all(|reply| reply["kind"] != "huh");
            print(&if arguments.json {
                format!("{}\n", serde_json::json!({name: body}))
            } else {
                xml::printable(&render(&name, &body)).into_owned()
            })?;
            match if request.command == "subscribe" { connection.next().await } else { None } {
                Some(event) => answer = event,
                None => return verdict(passed),
            }
        }
    }))
}

/// The file may be the very thing that is broken, so nothing here needs it to be sound.
fn defaults(arguments: &AdminArguments, file: &Path) -> Result<(String, PathBuf), Failure> {
    let project = Project::new(file.parent().unwrap_or(Path::new("")).to_owned());
    let settings = organism::peek(file).and_then(|settings| settings.admin);
    let configured = settings.as_ref().map(|admin| match &admin.listen {
        Address::Tcp(address) => format!("ws://{address}"),
        Address::Unix(path) => format!("unix:{}", path.display()),
    });
    let url = arguments
        .url
        .clone()
        .or_else(|| std::fs::read_to_string(project.state(URL_FILE)).ok())
        .or(configured);
    let beside =
        settings.iter().flat_map(|admin| &admin.keys).map(|public| public.with_extension("key"));
    let key = arguments.key.clone().or_else(|| beside.into_iter().find(|key| key.exists()));
    let url = url.ok_or_else(|| {
        let (fault, cure) = match file.exists() {
            true => ("has no admin section", "add one and restart"),
            false => ("does not exist", "run this in the organism's folder"),
        };
        Failure::Usage(format!("{} {fault}: {cure}, or give --url and --key", file.display()))
    })?;
    Ok((url, key.unwrap_or_else(|| project.folder.join("admin.key"))))
}

fn request(command: Command, file: &Path) -> Result<Request, Failure> {
    const MAX_BYTES: usize = 1 << 20;
    let plain = |command| Request { command, ..Request::default() };
    let with = |command, name, value| Request { attributes: vec![(name, value)], ..plain(command) };
    Ok(match command {
        Command::AddListener { listener, visible_to } => {
            let bytes = match listener {
                Some(yaml) if yaml.contains(':') && !Path::new(&yaml).is_file() => {
                    yaml.into_bytes()
                }
                file => read(file.as_deref().map(Path::new), MAX_BYTES)?,
            };
            let text = xml::decode_yaml(&bytes)
                .map_err(|error| Failure::Usage(error.reason))?
                .into_owned();
            Request { text, ..with("add-listener", "visible-to", visible_to.join(" ")) }
        }
        Command::InjectMessage { message } => {
            let bytes = message
                .filter(|text| text != "-")
                .map_or_else(|| read(None, MAX_BYTES), |text| Ok(text.into_vec()))?;
            let text =
                xml::decode(&bytes).map_err(|error| Failure::Usage(error.reason))?.into_owned();
            Request { text, ..plain("inject-message") }
        }
        Command::RemoveListener { name } => with("remove-listener", "name", name),
        Command::GetSchema { name } => with("get-schema", "name", name),
        Command::GetThread { id } => with("get-thread", "id", id),
        Command::CancelThread { id } => with("cancel-thread", "id", id),
        Command::GetGraph { format } => with(
            "get-graph",
            "format",
            format.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default(),
        ),
        Command::Approve { id } => with("approve-call", "id", id),
        Command::Deny { id, reason } => {
            Request { text: reason.unwrap_or_default(), ..with("deny-call", "id", id) }
        }
        Command::Answer { id, text, hand_to } => {
            let attributes = [("id", id)].into_iter().chain(hand_to.map(|to| ("to", to))).collect();
            Request { attributes, text: text.unwrap_or_default(), ..plain("answer-call") }
        }
        Command::GetModelRequest { conversation, id } => Request {
            attributes: vec![("conversation", conversation), ("id", id)],
            ..plain("get-model-request")
        },
        Command::Approvals => plain("list-approvals"),
        // Other nodes cannot read this file, and will take only what is signed.
        Command::HotReload
            if organism::peek(file).is_some_and(|settings| settings.exchange.is_cluster()) =>
        {
            Request {
                text: organism::read_file(file).map_err(Failure::Config)?,
                ..plain("hot-reload")
            }
        }
        Command::HotReload => plain("hot-reload"),
        Command::Search { text } => with("search-messages", "text", text.unwrap_or_default()),
        Command::DeadLetters => plain("list-dead-letters"),
        Command::Resend { id } => with("resend-message", "id", id),
        Command::ListListeners => plain("list-listeners"),
        Command::GetStatus | Command::Ui { .. } => plain("get-status"),
        Command::ListThreads => plain("list-threads"),
        Command::Subscribe => plain("subscribe"),
        Command::Shutdown => plain("shutdown"),
    })
}

/// An answer as lines for a person: one for each value, and one for each item of a list.
fn render(name: &str, body: &Value) -> String {
    let Some(fields) = body.as_object().filter(|_| !matches!(name, "event" | "telemetry")) else {
        return match body {
            Value::String(text) if name == "model-request" => format!("{text}\n"),
            Value::String(text) => text.clone(),
            Value::Object(_) => line(body),
            other => format!("{name}: {other}\n"),
        };
    };
    let lines = fields.iter().map(|(key, value)| match value {
        Value::Array(items) => items.iter().map(|item| format!("{key} {}", line(item))).collect(),
        Value::Bool(false) => String::new(),
        other => format!("{key}: {}", line(other)),
    });
    Some(lines.collect::<String>())
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| if name == "ack" { "ok\n" } else { "none\n" }.into())
}

fn line(value: &Value) -> String {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let Some(fields) = value.as_object() else { return plain(value) + "\n" };
    // A held call has its payload twice, and `text` is the form for a person.
    let is_shown = |key: &str| key != "payload" || !fields.contains_key("text");
    let (mut words, mut dialogue) = (Vec::new(), String::new());
    for (key, value) in fields.iter().filter(|(key, _)| is_shown(key)) {
        match value.as_array().filter(|_| matches!(key.as_str(), "earlier" | "later")) {
            Some(lines) => dialogue.extend(lines.iter().map(|said| {
                let text = said["$text"].as_str().unwrap_or_default().replace('\n', "\n    ");
                format!("  {key}, {}: {text}\n", plain(&said["from"]))
            })),
            None => words.push(format!("{key}={}", plain(value))),
        }
    }
    format!("{}\n{dialogue}", words.join(" "))
}
