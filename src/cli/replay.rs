//! `replay`: a stored conversation against the present configuration.

use super::{Done, Failure, complain, print, signals, verdict};
use crate::message::Message;
use crate::organism::{Comparison, Organism, Source};
use crate::xml;

#[derive(clap::Args)]
pub(super) struct ReplayArguments {
    /// Its id, as `xmlpump admin search` or `xmlpump exchange read --json` shows it
    conversation: String,
    /// Take these listeners' outputs from the recording, and do not run them
    #[arg(long, value_name = "LISTENER,...", value_delimiter = ',')]
    recorded: Vec<String>,
    /// Only say what would run
    #[arg(long)]
    dry_run: bool,
}

pub(super) fn run(organism: Organism, arguments: ReplayArguments) -> Done {
    signals::run(|_| async move {
        let replay = organism
            .replay(&arguments.conversation, &arguments.recorded)
            .await
            .map_err(Failure::Usage)?;
        for (source, heading) in [
            (Source::Handler, "Really runs"),
            (Source::RecordedModel, "Runs on recorded model outputs"),
            (Source::RecordedOutput, "Is taken from the recording"),
        ] {
            let names: Vec<_> = replay
                .sources
                .iter()
                .filter(|(_, own)| **own == source)
                .map(|(name, _)| &**name)
                .collect();
            if !names.is_empty() || source == Source::Handler {
                complain(&format!(
                    "{heading}: {}",
                    if names.is_empty() { "nothing".into() } else { names.join(", ") }
                ));
            }
        }
        if replay.is_cut_short() {
            complain(
                "warning: it was cancelled or has had no answer, so the replay may go further than it did",
            );
        }
        if arguments.dry_run {
            return Ok(());
        }
        match replay.run().await? {
            Comparison::Same(count) => print(&format!(
                "No difference in {count} message{}.\n",
                if count == 1 { "" } else { "s" }
            )),
            Comparison::Different { matched, recorded, now } => {
                let text = format!(
                    "The first difference, at message {}:\nrecorded: {}\nnow:      {}\n",
                    matched + 1,
                    show(recorded),
                    show(now)
                );
                print(&xml::printable(&text)).and(verdict(false))
            }
        }
    })
}

fn show(message: Option<Message>) -> String {
    message.map_or("nothing".into(), |message| {
        format!(
            "{} from {} to {}: {}",
            message.kind().as_str(),
            message.from(),
            message.to(),
            message.payload().xml()
        )
    })
}
