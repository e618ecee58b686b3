//! Aggregates points by group and window.
//!
//! The edges of all windows cut time into panes. A point is added once, to its pane, and each window is then folded
//! from its panes, so overlapping windows share their work.

use std::ops::Range;

use super::fold::{Fold, Method, Partial};
use super::ranked::{GroupPoints, Pass};
use super::run::{Run, RunSummary, Shape};
use super::seek::Timeline;
use super::sliding::{Merge, SlidingFold};
use crate::model::{Aggregate, Cell, Limits, Time, Window};

/// Limits on how much one read from a source may hold in memory.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub groups: usize,
    /// Groups times windows.
    pub cells: usize,
    pub points: usize,
}

impl Budget {
    /// Allows twice `limits.groups`, because the earlier window may have different groups from the latest.
    pub fn of_one_tick(limits: &Limits) -> Budget {
        Budget { groups: limits.groups.saturating_mul(2), cells: usize::MAX, points: limits.points }
    }

    pub fn admit_groups(&self, groups: usize, windows: usize) -> Result<(), OverLimit> {
        if groups > self.groups || groups.saturating_mul(windows) > self.cells {
            Err(OverLimit::Groups)
        } else {
            Ok(())
        }
    }

    pub fn admit_points(&self, points: usize) -> Result<(), OverLimit> {
        if points > self.points { Err(OverLimit::Points) } else { Ok(()) }
    }
}

/// Which limit of a [`Budget`] was exceeded. A shorter run of ticks may still fit.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum OverLimit {
    #[error("there are more groups than limits.groups allows; group by fewer columns, or raise the limit")]
    Groups,
    #[error(
        "it needs more single points than limits.points allows; use a shorter duration or more filters, \
         or raise the limit"
    )]
    Points,
}

/// A row that passed the filters. It represents `weight` events; `value` is `None` if it contributes no point.
#[derive(Clone, Copy)]
pub struct MatchedRow {
    pub group: usize,
    pub time: i64,
    pub value: Option<f64>,
    pub weight: u32,
}

pub struct Collector<'a> {
    aggregate: Aggregate,
    /// For an aggregate without a fold, this counts rows, and `points_by_group` holds the points.
    fold: Fold,
    points_by_group: Option<GroupPoints>,
    windows: &'a [Window],
    /// Pane `i` lies between edges `i` and `i + 1`.
    edges: Vec<i64>,
    /// For each pane, the indices of the windows that contain it. Empty for a gap between windows.
    covering: Vec<Range<u32>>,
    /// Indexed by `group * panes + pane`.
    partials: Vec<Partial>,
    groups: usize,
    budget: Budget,
}

