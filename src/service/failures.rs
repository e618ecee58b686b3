//! Telling recipients that evaluations fail, and that they work again.

use std::collections::HashMap;
use std::sync::Arc;

use super::Context;
use super::routing::outgoing;
use crate::model::{Duration, Time};
use crate::notify::{self, Notification, Status};
use crate::state::{self, Failing, Queue};

const FAILED_TICKS: u32 = 3;
const FAILING_FOR: Duration = Duration::minutes(5);
/// Triggers of one source fail within moments of each other; this lets one notification list them all.
const GATHERING: Duration = Duration::millis(250);

pub async fn run(context: Arc<Context>) {
    loop {
        // What a replica read before it was paused must not be reported after.
        let is_settled = matches!(context.team.while_leased(report(&context)).await, Some(Ok(false)));
        let patience = if is_settled { Duration::minutes(1) } else { Duration::seconds(5) };
        tokio::select! {
            () = context.health_changed.notified() => {}
            _ = context.pause(patience) => {}
        }
        if !context.pause(GATHERING).await {
            return;
        }
    }
}

/// Works from the stored state alone, so a crash at any point loses nothing. True if anything is failing.
async fn report(context: &Context) -> state::Result<bool> {
    let (failing, reported) = context.state.failures().await?;
    let (setup, now) = (context.setup(), context.clock.now());
    let mut by_queue: HashMap<Queue, Vec<&Failing>> = HashMap::new();
    for trigger in &failing {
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
            .map(|Failing { trigger, failure }| notify::Failure {
                trigger: trigger.clone(),
                error: failure.error.clone(),
                since: failure.since,
            })
            .collect();
        let notification = Notification {
            url: setup.link("/"),
            omitted: triggers.len() - failures.len(),
            failures,
            ..Notification::new(&queue.trigger, Status::Error, now)
        };
        outgoing(queue.recipient.clone(), &notification, now)
    });
    let recoveries = reported.iter().filter_map(|(queue, body)| {
        let error: Notification = serde_json::from_str(body).ok()?;
        // A trigger that now fails for another cause has not recovered.
        let still_fails = |listed: &notify::Failure| {
            failing.iter().any(|failing| failing.trigger == listed.trigger && failing.failure.since == listed.since)
        };
        if by_queue.contains_key(queue) || error.failures.iter().all(still_fails) {
            return None;
        }
        let notification = Notification {
            url: error.url,
            omitted: error.omitted,
            failures: error.failures.into_iter().filter(|listed| !still_fails(listed)).collect(),
            ..Notification::new(&queue.trigger, Status::Recovered, now)
        };
        outgoing(queue.recipient.clone(), &notification, now)
    });
    let (errors, recoveries): (Vec<_>, Vec<_>) = (errors.collect(), recoveries.collect());
    if !errors.is_empty() || !recoveries.is_empty() {
        context.state.report_failures(errors, recoveries).await?;
        context.outbox_changed.notify_one();
    }
    Ok(!failing.is_empty())
}

fn is_overdue(failing: &Failing, now: Time) -> bool {
    failing.failure.ticks >= FAILED_TICKS || now - failing.failure.since >= FAILING_FOR
}
