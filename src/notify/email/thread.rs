//! Message ids that group an incident's mails into one thread, without storing any state.
//!
//! An incident's id is a hash of its trigger, group and `since`. Every mail about it refers to that id, also the first,
//! and clients thread by the shared reference. No mail has it as its own `Message-ID`, because some servers, such as
//! Amazon SES, replace that header.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use indexmap::IndexSet;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::Email;
use crate::notify::{Alert, Notification};

const MAX_REFERENCES: usize = 10;

pub struct Thread {
    pub message_id: String,
    /// The last one is what the mail replies to.
    pub references: Vec<String>,
}

impl Thread {
    pub fn of(email: &Email, notification: &Notification) -> Thread {
        // Mailboxes drop mail with a duplicate id, so ids must differ between recipients and between installations.
        let installation = notification.url.split("/triggers/").next();
        let id = |about: serde_json::Value| {
            let digest = Sha256::digest(json!([email.recipient, installation, about]).to_string());
            format!("<{}@{}>", URL_SAFE_NO_PAD.encode(&digest[..18]), domain(email))
        };
        let incident = |alert: &Alert| {
            id(notification.identify(Some(alert), json!([notification.trigger, alert.group, alert.since])))
        };
        let message_id = id(json!(notification.id));
        // Only some references fit, and an incident that is left out of its first mail would never join it.
        let opening = notification.alerts.iter().find(|alert| alert.first);
        let set = notification
            .batch
            .as_ref()
            .map(|batch| id(notification.identify(None, json!([batch.values, batch.since]))));
        let failures = notification.failures.iter();
        let outages = failures.map(|failure| id(notification.identify(None, json!([failure.trigger, failure.since]))));
        let incidents = opening.into_iter().chain(&notification.alerts).map(incident).chain(outages).chain(set);
        let references: IndexSet<String> = incidents.collect();
        Thread { message_id, references: references.into_iter().take(MAX_REFERENCES).rev().collect() }
    }
}

fn domain(email: &Email) -> &str {
    Some(email.server.from.email.domain()).filter(|domain| domain.is_ascii()).unwrap_or("ratewatch.invalid")
}
