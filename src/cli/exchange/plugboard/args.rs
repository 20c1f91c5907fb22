//! plugboard's commands, with its flags and its defaults.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

/// Topics and workers in a SQLite file. This is xmlpump, answering to plugboard's commands.
#[derive(Parser)]
#[command(name = "plugboard")]
pub(super) struct Arguments {
    /// The SQLite file
    #[arg(long, global = true, value_name = "FILE", default_value = ".plugboard/plugboard.db")]
    pub database: PathBuf,
    #[command(subcommand)]
    pub verb: Verb,
}

#[derive(Subcommand)]
pub(super) enum Verb {
    /// Add a message to a topic, and print its id
    Publish {
        topic: String,
        body: String,
        /// The message that it follows from, whose conversation it joins
        #[arg(long, value_name = "ID")]
        parent_id: Option<String>,
        /// The conversation to join [default: its parent's, else a new one]
        #[arg(long, value_name = "ID")]
        conversation_id: Option<String>,
        /// Its metadata
        #[arg(long, value_name = "JSON")]
        metadata_json: Option<String>,
        #[command(flatten)]
        about: About,
    },
    /// Print each message's time, topic and body, oldest first, with tabs between them
    Read {
        /// Only those of this topic
        #[arg(long, conflicts_with = "conversation")]
        topic: Option<String>,
        /// Only those of this conversation
        #[arg(long, visible_alias = "conversation-id", value_name = "ID")]
        conversation: Option<String>,
    },
    /// Say whether a conversation has its reply yet
    Check {
        #[arg(long, value_name = "ID")]
        conversation_id: String,
        #[command(flatten)]
        topics: Topics,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Give one notice for each published *.request that has its reply
    Notify {
        /// Only for those that have it by now
        #[arg(long)]
        once: bool,
        /// The pause between two looks
        #[arg(long, value_name = "N", default_value_t = 2)]
        poll_seconds: u64,
    },
    /// Publish a message, wait for its reply, and print that
    Request {
        topic: String,
        #[command(flatten)]
        topics: Topics,
        /// Any text [default: stdin]
        #[arg(long)]
        body: Option<String>,
        #[command(flatten)]
        about: About,
        /// How long it goes without a signal before it looks again
        #[arg(long, value_name = "MS", default_value_t = 250)]
        wait_timeout_ms: u64,
        /// The same; the shorter counts
        #[arg(long, value_name = "MS", default_value_t = 250)]
        recheck_ms: u64,
    },
    /// Print all that is stored of messages
    Inspect {
        /// One message, with its claims
        #[arg(long, value_name = "ID", conflicts_with = "conversation")]
        message: Option<String>,
        /// Only this conversation
        #[arg(long, value_name = "ID")]
        conversation: Option<String>,
    },
    /// Work on a topic: give each message to a command, and publish its output
    Run(RunArguments),
}

#[derive(Args)]
pub(super) struct Topics {
    /// The topic of a successful reply
    #[arg(long, value_name = "TOPIC")]
    pub success_topic: String,
    /// The topic of a failure
    #[arg(long, value_name = "TOPIC")]
    pub failure_topic: String,
}

#[derive(Args)]
pub(super) struct About {
    /// Who publishes it
    #[arg(long, value_name = "NAME")]
    pub producer: Option<String>,
    /// One key under "meta" in its metadata; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    pub meta: Vec<String>,
    /// Print its ids to stderr as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct RunArguments {
    /// Where its jobs are
    #[arg(long)]
    pub topic: String,
    #[command(flatten)]
    pub topics: Topics,
    /// After this long the command is killed, and TOPIC.timed_out is told
    #[arg(long, value_name = "N", default_value_t = 60)]
    pub timeout_seconds: u64,
    /// The name that its claims and follow-ups carry [default: the topic's, with -worker]
    #[arg(long, value_name = "GROUP")]
    pub runner_name: Option<String>,
    /// How long a job stays this worker's after it last renewed its claim [default: the timeout + 30]
    #[arg(long, value_name = "N")]
    pub lease_seconds: Option<u64>,
    /// How long it goes without a signal before it looks again
    #[arg(long, value_name = "MS", default_value_t = 250)]
    pub wait_timeout_ms: u64,
    /// The same; the shorter counts
    #[arg(long, value_name = "MS", default_value_t = 250)]
    pub idle_sleep_ms: u64,
    /// Wait for one job, do it, and end
    #[arg(long)]
    pub once: bool,
    #[arg(last = true, required = true, value_name = "CMD")]
    pub command: Vec<String>,
}
