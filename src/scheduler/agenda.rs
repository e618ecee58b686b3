//! The loop that evaluates each trigger on its ticks.
//!
//! A trigger is either waiting here or owned by exactly one job, so its evaluations never overlap.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tokio::sync::Semaphore;
use tokio::task::{Id, JoinSet};
use tokio::time::Instant;

use super::Scheduler;
use super::job::{Job, divide};
use super::running::{RunningTrigger, TOLERATED_SETBACK};
use crate::config::Setup;
use crate::health::Problem;
use crate::model::{Duration, Time};
use crate::routing::removal;
use crate::state::{self, Commit, StoredDefinition, StoredTrigger};
use crate::trigger::Trigger;

/// A jump of the clock is noticed within this time.
const LONGEST_SLEEP: Duration = Duration::seconds(5);
/// The wait before retrying after an error of the state.
const RECHECK: Duration = Duration::seconds(1);

/// The triggers that a running job owns.
struct Lent {
    triggers: Vec<Arc<Trigger>>,
    /// Whether the setup or the assignment may have changed since the job started.
    may_be_outdated: bool,
}

struct Agenda {
    scheduler: Scheduler,
    /// The setup that the waiting triggers were loaded from.
    setup: Arc<Setup>,
    /// The triggers that this process should run, by id.
    assigned: HashMap<String, Arc<Trigger>>,
    /// Keyed by due time.
    waiting: BTreeMap<Time, Vec<RunningTrigger>>,
    jobs: JoinSet<Vec<RunningTrigger>>,
    in_jobs: HashMap<Id, Lent>,
    /// When to call `sync` next, if it is needed.
    sync_at: Option<Instant>,
    cores: usize,
    /// Bounds the slow local evaluations that run at once.
    slow_permits: Arc<Semaphore>,
}

impl Scheduler {
    pub async fn run(self) {
        let (mut reloads, mut assignments) = (self.setup.subscribe(), self.membership.assignment.subscribe());
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut agenda = Agenda {
            setup: self.setup.get(),
            scheduler: self.clone(),
            assigned: HashMap::default(),
            waiting: BTreeMap::new(),
            jobs: JoinSet::new(),
            in_jobs: HashMap::default(),
            sync_at: Some(Instant::now()),
            cores,
            slow_permits: Arc::new(Semaphore::new(cores)),
        };
        let mut latest = self.clock.now();
        loop {
            let now = self.clock.now();
            latest = latest.max(now);
            if latest - now > TOLERATED_SETBACK {
                latest = now;
                agenda.sync_soon(Duration::ZERO);
            }
            if agenda.sync_at.is_some_and(|at| at <= Instant::now()) {
                agenda.sync_at = None;
                let outcome = self.health.conditions.watch("loading the alert state", agenda.sync()).await;
                self.health.state.record("use the alert state", &outcome);
                if outcome.is_err() {
                    agenda.sync_soon(RECHECK);
                }
            }
            agenda.start_due_jobs();
            let next_due = agenda.waiting.keys().next().map_or(LONGEST_SLEEP, |&due| due - self.clock.now());
            let wake_at = Instant::now() + next_due.min(LONGEST_SLEEP).to_std();
            tokio::select! {
                biased;
                () = self.clock.stop.cancelled() => break,
                _ = reloads.changed() => agenda.sync_soon(Duration::ZERO),
                _ = assignments.changed() => agenda.sync_soon(Duration::ZERO),
                Some(finished) = agenda.jobs.join_next_with_id() => agenda.finish_job(finished),
                () = tokio::time::sleep_until(agenda.sync_at.map_or(wake_at, |at| at.min(wake_at))) => {}
            }
        }
        while agenda.jobs.join_next().await.is_some() {}
    }
}

impl Agenda {
    fn sync_soon(&mut self, wait: Duration) {
        let at = Instant::now() + wait.to_std();
        self.sync_at = Some(self.sync_at.map_or(at, |planned| planned.min(at)));
    }

    fn enqueue(&mut self, running: RunningTrigger) {
        self.waiting.entry(running.due()).or_default().push(running);
    }

    /// Keeps `running` if its trigger is still assigned and unchanged, and the clock has not been set far back.
    fn keep_if_current(&mut self, mut running: RunningTrigger, now: Time) -> bool {
        let current = self.assigned.get(&running.trigger.id);
        let is_same = |current: &&Arc<Trigger>| {
            Arc::ptr_eq(current, &running.trigger)
                || (&current.origin.yaml, &current.labels) == (&running.trigger.origin.yaml, &running.trigger.labels)
        };
        let Some(current) = current.filter(is_same).filter(|_| !running.is_ahead_of(now)) else { return false };
        running.reloaded(&self.setup, current, now);
        self.enqueue(running);
        true
    }

    fn finish_job(&mut self, finished: Result<(Id, Vec<RunningTrigger>), tokio::task::JoinError>) {
        let (id, triggers) = finished.unwrap_or_else(|error| {
            self.scheduler.health.conditions.warn("job", &format!("a tick crashed, and is started again: {error}"));
            (error.id(), Vec::new())
        });
        // Triggers that the job did not return are reloaded from the stored state.
        let lent = self.in_jobs.remove(&id);
        if lent.as_ref().is_some_and(|lent| lent.triggers.len() > triggers.len()) {
            self.sync_soon(RECHECK);
        }
        let (now, may_be_outdated) = (self.scheduler.clock.now(), lent.is_none_or(|lent| lent.may_be_outdated));
        for running in triggers {
            if !may_be_outdated && !running.is_ahead_of(now) {
                self.enqueue(running);
            } else if !self.keep_if_current(running, now) {
                self.sync_soon(Duration::ZERO);
            }
        }
    }

