//! The body of a Honeycomb trigger's webhook.

use serde_json::{Value, json};

use super::fingerprint;
use crate::model::wording::count;
use crate::notify::facts::Facts;
use crate::notify::{Alert, Notification, Status};

const MAX_DESCRIBED: usize = 10;

pub fn body(notification: &Notification) -> Value {
    let alerts: Vec<&Alert> = notification.members().iter().flat_map(Notification::whole_trigger).collect();
    let is_failure = notification.is_about_failures();
    // Failures use a different name, or a recovery would look as if the trigger's alerts had resolved.
    let name = format!("{}{}", notification.trigger, if is_failure { " (evaluation)" } else { "" });
    let (status, word) = if notification.is_all_over() { ("OK", "Resolved") } else { ("TRIGGERED", "Triggered") };
    let failures = notification.failures.iter().map(|failure| format!("{}: {}", failure.trigger, failure.error));
    let mut lines = Vec::from_iter(alerts.iter().map(|alert| describe(alert)).chain(failures).take(MAX_DESCRIBED));
    let more = alerts.len() + notification.failures.len() + notification.unlisted() - lines.len();
    lines.extend((more > 0).then(|| format!("Not listed: {}.", count(more, "more alert"))));
    let (operator, threshold) = alerts.first().and_then(|alert| limit(alert)).unwrap_or(("greater than", 0.0));
    // Receivers read `Result` as a float, and JSON has no infinity.
    let result = |alert: &&Alert| {
        let finite = alert.value.0.map(|value| value.clamp(f64::MIN, f64::MAX));
        json!({"Group": alert.group, "Result": finite})
    };
    let firing = alerts.iter().filter(|alert| alert.status == Status::Firing);
    json!({
        "version": "v0.1.0",
        "id": fingerprint(notification.identify(None, json!([notification.trigger, is_failure])), 8),
        "name": name,
        "trigger_description": Facts::of_first(notification, 0).description,
        "trigger_url": notification.url.split('?').next(),
        "result_url": notification.url,
        "status": status,
        "summary": format!("{word}: {name}"),
        "description": lines.join("\n"),
        "operator": operator,
        "threshold": threshold,
        "alert_type": if alerts.iter().any(|alert| alert.repeat) { "on_true" } else { "on_change" },
        "is_test": notification.test,
        "result_groups": Vec::from_iter(alerts.iter().map(result)),
        "result_groups_triggered": Vec::from_iter(firing.map(result)),
        "omitted": notification.unlisted(),
    })
}

fn describe(alert: &Alert) -> String {
    let summary = format!("{}\n{}", alert.summary, alert.describe_causes()).trim_end().to_owned();
    alert.annotations.iter().fold(summary, |lines, (name, text)| format!("{lines}\n{name}: {text}"))
}

/// The alert's operator and limit. For a band, returns the side nearer to the value.
fn limit(alert: &Alert) -> Option<(&'static str, f64)> {
    let operators = [
        ("above", "greater than"),
        ("at_least", "greater than or equal to"),
        ("below", "less than"),
        ("at_most", "less than or equal to"),
        ("equal", "equal to"),
        ("not_equal", "not equal to"),
    ];
    let limits = operators.into_iter().filter_map(|(key, words)| Some((words, alert.threshold.get(key)?.as_f64()?)));
    limits.reduce(
        |upper, lower| if alert.value.0.is_some_and(|value| value < upper.1.midpoint(lower.1)) { lower } else { upper },
    )
}
