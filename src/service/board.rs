//! How the service is doing right now, for whoever asks. Nothing here is stored.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

use crate::model::{Duration, Group, Time};
use crate::state::Failure;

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
pub struct TriggerStatus {
    pub next_tick: Option<Time>,
    /// When the next tick is due. In the past while the trigger is behind.
    pub due: Option<Time>,
    pub failure: Option<Failure>,
    /// Newest first.
    pub evaluations: VecDeque<Evaluation>,
    /// The latest value of each group that is pending or firing, ascending by group.
    pub values: Vec<(Group, Option<f64>)>,
    /// What the data shows to be misleading about the trigger.
    pub warnings: Vec<String>,
}

impl TriggerStatus {
    pub fn record(&mut self, evaluation: Evaluation) {
        self.evaluations.truncate(EVALUATIONS_KEPT - 1);
        self.evaluations.push_front(evaluation);
    }

    /// How far behind its schedule the trigger runs.
    pub fn lag(&self, now: Time) -> Duration {
        let waiting = self.due.map_or(Duration::ZERO, |due| now - due);
        waiting.max(self.evaluations.front().map_or(Duration::ZERO, |evaluation| evaluation.lag))
    }
}

/// The last error of something that is tried again and again.
#[derive(Default)]
pub struct Trouble(Mutex<Option<String>>);

impl Trouble {
    /// Notes how the latest try at `doing` went, and logs only changes.
    pub fn note<T, E: ToString>(&self, doing: &str, outcome: &Result<T, E>) {
        let error = outcome.as_ref().err().map(E::to_string);
        match (std::mem::replace(&mut *self.0.lock(), error.clone()), error) {
            (before, Some(error)) if before.as_ref() != Some(&error) => tracing::error!("cannot {doing}: {error}"),
            (Some(_), None) => tracing::info!("can {doing} again"),
            _ => {}
        }
    }

    pub fn error(&self) -> Option<String> {
        self.0.lock().clone()
    }
}

#[derive(Default)]
pub struct Board {
    triggers: Mutex<BTreeMap<String, Arc<Mutex<TriggerStatus>>>>,
    is_scheduling: std::sync::atomic::AtomicBool,
    pub store: Trouble,
    pub state: Trouble,
    pub lease: Trouble,
    pub reload: Trouble,
}

impl Board {
    pub(super) fn entry(&self, name: &str) -> Arc<Mutex<TriggerStatus>> {
        self.triggers.lock().entry(name.to_owned()).or_default().clone()
    }

    pub(super) fn start_scheduling(&self, is_scheduled: impl Fn(&str) -> bool) {
        self.triggers.lock().retain(|name, _| is_scheduled(name));
        self.is_scheduling.store(true, std::sync::atomic::Ordering::Relaxed);
    }

    /// Reads the status of a trigger, which is the default one if this process does not run it.
    pub fn read<T>(&self, name: &str, read: impl FnOnce(&TriggerStatus) -> T) -> T {
        let status = self.triggers.lock().get(name).cloned().unwrap_or_default();
        read(&status.lock())
    }

    /// Why the service is not ready, if it is not.
    pub fn unreadiness(&self) -> Option<String> {
        let is_starting = !self.is_scheduling.load(std::sync::atomic::Ordering::Relaxed);
        let trouble = [&self.store, &self.lease, &self.state].into_iter().find_map(Trouble::error);
        trouble.or_else(|| is_starting.then(|| "starting".to_owned()))
    }
}
