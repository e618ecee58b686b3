//! What a notification's notices are about. The notices of one subject must arrive in order.

use super::{Alert, Notification, Status};
use crate::model::Time;

#[derive(Clone, Debug, PartialEq)]
pub struct Subject {
    /// A group, the summary of a storm, or the trigger's failures.
    pub key: String,
    /// Tells one incident of a group from the next.
    pub since: Option<Time>,
    /// This is the recipient's first notice of the incident.
    pub opens: bool,
    pub ends: bool,
    /// It is a batch with new alerts, which must not wait for one that the receiver refuses.
    pub overtakes: bool,
}

impl Subject {
    pub fn of(alert: &Alert) -> Subject {
        let key = serde_json::json!(alert.group).to_string();
        Subject {
            key,
            since: Some(alert.since),
            opens: alert.first,
            ends: alert.status == Status::Resolved,
            overtakes: false,
        }
    }
}

impl Notification {
    /// One for each listed alert. A batch, a summary or a notification of failures has a single one, and cannot be split.
    pub fn subjects(&self) -> Vec<Subject> {
        if let Some(batch) = &self.batch {
            let key = format!("batch {}", serde_json::json!(batch.values));
            let ends = self.status == Status::Resolved;
            let overtakes = !ends && batch.notifications.iter().flat_map(|it| &it.alerts).any(|alert| alert.first);
            return vec![Subject { key, since: Some(batch.since), opens: batch.opens, ends, overtakes }];
        }
        if !self.is_summary && !self.is_about_failures() {
            return self.alerts.iter().map(Subject::of).collect();
        }
        let ends = matches!(self.status, Status::Resolved | Status::Recovered);
        let key = if self.is_summary { "summary" } else { "failures" }.to_owned();
        vec![Subject { key, since: None, opens: !ends && self.still_firing == 0, ends, overtakes: false }]
    }
}
