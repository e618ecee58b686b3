//! A term's value for each of its groups. With `across`, that combines the values of the group's series.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexSet;

use super::collector::{Budget, Collector, OverLimit};
use super::sink::SeriesSink;
use super::sum::sum_and_mean;
use super::term::{TermReading, TermTable, WindowAggregate};
use crate::model::rounding::{noise, tidy};
use crate::model::{Aggregate, Cell, Grid, Group, Mark, SeriesPoints, Time, Window};
use crate::trigger::{Across, Term};

/// All that went into a term's value. It costs more than a [`TermReading`], so it is made only for an alert.
#[derive(Clone, Debug)]
pub struct TermExplanation {
    pub reading: TermReading,
    /// With `across`: the value of each series that has one.
    pub parts: Vec<f64>,
    /// With several `periods`: each earlier window, the nearest first.
    pub periods: Vec<WindowAggregate>,
    /// For a line: its slope per second.
    pub slope: Option<f64>,
}

pub struct TermValues {
    pub(super) table: TermTable,
    /// Ascending.
    pub groups: Arc<[Group]>,
    /// With `across`: for each of `groups`, the indices of its series in the table.
    members: Vec<Vec<usize>>,
}

impl TermValues {
    pub fn new(term: &Term, table: TermTable) -> TermValues {
        if term.across.is_none() {
            return TermValues { groups: table.grid.groups.clone(), table, members: Vec::new() };
        }
        let mut by_group: BTreeMap<Group, Vec<usize>> = BTreeMap::new();
        for (index, series) in table.grid.groups.iter().enumerate() {
            by_group.entry(term.selection.group_of_series(series.values())).or_default().push(index);
        }
        let (groups, members): (Vec<_>, _) = by_group.into_iter().unzip();
        TermValues { table, groups: groups.into(), members }
    }

    /// The index and the reading of each series of `group` that has rows at this tick.
    fn series(&self, term: &Term, group: Option<usize>, tick: usize) -> impl Iterator<Item = (usize, TermReading)> {
        let members = group.map_or(&[][..], |group| &self.members[group]);
        let all = members.iter().map(move |&index| (index, self.table.reading(term, Some(index), tick)));
        // The table also has the series of other ticks, whose counts are 0 at this one.
        all.filter(|(_, TermReading { latest, earlier, .. })| {
            latest.cell.has_rows || latest.cell.is_idle || earlier.is_some_and(|earlier| earlier.cell.has_rows)
        })
    }

    /// `group` is an index into `groups`, or `None` for a group that is not there.
    pub fn reading(&self, term: &Term, group: Option<usize>, tick: usize) -> TermReading {
        let Some(across) = term.across else { return self.table.reading(term, group, tick) };
        let (mut whole, mut values) = (self.table.reading(term, None, tick), [(); 3].map(|()| Vec::new()));
        for (_, reading) in self.series(term, group, tick) {
            whole.latest.cell.has_rows |= reading.latest.cell.has_rows;
            let Some(value) = reading.value else { continue };
            values[0].push(value);
            let sides = [Some((&mut whole.latest, reading.latest)), whole.earlier.as_mut().zip(reading.earlier)];
            for ((whole, own), values) in sides.into_iter().flatten().zip(&mut values[1..]) {
                whole.cell.points = whole.cell.points.saturating_add(own.cell.points);
                values.extend(own.value);
            }
        }
        let [value, latest, earlier] = values.map(|values| combine(across, &values));
        (whole.value, whole.latest.value) = (value, latest);
        whole.earlier.iter_mut().for_each(|whole| whole.value = earlier);
        whole
    }

    /// The value of [`TermValues::reading`], and whether the latest window has rows. The rest is not worked out.
    #[inline(always)]
    pub fn value(&self, term: &Term, group: Option<usize>, tick: usize) -> (Option<f64>, bool) {
        let parts = |reading: TermReading| (reading.value, reading.latest.cell.has_rows);
        match term.across {
            None => parts(self.table.reading(term, group, tick)),
            Some(_) => parts(self.reading(term, group, tick)),
        }
    }

