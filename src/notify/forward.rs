//! Forwarding to an Alertmanager, which then groups, routes and sends.
//!
//! It knows an alert by its labels, and takes one that is not sent again before its `endsAt` for resolved.

use async_trait::async_trait;
use futures_util::future::join_all;
use serde::Serialize;

use super::webhook::Webhook;
use super::webhook::alertmanager::{AlertmanagerAlert, Pairs, alert_entry, entries};
use super::{Alert, Channel, Notification, SendError, Status};
use crate::model::{Duration, Time};

/// A test has no `resolved`, so it ends by itself.
const TEST_LASTS: Duration = Duration::minutes(2);
const ALERTS_PER_REQUEST: usize = 1_000;

#[derive(Clone)]
pub struct Forwarder {
    /// The members of a cluster. Each gets every alert.
    pub members: std::sync::Arc<[Webhook]>,
    /// How long an alert lasts there if we fall silent.
    pub lifetime: Duration,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ForwardedAlert {
    pub labels: Pairs,
    annotations: Pairs,
    starts_at: Time,
    /// Absent while it fires.
    ends_at: Option<Time>,
    #[serde(rename = "generatorURL")]
    generator_url: String,
}

/// Replaces what Alertmanager may refuse in a name with `_`. No two names become one.
fn with_plain_names(pairs: Pairs) -> Pairs {
    let plain = |name: &str| {
        let name = name.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
        if name.starts_with(|first: char| !first.is_ascii_digit()) { name } else { format!("_{name}") }
    };
    let (mut kept, others): (Pairs, Pairs) = pairs.into_iter().partition(|(name, _)| plain(name) == *name);
    for (name, value) in others {
        let mut name = plain(&name);
        while kept.contains_key(&name) {
            name.insert_str(0, "exported_");
        }
        kept.insert(name, value);
    }
    kept
}

impl ForwardedAlert {
    /// The alerts and failures of a notification. A change of severity changes the labels, so it also ends the old ones.
    pub fn all_of(notification: &Notification) -> Vec<ForwardedAlert> {
        let forwarded = |mut entry: AlertmanagerAlert| {
            entry.labels.retain(|_, value| !value.is_empty());
            ForwardedAlert {
                labels: with_plain_names(entry.labels),
                annotations: with_plain_names(entry.annotations),
                starts_at: entry.starts_at,
                ends_at: (entry.status == Status::Resolved.name()).then_some(notification.time.max(entry.starts_at)),
                generator_url: entry.generator_url.to_owned(),
            }
        };
        let outdated = notification.alerts.iter().filter(|_| notification.rule.is_none()).filter_map(|alert| {
            let old = Alert { status: Status::Resolved, severity: alert.previous_severity?, ..alert.clone() };
            Some(alert_entry(notification, &old))
        });
        outdated.chain(entries(notification)).map(forwarded).collect()
    }

    pub fn ended(self, now: Time) -> ForwardedAlert {
        ForwardedAlert { ends_at: Some(now.max(self.starts_at)), ..self }
    }
}

impl Forwarder {
    /// Succeeds if at least one member took every alert, since the members share what they have sent on. Then returns
    /// the errors of the others, each with its place in the list, from 1.
    pub async fn post(&self, alerts: &[ForwardedAlert], now: Time) -> Result<Vec<(usize, SendError)>, SendError> {
        let dated = |alert: &ForwardedAlert| ForwardedAlert {
            ends_at: alert.ends_at.or(Some(now + self.lifetime)),
            ..alert.clone()
        };
        let bodies =
            alerts.chunks(ALERTS_PER_REQUEST).map(|part| serde_json::to_vec(&Vec::from_iter(part.iter().map(dated))));
        let bodies: Vec<Vec<u8>> = bodies
            .collect::<Result<_, _>>()
            .map_err(|error| SendError::Refused { cause: format!("cannot write the body: {error}") })?;
        let post_all = async |member: &Webhook| {
            let mut refusal = Ok(());
            for body in &bodies {
                match member.post_json(body.clone(), now).await {
                    // One alert that is refused must not let those of later requests lapse.
                    Err(error @ SendError::Refused { .. }) => refusal = Err(error),
                    outcome => outcome?,
                }
            }
            refusal
        };
        let outcomes = join_all(Vec::from_iter(self.members.iter().map(post_all))).await;
        let mut errors =
            Vec::from_iter((1..).zip(outcomes).filter_map(|(place, outcome)| Some((place, outcome.err()?))));
        if errors.len() == self.members.len() { Err(errors.swap_remove(0).1) } else { Ok(errors) }
    }
}

#[async_trait]
impl Channel for Forwarder {
    /// A member that misses this catches up at the next refresh, and must not hold up the others.
    async fn send(&self, notification: &Notification, now: Time) -> Result<(), SendError> {
        let lifetime = if notification.test { TEST_LASTS } else { self.lifetime };
        Forwarder { lifetime, ..self.clone() }.post(&ForwardedAlert::all_of(notification), now).await.map(drop)
    }
}