    /// Deletes the stored triggers that no replica has any more, and loads the assigned ones that are not running.
    async fn sync(&mut self) -> state::Result<()> {
        let scheduler = self.scheduler.clone();
        let (setup, state) = (scheduler.setup.get(), &scheduler.state);
        // Read keys first: replicas announce a trigger before storing it, so a new one never looks like an orphan.
        let mut orphans = state.trigger_keys().await?;
        let (assignment, now) = (scheduler.membership.renew().await?, scheduler.clock.now());
        let assigned = setup.enabled().filter(|trigger| assignment.runs(&setup, trigger));
        self.assigned = assigned.map(|trigger| (trigger.id.clone(), trigger.clone())).collect();
        self.setup = setup.clone();
        self.in_jobs.values_mut().for_each(|lent| lent.may_be_outdated = true);
        for running in std::mem::take(&mut self.waiting).into_values().flatten() {
            self.keep_if_current(running, now);
        }
        let waiting = self.waiting.values().flatten().map(|running| &running.trigger);
        let running: HashSet<String> = waiting
            .chain(self.in_jobs.values().flat_map(|lent| &lent.triggers))
            .map(|trigger| assignment.key_of(&setup, trigger))
            .collect();

        let loaded: HashSet<String> = setup.enabled().map(|trigger| assignment.key_of(&setup, trigger)).collect();
        orphans.retain(|key| !loaded.contains(key) && !running.contains(key) && assignment.may_delete(key));
        let mut orphans = state.load_triggers(orphans).await?;
        // A start during a deploy can find the folder missing. That must not pass for the deletion of its triggers.
        let is_from_folder = |stored: &StoredTrigger| stored.definition.rule.is_none();
        let missing = setup.config.missing_trigger_folder().filter(|_| orphans.iter().any(is_from_folder));
        orphans.retain(|stored| missing.is_none() || !is_from_folder(stored));
        let problem = missing.map(|folder| Problem::TriggersMissing { folder: folder.display().to_string() });
        scheduler.health.conditions.set("trigger folder", problem);
        let mut commits: Vec<Commit> =
            orphans.iter().map(|stored| Commit { is_final: true, ..removal(&setup, stored, now) }).collect();

        let assigned = setup.enabled().filter(|trigger| self.assigned.contains_key(&trigger.id));
        let missing = assigned.filter(|trigger| !running.contains(&assignment.key_of(&setup, trigger)));
        let missing =
            Vec::from_iter(missing.map(|trigger| (assignment.key_of(&setup, trigger), StoredDefinition::of(trigger))));
        let mut edited = Vec::new();
        for stored in state.load_or_create(missing, now).await? {
            let trigger = setup.triggers[stored.definition.id()].clone();
            match edit(&setup, &trigger, &stored, now) {
                Some(commit) => {
                    edited.push(stored.key);
                    commits.push(commit);
                }
                None => self.enqueue(RunningTrigger::new(&scheduler, &setup, trigger, stored, now)),
            }
        }
        if !commits.is_empty() {
            // Another replica may have got there first.
            if state.commit(commits).await?.contains(&false) {
                edited.clear();
                self.sync_soon(RECHECK);
            }

            scheduler.health.failures_changed.notify_one();
            for stored in state.load_triggers(edited).await? {
                self.enqueue(RunningTrigger::new(
                    &scheduler,
                    &setup,
                    setup.triggers[stored.definition.id()].clone(),
                    stored,
                    now,
                ));
            }
        }
        scheduler.health.start_scheduling(|name| self.assigned.contains_key(name));
        Ok(())
    }

    fn start_due_jobs(&mut self) {
        let now = self.scheduler.clock.now();
        let later = self.waiting.split_off(&(now + Duration(1)));
        let lists = std::mem::replace(&mut self.waiting, later).into_values();
        let Some(due) = lists.reduce(|mut all, mut more| {
            all.append(&mut more);
            all
        }) else {
            return;
        };
        let job = Job::new(self.scheduler.clone(), self.setup.clone(), self.slow_permits.clone());
        for triggers in divide(due, self.cores) {
            let lent = Lent {
                triggers: triggers.iter().map(|running| running.trigger.clone()).collect(),
                may_be_outdated: false,
            };
            let job = self.jobs.spawn(job.clone().run(triggers));
            self.in_jobs.insert(job.id(), lent);
        }
    }
}

/// If `trigger` was edited, returns the commit that brings `stored` up to date with it.
fn edit(setup: &Setup, trigger: &Trigger, stored: &StoredTrigger, now: Time) -> Option<Commit> {
    let (old, new) = (&stored.definition, StoredDefinition::of(trigger));
    if *old == new {
        return None;
    }
    let commit = if old.has_same_groups(&new) {
        // Do not catch up on past ticks that exist only under the new schedule.
        let last_tick =
            if old.schedule == new.schedule { stored.last_tick } else { stored.last_tick.max(now - trigger.delay) };
        Commit { failure: stored.failure.clone(), ..Commit::new(stored.key.clone(), stored.revision, last_tick) }
    } else {
        removal(setup, stored, now)
    };
    Some(Commit { definition: Some(Box::new(new)), ..commit })
}
