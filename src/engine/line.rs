//! The least-squares line through the points of a window: `SLOPE` and `FORECAST`.

use std::collections::BTreeMap;

use super::collector::{Budget, OverLimit};
use super::sink::SeriesSink;
use super::sliding::{Merge, SlidingFold};
use super::steps::overlapping;
use crate::model::rounding::tidy;
use crate::model::{Cell, Duration, Grid, Group, SeriesPoints, Time, Window};
use crate::trigger::{Function, Term};

/// How far the rounding in a fit may move a result, as a share of its operands.
const ERROR: f64 = 256.0 * f64::EPSILON;

/// Means, and sums of products of deviations from them. They are kept relative to one of the points, so that times
/// since the epoch and large values lose no digits.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    origin: (i64, f64),
    seconds: f64,
    value: f64,
    variation: f64,
    covariation: f64,
}

#[derive(Clone, Copy)]
struct LeastSquares;

impl Merge for LeastSquares {
    type Partial = Moments;

    /// The pairwise update of Chan, Golub and LeVeque.
    fn merge(self, into: &mut Moments, other: &Moments) {
        if into.count == 0.0 {
            *into = *other;
        } else if other.count > 0.0 {
            let seconds = (Time(other.origin.0) - Time(into.origin.0)).as_seconds() + other.seconds - into.seconds;
            let value = (other.origin.1 - into.origin.1) + other.value - into.value;
            let share = other.count / (into.count + other.count);
            into.variation += other.variation + seconds * seconds * into.count * share;
            into.covariation += other.covariation + seconds * value * into.count * share;
            into.seconds += seconds * share;
            into.value += value * share;
            into.count += other.count;
        }
    }
}

impl Moments {
    /// The term's value in a window that ends at `end`, and the slope per second. `None` without points at two times.
    fn finish(&self, term: &Term, end: Time) -> Option<(f64, f64)> {
        let slope = Some(self.covariation / self.variation).filter(|slope| slope.is_finite())?;
        if term.calculation.function == Function::Slope {
            let value = slope * term.per.unwrap_or(Duration::seconds(1)).as_seconds();
            return Some((tidy(value, ERROR * value.abs()), slope));
        }
        let rise = self.value + slope * ((end + term.ahead - Time(self.origin.0)).as_seconds() - self.seconds);
        let error = if rise == 0.0 { 0.0 } else { ERROR * (self.origin.1.abs() + rise.abs()) };
        Some((tidy(self.origin.1 + rise, error), slope))
    }
}

/// Each group's line in each window.
pub struct LineFitter<'a> {
    windows: &'a [Window],
    budget: Budget,
    /// For each window, also whether it has rows.
    by_group: BTreeMap<Group, Vec<(Moments, bool)>>,
}

impl<'a> LineFitter<'a> {
    pub fn new(windows: &'a [Window], budget: Budget) -> LineFitter<'a> {
        LineFitter { windows, budget, by_group: BTreeMap::new() }
    }

    /// The term's values, and the slope per second for each cell.
    pub fn finish(self, term: &Term) -> (Grid, Vec<f64>) {
        let all = self.by_group.values().flat_map(|cells| cells.iter().zip(self.windows));
        let cells = all.map(|(&(moments, has_rows), window)| {
            let ((value, slope), points) =
                moments.finish(term, window.to).map_or_else(Default::default, |line| (line, moments.count as u32));
            (Cell { value, points, has_rows, is_idle: false }, slope)
        });
        let (cells, slopes) = cells.unzip();
        (Grid { groups: self.by_group.into_keys().collect(), windows: self.windows.len(), cells }, slopes)
    }
}

impl SeriesSink for LineFitter<'_> {
    fn needs_whole_series(&self) -> bool {
        false
    }

    fn add(&mut self, batch: Vec<SeriesPoints>, _: bool) -> Result<(), OverLimit> {
        let windows = self.windows;
        for SeriesPoints { group, times, values, .. } in batch {
            let point = |index: usize| {
                let count = f64::from(!values[index].is_nan());
                Moments { count, origin: (times[index], values[index]), ..Moments::default() }
            };
            let cells = self.by_group.entry(group).or_insert_with(|| vec![Default::default(); windows.len()]);
            let mut slider = SlidingFold::new(LeastSquares);
            for index in overlapping(windows, &times) {
                let within = windows[index].locate(&times);
                cells[index].1 |= !within.is_empty();
                LeastSquares.merge(&mut cells[index].0, &slider.fold(within, point));
            }
            self.budget.admit_groups(self.by_group.len(), windows.len())?;
        }
        Ok(())
    }
}
