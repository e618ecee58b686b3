//! One running trigger: its cached state, when it is due, and what a due evaluation does.

use std::hash::BuildHasher;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use foldhash::fast::FixedState;
use futures_util::FutureExt;
use parking_lot::Mutex;

use super::Scheduler;
use crate::backtest::replay::last_tick;
use crate::config::Setup;
use crate::engine::{Budget, Groups, Outcome, Outcomes, Panes};
use crate::evaluate::{self, CauseSearch, Runs, SEARCH_TIME};
use crate::health::{Evaluation, TriggerHealth};
use crate::model::wording::{one_line, panic_message};
use crate::model::{Duration, Fingerprint, Time, Window};
use crate::routing::{Inhibitor, OpenAlerts, Routed, Router, RoutingInput, routes};
use crate::source::SourceError;
use crate::state::{Commit, FailureStreak, StoredTrigger};
use crate::trigger::Trigger;

/// If the clock goes back by less than this, ticks wait for it to catch up. Otherwise they restart from the new time.
pub const TOLERATED_SETBACK: Duration = Duration::minutes(1);
/// The most missed ticks that are caught up in one commit.
const LONGEST_RUN: usize = 256;
const FIRST_RETRY: Duration = Duration::seconds(1);
const LONGEST_RETRY: Duration = Duration::seconds(30);
/// After failing for this long, a trigger checks whether it is only its oldest tick that cannot be read.
const PROBE_AFTER: Duration = Duration::minutes(1);
/// After a shorter outage a server's series are still there. After a longer one it must scrape before they are back.
const SHORTEST_OUTAGE: Duration = Duration::seconds(30);
const FIRST_SCRAPES_TAKE: Duration = Duration::seconds(45);
/// An alert that is this late already, as in a storm, gets little time for finding its causes.
const LATE: Duration = Duration::seconds(3);
const SEARCH_TIME_WHEN_LATE: Duration = Duration::millis(100);

/// After [`RunningTrigger::evaluate`] this is ahead of the stored state, so drop it unless the commit succeeds.
pub struct RunningTrigger {
    pub trigger: Arc<Trigger>,
    pub key: String,
    pub is_remote: bool,
    revision: i64,
    last_tick: Time,
    pub next_tick: Option<Time>,
    groups: Groups,
    open: OpenAlerts,
    failure: Option<FailureStreak>,
    /// Delays a due tick: after startup, and between retries while the source is unavailable.
    not_before: Time,
    retry_after: Duration,
    /// How many ticks the next evaluation may take. It starts again from 1 after a failure, in case it asked too much.
    run_length: usize,
    /// The groups were changed when they were loaded, so all must be stored again.
    is_dirty: bool,
    /// An evaluation panicked halfway, so the groups must be loaded again.
    pub has_crashed: bool,
    /// How long its last evaluation took.
    pub cost: Duration,
    /// A hash of the dataset and column, used to evaluate triggers that read the same data together.
    pub column: u64,
    /// Triggers that have the same one can share a read.
    pub selection: Option<Fingerprint>,
    status: Arc<Mutex<TriggerHealth>>,
}

impl RunningTrigger {
    pub fn new(
        scheduler: &Scheduler,
        setup: &Setup,
        trigger: Arc<Trigger>,
        mut stored: StoredTrigger,
        now: Time,
    ) -> RunningTrigger {
        if stored.is_damaged {
            let text =
                format!("the stored state of the trigger {} was damaged, so its alerts start afresh", trigger.name);
            scheduler.health.conditions.warn(&stored.key, &text);
        }
        let is_rewound = stored.last_tick - now > TOLERATED_SETBACK;
        // A timer that lies ahead, from a clock setback or a damaged row, would keep its alert from ever changing.
        let latest = if is_rewound { now } else { stored.last_tick.max(now) };
        stored.groups.iter_mut().for_each(|group| group.state.rewind(latest));
        let open = OpenAlerts::new(setup, &trigger, &stored.groups, now);
        let groups: Groups = stored.groups.into_iter().map(|stored| (stored.group, stored.state)).collect();
        if is_rewound {
            tracing::warn!(trigger = trigger.name, last_tick = %stored.last_tick,
                "the clock was set back; starting again from now");
        }
        // After a start, local triggers wait one `delay`, so that senders can resend what we missed while down.
        let is_remote = setup.source(&trigger.source).is_remote();
        let selection = trigger.selection();
        let mut running = RunningTrigger {
            not_before: if is_remote { Time::MIN } else { scheduler.health.started.min(now) + trigger.delay },
            is_remote,
            column: FixedState::default().hash_one(selection.map(|it| (&it.dataset, &it.column))),
            selection: evaluate::shared_selection(&trigger),
            status: scheduler.health.entry(&trigger.id),
            trigger,
            key: stored.key,
            revision: stored.revision,
            last_tick: stored.last_tick,
            next_tick: None,
            groups,
            open,
            failure: stored.failure,
            retry_after: FIRST_RETRY,
            run_length: LONGEST_RUN,
            is_dirty: is_rewound || stored.is_damaged,
            has_crashed: false,
            cost: Duration::ZERO,
        };
        running.move_past(if is_rewound { now } else { stored.last_tick });
        running.publish(None);
        running
    }

