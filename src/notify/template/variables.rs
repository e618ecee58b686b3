//! A template's variables: the fields of the `json` body, including those that it omits when empty.

use minijinja::Value;
use minijinja::value::Serde;
use serde_json::json;

use crate::evaluate::Cause;
use crate::jinja::AnyKey;
use crate::model::{Reported, Time};
use crate::notify::{Failure, Notification, Status, TermValue, test_notification};

const SAMPLE_TIME: Time = Time::from_seconds(1_704_112_200);

pub fn of(notification: &Notification, as_batch: bool) -> Value {
    Value::from(Serde(&body(notification, as_batch)))
}

pub fn names(as_batch: bool) -> Vec<String> {
    let fields = body(&test_notification(SAMPLE_TIME), as_batch);
    fields.as_object().into_iter().flat_map(|fields| fields.keys().cloned()).collect()
}

/// A template for batches also gets what does not wait, such as an `error`, as a batch of one.
fn body(notification: &Notification, as_batch: bool) -> serde_json::Value {
    if as_batch {
        notification.as_batch(Vec::from_iter(notification.members().iter().map(fields)))
    } else {
        fields(notification)
    }
}

fn fields(notification: &Notification) -> serde_json::Value {
    let mut fields = json!(notification.public());
    fields["failures"] = json!(notification.failures);
    fields["test"] = json!(notification.test);
    for (written, alert) in fields["alerts"].as_array_mut().into_iter().flatten().zip(&notification.alerts) {
        written["terms"] = json!(alert.terms);
        written["periods"] = json!(alert.periods);
        written["annotations"] = json!(alert.annotations);
        written["causes"] = json!(alert.causes);
        for (name, flag) in [("partial", alert.partial), ("first", alert.first), ("repeat", alert.repeat)] {
            written[name] = json!(flag);
        }
    }
    fields
}

/// Variables for validating a template. Every field is set, and lists have two items to expose a missing comma.
pub fn sample(status: Status, as_batch: bool) -> Value {
    let mut sample = Notification { status, test: false, ..test_notification(SAMPLE_TIME) };
    sample.runbook = Some("https://example.com/runbook".to_owned());
    sample.url = "https://example.com/triggers/sample?at=1704112200".to_owned();
    sample.alerts[0].status = status;
    sample.alerts[0].causes =
        vec![Cause { column: "route".to_owned(), value: "/pay".to_owned(), without: Reported(Some(0.4)) }; 2];
    sample.alerts.push(sample.alerts[0].clone());
    sample.failures =
        vec![Failure { trigger: "sample".to_owned(), error: "timed out".to_owned(), since: SAMPLE_TIME }; 2];
    let term = sample.alerts[0].latest.map(|latest| TermValue {
        value: latest.value,
        latest,
        preceding: Some(latest),
        periods: Vec::new(),
    });
    let fields = if as_batch { sample.as_batch(vec![fields(&sample); 2]) } else { fields(&sample) };
    allow_any_keys(&fields, &Value::from(Serde(&term)))
}

/// Replaces the maps whose keys depend on the trigger, such as `labels`, with ones that accept any key.
fn allow_any_keys(fields: &serde_json::Value, term: &Value) -> Value {
    match fields {
        serde_json::Value::Array(items) => {
            Value::from(Vec::from_iter(items.iter().map(|item| allow_any_keys(item, term))))
        }
        serde_json::Value::Object(fields) => {
            let entries = fields.iter().map(|(name, field)| {
                let value = match name.as_str() {
                    "labels" | "group" | "annotations" | "batch" => Value::from_object(AnyKey(Value::from("1"))),
                    "threshold" => Value::from_object(AnyKey(Value::from(1))),
                    "terms" => Value::from_object(AnyKey(term.clone())),
                    _ => allow_any_keys(field, term),
                };
                (name.clone(), value)
            });
            Value::from(std::collections::BTreeMap::from_iter(entries))
        }
        _ => Value::from(Serde(fields)),
    }
}
