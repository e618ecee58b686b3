//! PagerDuty's Events v2: 255 characters in a `dedup_key`, 1,024 in a summary and 512 KB in all.

use serde_json::{Map, Value, json};

use super::chat::{fit, links, verbatim};
use super::fingerprint;
use crate::model::wording::{count, one_line};
use crate::notify::facts::{Detail, FactItem, Facts};
use crate::notify::{Alert, Notification, Status};
use crate::trigger::Severity;

pub const URL: &str = "https://events.pagerduty.com/v2/enqueue";
const MAX_DETAILS: usize = 50;

pub fn events(notification: &Notification, routing_key: &str) -> Vec<Value> {
    let facts = Facts::of(notification);
    let event =
        |alert: Option<&Alert>, about: Value, status: Status, severity: Severity, summary: &str, details: &[Detail]| {
            // Each test is an incident of its own, so that it pages even while the last one is open.
            let about = json!([notification.trigger, about, notification.test.then_some(&notification.id)]);
            let dedup_key = format!("ratewatch-{}", fingerprint(notification.identify(alert, about), 16));
            if matches!(status, Status::Resolved | Status::Recovered) {
                return json!({"routing_key": routing_key, "event_action": "resolve", "dedup_key": dedup_key});
            }
            let described = Some(("Description", facts.description.as_str())).filter(|(_, text)| !text.is_empty());
            let details =
                facts.details.iter().chain(details).map(|detail| (detail.name.as_str(), detail.text.as_str()));
            let details = described.into_iter().chain(details).take(MAX_DETAILS);
            let details = details.map(|(name, text)| (fit(name, 100, verbatim), fit(text, 4_000, verbatim).into()));
            let mark = if notification.test { "[TEST] " } else { "" };
            json!({
                "routing_key": routing_key,
                "event_action": "trigger",
                "dedup_key": dedup_key,
                "client": "ratewatch",
                "links": Vec::from_iter(links(&facts).map(|(name, url)| json!({"href": url, "text": name}))),
                "payload": {
                    "summary": fit(&one_line(&format!("{mark}{}: {summary}", facts.trigger)), 1_024, verbatim),
                    "source": fit(&notification.trigger, 255, verbatim),
                    "severity": severity,
                    "timestamp": notification.time,
                    "custom_details": Map::from_iter(details),
                },
            })
        };

    if notification.is_about_failures() {
        let summary = format!("{} cannot be evaluated", count(facts.items.len() + notification.omitted, "trigger"));
        let details = numbered(&facts.items, |item| format!("{}\n{}", item.summary, super::chat::rows(&item.details)));
        return vec![event(None, json!("failures"), notification.status, Severity::Error, &summary, &details)];
    }
    if let Some(batch) = &notification.batch {
        let (about, first) =
            (json!(["batch", batch.recipient, batch.values]), facts.items.first().map_or("", |item| &item.summary));
        let details = numbered(&facts.items, |item| format!("{}\n{}", item.summary, super::chat::rows(&item.details)));
        // A set that came and went within one wait is opened and closed, so that it leaves a record.
        let opening = (batch.opens && notification.status == Status::Resolved).then_some(Status::Firing);
        return opening
            .into_iter()
            .chain([notification.status])
            .map(|status| event(None, about.clone(), status, batch.severity, first, &details))
            .collect();
    }
    if notification.is_summary {
        let all = notification.alerts.len() + notification.omitted + notification.still_firing;
        let severity = notification.alerts.iter().map(|alert| alert.severity).max().unwrap_or(Severity::Error);
        let summary = format!("{} firing, too many to send one by one", count(all, "more group"));
        let details = numbered(&facts.items, |item| item.summary.clone());
        return vec![event(None, json!("summary"), notification.status, severity, &summary, &details)];
    }
    let alerts = notification.alerts.iter().zip(&facts.items);
    alerts
        .map(|(alert, item)| {
            event(Some(alert), json!(alert.group), alert.status, alert.severity, &item.summary, &item.details)
        })
        .collect()
}

fn numbered(items: &[FactItem], text: impl Fn(&FactItem) -> String) -> Vec<Detail> {
    items.iter().zip(1..).map(|(item, number)| Detail { name: format!("{number:02}"), text: text(item) }).collect()
}
