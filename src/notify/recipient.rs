//! Someone who can be notified: a channel, and the rules on what goes through it.

use super::channel::{Channel, Pace, Scope};
use super::forward::Forwarder;
use crate::model::{Duration, Time};
use crate::trigger::{Hours, Severity};

/// How a recipient's news is gathered into few messages.
#[derive(Clone, Debug, Default)]
pub struct Batching {
    pub wait: Duration,
    pub by: Vec<String>,
    pub interval: Duration,
}

pub struct Recipient {
    pub name: String,
    /// `webhook`, `email`, `alertmanager` or `console`.
    pub kind: &'static str,
    pub channel: Box<dyn Channel>,
    /// The same as `channel`, if that is an Alertmanager, whose alerts must be refreshed.
    pub forwarder: Option<Forwarder>,
    pub scope: Scope,
    pub pace: Pace,
    pub batching: Option<Batching>,
    /// The recipient that gets what this one could not be given in time.
    pub fallback: Option<String>,
    /// Changes when its settings do. It is stored, so it is kept too short to help in guessing a password.
    pub fingerprint: String,
    /// The severities that it accepts. None means all.
    pub(super) severities: Option<Vec<Severity>>,
    pub(super) quiet_hours: Vec<Hours>,
}

impl Recipient {
    /// A recipient with no severity filter, quiet hours or rate limit.
    pub(super) fn new(name: &str, kind: &'static str, channel: Box<dyn Channel>) -> Recipient {
        let (name, scope, pace) = (name.to_owned(), Scope::Tick, Pace::default());
        let (forwarder, batching, fallback, fingerprint, severities, quiet_hours) = Default::default();
        Recipient {
            name,
            kind,
            channel,
            forwarder,
            scope,
            pace,
            batching,
            fallback,
            fingerprint,
            severities,
            quiet_hours,
        }
    }

    /// Whether it accepts a firing alert of this severity at this time.
    pub fn is_listening(&self, severity: Severity, now: Time) -> bool {
        self.takes(severity) && !self.quiet_hours.iter().any(|hours| hours.contains(now))
    }

    pub fn takes(&self, severity: Severity) -> bool {
        self.severities.as_ref().is_none_or(|taken| taken.contains(&severity))
    }

    pub fn has_quiet_hours(&self) -> bool {
        !self.quiet_hours.is_empty()
    }
}

impl std::fmt::Debug for Recipient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Recipient").field("name", &self.name).field("kind", &self.kind).finish_non_exhaustive()
    }
}