    pub fn explain(&self, term: &Term, group: Option<usize>, tick: usize) -> TermExplanation {
        let reading = self.reading(term, group, tick);
        let Some(across) = term.across else {
            let periods = if term.change.periods() > 1 { self.table.periods(term, group, tick) } else { Vec::new() };
            let slope = group.and_then(|group| self.table.slope(group, tick));
            return TermExplanation { reading, parts: Vec::new(), periods, slope };
        };
        let valued =
            self.series(term, group, tick).filter_map(|(index, own)| Some((own.value?, self.table.slope(index, tick))));
        let (parts, slopes): (Vec<f64>, Vec<Option<f64>>) = valued.unzip();
        let slope = match across {
            Across::Sum | Across::Avg => combine(across, &Vec::from_iter(slopes.into_iter().flatten())),
            Across::Min | Across::Max => {
                parts.iter().position(|&part| Some(part) == reading.value).and_then(|at| slopes[at])
            }
            Across::Count => None,
        };
        let periods = if term.change.periods() > 1 { self.periods(term, across, group, tick) } else { Vec::new() };
        TermExplanation { reading, parts, periods, slope }
    }

    /// Each earlier window, with the values of the group's series combined.
    fn periods(&self, term: &Term, across: Across, group: Option<usize>, tick: usize) -> Vec<WindowAggregate> {
        let series = self.series(term, group, tick).filter(|(_, own)| own.value.is_some());
        let each = Vec::from_iter(series.map(|(index, _)| self.table.periods(term, Some(index), tick)));
        let combined = self.table.periods(term, None, tick).into_iter().enumerate().map(|(index, mut whole)| {
            whole.cell.points = each.iter().map(|own| own[index].cell.points).fold(0, u32::saturating_add);
            whole.value = combine(across, &Vec::from_iter(each.iter().filter_map(|own| own[index].value)));
            whole
        });
        combined.collect()
    }
}

fn combine(across: Across, values: &[f64]) -> Option<f64> {
    let error = || values.iter().copied().map(noise).sum::<f64>();
    let value = match across {
        Across::Count => values.len() as f64,
        _ if values.is_empty() => return None,
        Across::Sum => tidy(sum_and_mean(values).0, error()),
        Across::Avg => tidy(sum_and_mean(values).1, error() / values.len() as f64),
        Across::Min => values.iter().copied().fold(f64::INFINITY, f64::min),
        Across::Max => values.iter().copied().fold(f64::NEG_INFINITY, f64::max),
    };
    (!value.is_nan()).then_some(value)
}

/// The `LAST` of each series in each window. One that ended after that point has none, so that a rollout does not add
/// the old pods to the new.
pub struct LastOfLive<'a> {
    windows: &'a [Window],
    collector: Collector<'a>,
    groups: IndexSet<Group>,
    /// The indices of the cells to blank.
    ended: Vec<usize>,
}

impl<'a> LastOfLive<'a> {
    pub fn new(windows: &'a [Window], budget: Budget) -> LastOfLive<'a> {
        let collector = Collector::new(Aggregate::Last, windows, budget);
        LastOfLive { windows, collector, groups: IndexSet::new(), ended: Vec::new() }
    }

    pub fn finish(self) -> Grid {
        let mut cells = self.collector.finish();
        self.ended.into_iter().for_each(|at| cells[at] = Cell { has_rows: cells[at].has_rows, ..Cell::default() });
        Grid::sorting(self.groups.into_iter().collect(), self.windows.len(), cells)
    }
}

impl SeriesSink for LastOfLive<'_> {
    fn add(&mut self, batch: Vec<SeriesPoints>, _: bool) -> Result<(), OverLimit> {
        let windows = self.windows;
        for mut series in batch {
            series.keep_numbers();
            let SeriesPoints { group, times, values, marks, .. } = series;
            let (index, is_new) = self.groups.insert_full(group);
            if is_new {
                self.collector.add_group()?;
            }
            self.collector.add_sorted(index, &times, &values);
            for (end, _) in marks.into_iter().filter(|(_, mark)| *mark == Mark::End) {
                let next =
                    times.get(times.partition_point(|&time| time <= end.0)).map_or(Time::MAX, |&time| Time(time));
                let after = windows.iter().enumerate().skip(windows.partition_point(|window| window.to <= end));
                let blank = after.take_while(|(_, window)| window.to <= next && window.from <= end);
                self.ended.extend(blank.map(|(window, _)| index * windows.len() + window));
            }
        }
        Ok(())
    }
}