    /// Takes over a trigger whose own definition is the same, from a setup whose routes may not be.
    pub fn reloaded(&mut self, setup: &Setup, trigger: &Arc<Trigger>, now: Time) {
        if !Arc::ptr_eq(trigger, &self.trigger) {
            self.trigger = trigger.clone();
            self.open.review_soon(setup, trigger, now);
        }
    }

    /// When its next tick or review is due.
    pub fn due(&self) -> Time {
        let tick_due = self.tick_due();
        self.open.next_review(tick_due).unwrap_or(tick_due)
    }

    pub fn is_review_next(&self) -> bool {
        self.open.next_review(self.tick_due()).is_some()
    }

    /// Sends what has become due between two ticks, and returns the changes to commit.
    pub fn review(&mut self, at: RoutingInput, inhibitor: &Inhibitor) -> Commit {
        let commit =
            Commit { failure: self.failure.clone(), ..Commit::new(self.key.clone(), self.revision, self.last_tick) };
        self.revision += 1;
        let ticks = (self.last_tick, self.next_tick.filter(|_| self.failure.is_none()));
        Router::new(at, &self.trigger, &mut self.open, commit, false).review(inhibitor, ticks)
    }

    fn tick_due(&self) -> Time {
        self.next_tick.map_or(Time::MAX, |tick| (tick + self.trigger.delay).max(self.not_before))
    }

    pub fn is_ahead_of(&self, now: Time) -> bool {
        self.last_tick - now > TOLERATED_SETBACK || self.not_before - now > TOLERATED_SETBACK + self.trigger.delay
    }

    fn move_past(&mut self, tick: Time) {
        self.last_tick = tick;
        self.next_tick = self.trigger.schedule.next(tick);
    }

    /// Evaluates the ticks that are due, and returns the changes to commit.
    /// A panic fails this trigger alone.
    pub async fn evaluate(&mut self, scheduler: &Scheduler, at: RoutingInput<'_>, shared: Option<&Panes>) -> Commit {
        let (revision, last_tick) = (self.revision, self.last_tick);
        let panic = match AssertUnwindSafe(self.evaluate_due_ticks(scheduler, at, shared)).catch_unwind().await {
            Ok(commit) => return commit,
            Err(panic) => panic,
        };
        let error = SourceError::Rejected(format!(
            "its evaluation crashed: {}; please report this bug",
            panic_message(&*panic)
        ));
        self.has_crashed = true;
        self.move_past(last_tick);
        self.skip_old_ticks(scheduler, at);
        self.fail(scheduler, at, &error, self.next_tick.unwrap_or(self.last_tick).min(at.now), false);
        self.publish(None);
        Commit { failure: self.failure.clone(), ..Commit::new(self.key.clone(), revision, self.last_tick) }
    }

