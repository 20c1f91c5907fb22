//! The organisms that `init --template` writes.

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Template {
    /// An agent that reads, edits and tests the code in this folder
    Coder,
    /// An agent that answers customers, and can ask a person or hand over to one
    Support,
    /// An agent that reads web pages every morning, and writes down what is new
    Digest,
}

/// An organism, the folder that its tools need, and the name and text of a sample file for that.
pub(super) type Files = (&'static str, &'static str, Option<(&'static str, &'static str)>);

impl Template {
    pub fn files(self) -> Files {
        match self {
            Self::Coder => (include_str!("coder.yaml"), "", None),
            Self::Support => {
                let sample = ("orders.md", include_str!("support-help.md"));
                (include_str!("support.yaml"), "help", Some(sample))
            }
            Self::Digest => (include_str!("digest.yaml"), "digests", None),
        }
    }
}
