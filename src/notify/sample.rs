//! A made-up notification, for testing a recipient.

use indexmap::IndexMap;

use super::{Alert, Notification, Status, WindowValue};
use crate::model::{Duration, Reported, Time};
use crate::trigger::Severity;

/// Looks like a real notification, so that it exercises the receiver in the same way.
pub fn test_notification(now: Time) -> Notification {
    const LENGTH: Duration = Duration::minutes(15);
    let time = now.floor(Duration::seconds(1));
    let window = |to: Time, value| WindowValue { from: to - LENGTH, to, value: Reported(Some(value)), points: 90 };
    let alert = Alert {
        status: Status::Firing,
        reason: "threshold".to_owned(),
        severity: Severity::Info,
        group: IndexMap::from([("host".to_owned(), "example".to_owned())]),
        value: Reported(Some(180.0)),
        threshold: IndexMap::from([("above".to_owned(), 100.into())]),
        since: time,
        summary: "test.value rose by 180 in 15m (above 100) on host=example".to_owned(),
        arithmetic: "240 - 60 = 180".to_owned(),
        latest: Some(window(time, 240.0)),
        preceding: Some(window(time - LENGTH, 60.0)),
        periods: Vec::new(),
        annotations: IndexMap::new(),
        terms: IndexMap::new(),
        partial: false,
        first: false,
        identity: Default::default(),
        repeat: false,
        fired_at: None,
        causes: Vec::new(),
        previous_severity: None,
    };
    Notification {
        description: "A test from `ratewatch notify-test`. The numbers are made up.".to_owned(),
        calculation: "RATE_MAX(test.value)".to_owned(),
        alerts: vec![alert],
        test: true,
        ..Notification::new("ratewatch-test", Status::Firing, time)
    }
}