    async fn evaluate_due_ticks(
        &mut self,
        scheduler: &Scheduler,
        at: RoutingInput<'_>,
        shared: Option<&Panes>,
    ) -> Commit {
        let (trigger, started) = (self.trigger.clone(), tokio::time::Instant::now());
        self.skip_unscraped_ticks(scheduler, at).await;
        self.skip_old_ticks(scheduler, at);
        let upcoming = std::iter::successors(self.next_tick, |&tick| trigger.schedule.next(tick));
        let ticks: Vec<Time> =
            upcoming.take_while(|&tick| tick + trigger.delay <= at.now).take(self.run_length).collect();
        let active = || ticks.iter().copied().filter(|&tick| trigger.schedule.is_active(tick));
        let commit = Commit::new(self.key.clone(), self.revision, self.last_tick);
        self.revision += 1;
        let Some(first) = active().next() else {
            self.move_past(ticks.last().copied().unwrap_or(self.last_tick));
            self.publish(None);
            return Commit { last_tick: self.last_tick, failure: self.failure.clone(), ..commit };
        };

        let is_source_up = self.can_read_latest_tick(at, first).await;
        let mut router = Router::new(at, &trigger, &mut self.open, commit, self.is_dirty);
        let mut evicted = 0;
        let (source, limits, groups) = (&**at.setup.source(&trigger.source), &at.setup.config.limits, &mut self.groups);
        let wanted = if self.is_dirty { Outcomes::All } else { Outcomes::Eventful };
        let advance = async {
            let mut search_ends = None;
            let mut runs = Runs::of(source, &trigger, active(), limits).sharing(shared);
            while let Some(readings) = runs.next().await? {
                for (index, &tick) in readings.ticks.iter().enumerate() {
                    let mut see = |outcome: &Outcome| {
                        evicted += usize::from(outcome.is_evicted);
                        router.see(outcome)
                    };
                    evaluate::apply(source, &trigger, groups, (&readings, index), limits, wanted, &mut see)?;
                    if !router.starting().is_empty() {
                        let search_time =
                            if at.now - (tick + trigger.delay) > LATE { SEARCH_TIME_WHEN_LATE } else { SEARCH_TIME };
                        let deadline = (tokio::time::Instant::now() + search_time.to_std()).min(
                            *search_ends.get_or_insert_with(|| tokio::time::Instant::now() + SEARCH_TIME.to_std()),
                        );
                        let search = CauseSearch {
                            source,
                            trigger: &trigger,
                            columns: &trigger.explain_by,
                            tick,
                            limits,
                            deadline,
                        };
                        let causes = Box::pin(search.run(router.starting())).await;
                        router.explain(causes);
                    }
                    if !router.end_tick(tick) {
                        return Ok(false);
                    }
                }
            }
            Ok(true)
        };
        // Whether it got through all the ticks.
        let outcome: Result<bool, SourceError> = advance.await;
        let Routed { commit, last_seen, values } = router.finish();
        if evicted > 0 {
            self.status.lock().evicted_at = Some(at.now);
            let text = format!(
                "the trigger {} has reached limits.groups, so it makes room by forgetting silent groups",
                trigger.name
            );
            scheduler.health.conditions.warn(&self.key, &text);
        }
        let was_failing = self.failure.is_some();
        match (outcome, last_seen) {
            (Err(error), None) => self.fail(scheduler, at, &error, first, is_source_up),
            // A run that stops halfway keeps what it did, and the next evaluation goes on from there.
            (outcome, last_seen) => {
                self.move_past(last_seen.filter(|_| !matches!(outcome, Ok(true))).unwrap_or(ticks[ticks.len() - 1]));
                (self.failure, self.retry_after, self.is_dirty) = (None, FIRST_RETRY, false);
                self.run_length = if matches!(outcome, Ok(false)) { 1 } else { (self.run_length * 2).min(LONGEST_RUN) };
                self.status.lock().values = values;
            }
        }
        if was_failing && self.failure.is_none() {
            tracing::info!(trigger = trigger.name, "evaluation works again");
        }
        scheduler.health.metrics.evaluations.inc_by(active().take_while(|&tick| tick <= self.last_tick).count() as u64);
        self.cost = Duration::from_std(started.elapsed());
        self.publish(Some((first, scheduler.clock.now())));
        Commit { last_tick: self.last_tick, failure: self.failure.clone(), ..commit }
    }

    pub fn is_failing(&self) -> bool {
        self.failure.is_some()
    }

    /// A server that was down has nothing for the ticks of its outage, and to PromQL that looks as if every series had
    /// ended. Prometheus never evaluates those ticks, so they are skipped and the alerts stay as they are.
    async fn skip_unscraped_ticks(&mut self, scheduler: &Scheduler, at: RoutingInput<'_>) {
        let Some(missed) = self.next_tick.filter(|_| self.trigger.promql().is_some()) else { return };
        let from = self.failure.as_ref().map_or(Time::MAX, |failure| failure.since).min(missed + self.trigger.delay);
        if at.now - (missed + self.trigger.delay) <= SHORTEST_OUTAGE {
            return;
        }
        let (source, budget) = (&**at.setup.source(&self.trigger.source), Budget::of_one_tick(&at.setup.config.limits));
        if Box::pin(evaluate::has_paused_scraping(source, Window { from, to: at.now }, budget)).await {
            let text = format!(
                "the source {} did not scrape while it was away, so those ticks are skipped",
                self.trigger.source
            );
            self.skip_to(scheduler, at.now + FIRST_SCRAPES_TAKE, "not scraped", &text);
            self.failure = None;
        }
    }

