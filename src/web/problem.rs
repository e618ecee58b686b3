//! A request that is refused or fails.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::source::SourceError;
use crate::state::StateError;
use crate::store::StoreError;

/// Answered as `{"error": "..."}`. Senders retry after 429 and 5xx, and after no other.
#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub cause: String,
}

impl Problem {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Problem {
        Problem { status, cause: cause.into() }
    }

    pub fn bad_request(cause: impl Into<String>) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn unavailable(cause: impl ToString) -> Problem {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(serde_json::json!({"error": self.cause}))).into_response();
        if matches!(self.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Problem {
        match error {
            StoreError::Refused(cause) => Problem::bad_request(cause),
            other => Problem::unavailable(other),
        }
    }
}

impl From<StateError> for Problem {
    fn from(error: StateError) -> Problem {
        Problem::unavailable(error)
    }
}

impl From<SourceError> for Problem {
    fn from(error: SourceError) -> Problem {
        match error {
            SourceError::Unavailable(cause) => Problem::unavailable(cause),
            other => Problem::bad_request(other.to_string()),
        }
    }
}

impl From<tokio::task::JoinError> for Problem {
    fn from(error: tokio::task::JoinError) -> Problem {
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }
}
