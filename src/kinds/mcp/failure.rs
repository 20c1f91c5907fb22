//! rmcp's errors as huhs. Its own text for a transport's error is mostly the names of Rust types.

use rmcp::service::{ClientInitializeError, ServiceError};
use rmcp::transport::DynamicTransportError;

use super::transport::HttpError;
use crate::message::Huh;

pub(super) fn opening_failure(error: ClientInitializeError) -> Huh {
    match error {
        ClientInitializeError::TransportError { error, .. } => cause(&error).within(UNREACHABLE),
        other => other.into(),
    }
}

/// A sender must know whether it is safe to try again.
pub(super) fn request_failure(error: ServiceError) -> Huh {
    match error {
        ServiceError::TransportSend(error) => match error.error.downcast_ref() {
            Some(HttpError::Client(http)) if http.is_connect() => cause(&error).within(UNREACHABLE),
            _ => cause(&error).within(UNANSWERED),
        },
        ServiceError::TransportClosed => {
            Huh::failed("the connection has closed").within(UNANSWERED)
        }
        other => other.into(),
    }
}

fn cause(error: &DynamicTransportError) -> Huh {
    match error.error.downcast_ref() {
        Some(HttpError::Client(http)) => http.into(),
        _ => Huh::failed(error.error.to_string()),
    }
}

const UNREACHABLE: &str = "the MCP server cannot be reached";
const UNANSWERED: &str = "the MCP server gave no result, but may have acted on the request";
