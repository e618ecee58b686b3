//! Evaluating triggers that are due, and committing them together.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tokio::sync::{OnceCell, Semaphore};
use tokio::time::Instant;

use super::Scheduler;
use super::running::RunningTrigger;
use crate::config::Setup;
use crate::engine::Panes;
use crate::evaluate;
use crate::model::Duration;
use crate::routing::{Inhibitor, RoutingInput};
use crate::state::{self, Commit, FiringTrigger, Silence};

/// A local trigger that takes longer gets a job of its own, so that it holds up no other.
const SLOW: Duration = Duration::millis(25);
/// Less work than this is not worth a core of its own.
const LEAST_SHARE: Duration = Duration::millis(10);
/// A batch commits what it has after this long, and returns the remaining triggers to the agenda.
const BATCH_TIME: Duration = Duration::millis(100);
/// It also commits this long after its first notification, which cannot be sent until then.
const NOTIFICATION_DELAY: Duration = Duration::millis(10);
/// It also commits after this many changed groups. That bounds memory on a first tick, when every group is new.
const BATCH_GROUPS: usize = 2_000;

/// Splits the due triggers into jobs: up to one batch of quick local triggers per core, and one job for each other.
pub fn divide(mut due: Vec<RunningTrigger>, cores: usize) -> Vec<Vec<RunningTrigger>> {
    let alone = Vec::from_iter(due.extract_if(.., |running| running.is_remote || running.cost >= SLOW));
    let mut quick = due;
    // Keep triggers that read the same column together, so that it stays in the CPU cache.
    let order = |running: &RunningTrigger| (running.column, running.selection, running.next_tick);
    if !quick.is_sorted_by_key(order) {
        quick.sort_by_cached_key(order);
    }
    let cost: i64 = quick.iter().map(|running| running.cost.0).sum();
    let share = quick.len().div_ceil(((cost / LEAST_SHARE.0) as usize).clamp(1, cores));
    // A trigger is large, so the first batch stays where it is.
    let mut rest = quick.split_off(share).into_iter();
    let others = std::iter::repeat_with(|| Vec::from_iter(rest.by_ref().take(share)));
    let batches = [quick].into_iter().chain(others).take_while(|batch| !batch.is_empty());
    batches.chain(alone.into_iter().map(|running| vec![running])).collect()
}

/// What the jobs that start together share.
pub struct Job {
    scheduler: Scheduler,
    setup: Arc<Setup>,
    slow_permits: Arc<Semaphore>,
    silences: OnceCell<state::Result<Vec<Silence>>>,
    /// Read only for a review.
    inhibitor: OnceCell<state::Result<Inhibitor>>,
}

impl Job {
    pub fn new(scheduler: Scheduler, setup: Arc<Setup>, slow_permits: Arc<Semaphore>) -> Arc<Job> {
        Arc::new(Job { scheduler, setup, slow_permits, silences: OnceCell::new(), inhibitor: OnceCell::new() })
    }

