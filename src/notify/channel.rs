//! The interface that webhooks, email and the console share.

use async_trait::async_trait;

use super::Notification;
use crate::model::{Duration, Time};

#[async_trait]
pub trait Channel: Send + Sync {
    /// Makes one delivery attempt, at time `now`. The channel's timeout applies to each request that it makes.
    async fn send(&self, notification: &Notification, now: Time) -> Result<(), SendError>;

    /// The addresses behind this recipient, if it has several that can each accept or refuse, as mail does.
    fn addresses(&self) -> Vec<String> {
        Vec::new()
    }

    /// Like `send`, but only to `addresses`, which are among its own. It succeeds if at least one of them got the
    /// notification, and then returns the others with their errors.
    async fn send_to(
        &self,
        notification: &Notification,
        _addresses: &[String],
        now: Time,
    ) -> Result<Vec<(String, SendError)>, SendError> {
        self.send(notification, now).await.map(|()| Vec::new())
    }
}

/// Why an attempt failed. A cause is one line, and holds no secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SendError {
    /// The receiver is down or busy, so it would take no other notification either.
    #[error("{cause}")]
    Retryable { cause: String, retry_after: Option<Duration> },
    /// The receiver failed on this request. It may be down, or may only be unable to handle this body.
    #[error("{cause}")]
    ServerError { cause: String },
    /// The receiver will not take this notification until someone changes something, on its side or on ours.
    #[error("{cause}")]
    Refused { cause: String },
}

impl SendError {
    pub(super) fn retryable(cause: String) -> SendError {
        SendError::Retryable { cause, retry_after: None }
    }

    pub(super) fn timed_out(timeout: Duration) -> SendError {
        SendError::retryable(format!("timed out after {timeout}"))
    }
}

/// `b@example.com: 550 no such user`, for each address that did not take a notification. None if all did.
pub fn describe_missed(missed: &[(String, SendError)]) -> Option<String> {
    let each = Vec::from_iter(missed.iter().map(|(address, error)| format!("{address}: {error}")));
    (!each.is_empty()).then(|| each.join("; "))
}

/// Which groups one notification to a recipient covers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// The groups that have a notice at one tick.
    Tick,
    /// Those, and all other firing groups.
    Trigger,
    /// One group.
    Alert,
    /// Like `Tick`, in as many notifications as it takes to list every alert.
    Every,
}

/// A receiver's rate limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// The least time between the starts of two attempts.
    pub interval: Duration,
    /// At most this many attempts in any span of this length.
    pub quota: Option<(usize, Duration)>,
}
