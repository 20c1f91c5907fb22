//! Why a request has no result. A sender must know whether it is safe to try again.

use super::wire::RpcError;
use crate::message::Huh;

pub(super) enum Failure {
    /// It was never sent.
    Unreachable(Huh),
    /// The server does not know our session, and so has not acted.
    SessionLost,
    /// The server may have acted.
    Unanswered(Huh),
    Refused(RpcError),
}

impl Failure {
    pub fn unanswered(why: impl Into<String>) -> Self {
        Self::Unanswered(Huh::failed(why))
    }

    /// While a session opens, there is nothing that the server could have acted on.
    pub fn while_opening(self) -> Huh {
        match self {
            Self::Unanswered(huh) => Self::Unreachable(huh).into_huh(),
            other => other.into_huh(),
        }
    }

    pub fn into_huh(self) -> Huh {
        match self {
            Self::Unreachable(huh) => huh.within("the MCP server cannot be reached"),
            Self::SessionLost => Huh::failed("the MCP server keeps losing its sessions"),
            Self::Unanswered(huh) => {
                huh.within("the MCP server gave no result, but may have acted on the request")
            }
            Self::Refused(RpcError { code, message, data }) => {
                let data = if data.is_null() { String::new() } else { format!(" ({data})") };
                Huh::failed(format!("the MCP server answered with error {code}: {message}{data}"))
            }
        }
    }
}
