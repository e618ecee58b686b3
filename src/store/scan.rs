//! Reads the points of some series of a metric, one block at a time, so that a long window needs little memory.

use prefetch_index::prefetch_index;

use super::StoreError;
use super::blocks::Blocks;
use super::metric::{Metric, PointKind};
use super::order::{Order, Treatment};
use super::points::Points;
use crate::engine::{Run, RunSummary};
use crate::model::{Time, Window};

/// Each series lies elsewhere in memory, and waiting for that would take most of a tick. So the points of the series
/// this far ahead are asked for early.
const PREFETCH_DISTANCE: usize = 3;

/// A series to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SeriesPlace {
    pub id: i64,
    /// In its metric.
    pub index: usize,
}

/// Gets the runs of each series in order of time, and without the points that were overwritten. The runs cover the
/// ranges of the scan, and may extend beyond them. `member` is a position in the list of series that is read.
pub trait RunVisitor {
    /// Whether it reads the values between the ends of the ranges, and not only those at the ends.
    const READS_EVERY_VALUE: bool = true;

    /// Offers a run by its summary. Returns false, and does nothing, if it needs the points.
    fn take_summary(&mut self, _member: usize, _summary: &RunSummary) -> bool {
        false
    }

    fn take_run(&mut self, member: usize, run: Run);

    /// Whether it wants nothing more, as when it has met a limit.
    fn is_done(&self) -> bool {
        false
    }
}

struct Ignore;

impl RunVisitor for Ignore {
    fn take_summary(&mut self, _: usize, _: &RunSummary) -> bool {
        true
    }

    fn take_run(&mut self, _: usize, _: Run) {}
}

/// The points of each series within the ranges.
struct Gather<'a>(Vec<Points>, &'a [Window]);

impl RunVisitor for Gather<'_> {
    fn take_run(&mut self, member: usize, run: Run) {
        run.parts_within(self.1).for_each(|part| self.0[member].merge(part));
    }
}

/// Which points to read.
#[derive(Clone, Copy)]
pub struct Scan<'a> {
    pub metric: &'a Metric,
    pub kind: PointKind,
    /// Ascending.
    pub series: &'a [SeriesPlace],
    /// Sorted and disjoint.
    pub ranges: &'a [Window],
}

impl Blocks {
    /// Returns a visitor that has seen every run. `new_visitor` is called again if late runs spoil the first.
    pub fn scan<V: RunVisitor>(&self, scan: Scan, mut new_visitor: impl FnMut() -> V) -> Result<V, StoreError> {
        let (mut order, mut visitor) = (Order::new(scan.series.len()), new_visitor());
        self.pass(scan, &mut order, &mut visitor)?;
        if order.is_sound() {
            return Ok(visitor);
        }
        drop(visitor);
        self.further_passes(scan, order, new_visitor())
    }

    /// Like [`Blocks::scan`], for a visitor that cannot start again. It always takes two passes.
    pub fn scan_into<V: RunVisitor>(&self, scan: Scan, visitor: V) -> Result<V, StoreError> {
        let mut order = Order::new(scan.series.len());
        self.pass(scan, &mut order, &mut Ignore)?;
        self.further_passes(scan, order, visitor)
    }

    fn further_passes<V: RunVisitor>(&self, scan: Scan, mut order: Order, mut visitor: V) -> Result<V, StoreError> {
        for turn in order.turns(self.most_held) {
            order.turn = Some(turn);
            self.pass(scan, &mut order, &mut visitor)?;
        }
        Ok(visitor)
    }

