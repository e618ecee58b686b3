//! The body of Alertmanager's webhook, version 4.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

use super::fingerprint;
use crate::model::Time;
use crate::notify::{Alert, Failure, Notification, Status};

/// Failures use a different name, or a recovery would look as if the trigger's alerts had resolved.
const FAILURE_NAME: &str = "RatewatchEvaluationFailed";
const NOT_ENDED: &str = "0001-01-01T00:00:00Z";

pub type Pairs = BTreeMap<String, String>;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AlertmanagerAlert<'a> {
    pub status: &'static str,
    pub labels: Pairs,
    pub annotations: Pairs,
    pub starts_at: Time,
    ends_at: Value,
    #[serde(rename = "generatorURL")]
    pub generator_url: &'a str,
    fingerprint: String,
}

pub fn entries(notification: &Notification) -> Vec<AlertmanagerAlert<'_>> {
    let alerts =
        notification.members().iter().flat_map(|member| member.whole_trigger().map(|alert| alert_entry(member, alert)));
    alerts.chain(notification.failures.iter().map(|failure| failure_entry(notification, failure))).collect()
}

pub fn body(notification: &Notification, recipient: &str) -> Value {
    let entries = entries(notification);
    let mut group = if notification.is_about_failures() {
        pairs([("alertname", FAILURE_NAME), ("subject", &notification.trigger)])
    } else if let Some(batch) = &notification.batch {
        batch.values.clone().into_iter().filter(|(_, value)| !value.is_empty()).collect()
    } else {
        pairs([("alertname", &notification.trigger)])
    };
    for (name, value) in notification.identity(None) {
        group.entry(name).or_insert(value);
    }
    let key = Vec::from_iter(group.iter().map(|(name, value)| format!("{name}={}", json!(value))));
    // Rules that share a name are notified apart, so the end of one's alerts must not read as the end of the other's.
    let route = notification.rule.as_ref().map(|id| format!("/{{rule={}}}", json!(id))).unwrap_or_default();
    json!({
        "version": "4",
        "groupKey": format!("{{}}{route}:{{{}}}", key.join(", ")),
        "truncatedAlerts": notification.unlisted(),
        "status": status(notification.is_all_over()),
        "receiver": recipient,
        "groupLabels": group,
        "commonLabels": common(entries.iter().map(|entry| &entry.labels)),
        "commonAnnotations": common(entries.iter().map(|entry| &entry.annotations)),
        "externalURL": notification.url.split("/triggers/").next().map(|base| base.trim_end_matches('/')),
        "alerts": entries,
    })
}

pub fn alert_entry<'a>(notification: &'a Notification, alert: &Alert) -> AlertmanagerAlert<'a> {
    let (is_over, about) = (alert.status == Status::Resolved, json!(alert.group));
    if notification.rule.is_some() {
        // Exactly as Prometheus has them. The identity is its external labels, which give way to the alert's own.
        let own = alert.group.clone().into_iter().chain(pairs([("alertname", &notification.trigger)]));
        let (labels, annotations) =
            (alert.identity.clone().into_iter().chain(own).collect(), alert.annotations.clone());
        return entry(
            notification,
            is_over,
            alert.fired_at.unwrap_or(alert.since),
            about,
            labels,
            annotations.into_iter().collect(),
        );
    }
    let mut labels = pairs([("alertname", &notification.trigger), ("severity", alert.severity.name())]);
    for (name, value) in alert.group.iter().chain(&notification.labels) {
        let mut name = name.clone();
        // As Prometheus does when a name is taken.
        while labels.contains_key(&name) {
            name.insert_str(0, "exported_");
        }
        labels.insert(name, value.clone());
    }
    let mut annotations = pairs([
        ("summary", &alert.summary),
        ("description", &notification.description),
        ("runbook_url", notification.runbook.as_deref().unwrap_or_default()),
        ("value", &alert.value.to_string()),
        ("causes", &alert.describe_causes()),
        ("test", if notification.test { "true" } else { "" }),
    ]);
    annotations.extend(alert.annotations.clone().into_iter().filter(|(_, text)| !text.is_empty()));
    entry(notification, is_over, alert.since, about, labels, annotations)
}

fn failure_entry<'a>(notification: &'a Notification, failure: &Failure) -> AlertmanagerAlert<'a> {
    let mut labels = notification.identity(None);
    labels.extend(pairs([
        ("alertname", FAILURE_NAME),
        ("severity", "error"),
        ("subject", &notification.trigger),
        ("trigger", &failure.trigger),
    ]));
    let annotations =
        pairs([("summary", &format!("{} cannot be evaluated", failure.trigger)), ("description", &failure.error)]);
    entry(notification, notification.is_all_over(), failure.since, json!(failure.trigger), labels, annotations)
}

fn entry(
    notification: &Notification,
    is_over: bool,
    since: Time,
    about: Value,
    labels: Pairs,
    annotations: Pairs,
) -> AlertmanagerAlert<'_> {
    AlertmanagerAlert {
        status: status(is_over),
        labels,
        annotations,
        starts_at: since,
        ends_at: if is_over { json!(notification.time) } else { json!(NOT_ENDED) },
        // Drop the URL's `group` parameters: they apply only to the first alert.
        generator_url: notification.url.split('&').next().unwrap_or_default(),
        // Without the severity, which may change during an incident.
        fingerprint: fingerprint(notification.identify(None, json!([notification.trigger, about])), 8),
    }
}

fn status(is_over: bool) -> &'static str {
    if is_over { "resolved" } else { "firing" }
}

fn pairs<const N: usize>(pairs: [(&str, &str); N]) -> Pairs {
    let filled = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    filled.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

fn common<'a>(mut all: impl Iterator<Item = &'a Pairs>) -> Pairs {
    let mut common = all.next().cloned().unwrap_or_default();
    all.for_each(|pairs| common.retain(|name, value| pairs.get(name) == Some(value)));
    common
}
