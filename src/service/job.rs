//! Evaluating triggers that are due, and committing them together.

use std::sync::Arc;

use tokio::sync::{OnceCell, Semaphore};
use tokio::time::Instant;

use super::routing::Circumstances;
use super::watch::Watch;
use super::{Context, Setup};
use crate::model::Duration;
use crate::state::{self, Commit, Silence};
use crate::trigger::LOCAL_SOURCE;

/// A local trigger that takes longer gets a job of its own, so that it holds up no other.
const SLOW: Duration = Duration::millis(25);
/// Less work than this is not worth a core of its own.
const LEAST_SHARE: Duration = Duration::millis(10);
/// A batch commits what it has after this long, and hands back the rest.
const BATCH_TIME: Duration = Duration::millis(100);
/// Or this long after its first notification, which cannot leave before.
const GATHERING: Duration = Duration::millis(10);
/// Or after this many changed groups, which bounds the memory of a first tick, when all are new.
const BATCH_GROUPS: usize = 2_000;

/// The triggers of each job: a batch of the quick local ones for each core, and every other alone.
pub fn divide(due: impl Iterator<Item = Watch>, cores: usize) -> Vec<Vec<Watch>> {
    let (mut quick, alone): (Vec<Watch>, Vec<Watch>) =
        due.partition(|watch| watch.trigger.source == LOCAL_SOURCE && watch.cost < SLOW);
    // The first to read a column brings it into the processor's cache for the others.
    quick.sort_by_cached_key(|watch| watch.column);
    let cost: i64 = quick.iter().map(|watch| watch.cost.0).sum();
    let share = quick.len().div_ceil(((cost / LEAST_SHARE.0) as usize).clamp(1, cores));
    let mut quick = quick.into_iter();
    let batches = std::iter::from_fn(|| Some(Vec::from_iter(quick.by_ref().take(share))).filter(|all| !all.is_empty()));
    batches.chain(alone.into_iter().map(|watch| vec![watch])).collect()
}

/// What the jobs that start together share.
pub struct Job {
    context: Arc<Context>,
    setup: Arc<Setup>,
    slow_turns: Arc<Semaphore>,
    silences: OnceCell<state::Result<Vec<Silence>>>,
}

impl Job {
    pub fn new(context: Arc<Context>, setup: Arc<Setup>, slow_turns: Arc<Semaphore>) -> Arc<Job> {
        Arc::new(Job { context, setup, slow_turns, silences: OnceCell::new() })
    }

    /// Takes one of the lists of [`divide`], and gives back those that may go on.
    pub async fn run(self: Arc<Job>, watches: Vec<Watch>) -> Vec<Watch> {
        let context = &self.context;
        let silences = self.silences.get_or_init(|| context.state.silences(context.clock.now())).await;
        if silences.is_err() {
            context.board.state.note("use the alert state", silences);
            return Vec::new();
        }
        let (is_local, is_slow) = (watches[0].trigger.source == LOCAL_SOURCE, watches[0].cost >= SLOW);
        let was_failing = watches.iter().any(Watch::is_failing);
        let evaluation = self.clone().evaluate(watches);
        let evaluated = if is_local {
            let _turn = if is_slow { self.slow_turns.acquire().await.ok() } else { None };
            let runtime = tokio::runtime::Handle::current();
            tokio::task::spawn_blocking(move || runtime.block_on(evaluation)).await.ok()
        } else {
            context.stop.run_until_cancelled(evaluation).await
        };
        let Some((mut watches, commits)) = evaluated else { return Vec::new() };

        let notifications = Vec::from_iter(commits.iter().map(|commit| commit.outgoing.len() as u64));
        let outcome = context.state.commit(commits).await;
        context.board.state.note("use the alert state", &outcome);
        if notifications.iter().any(|&count| count > 0) {
            context.outbox_changed.notify_one();
        }
        if was_failing || watches.iter().any(Watch::is_failing) {
            context.health_changed.notify_one();
        }
        let Ok(stored) = outcome else { return Vec::new() };
        let queued = notifications.iter().zip(&stored).filter_map(|(count, &is_stored)| is_stored.then_some(count));
        context.metrics.notifications.inc_by(queued.sum());
        let mut stored = stored.into_iter();
        watches.retain(|_| stored.next().unwrap_or(true));
        watches
    }

    /// A commit for each of the first `watches`; at least one.
    async fn evaluate(self: Arc<Job>, mut watches: Vec<Watch>) -> (Vec<Watch>, Vec<Commit>) {
        let silences = self.silences.get().and_then(|read| read.as_deref().ok()).unwrap_or_default();
        let at = Circumstances { setup: &self.setup, silences, now: self.context.clock.now() };
        let (mut commits, mut changed) = (Vec::with_capacity(watches.len()), 0);
        let mut deadline = Instant::now() + BATCH_TIME.to_std();
        for watch in &mut watches {
            let commit = watch.evaluate(&self.context, at).await;
            if !commit.outgoing.is_empty() {
                deadline = deadline.min(Instant::now() + GATHERING.to_std());
            }
            changed += commit.changed.len();
            commits.push(commit);
            if Instant::now() > deadline || changed >= BATCH_GROUPS {
                break;
            }
        }
        (watches, commits)
    }
}
