//! The commands and their flags.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::organism::GraphFormat;

/// Runs a swarm of LLM agents, tools and people that talk in XML.
#[derive(Parser)]
#[command(
    name = "xmlpump",
    version,
    after_help = "Exit status: 0 fine; 1 a <huh> or a failed validation; 2 bad usage or configuration."
)]
pub(super) struct Arguments {
    /// The organism [default: ./organism.yaml, else the built-in starter]
    #[arg(short, long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// What to log to stderr: off, error, warn, info, debug or trace
    #[arg(long, global = true, value_name = "LEVEL", env = "XMLPUMP_LOG", default_value = "info")]
    pub log: LevelFilter,
    /// How to write the log
    #[arg(long, global = true, value_enum, env = "XMLPUMP_LOG_FORMAT", default_value_t)]
    pub log_format: super::logging::Format,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Boot the organism and serve (the default)
    Run(RunArguments),
    /// Send a message and print each reply as it arrives
    Send(SendArguments),
    /// Run a flow from stdin to stdout
    Flow(super::flow::FlowArguments),
    /// Run a pipeline of WASI modules
    #[cfg(feature = "sandbox")]
    Sandbox(super::sandbox::SandboxArguments),
    /// Run a stored conversation again, and show the first difference
    Replay(super::replay::ReplayArguments),
    /// Write a starter organism
    Init {
        /// Where to write it
        #[arg(default_value = ".")]
        folder: PathBuf,
        /// Write a swarm of two LLM agents, a calculator and a search
        #[arg(long)]
        agent: bool,
        /// Write an organism that does a whole job
        #[arg(long, value_enum, value_name = "NAME", conflicts_with = "agent")]
        template: Option<super::templates::Template>,
    },
    /// Serve the listeners as tools to an MCP client, on stdin and stdout
    #[cfg(feature = "mcp")]
    Mcp,
    /// Report every fault in the configuration
    Check,
    /// Write the XSD of every listener and type
    Schemas {
        /// Where to write them [default: schemas, beside the organism]
        #[arg(long, value_name = "FOLDER")]
        out: Option<PathBuf>,
        /// Print the JSON Schema of organism.yaml instead, for editors
        #[arg(long, conflicts_with = "out")]
        organism: bool,
        /// Print the GBNF grammar of this agent's calls instead
        #[arg(long, value_name = "AGENT", conflicts_with_all = ["out", "organism"])]
        grammar: Option<String>,
    },
    /// Print who may call whom, and the flows
    Graph {
        /// How to draw it
        #[arg(long, value_enum, default_value_t)]
        format: GraphFormat,
    },
    /// Extract and repair the payloads in a text, as if a handler had put it out
    Repair {
        /// The text [default: stdin]
        file: Option<PathBuf>,
        /// Print one JSON object for each payload found
        #[arg(long)]
        json: bool,
        /// Read the text as a model's output, whose strings mean the characters that it wrote
        #[arg(long)]
        model: bool,
    },
    /// Validate documents strictly, with no repair
    Validate {
        /// The schema
        #[arg(long, value_name = "XSD")]
        schema: PathBuf,
        /// The documents; - is stdin
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Print the Exclusive C14N, without comments, of a document's root element
    C14n {
        /// The document [default: stdin]
        file: Option<PathBuf>,
    },
    /// Write a key pair for the privileged channel: NAME.key and NAME.pub
    Keygen {
        /// The files' path, without the ending
        name: PathBuf,
    },
    /// Look into a running organism, or change it
    Admin(super::admin::AdminArguments),
    /// Publish, read and work on topics
    Exchange(super::exchange::ExchangeArguments),
    /// Print a completion script
    Completions {
        /// The shell that it is for
        shell: clap_complete::Shell,
    },
}

#[derive(Args, Default)]
pub(super) struct RunArguments {
    /// This node's name in a cluster [default: the host's name and the process id]
    #[arg(long, value_name = "NAME")]
    pub node: Option<String>,
    /// Run only these listeners on this node
    #[arg(long, value_name = "LISTENER,...", value_delimiter = ',')]
    pub only: Vec<String>,
    /// Listen here in place of bus.listen
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub bus: Option<SocketAddr>,
    /// Listen here in place of admin.listen
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub admin: Option<SocketAddr>,
    /// Serve Prometheus metrics here, in place of metrics.listen
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub metrics: Option<SocketAddr>,
    /// For Python's `Client.start` alone: print the URL of a bus whose token is in XMLPUMP_TOKEN,
    /// and end when stdin does
    #[arg(long, hide = true, conflicts_with_all = ["node", "only", "bus", "admin", "metrics"])]
    pub private: bool,
}

#[derive(Args)]
pub(super) struct SendArguments {
    /// An envelope or a bare payload [default: stdin]
    #[arg(value_name = "XML")]
    pub message: Option<OsString>,
    /// Each line of stdin is a message; a bare payload's thread is its line number
    #[arg(long, conflicts_with = "message")]
    pub lines: bool,
    /// How many messages may be in progress at once
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..))]
    pub in_flight: u32,
    /// Print one JSON object for each reply
    #[arg(long)]
    pub json: bool,
    /// Send to the bus of a running organism, such as ws://127.0.0.1:8765
    #[arg(long)]
    pub url: Option<String>,
    /// The client's token, for --url
    #[arg(long, env = "XMLPUMP_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// The certificates to trust for a wss:// URL, in place of the system's
    #[arg(long, value_name = "PEM", requires = "url")]
    pub ca: Option<PathBuf>,
}
