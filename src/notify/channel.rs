//! What every way of delivering has in common.

use async_trait::async_trait;

use super::Notification;
use crate::model::{Duration, Time};

#[async_trait]
pub trait Channel: Send + Sync {
    /// Makes one attempt, which ends within the channel's timeout. `now` is the time of this attempt.
    async fn send(&self, notification: &Notification, now: Time) -> Result<(), SendError>;
}

/// Why an attempt failed. A cause is one line, and holds no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SendError {
    #[error("{cause}")]
    Retryable { cause: String, retry_after: Option<Duration> },
    #[error("{cause}")]
    Permanent { cause: String },
}

impl SendError {
    pub(super) fn retryable(cause: String) -> SendError {
        SendError::Retryable { cause, retry_after: None }
    }

    pub(super) fn timed_out(timeout: Duration) -> SendError {
        SendError::retryable(format!("timed out after {timeout}"))
    }
}

pub struct Recipient {
    pub name: String,
    /// `webhook`, `email` or `console`.
    pub kind: &'static str,
    pub channel: Box<dyn Channel>,
}

impl std::fmt::Debug for Recipient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Recipient").field("name", &self.name).field("kind", &self.kind).finish_non_exhaustive()
    }
}
