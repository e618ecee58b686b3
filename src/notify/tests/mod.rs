//! Recipients read from YAML, sending to servers on loopback.

mod configuration;
mod console;
mod email;
mod formats;
mod servers;
mod smtp;
mod templates;
mod webhook;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::*;
use crate::model::{Duration, Time};
use crate::yaml::{self, File, Report};

/// 2024-01-01T12:30:00Z.
const NOW: Time = Time::from_seconds(1_704_112_200);
const AWKWARD: &str = "\"q\" \\ \r\nBcc: x@example.com 🔥 <b> {{ value }}";

fn read(text: &str) -> (BTreeMap<String, Recipient>, Report) {
    let file = Arc::new(File::new("c.yaml", text.to_owned()));
    let mut report = Report::default();
    let root = yaml::parse(&file, &mut report).unwrap().remove(0);
    (
        read_recipients(
            &mut yaml::Section::new(&file, &root, Path::new("."), &mut report),
            crate::model::Duration::hours(1),
        ),
        report,
    )
}

/// Sends to the recipient `ops`.
async fn send(config: &str, notification: &Notification) -> Result<(), SendError> {
    let (recipients, report) = read(config);
    assert_eq!(report.errors(), 0, "{report}");
    recipients["ops"].channel.send(notification, NOW).await
}

fn firing() -> Notification {
    let mut sample = test_notification(NOW);
    sample.alerts[0].first = true;
    sample.url = "http://localhost/triggers/drops".to_owned();
    Notification { id: "n1".into(), trigger: "drops".into(), description: String::new(), test: false, ..sample }
}

fn permanent(cause: &str) -> Result<(), SendError> {
    Err(SendError::Refused { cause: cause.to_owned() })
}
