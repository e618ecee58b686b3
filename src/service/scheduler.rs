//! The loop that evaluates each trigger on its ticks.
//!
//! A trigger is either waiting here or away in exactly one job, so its evaluations never overlap.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tokio::sync::Semaphore;
use tokio::task::{Id, JoinSet};
use tokio::time::Instant;

use super::job::{Job, divide};
use super::routing::removal;
use super::watch::{TOLERATED_SETBACK, Watch};
use super::{Context, Setup};
use crate::model::{Duration, Time};
use crate::state::{self, Commit, Registration, StoredTrigger};
use crate::trigger::Trigger;

/// The longest sleep, which bounds how long a jump of the clock goes unnoticed; also the wait before stored state is
/// tried again.
const GLANCE: Duration = Duration::seconds(1);

struct Scheduler {
    context: Arc<Context>,
    /// The setup that the waiting triggers are of.
    setup: Arc<Setup>,
    /// Those of its triggers that this process is to run, by name.
    assigned: HashMap<String, Arc<Trigger>>,
    /// By when they are due.
    waiting: BTreeMap<Time, Vec<Watch>>,
    jobs: JoinSet<Vec<Watch>>,
    /// The triggers that each job has.
    away: HashMap<Id, Vec<Arc<Trigger>>>,
    /// When to bring the triggers in line with the setup and the stored state, if that is needed.
    sync_at: Option<Instant>,
    cores: usize,
    /// Bounds the slow local evaluations that run at once.
    slow_turns: Arc<Semaphore>,
}

pub async fn run(context: Arc<Context>) {
    let (mut reloads, mut rosters) = (context.setup.subscribe(), context.team.roster.subscribe());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut scheduler = Scheduler {
        setup: context.setup(),
        context: context.clone(),
        assigned: HashMap::default(),
        waiting: BTreeMap::new(),
        jobs: JoinSet::new(),
        away: HashMap::default(),
        sync_at: Some(Instant::now()),
        cores,
        slow_turns: Arc::new(Semaphore::new(cores)),
    };
    let mut latest = context.clock.now();
    loop {
        let now = context.clock.now();
        latest = latest.max(now);
        if latest - now > TOLERATED_SETBACK {
            latest = now;
            scheduler.sync_soon(Duration::ZERO);
        }
        if scheduler.sync_at.is_some_and(|at| at <= Instant::now()) {
            scheduler.sync_at = None;
            let outcome = scheduler.sync().await;
            context.board.state.note("use the alert state", &outcome);
            if outcome.is_err() {
                scheduler.sync_soon(GLANCE);
            }
        }
        scheduler.start_due_jobs();
        let next_due = scheduler.waiting.keys().next().map_or(GLANCE, |&due| due - context.clock.now());
        tokio::select! {
            biased;
            () = context.stop.cancelled() => break,
            _ = reloads.changed() => scheduler.sync_soon(Duration::ZERO),
            _ = rosters.changed() => scheduler.sync_soon(Duration::ZERO),
            Some(finished) = scheduler.jobs.join_next_with_id() => scheduler.take_back(finished),
            () = tokio::time::sleep(next_due.min(GLANCE).to_std()) => {}
        }
    }
    while scheduler.jobs.join_next().await.is_some() {}
}

impl Scheduler {
    fn sync_soon(&mut self, wait: Duration) {
        let at = Instant::now() + wait.to_std();
        self.sync_at = Some(self.sync_at.map_or(at, |planned| planned.min(at)));
    }

    fn enqueue(&mut self, watch: Watch) {
        self.waiting.entry(watch.due()).or_default().push(watch);
    }

    /// Keeps `watch` if its trigger is still assigned and unchanged, and the clock has not been set far back.
    fn keep_if_current(&mut self, mut watch: Watch, now: Time) -> bool {
        let current = self.assigned.get(&watch.trigger.name);
        let is_same = |current: &&Arc<Trigger>| {
            Arc::ptr_eq(current, &watch.trigger) || current.origin.yaml == watch.trigger.origin.yaml
        };
        let Some(current) = current.filter(is_same).filter(|_| !watch.is_ahead_of(now)) else { return false };
        watch.trigger = current.clone();
        self.enqueue(watch);
        true
    }

