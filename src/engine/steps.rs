//! The change from one point of a series to the next: `INCREASE`, `CHANGES`, `derivative` and ATSD's rate.

use std::ops::Range;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::collector::{Budget, OverLimit, windows_holding};
use super::fold::{Fold, Method, Partial};
use super::increase::{IncreaseRule, Life};
use super::ranked::{GroupPoints, Pass};
use super::sink::SeriesSink;
use super::sliding::{Merge, SlidingFold};
use super::sum::Sum;
use crate::model::rounding::{difference, tidy};
use crate::model::{Aggregate, Duration, Grid, Group, Sample, SeriesPoints, Time, Window};
use crate::trigger::{Steps, Term};

/// Scales a step's `change` to a rate per `per`. `None` if a `counter` fell, or if no time elapsed to divide by.
pub fn derivative(change: f64, elapsed: Duration, per: Option<Duration>, counter: bool) -> Option<f64> {
    match per {
        _ if counter && change < 0.0 => None,
        None => Some(change),
        Some(_) if elapsed == Duration::ZERO => None,
        // This order of operations rounds exactly as ATSD does.
        Some(per) => Some(change / elapsed.0 as f64 * per.0 as f64),
    }
}

/// Whether any series has a point in one of `ranges`, but none in the `searched` duration before that range.
pub fn lacks_predecessor(series: &[SeriesPoints], ranges: &[Window], searched: Duration) -> bool {
    series.iter().any(|series| {
        let has_point =
            |window: Window| series.values[window.locate(&series.times)].iter().any(|value| !value.is_nan());
        let mut overlapping = ranges[overlapping(ranges, &series.times)].iter();
        !series.is_delta
            && overlapping.any(|&range| has_point(range) && !has_point(Window::ending(range.from, searched)))
    })
}

/// The indices of the windows that overlap the span of ascending `times`.
pub(super) fn overlapping(windows: &[Window], times: &[i64]) -> Range<usize> {
    let (Some(&first), Some(&last)) = (times.first(), times.last()) else { return 0..0 };
    windows_holding(windows, Time(first)).start as usize..windows_holding(windows, Time(last)).end as usize
}

/// Each group's aggregate of the steps in each window.
pub struct StepAggregator<'a> {
    steps: Steps,
    aggregate: Aggregate,
    /// How far before a window the older point of a step may lie.
    reach: Duration,
    windows: &'a [Window],
    budget: Budget,
    /// With whether each has rows.
    groups: IndexMap<Group, bool, RandomState>,
    groups_with_rows: usize,
    /// By group and window.
    partials: Vec<Partial>,
    /// Likewise, for an increase: how far rounding may have moved it, and whether a sender of deltas was heard from.
    extras: Vec<(f64, bool)>,
    /// For an aggregate that needs every step.
    points: Option<GroupPoints>,
}

impl<'a> StepAggregator<'a> {
    /// The `windows` are all of one length.
    pub fn new(term: &Term, steps: Steps, windows: &'a [Window], budget: Budget, pass: Pass) -> StepAggregator<'a> {
        let aggregate = if term.is_histogram { Aggregate::Sum } else { term.calculation.aggregate() };
        let (reach, (groups, groups_with_rows, partials, extras, points)) =
            (term.gap_look_back(windows[0].length()), Default::default());
        let mut aggregator = StepAggregator {
            steps,
            aggregate,
            reach,
            windows,
            budget,
            groups,
            groups_with_rows,
            partials,
            extras,
            points,
        };
        aggregator.start(pass);
        aggregator
    }

    fn start(&mut self, pass: Pass) {
        if let Method::Ranked(ranked) = Method::of(self.aggregate) {
            let points = self.points.insert(GroupPoints::new(ranked, self.windows.len(), 0, pass));
            self.groups.iter().for_each(|_| points.add_group());
        }
    }

    fn is_increase(&self) -> bool {
        matches!(self.steps, Steps::Increase { .. })
    }

    fn index_of(&mut self, group: &Group, has_rows: bool) -> Result<usize, OverLimit> {
        let (count, windows) = (self.groups.len(), self.windows.len());
        let index = match self.groups.last() {
            Some((last, _)) if last.is_clone_of(group) => count - 1,
            _ => self.groups.get_index_of(group).unwrap_or(count),
        };
        if index == count {
            Budget { groups: usize::MAX, ..self.budget }.admit_groups(count + 1, windows)?;
            self.groups.insert(group.clone(), false);
            self.partials.resize((count + 1) * windows, Partial::default());
            self.extras.resize(if self.is_increase() { self.partials.len() } else { 0 }, (0.0, false));
            self.points.iter_mut().for_each(GroupPoints::add_group);
        }
        // Groups whose deltas have stopped take memory here, but must not use up the limit on groups.
        if has_rows && !std::mem::replace(&mut self.groups[index], true) {
            self.groups_with_rows += 1;
            self.budget.admit_groups(self.groups_with_rows, windows)?;
        }
        Ok(index)
    }

    fn add_series(&mut self, mut series: SeriesPoints) -> Result<(), OverLimit> {
        let (windows, near) = (self.windows, overlapping(self.windows, &series.times));
        if near.is_empty() && !(self.is_increase() && series.heard.is_some()) {
            return Ok(());
        }
        let group = self.index_of(&series.group, !near.is_empty())?;
        let partials = &mut self.partials[group * windows.len()..];
        near.for_each(|index| partials[index].has_rows |= !windows[index].locate(&series.times).is_empty());
        series.keep_numbers();
        let stepper = Stepper { series: &series, steps: self.steps, reach: self.reach };
        if !self.extras.is_empty() {
            stepper.note_extras(windows, &mut self.extras[group * windows.len()..]);
        }
        Fold::of(self.aggregate).into_iter().for_each(|fold| stepper.fold_into(fold, windows, partials));
        self.points.iter_mut().for_each(|points| stepper.rank_into(points, group, windows));
        Ok(())
    }

    pub fn finish(mut self) -> Grid {
        let all = self.partials.iter().zip(self.windows.iter().cycle());
        let mut cells = Vec::from_iter(all.map(|(partial, window)| partial.finish(self.aggregate, window.to)));
        for (cell, (error, is_heard)) in cells.iter_mut().zip(self.extras) {
            (cell.value, cell.is_idle) = (tidy(cell.value, error), is_heard && cell.points == 0);
        }
        if let Some(points) = &mut self.points {
            cells.chunks_mut(self.windows.len()).enumerate().for_each(|(group, cells)| points.fill(group, &[], cells));
        }
        Grid::sorting(self.groups.into_keys().collect(), self.windows.len(), cells)
    }
}

impl SeriesSink for StepAggregator<'_> {
    fn add(&mut self, batch: Vec<SeriesPoints>, _: bool) -> Result<(), OverLimit> {
        batch.into_iter().try_for_each(|series| self.add_series(series))
    }

