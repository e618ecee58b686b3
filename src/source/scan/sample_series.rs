//! The points of each series of one metric, in batches that fit in memory.

use indexmap::IndexMap;

use super::lives::{Heard, read_heard, read_marks};
use super::plan::SeriesPlan;
use crate::engine::{Budget, Run, SeriesSink};
use crate::model::{Selection, SeriesPoints, Window};
use crate::source::SourceError;
use crate::store::{Metric, RunVisitor, Store};

/// A point takes 16 bytes, and the rest allows for the vectors' spare capacity.
pub(super) const POINT_BYTES: usize = 24;

/// Holds the points in the ranges while there are at most `most_held`, and counts them all.
struct PointReader<'a> {
    ranges: &'a [Window],
    held: Vec<(Vec<i64>, Vec<f64>)>,
    counts: Vec<usize>,
    count: usize,
    most_held: usize,
    budget: Budget,
}

impl RunVisitor for PointReader<'_> {
    fn take_run(&mut self, member: usize, run: Run) {
        for part in run.parts_within(self.ranges) {
            self.count += part.times.len();
            self.counts[member] += part.times.len();
            if self.count <= self.most_held && !self.is_done() {
                self.held[member].0.extend_from_slice(part.times);
                self.held[member].1.extend_from_slice(part.values);
            }
        }
    }

    fn is_done(&self) -> bool {
        self.budget.admit_points(self.count).is_err()
    }
}

enum Read {
    /// Ordered by group.
    Series(Vec<SeriesPoints>),
    /// The number of each series' points.
    TooMany(Vec<usize>),
}

pub struct SampleSeries<'a> {
    pub store: &'a Store,
    pub metric: &'a Metric,
    pub plan: &'a SeriesPlan,
    pub selection: &'a Selection,
    pub ranges: &'a [Window],
    pub budget: Budget,
}

impl SampleSeries<'_> {
    /// Adds each series that has points in the ranges, and each delta whose process was heard from. `is_last` says that
    /// no other rows follow these. `on_pass` is called whenever blocks are read.
    pub fn add_to(
        &self,
        sink: &mut dyn SeriesSink,
        is_last: bool,
        on_pass: &mut impl FnMut(),
    ) -> Result<(), SourceError> {
        on_pass();
        let heard = read_heard((self.store, self.metric), self.ranges, true)?;
        let (all, most) = (Vec::from_iter(0..self.plan.series.len()), self.store.memory_for_read() / POINT_BYTES);
        let counts = match self.read(&all, (most, &[]), &heard)? {
            Read::Series(series) => return Ok(sink.add(series, is_last)?),
            Read::TooMany(counts) => counts,
        };
        let batches = self.batches(&counts, most);
        for (members, number) in batches.iter().zip(1..) {
            on_pass();
            if let Read::Series(series) = self.read(members, (usize::MAX, &counts), &heard)? {
                sink.add(series, is_last && number == batches.len())?;
            }
            if sink.is_done() {
                break;
            }
        }
        Ok(())
    }

    /// Divides the members into ascending lists with at most `most` points, or with one series or histogram. Neighbours
    /// stay together, since they share blocks.
    fn batches(&self, counts: &[usize], most: usize) -> Vec<Vec<usize>> {
        let mut units = IndexMap::<_, Vec<usize>>::new();
        for member in 0..counts.len() {
            units.entry(self.selection.histogram_of(self.plan.group(member)).ok_or(member)).or_default().push(member);
        }
        let mut batches: Vec<(Vec<usize>, usize)> = Vec::new();
        for members in units.into_values() {
            let count: usize = members.iter().map(|&member| counts[member]).sum();
            match batches.last_mut().filter(|(_, held)| *held + count <= most) {
                Some((batch, held)) => {
                    batch.extend(members);
                    *held += count;
                }
                None => batches.push((members, count)),
            }
        }
        batches.iter_mut().for_each(|(members, _)| members.sort_unstable());
        batches.into_iter().map(|(members, _)| members).collect()
    }

    /// `members` must be ascending. `expected` has the number of points of each of the plan's, if that is known.
    fn read(
        &self,
        members: &[usize],
        (most_held, expected): (usize, &[usize]),
        heard: &Heard,
    ) -> Result<Read, SourceError> {
        let SampleSeries { store, metric, plan, ranges, budget, .. } = *self;
        let places = Vec::from_iter(members.iter().map(|&member| plan.series[member]));
        let reader = || {
            let room = members.iter().map(|&member| expected.get(member).copied().unwrap_or(0));
            let held = room.map(|room| (Vec::with_capacity(room), Vec::with_capacity(room))).collect();
            let counts = vec![0; members.len()];
            PointReader { ranges, held, counts, count: 0, most_held, budget }
        };
        let PointReader { mut held, counts, count, .. } = plan.scan((store, metric), &places, ranges, reader)?;
        budget.admit_points(count)?;
        if count > most_held {
            return Ok(Read::TooMany(counts));
        }
        let mut marks = read_marks((store, metric), &places, ranges, true)?;
        let mut order = Vec::from_iter(0..members.len());
        order.sort_by_key(|&at| plan.group_of[members[at]]);
        let series = order.into_iter().filter_map(|at| {
            let ((times, values), stored) = (std::mem::take(&mut held[at]), metric.series.at(places[at].index));
            let heard = stored.process().filter(|_| stored.is_delta()).and_then(|id| heard.get(id)).cloned();
            (!times.is_empty() || heard.is_some()).then(|| {
                let (group, marks) = (plan.group(members[at]).clone(), marks.remove(&at).unwrap_or_default());
                SeriesPoints { group, is_delta: stored.is_delta(), times, values, marks, heard }
            })
        });
        Ok(Read::Series(series.collect()))
    }
}
