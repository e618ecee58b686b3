//! From points to each group's aggregate in each window.
//!
//! The edges of all windows cut time into panes. A point is added once, to its pane, and each window
//! is then folded from its panes, so overlapping windows share their work.

use std::ops::Range;

use super::fold::{Fold, Partial, Summary};
use super::ranked::{self, Item};
use super::sliding::Slider;
use crate::model::{Aggregate, Cell, Time, Window};

/// How much one reading may hold in memory.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub groups: usize,
    /// Groups times windows.
    pub cells: usize,
    pub points: usize,
}

impl Budget {
    pub fn admit_groups(&self, groups: usize, windows: usize) -> Result<(), Excess> {
        if groups > self.groups || groups.saturating_mul(windows) > self.cells { Err(Excess::Groups) } else { Ok(()) }
    }

    pub fn admit_points(&self, points: usize) -> Result<(), Excess> {
        if points > self.points { Err(Excess::Points) } else { Ok(()) }
    }
}

/// What went past a [`Budget`]. A shorter run of ticks may fit.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Excess {
    #[error("there are more groups than limits.groups allows; group by fewer columns, or raise the limit")]
    Groups,
    #[error(
        "it needs more single points than limits.points allows; use a shorter duration or more filters, or raise the limit"
    )]
    Points,
}

pub struct Collector<'a> {
    aggregate: Aggregate,
    /// For an aggregate without a fold, this counts rows, and `items` hold the points.
    fold: Fold,
    keeps_items: bool,
    windows: &'a [Window],
    /// Pane `i` lies between edges `i` and `i + 1`.
    edges: Vec<i64>,
    /// The windows that hold each pane; none for the space between two windows.
    holders: Vec<Range<u32>>,
    /// Group by group, one for each pane.
    partials: Vec<Partial>,
    items: Vec<Vec<Item>>,
    groups: usize,
    budget: Budget,
}

impl<'a> Collector<'a> {
    /// Both ends of `windows` must ascend.
    pub fn new(aggregate: Aggregate, windows: &'a [Window], budget: Budget) -> Collector<'a> {
        let mut edges: Vec<i64> =
            windows.iter().map(|window| window.from.0).chain(windows.iter().map(|window| window.to.0)).collect();
        edges.sort();
        edges.dedup();
        let holders = edges.windows(2).map(|pane| windows_holding(windows, Time(pane[0]))).collect();
        let fold = Fold::of(aggregate);
        Collector {
            aggregate,
            fold: fold.unwrap_or(Fold::Count),
            keeps_items: fold.is_none(),
            windows,
            edges,
            holders,
            partials: Vec::new(),
            items: Vec::new(),
            groups: 0,
            budget,
        }
    }

    pub fn reserve(&mut self, groups: usize) {
        self.partials.reserve(groups.saturating_mul(self.holders.len()).min(1 << 16));
    }

    /// Makes room for one more group, and gives its index.
    #[inline]
    pub fn add_group(&mut self) -> Result<usize, Excess> {
        self.groups += 1;
        self.budget.admit_groups(self.groups, self.windows.len())?;
        self.partials.resize(self.groups * self.holders.len(), Partial::default());
        if self.keeps_items {
            self.items.push(Vec::new());
        }
        Ok(self.groups - 1)
    }

    /// The pane that holds `time`, which must lie in one of the windows, and the times of that pane.
    #[inline]
    pub fn pane_at(&self, time: i64) -> (usize, Range<i64>) {
        let pane = self.edges.partition_point(|&edge| edge <= time) - 1;
        (pane, self.edges[pane]..self.edges[pane + 1])
    }

    /// Notes a matching row that has no point.
    #[inline]
    pub fn add_row(&mut self, group: usize, pane: usize) {
        self.partials[group * self.holders.len() + pane].has_rows = true;
    }

    #[inline]
    pub fn add_point(&mut self, group: usize, pane: usize, time: i64, value: f64, weight: u32) {
        let partial = &mut self.partials[group * self.holders.len() + pane];
        self.fold.merge(partial, &self.fold.point(time, value, weight));
        if self.keeps_items {
            let holders = &self.holders[pane];
            self.items[group].push(Item { value, weight, enters: holders.start, leaves: holders.end });
        }
    }

    /// Adds points in order of time; those outside the windows are passed over.
    pub fn add_run(&mut self, group: usize, times: &[i64], values: &[f64], summary: Option<&Summary>) {
        let Some(&first) = times.first() else { return };
        let mut pane = self.edges.partition_point(|&edge| edge <= first).saturating_sub(1);
        let mut start = count_before(times, self.edges[pane]);
        while start < times.len() && pane < self.holders.len() {
            let end = start + count_before(&times[start..], self.edges[pane + 1]);
            let holders = &self.holders[pane];
            if start < end && !holders.is_empty() {
                let summary = summary.filter(|_| end - start == times.len());
                let part = self.fold.run(&times[start..end], &values[start..end], summary);
                self.fold.merge(&mut self.partials[group * self.holders.len() + pane], &part);
                if self.keeps_items {
                    let item = |&value| Item { value, weight: 1, enters: holders.start, leaves: holders.end };
                    self.items[group].extend(values[start..end].iter().map(item));
                }
            }
            (start, pane) = (end, pane + 1);
        }
    }

    /// Fails once more points are kept than the budget allows. Takes time for each group.
    pub fn check_points(&self) -> Result<(), Excess> {
        self.budget.admit_points(self.items.iter().map(Vec::len).sum())
    }

    /// The cells, group by group.
    pub fn finish(mut self) -> Vec<Cell> {
        let edge = |time: Time| self.edges.partition_point(|&edge| edge < time.0);
        let spans: Vec<Range<usize>> = self.windows.iter().map(|window| edge(window.from)..edge(window.to)).collect();
        let mut cells = Vec::with_capacity(self.groups * spans.len());
        let mut slider = Slider::new(self.fold);
        for (group, panes) in self.partials.chunks(self.holders.len().max(1)).enumerate() {
            slider.reset();
            for (span, window) in spans.iter().zip(self.windows) {
                cells.push(slider.fold(span.clone(), |pane| panes[pane]).finish(self.aggregate, window.to));
            }
            if self.keeps_items {
                ranked::fill(self.aggregate, std::mem::take(&mut self.items[group]), &mut cells[group * spans.len()..]);
            }
        }
        cells
    }
}

/// The indices of the windows that hold `time`.
pub(super) fn windows_holding(windows: &[Window], time: Time) -> Range<u32> {
    windows.partition_point(|window| window.to <= time) as u32
        ..windows.partition_point(|window| window.from <= time) as u32
}

/// How many of the ascending `times` are before `edge`.
#[inline]
fn count_before(times: &[i64], edge: i64) -> usize {
    match times {
        [first, ..] if *first >= edge => 0,
        [.., last] if *last < edge => times.len(),
        _ => times.partition_point(|&time| time < edge),
    }
}
