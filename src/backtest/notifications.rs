//! Replays triggers together, through the configuration's routes, batches, inhibitions and quiet hours.
//!
//! This stands in for the scheduler and the stored state. All decisions are made by `routing`, as in the service.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::Backtest;
use crate::config::Setup;
use crate::engine::{Groups, Outcome, Outcomes, Readings};
use crate::evaluate::{self, Runs};
use crate::model::{Duration, Time};
use crate::notify::Notification;
use crate::routing::{Inhibitor, OpenAlerts, Router, RoutingInput, batch};
use crate::source::SourceError;
use crate::state::{BatchKey, Commit, FiringTrigger, NewNotification, StoredBatch};

/// All triggers have a run of ticks in memory at once, and share this many groups times windows.
const MAX_CELLS: usize = 1 << 23;

pub struct Message {
    /// When it would have gone out.
    pub time: Time,
    pub recipient: String,
    pub notification: Notification,
}

struct Replayed<'a> {
    backtest: Backtest<'a>,
    runs: Runs<'a, Box<dyn Iterator<Item = Time> + 'a>>,
    /// The current run, and how many of its ticks have been applied.
    readings: Option<(Readings<'a>, usize)>,
    groups: Groups,
    open: OpenAlerts,
    last_tick: Time,
    has_failed: bool,
}

impl<'a> Replayed<'a> {
    fn new(setup: &Setup, backtest: Backtest<'a>, count: usize) -> Replayed<'a> {
        let Backtest { source, trigger, limits, span } = backtest;
        let ticks: Box<dyn Iterator<Item = Time>> =
            Box::new(backtest.ticks().filter(|&tick| trigger.schedule.is_active(tick)));
        let (runs, open) = (
            Runs::of(source, trigger, ticks, limits).within(MAX_CELLS / count),
            OpenAlerts::new(setup, trigger, &[], span.from),
        );
        Replayed {
            backtest,
            runs,
            readings: None,
            groups: Groups::default(),
            open,
            last_tick: span.from,
            has_failed: false,
        }
    }

    fn next_tick(&self) -> Option<Time> {
        self.backtest
            .trigger
            .schedule
            .next(self.last_tick)
            .filter(|&tick| tick <= self.backtest.span.to && !self.has_failed)
    }

    /// When its next step is due, and whether that is a review. Nothing escalates past the end of its rows.
    fn due(&self) -> Option<(Time, bool)> {
        let delay = self.backtest.trigger.delay;
        let tick_due = self.next_tick().map(|tick| tick + delay);
        let review = self.open.next_review(tick_due.unwrap_or(self.backtest.span.to + delay + Duration::seconds(1)));
        review.filter(|_| !self.has_failed).map(|time| (time, true)).or(tick_due.map(|time| (time, false)))
    }

    async fn tick(&mut self, at: RoutingInput<'_>, tick: Time) -> Result<Commit, SourceError> {
        let (Backtest { source, trigger, limits, .. }, commit) = (self.backtest, Commit::new(String::new(), 0, tick));
        self.last_tick = tick;
        if !trigger.schedule.is_active(tick) {
            return Ok(commit);
        }
        if self.readings.as_ref().is_none_or(|(readings, done)| *done == readings.ticks.len()) {
            self.readings = self.runs.next().await?.map(|readings| (readings, 0));
        }
        let Some((readings, done)) = &mut self.readings else { return Ok(commit) };
        let mut router = Router::new(at, trigger, &mut self.open, commit, false);
        let see = &mut |outcome: &Outcome| router.see(outcome);
        evaluate::apply(source, trigger, &mut self.groups, (readings, *done), limits, Outcomes::Eventful, see)?;
        *done += 1;
        router.end_tick(tick);
        Ok(router.finish().commit)
    }

    fn as_cause(&self) -> FiringTrigger {
        let (id, is_failing) = (self.backtest.trigger.id.clone(), self.has_failed);
        FiringTrigger {
            key: id.clone(),
            id,
            last_tick: self.last_tick,
            is_failing,
            firing: self.open.incidents().collect(),
        }
    }
}

/// The sets that have news waiting or are not over, each with the time at which to look at it next.
#[derive(Default)]
struct Batches {
    sets: BTreeMap<BatchKey, (StoredBatch, Option<Time>)>,
    agenda: BinaryHeap<Reverse<(Time, BatchKey)>>,
}

impl Batches {
    fn look_at(&mut self, key: BatchKey, time: Time) {
        if let Some((_, planned)) =
            self.sets.get_mut(&key).filter(|(_, planned)| planned.is_none_or(|planned| time < planned))
        {
            *planned = Some(time);
            self.agenda.push(Reverse((time, key)));
        }
    }