    fn take_back(&mut self, finished: Result<(Id, Vec<Watch>), tokio::task::JoinError>) {
        let (id, watches) = finished.unwrap_or_else(|error| {
            tracing::error!(%error, "an evaluation stopped abnormally");
            (error.id(), Vec::new())
        });
        // Those that did not come back are read from the stored state again.
        if self.away.remove(&id).is_some_and(|sent| sent.len() > watches.len()) {
            self.sync_soon(GLANCE);
        }
        let now = self.context.clock.now();
        for watch in watches {
            if !self.keep_if_current(watch, now) {
                self.sync_soon(Duration::ZERO);
            }
        }
    }

    /// Retires the stored triggers that nobody has any more, and loads the assigned ones that are not running.
    async fn sync(&mut self) -> state::Result<()> {
        let context = self.context.clone();
        let (setup, state) = (context.setup(), &context.state);
        // A replica offers a trigger before it stores it, so in this order a new one never looks like an orphan.
        let mut orphans = state.trigger_keys().await?;
        let (roster, now) = (context.renew().await?, context.clock.now());
        let assigned = setup.enabled().filter(|trigger| roster.runs(trigger));
        self.assigned = assigned.map(|trigger| (trigger.name.clone(), trigger.clone())).collect();
        self.setup = setup.clone();
        for watch in std::mem::take(&mut self.waiting).into_values().flatten() {
            self.keep_if_current(watch, now);
        }
        let waiting = self.waiting.values().flatten().map(|watch| &watch.trigger);
        let running: HashSet<String> =
            waiting.chain(self.away.values().flatten()).map(|trigger| roster.key_of(trigger)).collect();

        let loaded: HashSet<String> = setup.enabled().map(|trigger| roster.key_of(trigger)).collect();
        orphans.retain(|key| !loaded.contains(key) && !running.contains(key) && roster.may_delete(key));
        let orphans = state.load_triggers(orphans).await?;
        let mut commits: Vec<Commit> =
            orphans.iter().map(|stored| Commit { is_final: true, ..removal(&setup, stored, now) }).collect();

        let assigned = setup.enabled().filter(|trigger| self.assigned.contains_key(&trigger.name));
        let missing = assigned.filter(|trigger| !running.contains(&roster.key_of(trigger)));
        let missing = Vec::from_iter(missing.map(|trigger| (roster.key_of(trigger), Registration::of(trigger))));
        let mut edited = Vec::new();
        for stored in state.adopt(missing, now).await? {
            let trigger = setup.triggers[&stored.registration.name].clone();
            match edit(&setup, &trigger, &stored, now) {
                Some(commit) => {
                    edited.push(stored.key);
                    commits.push(commit);
                }
                None => self.enqueue(Watch::new(&context, trigger, stored, now)),
            }
        }
        if !commits.is_empty() {
            // Another replica may have got there first.
            if state.commit(commits).await?.contains(&false) {
                edited.clear();
                self.sync_soon(GLANCE);
            }
            context.outbox_changed.notify_one();
            context.health_changed.notify_one();
            for stored in state.load_triggers(edited).await? {
                self.enqueue(Watch::new(&context, setup.triggers[&stored.registration.name].clone(), stored, now));
            }
        }
        context.board.start_scheduling(|name| self.assigned.contains_key(name));
        Ok(())
    }

    fn start_due_jobs(&mut self) {
        let now = self.context.clock.now();
        let later = self.waiting.split_off(&(now + Duration(1)));
        let due = std::mem::replace(&mut self.waiting, later).into_values().flatten();
        let job = Job::new(self.context.clone(), self.setup.clone(), self.slow_turns.clone());
        for watches in divide(due, self.cores) {
            let triggers = watches.iter().map(|watch| watch.trigger.clone()).collect();
            let job = self.jobs.spawn(job.clone().run(watches));
            self.away.insert(job.id(), triggers);
        }
    }
}

/// What must be stored before `trigger` can go on from `stored`, if it was edited.
fn edit(setup: &Setup, trigger: &Trigger, stored: &StoredTrigger, now: Time) -> Option<Commit> {
    let (old, new) = (&stored.registration, Registration::of(trigger));
    if *old == new {
        return None;
    }
    let commit = if old.has_same_groups(&new) {
        // Ticks that only the new schedule has in the past were not missed.
        let last_tick =
            if old.schedule == new.schedule { stored.last_tick } else { stored.last_tick.max(now - trigger.delay) };
        Commit { failure: stored.failure.clone(), ..Commit::new(stored.key.clone(), stored.revision, last_tick) }
    } else {
        removal(setup, stored, now)
    };
    Some(Commit { registration: Some(Box::new(new)), ..commit })
}
