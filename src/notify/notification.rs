//! The content of a notification. The outbox stores it as JSON, and its public fields are the `json` webhook's body.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::model::{Reported, Time};
use crate::trigger::{Bound, Severity};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notification {
    pub version: u32,
    /// Unique, and the same on every attempt.
    pub id: String,
    pub trigger: String,
    pub status: Status,
    /// The tick.
    pub time: Time,
    pub description: String,
    pub runbook: Option<String>,
    pub labels: IndexMap<String, String>,
    /// The trigger's page, at this tick and the first alert's group.
    pub url: String,
    pub calculation: String,
    /// Alerts of this tick that are not listed.
    pub omitted: usize,
    /// The trigger's other firing groups.
    pub still_firing: usize,
    pub alerts: Vec<Alert>,
    /// The triggers that failed. Only set with the status `error` or `recovered`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<Failure>,
    /// In a copy for a fallback: the recipients that could not be given it, the first one first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fallback_for: Vec<Undelivered>,
    /// Sent by `notify-test`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub test: bool,
    /// For [`super::Scope::Trigger`]: the alerts that `still_firing` counts, up to the limit on listed alerts.
    #[serde(default, rename = "standing", skip_serializing_if = "Vec::is_empty")]
    pub ongoing: Vec<Alert>,
    /// For [`super::Scope::Alert`]: this notification covers all the groups that were too many to send one by one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_summary: bool,
    /// For a Prometheus rule: its id, since several may have the name in `trigger`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
}

impl Notification {
    pub const VERSION: u32 = 1;

    /// A notification with a new id, and nothing in it yet.
    pub fn new(trigger: &str, status: Status, time: Time) -> Notification {
        Notification {
            version: Notification::VERSION,
            id: uuid::Uuid::new_v4().to_string(),
            trigger: trigger.to_owned(),
            status,
            time,
            description: String::new(),
            runbook: None,
            labels: IndexMap::new(),
            url: String::new(),
            calculation: String::new(),
            omitted: 0,
            still_firing: 0,
            alerts: Vec::new(),
            failures: Vec::new(),
            fallback_for: Vec::new(),
            test: false,
            ongoing: Vec::new(),
            is_summary: false,
            rule: None,
        }
    }

    /// A copy without the fields that are stored only for certain formats.
    pub(super) fn public(&self) -> Notification {
        let mut public = Notification { ongoing: Vec::new(), is_summary: false, ..self.clone() };
        public.alerts.iter_mut().for_each(|alert| alert.identity.clear());
        public
    }

    /// A new notification with only the alerts that `is_kept`. The others count as firing unless they have resolved.
    pub fn part(&self, is_kept: impl Fn(&Alert) -> bool) -> Notification {
        let (alerts, others): (Vec<Alert>, Vec<Alert>) = self.alerts.iter().cloned().partition(is_kept);
        let mut part = Notification { id: uuid::Uuid::new_v4().to_string(), alerts, ..self.clone() };
        part.still_firing += others.iter().filter(|alert| alert.status == Status::Firing).count();
        // Firing alerts are listed first.
        part.status = part.alerts.first().map_or(self.status, |alert| alert.status);
        if part.alerts.first() != self.alerts.first() {
            // The link names the first alert's group.
            part.url.truncate(part.url.find("&group=").unwrap_or(part.url.len()));
        }
        part
    }

    /// The labels that tell this installation's incident from another's: those of `alert`, or else of the first one.
    pub(super) fn identity(&self, alert: Option<&Alert>) -> BTreeMap<String, String> {
        match alert.or(self.alerts.first()) {
            Some(alert) => alert.identity.clone(),
            // A notification of failures has no labels but the configuration's.
            None => self.labels.clone().into_iter().collect(),
        }
    }

