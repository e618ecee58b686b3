//! A notification's wording, shared by plain text, HTML and the chat formats so that they all say the same.

use indexmap::IndexMap;
use serde::Serialize;

use super::{Alert, Notification, Status, WindowValue, batch_facts};
use crate::model::Duration;
use crate::model::wording::count;

const CAUSES: &str = "Cause";

/// User text is not escaped here; each format does that itself.
#[derive(Serialize)]
pub struct Facts<'a> {
    pub status: &'static str,
    /// The status in capitals, prefixed with `TEST` for a test.
    pub banner: String,
    /// For a batch: what it is about, and how many alerts it has.
    pub trigger: String,
    pub description: String,
    pub items: Vec<FactItem<'a>>,
    pub notes: Vec<String>,
    pub details: Vec<Detail>,
    pub links: Vec<Detail>,
}

/// An alert or a failure.
#[derive(Serialize)]
pub struct FactItem<'a> {
    #[serde(skip)]
    pub alert: Option<&'a Alert>,
    pub status: &'static str,
    pub state: String,
    pub summary: String,
    pub details: Vec<Detail>,
}

#[derive(Serialize)]
pub struct Detail {
    pub name: String,
    pub text: String,
}

impl<'a> Facts<'a> {
    pub fn of(notification: &'a Notification) -> Facts<'a> {
        Facts::of_first(notification, usize::MAX)
    }

    /// Lists at most `most` items, and adds a note that counts the rest.
    pub fn of_first(notification: &'a Notification, most: usize) -> Facts<'a> {
        let status = notification.status.name();
        let left_out = (notification.alerts.len() + notification.failures.len()).saturating_sub(most);
        let failures = notification.failures.iter().map(|failure| {
            let is_over = notification.status == Status::Recovered;
            let (phrase, name) =
                if is_over { ("is evaluated again", "Last error") } else { ("cannot be evaluated", "Error") };
            FactItem {
                alert: None,
                status,
                state: status.to_owned(),
                summary: format!("{} {phrase}", failure.trigger),
                details: details([(name, failure.error.clone()), ("Since", failure.since.to_string())]),
            }
        });
        let acknowledge_url = notification.acknowledge_url.clone().filter(|_| notification.status == Status::Firing);
        let facts = Facts {
            status,
            banner: format!("{}{}", if notification.test { "TEST " } else { "" }, status.to_uppercase()),
            trigger: notification.trigger.clone(),
            description: notification.description.clone(),
            items: notification.alerts.iter().map(alert_item).chain(failures).take(most).collect(),
            notes: notes(notification, notification.omitted + left_out),
            details: details([
                ("Calculation", notification.calculation.clone()),
                ("Labels", pairs(&notification.labels)),
                ("Runbook", notification.runbook.clone().filter(|text| !is_link(text)).unwrap_or_default()),
                ("Time", notification.time.to_string()),
            ]),
            links: details([
                ("Acknowledge", acknowledge_url.filter(|text| is_link(text)).unwrap_or_default()),
                ("Runbook", notification.runbook.clone().filter(|text| is_link(text)).unwrap_or_default()),
                (
                    if notification.batch.is_some() { "All alerts" } else { "Trigger page" },
                    Some(notification.url.clone()).filter(|text| is_link(text)).unwrap_or_default(),
                ),
            ]),
        };
        let Some(batch) = &notification.batch else { return facts };
        let (listed, left_out) = batch_facts::listed(notification, most);
        let item = |(trigger, alert): (&str, &'a Alert)| {
            // A batch is read for what broke. The working is a click away.
            let mut item = alert_item(alert);
            item.details.retain(|detail| detail.name == CAUSES || alert.annotations.contains_key(&detail.name));
            FactItem { alert: None, summary: format!("{trigger}: {}", item.summary), ..item }
        };
        Facts {
            trigger: batch_facts::title(batch),
            description: format!("{}\n{}", facts.description, batch_facts::lead(batch)).trim().to_owned(),
            items: listed.into_iter().map(item).collect(),
            notes: Vec::from_iter((left_out > 0).then(|| format!("Not listed: {}.", count(left_out, "more alert")))),
            details: details([("Since", batch.since.floor(Duration::seconds(1)).to_string())]),
            ..facts
        }
    }
}

fn alert_item(alert: &Alert) -> FactItem<'_> {
    let mut rows = details([(CAUSES, alert.describe_causes())]);
    rows.extend(alert.annotations.iter().flat_map(|(name, text)| details([(name, text.clone())])));
    rows.extend(details([("Group", pairs(&alert.group)), ("Arithmetic", alert.arithmetic.clone())]));
    rows.extend(details([("Latest", window(alert.latest)), ("Preceding", earlier(alert.preceding, &alert.periods))]));
    for (name, term) in &alert.terms {
        rows.extend(details([
            (name, term.value.to_string()),
            (&format!("{name}, latest"), window(Some(term.latest))),
            (&format!("{name}, preceding"), earlier(term.preceding, &term.periods)),
        ]));
    }
    let caveat = if alert.partial { "ratewatch was down for a part of a window" } else { "" };
    rows.extend(details([("Since", alert.since.to_string()), ("Note", caveat.to_owned())]));
    let still = if alert.repeat { "still " } else { "" };
    FactItem {
        alert: Some(alert),
        status: alert.status.name(),
        state: format!("{still}{}, {}", alert.status.name(), alert.severity.name()),
        summary: alert.summary.clone(),
        details: rows,
    }
}

fn notes(notification: &Notification, omitted: usize) -> Vec<String> {
    let Notification { test, still_firing, .. } = *notification;
    let notes = [
        test.then(|| "This is a test. Nothing is wrong.".to_owned()),
        (omitted > 0).then(|| format!("Not listed: {}.", count(omitted, "more alert"))),
        (still_firing > 0).then(|| format!("Still firing: {}.", count(still_firing, "other group"))),
    ];
    notes.into_iter().flatten().collect()
}

/// Builds details from the rows whose text is not empty.
fn details<const N: usize>(rows: [(&str, String); N]) -> Vec<Detail> {
    let filled = rows.into_iter().filter(|(_, text)| !text.is_empty());
    filled.map(|(name, text)| Detail { name: name.to_owned(), text }).collect()
}

fn window(window: Option<WindowValue>) -> String {
    let Some(WindowValue { from, to, value, points }) = window else { return String::new() };
    format!("{value} ({}, {from} to {to})", count(points as usize, "point"))
}

fn earlier(preceding: Option<WindowValue>, periods: &[WindowValue]) -> String {
    let Some(median) = preceding.filter(|_| !periods.is_empty()) else { return window(preceding) };
    let all = Vec::from_iter(periods.iter().map(|period| format!("{} up to {}", period.value, period.to)));
    format!("{}, from the median of {}", median.value, all.join(", "))
}

fn pairs(labels: &IndexMap<String, String>) -> String {
    labels.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(", ")
}

/// Any other scheme, such as `javascript:`, must not become clickable.
fn is_link(text: &str) -> bool {
    let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_lowercase());
    matches!(scheme.as_deref(), Some("http" | "https"))
}