impl<'a> Collector<'a> {
    /// `windows` must be sorted by both start and end.
    pub fn new(aggregate: Aggregate, windows: &'a [Window], budget: Budget) -> Collector<'a> {
        Collector::in_pass(aggregate, windows, budget, Pass::ONLY)
    }

    /// Like [`Collector::new`], for a caller that reads its rows again if [`Collector::end_pass`] asks for that.
    pub fn in_pass(aggregate: Aggregate, windows: &'a [Window], budget: Budget, pass: Pass) -> Collector<'a> {
        let mut edges: Vec<i64> =
            windows.iter().map(|window| window.from.0).chain(windows.iter().map(|window| window.to.0)).collect();
        edges.sort();
        edges.dedup();
        let covering = edges.windows(2).map(|pane| windows_holding(windows, Time(pane[0]))).collect();
        let (fold, points_by_group) = match Method::of(aggregate) {
            Method::Fold(fold) => (fold, None),
            Method::Ranked(ranked) => {
                (Fold::Count, Some(GroupPoints::new(ranked, windows.len(), edges.len().saturating_sub(1), pass)))
            }
        };
        let partials = Vec::new();
        Collector { aggregate, fold, points_by_group, windows, edges, covering, partials, groups: 0, budget }
    }

    /// Call it before any group is added.
    pub fn reserve(&mut self, groups: usize) {
        self.partials = vec![Partial::default(); groups.saturating_mul(self.covering.len()).min(1 << 12)];
    }

    /// Adds a group and returns its index.
    #[inline]
    pub fn add_group(&mut self) -> Result<usize, OverLimit> {
        self.groups += 1;
        self.budget.admit_groups(self.groups, self.windows.len())?;
        if self.partials.len() < self.groups * self.covering.len() {
            self.partials.resize(self.groups * self.covering.len(), Partial::default());
        }
        self.points_by_group.iter_mut().for_each(GroupPoints::add_group);
        Ok(self.groups - 1)
    }

    /// Returns the index and time range of the pane that contains `time`, which must lie in one of the windows.
    #[inline]
    pub fn pane_at(&self, time: i64) -> (usize, Range<i64>) {
        let pane = self.edges.partition_point(|&edge| edge <= time) - 1;
        (pane, self.edges[pane]..self.edges[pane + 1])
    }

    /// Notes a matching row that has no point.
    #[inline]
    pub fn add_row(&mut self, group: usize, pane: usize) {
        self.partials[group * self.covering.len() + pane].has_rows = true;
    }

    pub fn add_point(&mut self, group: usize, pane: usize, time: i64, value: f64, weight: u32) {
        self.add_points(pane, [MatchedRow { group, time, value: Some(value), weight }].into_iter());
    }

    /// The rows must all lie in `pane`.
    #[inline]
    pub fn add_points(&mut self, pane: usize, points: impl Iterator<Item = MatchedRow>) {
        let (panes, partials) = (self.covering.len(), &mut self.partials[..]);
        let mut add = |fold: Fold, MatchedRow { group, time, value, weight }| {
            let partial = &mut partials[group * panes + pane];
            match value {
                Some(value) => fold.merge(partial, &fold.point(time, value, weight)),
                None => partial.has_rows = true,
            }
        };
        // Passing the fold as a constant lets the compiler specialise the loop for each arm.
        match (&mut self.points_by_group, self.fold) {
            (Some(points_by_group), _) => points.for_each(|point| {
                add(Fold::Count, point);
                if let Some(value) = point.value {
                    points_by_group.add(point.group, pane, &self.covering[pane], value, point.weight);
                }
            }),
            (None, Fold::Count) => points.for_each(|point| add(Fold::Count, point)),
            (None, Fold::Sum) => points.for_each(|point| add(Fold::Sum, point)),
            (None, fold) => points.for_each(|point| add(fold, point)),
        }
    }

    /// The pane that holds all of `span`, which must overlap a window. `None` also if the aggregate needs every point.
    #[inline]
    pub fn pane_holding(&self, span: Window) -> Option<usize> {
        let pane = self.edges.partition_point(|&edge| edge <= span.from.0).checked_sub(1)?;
        (span.to.0 <= *self.edges.get(pane + 1)? && self.points_by_group.is_none()).then_some(pane)
    }

    /// `pane` is from [`Collector::pane_holding`], and `partial` from a collector of the same [`Fold`].
    #[inline]
    pub fn add_partial(&mut self, group: usize, pane: usize, partial: &Partial) {
        self.fold.merge(&mut self.partials[group * self.covering.len() + pane], partial);
    }

    /// `pane` is from [`Collector::pane_holding`].
    #[inline]
    pub fn add_summary(&mut self, group: usize, pane: usize, summary: &RunSummary) {
        self.add_partial(group, pane, &self.fold.summary(summary));
    }

    /// Adds points that are sorted by time, skipping those outside the windows.
    pub fn add_sorted(&mut self, group: usize, times: &[i64], values: &[f64]) {
        if !times.is_empty() {
            self.add_run(group, Run { times, values, shape: Shape::UNKNOWN });
        }
    }

    /// Skips the points outside the windows.
    #[inline(always)]
    pub fn add_run(&mut self, group: usize, run: Run) {
        let Collector { edges, covering, .. } = self;
        let partials = &mut self.partials[group * covering.len()..][..covering.len()];
        let panes = (&edges[..], &covering[..]);
        // Passing the fold as a constant lets the compiler specialise the loop for each arm.
        match (&mut self.points_by_group, self.fold) {
            (Some(points_by_group), _) => for_each_part(panes, run, |pane, part| {
                Fold::Count.merge(&mut partials[pane], &Fold::Count.run(part));
                part.values.iter().for_each(|&value| points_by_group.add(group, pane, &covering[pane], value, 1));
            }),
            (None, Fold::Sum) => {
                for_each_part(panes, run, |pane, part| Fold::Sum.merge(&mut partials[pane], &Fold::Sum.run(part)));
            }
            (None, Fold::Max) => {
                for_each_part(panes, run, |pane, part| Fold::Max.merge(&mut partials[pane], &Fold::Max.run(part)));
            }
            (None, fold) => for_each_part(panes, run, |pane, part| fold.merge(&mut partials[pane], &fold.run(part))),
        }
    }

    /// What stands for `text` in a distinct count. `None` if it is no point in this pass.
    pub fn value_of_text(&mut self, text: &str) -> Option<f64> {
        self.points_by_group.as_mut()?.value_of_text(text)
    }

    /// Returns the next pass, if the result needs one. That must add the same groups and points in the same order.
    pub fn end_pass(&mut self) -> Option<Pass> {
        self.points_by_group.as_mut()?.end_pass()
    }

    /// Fails if there are more single points than the budget allows.
    #[inline]
    pub fn check_points(&self) -> Result<(), OverLimit> {
        self.budget.admit_points(self.points_by_group.as_ref().map_or(0, GroupPoints::len))
    }

    /// What each group has in each pane, ordered by group.
    pub fn into_partials(mut self) -> Vec<Partial> {
        self.partials.truncate(self.groups * self.covering.len());
        self.partials
    }

    /// Returns one cell per group and window, ordered by group.
    pub fn finish(self) -> Vec<Cell> {
        let groups = 0..self.groups;
        self.finish_in(groups)
    }

    /// Like [`Collector::finish`], with the groups in this order.
    pub fn finish_in(mut self, groups: impl Iterator<Item = usize>) -> Vec<Cell> {
        let edge = |time: Time| self.edges.partition_point(|&edge| edge < time.0);
        let spans: Vec<Range<usize>> = self.windows.iter().map(|window| edge(window.from)..edge(window.to)).collect();
        let mut cells = Vec::with_capacity(self.groups * spans.len());
        // Fast path: at one tick, each window is usually one pane.
        if self.points_by_group.is_none() && spans.iter().all(|span| span.len() == 1) {
            for panes in groups.map(|group| &self.partials[group * self.covering.len()..]) {
                let ends = spans.iter().zip(self.windows);
                cells.extend(ends.map(|(span, window)| panes[span.start].finish(self.aggregate, window.to)));
            }
            return cells;
        }
        let mut slider = SlidingFold::new(self.fold);
        for group in groups {
            let (panes, start) = (&self.partials[group * self.covering.len()..], cells.len());
            slider.reset();
            for (span, window) in spans.iter().zip(self.windows) {
                cells.push(slider.fold(span.clone(), |pane| panes[pane]).finish(self.aggregate, window.to));
            }
            if let Some(points_by_group) = &mut self.points_by_group {
                points_by_group.fill(group, &self.covering, &mut cells[start..]);
            }
        }
        cells
    }
}

/// Calls `visit` with each pane of a window that has points of `run`, and with those points.
#[inline(always)]
pub(super) fn for_each_part((edges, covering): (&[i64], &[Range<u32>]), run: Run, mut visit: impl FnMut(usize, Run)) {
    let Some(timeline) = Timeline::new(run.times) else { return };
    let is_reached = |edge: &i64| *edge <= run.times[0];
    let reached = if edges.len() <= 4 {
        edges.iter().filter(|edge| is_reached(edge)).count()
    } else {
        edges.partition_point(is_reached)
    };
    let mut pane = reached.saturating_sub(1);
    let mut start = timeline.count_before(edges[pane]);
    while start < run.times.len() && pane < covering.len() {
        let end = timeline.count_before(edges[pane + 1]);
        if start < end && !covering[pane].is_empty() {
            visit(pane, run.part(start..end));
        }
        (start, pane) = (end, pane + 1);
    }
}

/// The indices of the windows that hold `time`.
pub(super) fn windows_holding(windows: &[Window], time: Time) -> Range<u32> {
    windows.partition_point(|window| window.to <= time) as u32
        ..windows.partition_point(|window| window.from <= time) as u32
}
