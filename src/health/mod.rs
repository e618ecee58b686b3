//! The service's current health. It is kept in memory only.

mod conditions;
mod last_error;
mod metrics;
mod problem;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Notify, SetOnce};

pub use conditions::Conditions;
pub use last_error::LastError;
pub use metrics::{Labelled, Metrics};
pub use problem::Problem;

use crate::model::{Duration, Group, Time};
use crate::state::FailureStreak;

const EVALUATIONS_KEPT: usize = 10;

/// One evaluation, of one tick or of a run of missed ones.
#[derive(Clone, Debug, Serialize)]
pub struct Evaluation {
    /// Its last tick.
    pub time: Time,
    pub took: Duration,
    /// From when its first tick was due until it was evaluated.
    pub lag: Duration,
    pub groups: usize,
    pub pending: usize,
    pub firing: usize,
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct TriggerHealth {
    pub next_tick: Option<Time>,
    /// When the next tick is due. In the past while the trigger is behind.
    pub due: Option<Time>,
    pub failure: Option<FailureStreak>,
    /// When it last forgot groups early, to stay within `limits.groups`.
    pub evicted_at: Option<Time>,
    /// Newest first.
    pub evaluations: VecDeque<Evaluation>,
    /// The latest value of each group that is pending or firing, ascending by group.
    pub values: Vec<(Group, Option<f64>)>,
    /// Warnings that recent data suggests the trigger may not do what was intended.
    pub warnings: Vec<String>,
}

impl TriggerHealth {
    pub fn record(&mut self, evaluation: Evaluation) {
        self.evaluations.truncate(EVALUATIONS_KEPT - 1);
        self.evaluations.reserve_exact(EVALUATIONS_KEPT - self.evaluations.len());
        self.evaluations.push_front(evaluation);
    }

    /// How far behind its schedule the trigger runs.
    pub fn lag(&self, now: Time) -> Duration {
        let waiting = self.due.map_or(Duration::ZERO, |due| now - due);
        waiting.max(self.evaluations.front().map_or(Duration::ZERO, |evaluation| evaluation.lag))
    }
}

pub struct Health {
    pub started: Time,
    triggers: Mutex<BTreeMap<String, Arc<Mutex<TriggerHealth>>>>,
    is_scheduling: std::sync::atomic::AtomicBool,
    pub store: LastError,
    pub state: LastError,
    pub lease: LastError,
    pub reload: LastError,
    pub conditions: Conditions,
    pub metrics: Metrics,
    /// Why the process must end, if it cannot recover any other way.
    pub fatal: SetOnce<String>,
    /// Signalled when a trigger starts or stops failing.
    pub failures_changed: Notify,
}

impl Health {
    pub fn new(started: Time) -> Health {
        let (triggers, is_scheduling, store, state, lease, reload, conditions, metrics, fatal, failures_changed) =
            Default::default();
        Health {
            started,
            triggers,
            is_scheduling,
            store,
            state,
            lease,
            reload,
            conditions,
            metrics,
            fatal,
            failures_changed,
        }
    }

    /// Ends the process with a failure, so that whatever supervises it starts it again.
    pub fn fail(&self, cause: impl Into<String>) {
        _ = self.fatal.set(cause.into());
    }

    pub fn entry(&self, name: &str) -> Arc<Mutex<TriggerHealth>> {
        self.triggers.lock().entry(name.to_owned()).or_default().clone()
    }

    pub fn start_scheduling(&self, is_scheduled: impl Fn(&str) -> bool) {
        self.triggers.lock().retain(|name, _| is_scheduled(name));
        self.is_scheduling.store(true, std::sync::atomic::Ordering::Relaxed);
    }

    /// Calls `read` with a trigger's health, or with the default if this process does not run the trigger.
    pub fn read<T>(&self, name: &str, read: impl FnOnce(&TriggerHealth) -> T) -> T {
        let status = self.triggers.lock().get(name).cloned().unwrap_or_default();
        read(&status.lock())
    }

    /// What `read` finds in the health of each trigger that this process runs, by name.
    pub fn read_all<T>(&self, read: impl Fn(&str, &TriggerHealth) -> Option<T>) -> Vec<T> {
        self.triggers.lock().iter().filter_map(|(name, health)| read(name, &health.lock())).collect()
    }

    /// Why the service is not ready, if it is not.
    pub fn readiness_problem(&self) -> Option<Problem> {
        let is_starting = !self.is_scheduling.load(std::sync::atomic::Ordering::Relaxed);
        let error = [&self.store, &self.lease, &self.state].into_iter().find_map(LastError::error);
        let crashed =
            || self.conditions.problems().into_iter().find(|problem| matches!(problem, Problem::TaskCrashed { .. }));
        error.map(Problem::Storage).or_else(crashed).or(is_starting.then_some(Problem::Starting))
    }
}