    fn skip_to(&mut self, scheduler: &Scheduler, time: Time, key: &str, warning: &str) {
        scheduler.health.conditions.warn(key, warning);
        scheduler.health.metrics.skipped_ticks.inc_by(self.trigger.schedule.count(self.last_tick, time));
        self.move_past(time);
    }

    fn skip_old_ticks(&mut self, scheduler: &Scheduler, at: RoutingInput) {
        // The slack lets an ordinary tick through even with `catch_up: 0s`.
        let oldest = at.now - self.trigger.delay - at.setup.config.catch_up - Duration::seconds(2);
        if self.next_tick.is_some_and(|tick| tick <= oldest) {
            let text = format!(
                "the trigger {} skipped its ticks up to {oldest}, which are older than catch_up",
                self.trigger.name
            );
            self.skip_to(scheduler, oldest, "catch_up", &text);
        }
    }

    /// Whether the source answers for the latest tick, although `oldest` has been failing for a while.
    async fn can_read_latest_tick(&self, at: RoutingInput<'_>, oldest: Time) -> bool {
        if self.failure.as_ref().is_none_or(|failure| at.now - failure.since < PROBE_AFTER) {
            return false;
        }
        let (trigger, limits) = (&self.trigger, &at.setup.config.limits);
        let Some(latest) = last_tick(trigger, at.now - trigger.delay).filter(|&latest| latest > oldest) else {
            return false;
        };
        evaluate::values(&**at.setup.source(&trigger.source), trigger, [latest].into_iter(), limits, |_| Ok(()))
            .await
            .is_ok()
    }

    /// While the source is down, `tick` is kept and tried again. One that fails for any other cause is skipped.
    fn fail(&mut self, scheduler: &Scheduler, at: RoutingInput, error: &SourceError, tick: Time, is_source_up: bool) {
        let (trigger, now) = (self.trigger.clone(), scheduler.clock.now());
        let is_unavailable = matches!(error, SourceError::Unavailable(_));
        let (since, mut ticks) = self.failure.as_ref().map_or((now, 0), |failure| (failure.since, failure.ticks));
        let next_due = trigger.schedule.next(now - trigger.delay).map_or(Time::MAX, |next| next + trigger.delay);
        let is_kept = is_unavailable && !is_source_up;
        if is_kept {
            (self.not_before, self.run_length) = (next_due.min(now + self.retry_after), 1);
        } else {
            self.move_past(tick);
        }
        // A tick that is kept counts as failed once the next one is due.
        if is_kept && self.not_before < next_due {
            self.retry_after = (self.retry_after * 2).min(LONGEST_RETRY);
        } else {
            (ticks, self.retry_after) = (ticks.saturating_add(1), FIRST_RETRY);
            scheduler.health.metrics.failed_evaluations.inc();
        }
        let error = one_line(&error.to_string());
        if self.failure.as_ref().is_none_or(|failure| failure.error != error) {
            tracing::error!(trigger = trigger.name, %tick, "evaluation failed: {error}");
        }
        self.failure = Some(FailureStreak {
            since,
            ticks,
            error,
            subject: if is_unavailable { format!("source {}", trigger.source) } else { trigger.name.clone() },
            recipients: routes::hear_of_errors(at.setup, &trigger),
        });
        // No tick comes to let go of the alerts that are held.
        self.open.review_soon(at.setup, &trigger, now);
    }

    /// Updates the trigger's health. `evaluated` holds an evaluation's first tick and the time at which it finished.
    fn publish(&self, evaluated: Option<(Time, Time)>) {
        let mut status = self.status.lock();
        (status.next_tick, status.failure) = (self.next_tick, self.failure.clone());
        status.due = self.next_tick.map(|_| self.tick_due());
        if let Some((first, ended)) = evaluated {
            let firing = self.groups.firing();
            let evaluation = Evaluation {
                time: self.last_tick.max(first),
                took: self.cost,
                lag: ended - (first + self.trigger.delay),
                groups: self.groups.len(),
                pending: status.values.len().saturating_sub(firing),
                firing,
                error: self.failure.as_ref().map(|failure| failure.error.clone()),
            };
            status.record(evaluation);
        }
    }
}
