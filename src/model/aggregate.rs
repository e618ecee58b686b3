//! The types that describe an aggregation over rows, and its result.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Group, Mark, Time};

/// One number for the rows of one group in one window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregate {
    Count,
    CountDistinct,
    Sum,
    Avg,
    Min,
    Max,
    Last,
    /// A nearest-rank percentile, in thousandths: 990 is P99.
    Percentile(u16),
    /// How many whole `unit`s lie between the newest point and the window's end.
    /// Rate calculations use it to find the last point before a gap.
    IdleFor {
        unit: super::Duration,
    },
}

impl Aggregate {
    /// Whether this is a count. For counts, text values are points too, and an empty window has the value 0.
    pub fn is_count(self) -> bool {
        match self {
            Aggregate::Count | Aggregate::CountDistinct => true,
            Aggregate::Sum
            | Aggregate::Avg
            | Aggregate::Min
            | Aggregate::Max
            | Aggregate::Last
            | Aggregate::Percentile(_)
            | Aggregate::IdleFor { .. } => false,
        }
    }
}

/// The aggregate of one group in one window.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cell {
    /// Zero without points.
    pub value: f64,
    pub points: u32,
    /// Whether any row matched. A row without a usable value adds no point, but shows that its group exists.
    pub has_rows: bool,
    /// The value is known to be 0 without any point: a sender of deltas was heard from, and had none to send.
    pub is_idle: bool,
}

/// A cell for each group and window.
#[derive(Clone, Debug, Default)]
pub struct Grid {
    /// Ascending and distinct.
    pub groups: Arc<[Group]>,
    pub windows: usize,
    /// Row-major: all windows of the first group, then all of the second, and so on.
    pub cells: Vec<Cell>,
}

impl Grid {
    /// Builds a grid from distinct, unsorted `groups`, and `cells` in the same order.
    pub fn sorting(groups: Vec<Group>, windows: usize, cells: Vec<Cell>) -> Grid {
        let mut order: Vec<usize> = (0..groups.len()).collect();
        order.sort_unstable_by_key(|&index| &groups[index]);
        let rows = order.iter().flat_map(|&index| &cells[index * windows..][..windows]);
        Grid {
            cells: rows.copied().collect(),
            groups: order.iter().map(|&index| groups[index].clone()).collect(),
            windows,
        }
    }

    pub fn cell(&self, group: usize, window: usize) -> Cell {
        self.cells[group * self.windows + window]
    }

    pub fn find(&self, group: &Group, window: usize) -> Cell {
        self.groups.binary_search(group).map(|group| self.cell(group, window)).unwrap_or_default()
    }
}

/// One series of a PromQL expression's result, over a run of ticks.
#[derive(Clone, Debug)]
pub struct ResultSeries {
    pub labels: Arc<BTreeMap<String, String>>,
    /// The numbers of the ticks at which it is in the result, ascending, with its values.
    pub points: Vec<(usize, f64)>,
}

impl ResultSeries {
    pub fn at(&self, tick: usize) -> Option<f64> {
        self.points.binary_search_by_key(&tick, |point| point.0).ok().map(|found| self.points[found].1)
    }
}

/// The points of one series, ordered by time and then by value.
#[derive(Clone, Debug, Default)]
pub struct SeriesPoints {
    pub group: Group,
    /// Each point is already a change since the one before it.
    pub is_delta: bool,
    pub times: Vec<i64>,
    /// NaN for a row that matches but has no number.
    pub values: Vec<f64>,
    /// Ascending. A delta's may lie after the ranges that were read.
    pub marks: Vec<(Time, Mark)>,
    /// For a delta, the ascending times at which its process was heard from.
    pub heard: Option<Arc<[i64]>>,
}

impl SeriesPoints {
    /// Drops the rows that have no number.
    pub fn keep_numbers(&mut self) {
        let mut values = self.values.iter();
        self.times.retain(|_| values.next().is_some_and(|value| !value.is_nan()));
        self.values.retain(|value| !value.is_nan());
    }

    pub fn sort(&mut self) {
        if self.times.is_sorted_by(|a, b| a < b) {
            return;
        }
        let mut points: Vec<(i64, f64)> = self.times.drain(..).zip(self.values.drain(..)).collect();
        points.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        (self.times, self.values) = points.into_iter().unzip();
    }
}
