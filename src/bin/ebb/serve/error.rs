//! Failures, as HTTP statuses and JSON.

use crate::args::Usage;
use crate::input::BadRow;
use crate::output;
use crate::request::Missing;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Serialize;

pub(super) type Result<T> = std::result::Result<T, ApiError>;

/// Why a request failed.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub(super) struct ApiError {
    #[serde(skip)]
    pub(super) status: StatusCode,
    /// For programs to match on. Later releases may add others.
    code: &'static str,
    /// The cause and the remedy.
    message: String,
    /// The place of the element at fault in a write, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Failure {
    error: ApiError,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self {
            status,
            code,
            message: message.to_string(),
            index: None,
        }
    }

    pub(super) fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", message)
    }

    pub(super) fn forbidden(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", message)
    }

    pub(super) fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub(super) fn too_large(message: impl ToString) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message)
    }

    /// `what` is full.
    pub(super) fn overloaded(what: &str) -> Self {
        let message = format!("{what} is full, and nothing was done; try again shortly");
        Self::new(StatusCode::TOO_MANY_REQUESTS, "overloaded", message)
    }

    pub(super) fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
    }

    pub(super) fn internal(message: impl ToString) -> Self {
        let error = Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", message);
        output::note(format_args!("error: {}", error.message));
        error
    }

    /// Whether the request's own contents are at fault.
    pub(super) fn is_of_input(&self) -> bool {
        [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE].contains(&self.status)
    }

    /// The same, as the fault of one element of a write.
    pub(super) fn at(mut self, index: usize) -> Self {
        self.message = format!("at index {index}: {}", self.message);
        self.index = Some(index);
        self
    }
}

impl From<ebbdb::Error> for ApiError {
    fn from(error: ebbdb::Error) -> Self {
        use ebbdb::Error;
        let bad_request = |code| Self::new(StatusCode::BAD_REQUEST, code, &error);
        match &error {
            Error::Invalid { .. } | Error::FutureTime { .. } => Self::invalid(error),
            Error::Unknown { .. } => bad_request("unknown"),
            Error::Syntax { .. } => bad_request("syntax"),
            Error::Cursor { .. } => bad_request("cursor"),
            Error::TooLarge { .. } => Self::too_large(error),
            // Its remedy for a queue is about tickets, which a client does not have.
            Error::Overloaded { what, .. } if what.ends_with("queue") => Self::overloaded(what),
            Error::Overloaded { .. } => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, "overloaded", error)
            }
            Error::Replica { log, .. } => Self::new(
                StatusCode::CONFLICT,
                "replica",
                format!("this database is a replica of {log:?}; serve it with --nats to write"),
            ),
            Error::Poisoned { .. }
            | Error::Broker { .. }
            | Error::ReplicaStopped { .. }
            | Error::TimedOut { .. }
            | Error::Closed => Self::unavailable(error),
            _ => Self::internal(error),
        }
    }
}

/// A message of the command's, with each `--an-option` as `an_option`.
fn with_json_names(message: &str) -> String {
    let respell = |word: &str| match word.strip_prefix("--") {
        Some(option) => option.replace('-', "_"),
        None => word.to_owned(),
    };
    message
        .split(' ')
        .map(respell)
        .collect::<Vec<String>>()
        .join(" ")
}

/// A message of import's, without any advice to give one of its options.
pub(super) fn without_import_options(problem: &str) -> String {
    match problem.rsplit_once("; ") {
        Some((cause, remedy)) if remedy.contains(" --") => format!(
            "{cause}; write a time as 2024-03-01T10:00:00Z, a number as 1234.5, and a long id as \
             a string"
        ),
        _ => problem.to_owned(),
    }
}

impl From<Usage> for ApiError {
    fn from(usage: Usage) -> Self {
        Self::invalid(with_json_names(&without_import_options(&usage.to_string())))
    }
}

impl From<BadRow> for ApiError {
    fn from(bad: BadRow) -> Self {
        let problem = without_import_options(&bad.problem);
        match bad.column {
            Some(key) => Self::invalid(format_args!("{key:?}: {problem}")),
            None => Self::invalid(problem),
        }
    }
}

/// For the code that is shared with the commands.
impl From<anyhow::Error> for ApiError {
    fn from(error: anyhow::Error) -> Self {
        if error.is::<Missing>() {
            return Self::not_found(error);
        }
        let error = match error.downcast::<Usage>() {
            Ok(usage) => return usage.into(),
            Err(other) => other,
        };
        match error.downcast::<ebbdb::Error>() {
            Ok(refusal) => refusal.into(),
            Err(other) => Self::internal(other),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = self.status;
        // Strings and numbers always serialise.
        let text = output::json_text(&Failure { error: self }).unwrap_or_default();
        let mut response = super::body::response(super::body::JSON, text + "\n");
        *response.status_mut() = status;
        let (name, value) = match status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
        response
    }
}