    fn pass<V: RunVisitor>(&self, scan: Scan, order: &mut Order, visitor: &mut V) -> Result<(), StoreError> {
        let Scan { metric, kind, series, ranges } = scan;
        let is_wanted = |(first, last): (i64, i64)| match ranges {
            [only] => first < only.to.0 && only.from.0 <= last,
            _ => Window::spanning(Time(first), Time(last)).overlaps_any(ranges),
        };
        let (track, latest) = (metric.track(kind), ranges.last().copied().unwrap_or(Window::EMPTY));
        let (mut buffer, mut cache_room) = (Vec::new(), self.cache_share);
        for (position, block) in track.blocks.iter().enumerate().filter(|(_, block)| block.span.overlaps_any(ranges)) {
            if visitor.is_done() && order.is_sound() {
                return Ok(());
            }
            let ((summary, mut decoded), mut samples) = (self.summary(metric, kind, block)?, None);
            for (member, place) in common(series, &summary.ids) {
                prefetch_index(&summary.runs, place + 2 * PREFETCH_DISTANCE);
                let run = &summary.runs[place];
                let ends = (run.first.time.0, run.last.time.0);
                if !is_wanted(ends) {
                    continue;
                }
                let treatment = order.treat(member, position, ends, run.points as usize);
                if treatment == Treatment::Skip || (treatment == Treatment::PassOn && visitor.take_summary(member, run))
                {
                    continue;
                }
                let samples = match &mut samples {
                    Some(samples) => samples,
                    empty => empty.insert(self.samples(metric, kind, block, decoded.take(), &mut cache_room)?),
                };
                // Series that are read together are mostly stored together.
                samples.prefetch(place + PREFETCH_DISTANCE);
                give(treatment, order, visitor, (member, position), samples.run(place, run.shape, &mut buffer));
            }
        }
        for (member, place) in series.iter().enumerate().take_while(|_| !track.head.is_unused()) {
            if let Some(ahead) = series.get(member + PREFETCH_DISTANCE).and_then(|ahead| track.head.get(ahead.index)) {
                prefetch::<V>(ahead.run(), ahead.ends, latest);
            }
            let Some(points) = track.head.get(place.index) else { continue };
            let (run, ends, position) = (points.run(), points.ends, track.blocks.len());
            if is_wanted(ends) {
                give(order.treat(member, position, ends, run.times.len()), order, visitor, (member, position), run);
            }
        }
        Ok(())
    }

    /// The points in `ranges` of the series with these ascending `indices`.
    pub fn read_points(
        &self,
        metric: &Metric,
        kind: PointKind,
        indices: &[usize],
        ranges: &[Window],
    ) -> Result<Vec<Points>, StoreError> {
        let series =
            Vec::from_iter(indices.iter().map(|&index| SeriesPlace { id: metric.series.at(index).id(), index }));
        let gather = || Gather(vec![Points::default(); indices.len()], ranges);
        Ok(self.scan(Scan { metric, kind, series: &series, ranges }, gather)?.0)
    }
}

#[inline(always)]
fn give(
    treatment: Treatment,
    order: &mut Order,
    to: &mut impl RunVisitor,
    (member, position): (usize, usize),
    run: Run,
) {
    match treatment {
        Treatment::PassOn => to.take_run(member, run),
        Treatment::Hold => order.hold(member, position, run).iter().for_each(|held| to.take_run(member, held.run())),
        Treatment::Skip => {}
    }
}

/// Asks for the memory that `V` is likely to read of `run`, whose times lie about evenly between `ends`.
#[inline(always)]
fn prefetch<V: RunVisitor>(run: Run, (first, last): (i64, i64), range: Window) {
    const PER_LINE: usize = 8;
    const MOST_LINES: usize = 16;
    let end = run.times.len() - 1;
    let (from, per_nanosecond) = (range.from.0.saturating_sub(first), end as f32 / last.saturating_sub(first) as f32);
    let start = if from > 0 { ((from as f32 * per_nanosecond) as u32 as usize).min(end) } else { 0 };
    let lines = if V::READS_EVERY_VALUE { MOST_LINES } else { 2 };
    let within = (start..end).step_by(PER_LINE).take(lines);
    for index in [0, end].into_iter().chain(within) {
        prefetch_index(run.times, index);
        prefetch_index(run.values, index);
    }
}

/// The position in both lists of each series that is in both. Whichever list is behind skips ahead by a search, so a
/// few series cost little in a large block, and a small block little among many series.
#[inline]
fn common<'a>(series: &'a [SeriesPlace], ids: &'a [i64]) -> impl Iterator<Item = (usize, usize)> + 'a {
    let (mut member, mut place) = (0, 0);
    std::iter::from_fn(move || {
        loop {
            let (wanted, found) = (series.get(member)?.id, *ids.get(place)?);
            if wanted == found {
                (member, place) = (member + 1, place + 1);
                return Some((member - 1, place - 1));
            } else if wanted < found {
                member += gallop(&series[member..], |series| series.id < found);
            } else {
                place += gallop(&ids[place..], |&id| id < wanted);
            }
        }
    })
}

/// Like `partition_point`, and quicker if the point is near the start.
#[inline]
fn gallop<T>(items: &[T], is_before: impl Fn(&T) -> bool) -> usize {
    let mut end = 8;
    while items.get(end).is_some_and(&is_before) {
        end *= 8;
    }
    items[..end.min(items.len())].partition_point(is_before)
}
