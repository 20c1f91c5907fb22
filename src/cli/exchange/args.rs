//! The verbs of `exchange`, and their flags.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as NotEmpty;
use clap::{Args, Subcommand};

#[derive(Args)]
pub(in crate::cli) struct ExchangeArguments {
    /// The SQLite file [default: the organism's, else .xmlpump/exchange.db]
    #[arg(long, global = true, value_name = "FILE")]
    pub database: Option<PathBuf>,
    /// Print JSON, one object a line
    #[arg(long, global = true)]
    pub json: bool,
    /// How long a waiter goes without a signal before it looks again
    #[arg(long, global = true, value_name = "MS")]
    wait_timeout_ms: Option<u64>,
    /// The same; the shortest of the three that is given counts [default: 250]
    #[arg(long, global = true, value_name = "MS")]
    recheck_ms: Option<u64>,
    /// The same
    #[arg(long, global = true, value_name = "MS")]
    idle_sleep_ms: Option<u64>,
    #[command(subcommand)]
    pub verb: Verb,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub(in crate::cli) enum Verb {
    /// Add a message to a topic
    Publish {
        topic: String,
        /// Any text [default: stdin]
        #[arg(allow_hyphen_values = true)]
        body: Option<String>,
        /// The message that it follows from, whose conversation it joins
        #[arg(long, value_name = "ID", value_parser = NotEmpty::new())]
        parent_id: Option<String>,
        /// The conversation to join [default: its parent's, else a new one]
        #[arg(long, value_name = "ID", value_parser = NotEmpty::new())]
        conversation_id: Option<String>,
        #[command(flatten)]
        about: About,
    },
    /// Print messages, oldest first
    Read {
        /// Only those of this topic
        #[arg(long)]
        topic: Option<String>,
        /// Only those of this conversation
        #[arg(long, visible_alias = "conversation-id", value_name = "ID", value_parser = NotEmpty::new())]
        conversation: Option<String>,
        /// Go on printing them as they come
        #[arg(long)]
        follow: bool,
    },
    /// Publish a message, wait for its reply, and print that
    Request {
        topic: String,
        /// Where a successful reply comes [default: TOPIC.done, less any .request]
        #[arg(long, value_name = "TOPIC", value_parser = NotEmpty::new())]
        success_topic: Option<String>,
        /// Where a failure comes [default: TOPIC.failed, less any .request]
        #[arg(long, value_name = "TOPIC", value_parser = NotEmpty::new())]
        failure_topic: Option<String>,
        /// Any text [default: stdin]
        #[arg(long, allow_hyphen_values = true)]
        body: Option<String>,
        #[command(flatten)]
        about: About,
        /// Give up waiting after this long; the request stays published
        #[arg(long, value_name = "N", value_parser = seconds)]
        timeout_seconds: Option<Duration>,
    },
    /// Say whether a conversation has its reply yet
    Check {
        #[arg(long, visible_alias = "conversation", value_name = "ID", value_parser = NotEmpty::new())]
        conversation_id: String,
        #[arg(long, value_name = "TOPIC", value_parser = NotEmpty::new())]
        success_topic: String,
        #[arg(long, value_name = "TOPIC", value_parser = NotEmpty::new())]
        failure_topic: String,
    },
    /// Print messages with their claims, as a tree
    #[command(group = clap::ArgGroup::new("subject").required(true))]
    Inspect {
        /// One message, and all that followed from it
        #[arg(long, value_name = "ID", value_parser = NotEmpty::new(), group = "subject")]
        message: Option<String>,
        /// A whole conversation
        #[arg(long, visible_alias = "conversation-id", value_name = "ID", value_parser = NotEmpty::new(), group = "subject")]
        conversation: Option<String>,
    },
    /// Print one notice for each *.request conversation that ends
    Notify {
        /// Only for those that have ended by now
        #[arg(long)]
        once: bool,
    },
    /// Work on a topic: give each message to a command, and publish its output
    Run(RunArguments),
    /// List the messages that were given up on
    DeadLetters,
    /// Publish a dead letter again
    Resend { id: String },
}

#[derive(Args)]
pub(in crate::cli) struct About {
    /// Who publishes it
    #[arg(long, value_name = "NAME")]
    pub producer: Option<String>,
    /// Its metadata, as a JSON object
    #[arg(long, value_name = "JSON")]
    pub metadata_json: Option<String>,
    /// One key of its metadata; may be repeated
    #[arg(long, value_name = "K=V")]
    pub meta: Vec<String>,
}

#[derive(Args)]
pub(in crate::cli) struct RunArguments {
    #[arg(long)]
    pub topic: String,
    /// Where the command's stdout goes if it exits with 0
    #[arg(long, value_name = "TOPIC", value_parser = NotEmpty::new())]
    pub success_topic: String,
    /// Where its exit status and the end of its stderr go if not
    #[arg(long, value_name = "TOPIC", value_parser = NotEmpty::new())]
    pub failure_topic: String,
    /// After this long the command is killed, and TOPIC.timed_out is told
    #[arg(long, value_name = "N", value_parser = seconds, default_value = "60")]
    pub timeout_seconds: Duration,
    /// How long a job stays this worker's after it last renewed its claim
    #[arg(long, value_name = "N", value_parser = seconds, default_value = "30")]
    pub lease_seconds: Duration,
    /// The name that its claims and follow-ups carry [default: the topic's, with -worker]
    #[arg(long, value_name = "GROUP")]
    pub runner_name: Option<String>,
    /// How many jobs it works on at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    pub concurrency: u16,
    /// Wait for one job, do it, and end
    #[arg(long)]
    pub once: bool,
    #[arg(last = true, required = true, value_name = "CMD")]
    pub command: Vec<String>,
}

impl ExchangeArguments {
    pub fn recheck(&self) -> Duration {
        let given =
            [self.wait_timeout_ms, self.recheck_ms, self.idle_sleep_ms].into_iter().flatten().min();
        Duration::from_millis(given.unwrap_or(250).max(1))
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| (0.01..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, such as 30 or 0.5")
}