    fn end_pass(&mut self) -> bool {
        self.points.as_mut().and_then(GroupPoints::end_pass).map(|next| self.start(next)).is_some()
    }
}

struct Stepper<'a> {
    series: &'a SeriesPoints,
    steps: Steps,
    /// How far before a window the older point of a step may lie.
    reach: Duration,
}

impl Stepper<'_> {
    fn time(&self, index: usize) -> Time {
        Time(self.series.times[index])
    }

    fn point(&self, index: usize) -> Sample {
        Sample { time: self.time(index), value: self.series.values[index] }
    }

    fn life(&self) -> Life<'_> {
        Life { is_delta: self.series.is_delta, marks: &self.series.marks }
    }

    fn increase_rule(&self) -> IncreaseRule {
        IncreaseRule { reach: self.reach, starts_at_zero: self.steps == Steps::Increase { starts_at_zero: true } }
    }

    /// The step that ends at point `index`, which is not the first.
    fn step(&self, index: usize) -> Option<Sum> {
        let (life, previous, new) = (self.life(), self.point(index - 1), self.point(index));
        let old = if life.is_delta { 0.0 } else { previous.value };
        match self.steps {
            Steps::Increase { .. } => Some(life.gain(previous, new)),
            Steps::Changes => Some(f64::from(new.value != old).into()),
            Steps::Derivative { counter: true, .. } if life.has_restarted(previous.time, new.time) => None,
            Steps::Derivative { per, counter } => {
                derivative(difference(new.value, old), new.time - previous.time, per, counter).map(Sum::from)
            }
        }
    }

    /// The step that ends at point `index`, the first in `window`.
    fn step_into(&self, window: Window, index: usize) -> Option<Sum> {
        let before = index.checked_sub(1).map(|before| self.point(before));
        match self.steps {
            Steps::Increase { .. } => self.increase_rule().step_into(window, self.life(), before, self.point(index)),
            Steps::Derivative { .. } | Steps::Changes => {
                before.filter(|before| window.from - before.time <= self.reach).and_then(|_| self.step(index))
            }
        }
    }

    fn note_extras(&self, windows: &[Window], extras: &mut [(f64, bool)]) {
        let SeriesPoints { times, heard, .. } = self.series;
        for window in overlapping(windows, times) {
            let Range { start, end } = windows[window].locate(times);
            if start < end {
                let (before, ends) = (start.checked_sub(1).map(|at| self.point(at)), [start, end - 1]);
                let ends = ends.map(|index| self.point(index));
                extras[window].0 += self.increase_rule().noise(windows[window], self.life(), before, ends);
            }
        }
        let Some(heard) = heard else { return };
        for window in overlapping(windows, heard) {
            extras[window].1 |=
                self.life().existed_before(windows[window]) && !windows[window].locate(heard).is_empty();
        }
    }

    fn fold_into(&self, fold: Fold, windows: &[Window], partials: &mut [Partial]) {
        let partial = |index: usize, step: Option<Sum>| {
            step.map(|step| Partial::new(step, self.time(index).0, 1)).unwrap_or_default()
        };
        let mut slider = SlidingFold::new(fold);
        for window in overlapping(windows, &self.series.times) {
            let Range { start, end } = windows[window].locate(&self.series.times);
            if start < end {
                fold.merge(&mut partials[window], &partial(start, self.step_into(windows[window], start)));
                fold.merge(
                    &mut partials[window],
                    &slider.fold(start + 1..end, |index| partial(index, self.step(index))),
                );
            }
        }
    }

    fn rank_into(&self, points: &mut GroupPoints, group: usize, windows: &[Window]) {
        for index in 1..self.series.times.len() {
            let mut covering = windows_holding(windows, self.time(index));
            covering.end = covering.end.min(windows_holding(windows, self.time(index - 1) + self.reach).end);
            if let Some(step) = self.step(index).filter(|_| !covering.is_empty()) {
                points.add(group, 0, &covering, step.total(), 1);
            }
        }
    }
}
