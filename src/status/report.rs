//! The one place that decides whether the service is healthy.
//!
//! `/metrics`, the heartbeat, `ratewatch status`, the page, the log and the fallbacks all show this report, so they
//! cannot disagree.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::StatusReader;
use crate::cluster::ReplicaStatus;
use crate::config::Setup;
use crate::health::Problem;
use crate::model::{Duration, Time};
use crate::state::{self, QueueStatus};
use crate::trigger::OnNoData;

/// A trigger that is this far behind its schedule is a problem.
const TOLERATED_LAG: Duration = Duration::minutes(1);
/// So is a notification that has waited this long, whatever else its recipient has accepted.
const TOLERATED_WAIT: Duration = Duration::minutes(4);
/// How long a trigger has a problem after it forgot groups whose silence it should alert on.
const EVICTION_SHOWN_FOR: Duration = Duration::minutes(10);
const STATE_TIMEOUT: Duration = Duration::seconds(10);
const MAX_TRIGGERS_NAMED: usize = 20;

/// Generic so that a client can deserialize the problems as strings.
#[derive(Debug, Serialize, Deserialize)]
pub struct StatusReport<P = Problem> {
    pub version: String,
    pub started: Time,
    pub triggers: usize,
    /// What keeps evaluation or delivery from being healthy.
    pub problems: Vec<P>,
    /// What is wrong but costs no alert.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Why the last reload failed, leaving the previous configuration running.
    pub reload_error: Option<String>,
    pub recipients: Vec<QueueStatus>,
    /// Empty unless the state is shared.
    pub replicas: Vec<ReplicaView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReplicaView {
    pub name: String,
    pub standing: ReplicaStatus,
    pub is_this_one: bool,
}

impl StatusReader {
    /// Never fails and never hangs: a state that cannot be read in time is one of the problems.
    pub async fn report(&self) -> StatusReport {
        let (setup, assignment) = (self.setup.get(), self.membership.assignment());
        let replicas = assignment.members.iter().map(|member| ReplicaView {
            name: member.name.clone(),
            standing: member.status,
            is_this_one: assignment.is_own(member),
        });
        let mut report = StatusReport {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: self.health.started,
            triggers: setup.enabled().count(),
            problems: self.health.readiness_problem().into_iter().chain(self.health.conditions.problems()).collect(),
            warnings: self.health.conditions.warnings(),
            reload_error: self.health.reload.error(),
            recipients: Vec::new(),
            replicas: replicas.collect(),
        };
        report.problems.extend(self.own_trigger_problems(&setup).take(MAX_TRIGGERS_NAMED));
        // If the database is known to be down, querying it would only delay this report.
        if self.health.lease.error().is_none() {
            let error = match tokio::time::timeout(STATE_TIMEOUT.to_std(), self.add_stored(&setup, &mut report)).await {
                Ok(outcome) => outcome.err().map(|error| error.to_string()),
                Err(_) => Some(format!("the alert state has not answered within {STATE_TIMEOUT}")),
            };
            report.problems.extend(error.map(Problem::Storage));
        }
        let mut seen = HashSet::new();
        report.problems.retain(|problem| seen.insert(problem.to_string()));
        report
    }

    fn own_trigger_problems(&self, setup: &Setup) -> impl Iterator<Item = Problem> {
        let now = self.clock.now();
        let problems = self.health.read_all(|name, health| {
            let trigger = || setup.triggers.get(name).filter(|trigger| !trigger.disabled);
            let is_evicting =
                health.evicted_at.is_some_and(|at| (Duration::ZERO..EVICTION_SHOWN_FOR).contains(&(now - at)));
            let eviction = (is_evicting && trigger()?.policy.on_no_data == OnNoData::Alert).then(|| {
                let effect = format!("the trigger {name} forgets silent groups that it should alert on");
                Problem::LimitReached { key: "groups", effect }
            });
            let is_troubled = health.failure.is_some() || health.due.is_some_and(|due| now - due > TOLERATED_LAG);
            is_troubled
                .then(|| trigger_problem(&trigger()?.name, health.failure.as_ref(), health.due, now))
                .flatten()
                .or(eviction)
        });
        problems.into_iter()
    }