    /// Evaluates and commits one list from [`divide`]. Returns the triggers whose cached state is still valid.
    pub async fn run(self: Arc<Job>, triggers: Vec<RunningTrigger>) -> Vec<RunningTrigger> {
        let scheduler = &self.scheduler;
        let silences = self.silences.get_or_init(|| scheduler.state.silences(scheduler.clock.now())).await;
        if silences.is_err() {
            scheduler.health.state.record("use the alert state", silences);
            return Vec::new();
        }
        if triggers.iter().any(RunningTrigger::is_review_next) {
            let inhibitor = self.inhibitor.get_or_init(|| self.read_causes()).await;
            if inhibitor.is_err() {
                scheduler.health.state.record("use the alert state", inhibitor);
                return Vec::new();
            }
        }
        let (is_local, is_slow) = (!triggers[0].is_remote, triggers[0].cost >= SLOW);
        let was_failing = triggers.iter().any(RunningTrigger::is_failing);
        let evaluation = self.clone().evaluate(triggers);
        let evaluated = if is_local {
            let _permit = if is_slow { self.slow_permits.acquire().await.ok() } else { None };
            let runtime = tokio::runtime::Handle::current();
            tokio::task::spawn_blocking(move || runtime.block_on(evaluation)).await.ok()
        } else {
            scheduler.clock.stop.run_until_cancelled(evaluation).await
        };
        let Some((mut triggers, commits)) = evaluated else { return Vec::new() };

        let notifications = Vec::from_iter(commits.iter().map(|commit| commit.notifications.len() as u64));
        let outcome = scheduler.state.commit(commits).await;
        scheduler.health.state.record("use the alert state", &outcome);

        if was_failing || triggers.iter().any(RunningTrigger::is_failing) {
            scheduler.health.failures_changed.notify_one();
        }
        let Ok(stored) = outcome else { return Vec::new() };
        let queued = notifications.iter().zip(&stored).filter_map(|(count, &is_stored)| is_stored.then_some(count));
        scheduler.health.metrics.notifications.inc_by(queued.sum());
        let mut stored = stored.into_iter();
        triggers.retain(|running| stored.next().unwrap_or(true) && !running.has_crashed);
        triggers
    }

    async fn read_causes(&self) -> state::Result<Inhibitor> {
        let (Scheduler { state, membership, health, clock, .. }, setup) = (&self.scheduler, self.setup.clone());
        if setup.config.inhibitions.is_empty() {
            return Ok(Inhibitor::default());
        }
        let (stored, assignment) = (state.firing_triggers(setup.possible_causes()).await?, membership.assignment());
        // Another replica's trigger on its own rows may be gone with that replica, so it is not waited for.
        let is_awaited =
            |it: &FiringTrigger| setup.triggers.get(&it.id).is_some_and(|own| assignment.key_of(&setup, own) == it.key);
        Ok(Inhibitor::new(&setup, &stored, is_awaited, health.started, clock.now()))
    }

    /// Evaluates triggers in order until the batch is full. Returns them all, and a commit for each one evaluated.
    async fn evaluate(self: Arc<Job>, mut triggers: Vec<RunningTrigger>) -> (Vec<RunningTrigger>, Vec<Commit>) {
        let silences = self.silences.get().and_then(|read| read.as_deref().ok()).unwrap_or_default();
        let at = RoutingInput { setup: &self.setup, silences, now: self.scheduler.clock.now() };
        let (mut commits, mut changed) = (Vec::with_capacity(triggers.len()), 0);
        let mut deadline = Instant::now() + BATCH_TIME.to_std();
        let can_share =
            |a: &RunningTrigger, b: &RunningTrigger| (a.selection, a.next_tick) == (b.selection, b.next_tick);
        'batch: for alike in triggers.chunk_by_mut(can_share) {
            let shared = self.read_shared(alike);
            for running in alike {
                let commit = match self.inhibitor.get() {
                    Some(Ok(inhibitor)) if running.is_review_next() => running.review(at, inhibitor),
                    _ => running.evaluate(&self.scheduler, at, shared.as_ref()).await,
                };
                if !commit.notifications.is_empty() {
                    deadline = deadline.min(Instant::now() + NOTIFICATION_DELAY.to_std());
                }
                changed += commit.changed.len();
                commits.push(commit);
                if Instant::now() > deadline || changed >= BATCH_GROUPS {
                    break 'batch;
                }
            }
        }
        (triggers, commits)
    }

    /// If it panics, each trigger reads by itself, and only those that panic again fail.
    fn read_shared(&self, alike: &[RunningTrigger]) -> Option<Panes> {
        let [first, _, ..] = alike else { return None };
        if first.is_review_next() {
            return None;
        }
        let (tick, source) = (first.selection.and(first.next_tick)?, self.setup.source(&first.trigger.source));
        let triggers = alike.iter().map(|running| &*running.trigger);
        let read = || evaluate::read_shared(&**source, triggers, tick, &self.setup.config.limits);
        catch_unwind(AssertUnwindSafe(read)).ok()?
    }
}
