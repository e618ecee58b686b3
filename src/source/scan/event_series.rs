//! The points of each series in tables of events, in batches that fit in memory.

use foldhash::{HashMap, HashSet};

use super::events::{Grouping, needed_columns};
use super::matching::matching_rows;
use super::sample_series::POINT_BYTES;
use super::text_cells::TextCells;
use crate::engine::{Budget, OverLimit, SeriesSink};
use crate::model::{Fingerprint, Group, Selection, SeriesPoints, Window};
use crate::source::SourceError;
use crate::store::{Columns, EventRows, EventTable, Store};

/// What a series takes besides its points and its group.
const SERIES_BYTES: usize = 224;

/// Accumulates one batch of series, a table at a time. Then every table is read again for the next batch.
///
/// Nobody knows beforehand how many series there are. So they are ordered by a hash, their *rank*, and a batch that
/// grows too large lets go of its last ones. A sink that takes series in pieces needs none of this.
pub struct EventSeries<'a> {
    selection: &'a Selection,
    series_by: Option<&'a [String]>,
    ranges: &'a [Window],
    budget: Budget,
    batch: Batch,
}

#[derive(Default)]
struct Batch {
    /// It has the ranks after the first and up to the second. An absent one is no bound.
    after: Option<Fingerprint>,
    last: Option<Fingerprint>,
    /// Into `series`, by the group and the values that identify a series.
    places: HashMap<Fingerprint, u32>,
    series: Vec<SeriesPoints>,
    /// Each once, for its series to share.
    groups: HashSet<Group>,
    bytes: usize,
    /// Of all series, in the batch or not.
    matching_rows: usize,
}

/// The buckets of a histogram have one rank, so that they stay together.
fn rank(selection: &Selection, key: Fingerprint, group: &Group) -> Fingerprint {
    selection.histogram_of(group).unwrap_or(key)
}

impl Batch {
    /// The index of a series, which is added if it is new. `None` if it belongs to another batch.
    fn place(&mut self, key: Fingerprint, rank: Fingerprint, group: Group) -> Option<usize> {
        if Some(rank) <= self.after || self.last.is_some_and(|last| rank > last) {
            return None;
        }
        if let Some(&index) = self.places.get(&key) {
            return Some(index as usize);
        }
        // Where events have a unique id, each is a series of one point.
        let (group, times, values) = (self.share(group), Vec::with_capacity(1), Vec::with_capacity(1));
        self.places.insert(key, self.series.len() as u32);
        self.series.push(SeriesPoints { group, times, values, ..Default::default() });
        self.bytes += SERIES_BYTES;
        Some(self.series.len() - 1)
    }

    fn share(&mut self, group: Group) -> Group {
        self.groups.get(&group).cloned().unwrap_or_else(|| {
            self.bytes += group.bytes();
            self.groups.insert(group.clone());
            group
        })
    }

    /// Leaves a quarter of the series to a later batch. Returns false if they cannot be divided.
    fn shrink(&mut self, selection: &Selection) -> bool {
        let rank = |key, index: u32| rank(selection, key, &self.series[index as usize].group);
        let mut ranks = Vec::from_iter(self.places.iter().map(|(&key, &index)| rank(key, index)));
        ranks.sort_unstable();
        ranks.dedup();
        let Some(&last) = ranks.get((ranks.len() * 3 / 4).wrapping_sub(1)) else { return false };

        let mut kept = Vec::from_iter(self.places.drain().filter(|&(key, index)| rank(key, index) <= last));
        kept.sort_unstable_by_key(|(_, index)| *index);
        for (&(key, old), new) in kept.iter().zip(0..) {
            self.series.swap(old as usize, new as usize);
            self.places.insert(key, new);
        }
        self.series.truncate(kept.len());
        self.groups = self.series.iter().map(|series| series.group.clone()).collect();
        let of_series = self.series.iter().map(|series| SERIES_BYTES + POINT_BYTES * series.times.len());
        (self.last, self.bytes) = (Some(last), of_series.chain(self.groups.iter().map(Group::bytes)).sum());
        true
    }
}

impl<'a> EventSeries<'a> {
    pub fn new(
        selection: &'a Selection,
        series_by: Option<&'a [String]>,
        ranges: &'a [Window],
        budget: Budget,
    ) -> EventSeries<'a> {
        EventSeries { selection, series_by, ranges, budget, batch: Batch::default() }
    }

    pub fn columns(&self) -> Columns<'a> {
        needed_columns(self.selection, self.series_by.unwrap_or_default(), self.series_by.is_none())
    }

    pub fn add(&mut self, table: &EventTable) -> Result<(), OverLimit> {
        let EventSeries { selection, series_by, ref mut batch, .. } = *self;
        let rows = matching_rows(table, &selection.clauses, self.ranges);
        batch.matching_rows += rows.len();
        self.budget.admit_points(batch.matching_rows)?;

        let (grouping, named) = (Grouping::new(table, selection), series_by.unwrap_or_default());
        let is_label = |name: &str| series_by.is_none() && selection.column.as_deref() != Some(name);
        let (labels, mut keys) = (TextCells::new(table, is_label), grouping.keys(&rows));
        named.iter().filter_map(|name| table.column(name)).for_each(|column| keys.split_by(column, false));
        labels.split(&mut keys);
        let mut places = Vec::new();
        let indices = keys.resolve(|row| {
            let text = |name: &String| Some(table.column(name)?.value(row)?.text());
            let texts = Vec::from_iter(named.iter().map(|name| text(name).unwrap_or_default()));
            let group = grouping.group(row);
            let key = Fingerprint::of((&group, texts, labels.of_row(row)));
            places.push(batch.place(key, rank(selection, key, &group), group));
            Ok::<_, OverLimit>(places.len() - 1)
        })?;

        let column = selection.column.as_ref().and_then(|name| table.column(name));
        for (&row, index) in rows.iter().zip(indices) {
            let Some(place) = places[index as usize] else { continue };
            let series = &mut batch.series[place];
            series.times.push(table.times[row as usize]);
            series.values.push(column.and_then(|column| column.quantity(row as usize)).unwrap_or(f64::NAN));
            batch.bytes += POINT_BYTES;
        }
        Ok(())
    }

    /// Takes the series that have been added.
    pub fn take_series(&mut self) -> Vec<SeriesPoints> {
        let Batch { after, last, matching_rows, .. } = self.batch;
        let mut series =
            std::mem::replace(&mut self.batch, Batch { after, last, matching_rows, ..Batch::default() }).series;
        series.iter_mut().for_each(SeriesPoints::sort);
        series
    }

    /// Gives `sink` the series of all of `events`. `on_pass` is called whenever the tables are read.
    pub fn read_into(
        mut self,
        (store, events): (&Store, &EventRows),
        sink: &mut dyn SeriesSink,
        on_pass: &mut impl FnMut(),
    ) -> Result<(), SourceError> {
        let (room, columns) = (store.memory_for_read(), self.columns());
        while !sink.is_done() {
            on_pass();
            store.read_events(events, self.ranges, &columns, |table| {
                self.add(table)?;
                if self.batch.bytes > room && !sink.needs_whole_series() {
                    sink.add(self.take_series(), false)?;
                }
                while self.batch.bytes > room && self.batch.shrink(self.selection) {}
                Ok::<_, SourceError>(())
            })?;
            let last = self.batch.last;
            sink.add(self.take_series(), last.is_none())?;
            if last.is_none() {
                break;
            }
            self.batch = Batch { after: last, ..Batch::default() };
        }
        Ok(())
    }
}