    async fn add_stored(&self, setup: &Setup, report: &mut StatusReport) -> state::Result<()> {
        if self.membership.is_shared() {
            self.add_other_replicas(setup, report).await?;
        }
        let (backlog, states) = self.state.backlog().await?;
        let now = self.clock.now();
        for (name, recipient) in &setup.config.recipients {
            let latest = states.get(name).filter(|state| state.fingerprint == recipient.fingerprint);
            let failed = latest.and_then(|state| state.error.clone());
            let failed = failed.map(|error| Problem::DeliveryFailed { recipient: name.clone(), error });
            let queue = backlog.iter().find(|queue| queue.recipient == *name);
            match queue.and_then(|queue| stuck(queue, now)).or(failed) {
                Some(problem) => report.problems.push(problem),
                None => {
                    let cause = queue.and_then(|queue| queue.refusal.as_ref().or(queue.deferral.as_ref()));
                    report
                        .warnings
                        .extend(cause.map(|cause| format!("a notification for {name} is being retried: {cause}")));
                }
            }
            let missed = latest.and_then(|state| state.warning.as_ref());
            report.warnings.extend(missed.map(|missed| {
                let advice = "correct the address, or remove it";
                format!("the recipient {name} got its latest notification, but not at {missed}; {advice}")
            }));
        }
        for queue in backlog.iter().filter(|queue| !setup.config.recipients.contains_key(&queue.recipient)) {
            // Another replica may have the recipient. If none has, its notifications are refused.
            report.problems.extend(stuck(queue, now).filter(|_| queue.retrying == 0));
            report.warnings.extend(
                queue.refusal.as_ref().map(|error| format!("notifications for {} wait: {error}", queue.recipient)),
            );
        }
        report.recipients = backlog;
        Ok(())
    }

    /// Replicas may share one heartbeat, so each reports the triggers that the others run, or that nobody does.
    async fn add_other_replicas(&self, setup: &Setup, report: &mut StatusReport) -> state::Result<()> {
        let (progress, now, assignment) =
            (self.state.trigger_progress().await?, self.clock.now(), self.membership.assignment());
        let problems = setup.enabled().filter(|trigger| !assignment.runs(setup, trigger)).filter_map(|trigger| {
            let (last_tick, failure) = progress.get(&trigger.id)?;
            let due = trigger.schedule.next(*last_tick).map(|tick| tick + trigger.delay);
            trigger_problem(&trigger.name, failure.as_ref(), due, now)
        });
        report.problems.extend(problems.take(MAX_TRIGGERS_NAMED));
        for replica in report.replicas.iter().filter(|replica| replica.standing != ReplicaStatus::Live) {
            report.warnings.push(format!(
                "the replica {} is {}, so nobody evaluates triggers on its local rows",
                replica.name,
                replica.standing.name()
            ));
        }
        Ok(())
    }
}

fn trigger_problem(
    name: &str,
    failure: Option<&state::FailureStreak>,
    due: Option<Time>,
    now: Time,
) -> Option<Problem> {
    let failing =
        failure.map(|failure| Problem::TriggerFailing { trigger: name.to_owned(), error: failure.error.clone() });
    let lag = due.map(|due| now - due).filter(|&lag| lag > TOLERATED_LAG);
    failing.or_else(|| lag.map(|lag| Problem::TriggerBehind { trigger: name.to_owned(), lag }))
}

fn stuck(queue: &QueueStatus, now: Time) -> Option<Problem> {
    let waited = queue.oldest.map_or(Duration::ZERO, |oldest| now - oldest);
    (queue.last_error.is_some() || waited > TOLERATED_WAIT).then(|| Problem::DeliveryStuck {
        recipient: queue.recipient.clone(),
        pending: queue.pending + queue.retrying,
        waited,
        error: queue.last_error.clone().or(queue.refusal.clone()).or(queue.deferral.clone()),
    })
}