    /// The messages that are due up to `until`.
    fn flush(&mut self, setup: &Setup, until: Time) -> Vec<NewNotification> {
        let mut messages = Vec::new();
        while self.agenda.peek().is_some_and(|Reverse((time, _))| *time <= until)
            && let Some(Reverse((now, key))) = self.agenda.pop()
        {
            let Some((stored, planned)) = self.sets.get_mut(&key).filter(|(_, planned)| *planned == Some(now)) else {
                continue;
            };
            let (update, due) = batch::flush(setup, &key, stored, now);
            *planned = None;
            if let Some(update) = update {
                stored.items.drain(..update.taken);
                stored.known = update.known;
                messages.extend(update.message);
            }
            match (due, stored.items.is_empty()) {
                (None, true) if stored.known.is_none() => _ = self.sets.remove(&key),
                (None, true) => {}
                (due, _) => self.look_at(key, due.unwrap_or(now)),
            }
        }
        messages
    }
}

/// Calls `send` with each message in order of time, and `progress` with the time reached. `backtests` are of the
/// triggers of `setup`. Returns the errors of those that could not be replayed to the end, with their indices.
pub async fn replay(
    setup: &Setup,
    backtests: &[Backtest<'_>],
    mut send: impl FnMut(Message),
    progress: impl Fn(Time),
) -> Vec<(usize, SourceError)> {
    let mut all = Vec::from_iter(backtests.iter().map(|&backtest| Replayed::new(setup, backtest, backtests.len())));
    let mut agenda =
        BinaryHeap::from_iter(all.iter().enumerate().filter_map(|(index, it)| Some(Reverse((it.due()?, index)))));
    let (mut batches, mut errors, causes) = (Batches::default(), Vec::new(), setup.possible_causes());
    let mut send_all = |queued: Vec<NewNotification>| {
        for NewNotification { queue, queued: time, body } in queued {
            serde_json::from_str(&body)
                .into_iter()
                .for_each(|notification| send(Message { time, recipient: queue.recipient.clone(), notification }));
        }
    };
    // The reviews of one moment share it, as in the service.
    let mut inhibitor = (Time::MIN, Inhibitor::default());
    while let Some(Reverse(((now, is_review), index))) = agenda.pop() {
        send_all(batches.flush(setup, now));
        progress(now);
        if is_review && inhibitor.0 != now {
            let stored = Vec::from_iter(
                all.iter().filter(|it| causes.contains(&it.backtest.trigger.id)).map(Replayed::as_cause),
            );
            inhibitor = (now, Inhibitor::new(setup, &stored, |_| true, Time::MIN, now));
        }
        let (at, replayed) = (RoutingInput { setup, silences: &[], now }, &mut all[index]);
        let (trigger, last_tick) = (replayed.backtest.trigger, replayed.last_tick);
        let outcome = match replayed.next_tick().filter(|_| !is_review) {
            Some(tick) => replayed.tick(at, tick).await,
            None => {
                let router =
                    Router::new(at, trigger, &mut replayed.open, Commit::new(String::new(), 0, last_tick), false);
                Ok(router.review(&inhibitor.1, (last_tick, trigger.schedule.next(last_tick))))
            }
        };
        match outcome {
            Ok(commit) => {
                send_all(commit.notifications);
                for item in commit.batch_items {
                    let (stored, _) = batches.sets.entry(item.key.clone()).or_default();
                    stored.items.push((item.queued, item.body));
                    let soonest = batch::earliest(setup, &item.key.recipient, stored.items[0].0, now);
                    batches.look_at(item.key, soonest.max(now + batch::SHORTEST_WAIT));
                }
            }
            Err(error) => {
                replayed.has_failed = true;
                errors.push((index, error));
            }
        }
        agenda.extend(replayed.due().map(|due| Reverse((due, index))));
    }
    send_all(batches.flush(setup, Time::MAX));
    errors
}
