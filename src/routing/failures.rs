//! Decides when to notify recipients that evaluations are failing, and that they have recovered.

use std::collections::HashMap;

use super::queue::to_queue;
use crate::config::Setup;
use crate::model::{Duration, Time};
use crate::notify::{self, Notification, Status};
use crate::state::{FailingTrigger, NewNotification, Queue};

const FAILED_TICKS: u32 = 3;
const FAILING_FOR: Duration = Duration::minutes(5);

/// Returns the `error` and the `recovered` notifications that are due. `reported` holds the errors already sent.
pub fn due(
    setup: &Setup,
    failing: &[FailingTrigger],
    reported: &[(Queue, String)],
    now: Time,
) -> (Vec<NewNotification>, Vec<NewNotification>) {
    let mut by_queue: HashMap<Queue, Vec<&FailingTrigger>> = HashMap::new();
    for trigger in failing {
        for recipient in &trigger.failure.recipients {
            by_queue
                .entry(Queue { recipient: recipient.clone(), trigger: trigger.failure.subject.clone() })
                .or_default()
                .push(trigger);
        }
    }

    let is_reported = |queue: &Queue| reported.iter().any(|(known, _)| known == queue);
    let due = by_queue
        .iter()
        .filter(|(queue, triggers)| !is_reported(queue) && triggers.iter().any(|failing| is_overdue(failing, now)));
    let errors = due.filter_map(|(queue, triggers)| {
        let listed = triggers.iter().take(setup.config.limits.alerts_listed);
        let failures: Vec<_> = listed
            .map(|FailingTrigger { trigger, failure, .. }| notify::Failure {
                trigger: trigger.clone(),
                error: failure.error.clone(),
                since: failure.since,
            })
            .collect();
        let notification = Notification {
            url: setup.link("/"),
            labels: setup.config.labels.clone().into_iter().collect(),
            omitted: triggers.len() - failures.len(),
            failures,
            ..Notification::new(&queue.trigger, Status::Error, now)
        };
        to_queue(queue.recipient.clone(), &notification, now)
    });
    let recoveries = reported.iter().filter_map(|(queue, body)| {
        // If the stored error is damaged, its recovery lists no triggers, but must still end it.
        let error =
            serde_json::from_str(body).unwrap_or_else(|_| Notification::new(&queue.trigger, Status::Error, now));
        // A trigger that now fails for another cause has not recovered.
        let still_fails = |listed: &notify::Failure| {
            failing.iter().any(|failing| failing.trigger == listed.trigger && failing.failure.since == listed.since)
        };
        if by_queue.contains_key(queue) || (!error.failures.is_empty() && error.failures.iter().all(still_fails)) {
            return None;
        }
        let notification = Notification {
            url: error.url,
            labels: error.labels,
            omitted: error.omitted,
            failures: error.failures.into_iter().filter(|listed| !still_fails(listed)).collect(),
            ..Notification::new(&queue.trigger, Status::Recovered, now)
        };
        to_queue(queue.recipient.clone(), &notification, now)
    });
    (errors.collect(), recoveries.collect())
}

fn is_overdue(failing: &FailingTrigger, now: Time) -> bool {
    failing.failure.ticks >= FAILED_TICKS || now - failing.failure.since >= FAILING_FOR
}
