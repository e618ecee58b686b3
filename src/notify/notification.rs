//! The content of a notification. The outbox stores it as JSON, and its public fields are the `json` webhook's body.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::evaluate::Cause;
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
    /// A page with a button that acknowledges its alerts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub acknowledge_url: Option<String>,
    /// In a message that gathers others. `trigger` then names the set, `labels` are its identity, and there are no `alerts`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch: Option<Box<Batch>>,
}

/// The news of one set of alerts, from all triggers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// Two recipients may share a pager, and one must not end the other's incident there.
    pub recipient: String,
    /// The values of the recipient's `by`.
    pub values: IndexMap<String, String>,
    pub notifications: Vec<Notification>,
    /// When the set's first news was queued, and whether this is its first message.
    pub since: Time,
    pub opens: bool,
    /// The worst of the alerts that still fire, or else of those that it had.
    pub severity: Severity,
    /// The labels that all of the set's alerts have.
    pub shared: IndexMap<String, String>,
    /// By trigger: how many of the set's alerts still fire, and how many have resolved in this message.
    pub counts: BTreeMap<String, (usize, usize)>,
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
            acknowledge_url: None,
            batch: None,
        }
    }

    /// A copy without the fields that are stored only for certain formats.
    pub(super) fn public(&self) -> Notification {
        let mut public = Notification { ongoing: Vec::new(), is_summary: false, ..self.clone() };
        public.alerts.iter_mut().for_each(|alert| alert.identity.clear());
        public
    }

    /// The notifications of a batch, or else only this one.
    pub fn members(&self) -> &[Notification] {
        self.batch.as_ref().map_or(std::slice::from_ref(self), |batch| &batch.notifications)
    }

    /// How many alerts it has news of, listed or not.
    pub fn alert_count(&self) -> usize {
        self.members().iter().map(|member| member.alerts.len() + member.omitted).sum()
    }

    /// The `json` body of a batch, given those of its members.
    pub(super) fn as_batch(&self, members: Vec<serde_json::Value>) -> serde_json::Value {
        let values = self.batch.as_ref().map(|batch| batch.values.clone()).unwrap_or_default();
        serde_json::json!({"version": self.version, "id": self.id, "status": self.status, "batch": values, "notifications": members})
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
        match self.batch {
            Some(_) => self.members().iter().map(|member| member.omitted).sum::<usize>() + self.still_firing,
            None => self.omitted + self.still_firing.saturating_sub(self.ongoing.len()),
        }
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
    /// What `explain_by` found at the tick at which it began to fire.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub causes: Vec<Cause>,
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
    /// `without route=/pay it would be 0.4`, for each cause. Empty if there is none.
    pub fn describe_causes(&self) -> String {
        Vec::from_iter(self.causes.iter().map(Cause::to_string)).join("; ")
    }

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
