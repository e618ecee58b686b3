//! The formats of a webhook's body.

pub mod alertmanager;
mod chat;
mod discord;
mod honeycomb;
mod pagerduty;
mod slack;
mod teams;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

pub use pagerduty::URL as PAGERDUTY_URL;

use crate::model::{Duration, Secret};
use crate::notify::template::{Escape, Template};
use crate::notify::{Notification, Pace, Scope};

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// Everything that is known about the notification.
    #[default]
    Json,
    /// As a Honeycomb trigger's webhook.
    Honeycomb,
    /// As Alertmanager's webhook, version 4.
    Alertmanager,
    /// For a Slack incoming webhook.
    Slack,
    /// An Adaptive Card, for a Teams workflow.
    Teams,
    /// For a Discord webhook.
    Discord,
    /// PagerDuty Events v2. Needs `routing_key`.
    Pagerduty,
}

impl Format {
    /// One body per request. Only PagerDuty can need several.
    pub fn bodies(
        self,
        notification: &Notification,
        recipient: &str,
        routing_key: Option<&Secret>,
    ) -> serde_json::Result<Vec<Vec<u8>>> {
        let bodies = match self {
            Format::Json if notification.batch.is_some() => {
                let members = notification.members().iter().map(|member| serde_json::to_value(member.public()));
                let mut body = notification.as_batch(members.collect::<Result<_, _>>()?);
                if !notification.fallback_for.is_empty() {
                    body["fallback_for"] = serde_json::to_value(&notification.fallback_for)?;
                }
                vec![body]
            }
            Format::Json => return Ok(vec![serde_json::to_vec(&notification.public())?]),
            Format::Honeycomb => vec![honeycomb::body(notification)],
            Format::Alertmanager => vec![alertmanager::body(notification, recipient)],
            Format::Slack => vec![slack::body(notification)],
            Format::Teams => vec![teams::body(notification)],
            Format::Discord => vec![discord::body(notification)],
            Format::Pagerduty => pagerduty::events(notification, routing_key.map_or("", Secret::expose)),
        };
        bodies.iter().map(serde_json::to_vec).collect()
    }

    /// None if the template fails.
    pub fn templated(self, template: &Template, notification: &Notification) -> Option<Vec<u8>> {
        let body = template.render(notification)?;
        Some(if self == Format::Discord { discord::without_mentions(body) } else { body }.into_bytes())
    }

    /// How values are written in a JSON template.
    pub fn json_escape(self) -> Escape {
        if self == Format::Slack { Escape::SlackJson } else { Escape::Json }
    }

    pub fn scope(self) -> Scope {
        match self {
            Format::Honeycomb | Format::Alertmanager => Scope::Trigger,
            Format::Pagerduty => Scope::Alert,
            Format::Json | Format::Slack | Format::Teams | Format::Discord => Scope::Tick,
        }
    }

    pub fn pace(self) -> Pace {
        let interval = match self {
            Format::Json | Format::Honeycomb | Format::Alertmanager => Duration::ZERO,
            Format::Pagerduty => Duration::millis(500),
            Format::Slack | Format::Teams => Duration::seconds(1),
            Format::Discord => Duration::seconds(2),
        };
        // A workflow answers 202 before it posts, so one that is throttled loses the message without telling us.
        Pace { interval, quota: (self == Format::Teams).then_some((25, Duration::seconds(300))) }
    }
}

/// A hash of `about` that is stable across restarts: `bytes` bytes, in hex.
fn fingerprint(about: Value, bytes: usize) -> String {
    Sha256::digest(about.to_string()).iter().take(bytes).map(|byte| format!("{byte:02x}")).collect()
}
