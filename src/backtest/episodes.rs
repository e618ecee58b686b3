//! Summarises a backtest, in memory that does not grow with the number of ticks.

use std::collections::{BTreeMap, HashSet};

use super::Backtest;
use super::trace::Trace;
use crate::engine::{Notice, Outcome};
use crate::model::{Duration, Group, Time, Window};
use crate::trigger::{Severity, Threshold};

const MAX_LISTED: usize = 50;
pub const OUTLINE_SLOTS: usize = 72;
/// Firing periods closer than the span divided by this are joined.
const PERIOD_RESOLUTION: i64 = 2_000;

/// One group's time from firing to resolved.
pub struct Episode {
    pub group: Group,
    pub start: Time,
    pub end: Option<Time>,
    /// The value furthest past the threshold.
    pub peak: Option<f64>,
    /// The highest severity reached.
    pub severity: Severity,
}

/// The value furthest past the threshold or, if none crossed it, the closest to it.
pub struct Extreme {
    pub group: Group,
    pub tick: Time,
    pub value: f64,
    pub excess: f64,
}

pub struct Episodes<'a> {
    pub threshold: &'a Threshold,
    pub span: Window,
    /// The first [`MAX_LISTED`] episodes, by start time.
    pub listed: Vec<Episode>,
    /// The total number of episodes. A repeat or a change of severity does not start a new one.
    pub alerts: usize,
    pub ticks: usize,
    /// One for each group at each tick.
    pub outcomes: usize,
    pub outcomes_without_data: usize,
    pub last_tick: Time,
    pub groups: HashSet<Group>,
    /// Each group that fired, with how far past the threshold it went.
    pub fired: BTreeMap<Group, f64>,
    pub extreme: Option<Extreme>,
    /// The values of all groups together.
    pub outline: Trace,
    /// When any group was firing.
    pub periods: Vec<Window>,
    pub time_firing: Duration,
    firing_groups: usize,
}

impl<'a> Episodes<'a> {
    pub fn new(backtest: &Backtest<'a>) -> Episodes<'a> {
        Episodes {
            threshold: &backtest.trigger.policy.threshold,
            span: backtest.span,
            listed: Vec::new(),
            alerts: 0,
            ticks: 0,
            outcomes: 0,
            outcomes_without_data: 0,
            last_tick: Time::MIN,
            groups: HashSet::new(),
            fired: BTreeMap::new(),
            extreme: None,
            outline: Trace::new(backtest.span, OUTLINE_SLOTS),
            periods: Vec::new(),
            time_firing: Duration::ZERO,
            firing_groups: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, outcome: &Outcome) {
        let (tick, value) = (outcome.tick, outcome.reading.value);
        if tick != self.last_tick {
            if let Some(period) = self.periods.last_mut().filter(|_| self.firing_groups > 0) {
                period.to = tick;
                self.time_firing.0 += (tick - self.last_tick).0;
            }
            self.ticks += 1;
            self.last_tick = tick;
        }
        self.outcomes += 1;
        self.outcomes_without_data += usize::from(value.is_none());
        if outcome.before.is_none() {
            self.groups.insert(outcome.group.clone());
        }
        self.outline.add(tick, value);
        let judged = value.filter(|_| !outcome.reading.is_exempt).map(|value| (value, self.threshold.excess(value)));
        if let Some((value, excess)) = judged
            && self.extreme.as_ref().is_none_or(|extreme| excess > extreme.excess)
        {
            self.extreme = Some(Extreme { group: outcome.group.clone(), tick, value, excess });
        }
        if let Some(incident) = outcome.phase().incident() {
            self.fire(outcome, incident.severity, judged);
        } else if let Some(Notice::Resolved(_)) = outcome.notice {
            self.firing_groups = self.firing_groups.saturating_sub(1);
            if let Some(episode) = self.open_episode(outcome.group) {
                episode.end = Some(tick);
            }
        }
    }

    fn fire(&mut self, outcome: &Outcome, severity: Severity, judged: Option<(f64, f64)>) {
        let (group, tick, threshold) = (outcome.group, outcome.tick, self.threshold);
        if outcome.starts_firing() {
            let is_apart = |last: &Window| (tick - last.to).0 > self.span.length().0 / PERIOD_RESOLUTION;
            if self.periods.last().is_none_or(is_apart) {
                self.periods.push(Window { from: tick, to: tick });
            }
            self.alerts += 1;
            self.firing_groups += 1;
            self.fired.entry(group.clone()).or_insert(f64::NEG_INFINITY);
            if self.listed.len() < MAX_LISTED {
                self.listed.push(Episode { group: group.clone(), start: tick, end: None, peak: None, severity });
            }
        }
        if let Some(((_, excess), furthest)) = judged.zip(self.fired.get_mut(group)) {
            *furthest = furthest.max(excess);
        }
        if let Some(episode) = self.open_episode(group) {
            episode.severity = episode.severity.max(severity);
            if let Some((value, excess)) = judged
                && episode.peak.is_none_or(|peak| excess > threshold.excess(peak))
            {
                episode.peak = Some(value);
            }
        }
    }

    fn open_episode(&mut self, group: &Group) -> Option<&mut Episode> {
        self.listed.iter_mut().find(|episode| episode.end.is_none() && episode.group == *group)
    }
}