    /// `about`, a JSON array that names an incident, with the identity added if there is one.
    pub(super) fn identify(&self, alert: Option<&Alert>, mut about: serde_json::Value) -> serde_json::Value {
        let identity = self.identity(alert);
        if let Some(parts) = about.as_array_mut().filter(|_| !identity.is_empty()) {
            parts.push(serde_json::json!(identity));
        }
        about.as_array_mut().into_iter().for_each(|parts| parts.extend(self.rule.clone().map(Into::into)));
        about
    }

    pub fn is_about_failures(&self) -> bool {
        matches!(self.status, Status::Error | Status::Recovered)
    }

    /// Whether everything that this recipient was notified of has resolved or recovered.
    pub fn is_all_over(&self) -> bool {
        matches!(self.status, Status::Resolved | Status::Recovered) && self.still_firing == 0
    }

    /// Both the changed and the ongoing alerts, firing ones first.
    pub(super) fn whole_trigger(&self) -> impl Iterator<Item = &Alert> {
        let with = |status| self.alerts.iter().filter(move |alert| alert.status == status);
        with(Status::Firing).chain(&self.ongoing).chain(with(Status::Resolved))
    }

    /// How many alerts [`Notification::whole_trigger`] leaves out.
    pub(super) fn unlisted(&self) -> usize {
        self.omitted + self.still_firing.saturating_sub(self.ongoing.len())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Firing,
    Resolved,
    /// Evaluations are failing.
    Error,
    Recovered,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Status::Firing => "firing",
            Status::Resolved => "resolved",
            Status::Error => "error",
            Status::Recovered => "recovered",
        }
    }
}

/// One group's alert, as reported in a notification.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    /// `firing` or `resolved`.
    pub status: Status,
    /// `threshold`, `no_data`, `gone` or `removed`.
    pub reason: String,
    pub severity: Severity,
    pub group: IndexMap<String, String>,
    pub value: Reported,
    /// As in the trigger file: `{"above": 100}`.
    pub threshold: IndexMap<String, serde_json::Number>,
    /// The first tick at which the threshold was crossed. It stays the same throughout an incident.
    pub since: Time,
    /// What changed, in one sentence.
    pub summary: String,
    /// How the value was calculated: `240 - 60 = 180`. Empty for a plain aggregate.
    pub arithmetic: String,
    /// Absent for a formula, whose windows are under `terms`, and for a removed trigger.
    pub latest: Option<WindowValue>,
    /// The earlier window of a rate or a comparison.
    pub preceding: Option<WindowValue>,
    /// With `compare.periods`: each earlier window, the nearest first. `preceding` then has their median.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub periods: Vec<WindowValue>,
    /// The results of the trigger's `annotations`.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub annotations: IndexMap<String, String>,
    /// The terms of a formula, by name.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub terms: IndexMap<String, TermValue>,
    /// The service was down for a part of a window.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
    /// This is the recipient's first notice of the incident.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub first: bool,
    /// A reminder of an alert that was notified before.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub repeat: bool,
    /// The configuration's `labels` when the recipient first heard of the incident.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub identity: BTreeMap<String, String>,
    /// For a Prometheus rule: the tick at which it began to fire.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fired_at: Option<Time>,
    /// For [`super::Scope::Every`]: the severity that the recipient knows it by, if that is another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous_severity: Option<Severity>,
}

impl Alert {
    /// The limits that it was judged against.
    pub fn bounds(&self) -> impl Iterator<Item = Bound> {
        self.threshold.iter().filter_map(|(key, limit)| Bound::from_key(key, limit.as_f64()?))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TermValue {
    pub value: Reported,
    pub latest: WindowValue,
    pub preceding: Option<WindowValue>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub periods: Vec<WindowValue>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct WindowValue {
    pub from: Time,
    pub to: Time,
    pub value: Reported,
    pub points: u32,
}

/// A trigger whose evaluations fail.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub trigger: String,
    pub error: String,
    pub since: Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Undelivered {
    pub recipient: String,
    pub error: String,
}
