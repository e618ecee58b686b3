//! Percentiles from the increase of a histogram's buckets.

use std::collections::BTreeMap;

use super::collector::{Budget, OverLimit};
use super::ranked::Pass;
use super::sink::SeriesSink;
use super::steps::StepAggregator;
use crate::model::histogram::{Bucket, range_label};
use crate::model::rounding::product;
use crate::model::{Aggregate, Cell, Duration, Grid, Group, Mark, SeriesPoints, Time, Window};
use crate::trigger::{Steps, Term};

/// A bucket's lower and upper bound, and its own count.
type Counted = (f64, f64, f64);

/// Each group's percentile in each window, from series that have the groups of [`Term::read_selection`].
///
/// A cell's points are the observations in its window.
pub struct HistogramAggregator<'a> {
    term: &'a Term,
    kind: Steps,
    windows: &'a [Window],
    budget: Budget,
    /// The increases by bound of the groups that may get more series.
    open: BTreeMap<Group, StepAggregator<'a>>,
    finished: BTreeMap<Group, Vec<Cell>>,
}

impl<'a> HistogramAggregator<'a> {
    pub fn new(term: &'a Term, kind: Steps, windows: &'a [Window], budget: Budget) -> HistogramAggregator<'a> {
        HistogramAggregator { term, kind, windows, budget, open: BTreeMap::new(), finished: BTreeMap::new() }
    }

    /// The series of each of the term's groups, each with its bound for a group.
    fn by_group(&self, batch: Vec<SeriesPoints>) -> BTreeMap<Group, Vec<SeriesPoints>> {
        let HistogramAggregator { term, kind, windows, .. } = *self;
        let mut histograms: BTreeMap<Vec<String>, Vec<(String, SeriesPoints)>> = BTreeMap::new();
        for bucket in batch {
            let mut values = bucket.group.values().to_vec();
            let label = values.remove(term.selection.group_by.len());
            histograms.entry(values).or_default().push((label, bucket));
        }
        let mut by_group: BTreeMap<Group, Vec<SeriesPoints>> = BTreeMap::new();
        for (values, mut buckets) in histograms {
            if buckets.iter().any(|(label, _)| matches!(Bucket::read(label), Some(Bucket::Range(..)))) {
                buckets = as_deltas(&buckets, kind, term.gap_look_back(windows[0].length()));
            }
            let group =
                if term.across.is_some() { Group::new(values) } else { term.selection.group_of_series(&values) };
            let by_bound =
                buckets.into_iter().map(|(label, bucket)| SeriesPoints { group: Group::new(vec![label]), ..bucket });
            by_group.entry(group).or_default().extend(by_bound);
        }
        by_group
    }

    fn finish_group(&mut self, group: Group, increases: Grid) {
        let Aggregate::Percentile(thousandths) = self.term.calculation.aggregate() else { return };
        let buckets = Vec::from_iter(increases.groups.iter().map(|group| Bucket::read(&group.values()[0])));
        let cells = (0..self.windows.len()).map(|window| {
            let all = || buckets.iter().enumerate().map(|(index, bucket)| (*bucket, increases.cell(index, window)));
            let counts =
                all().filter(|(_, cell)| cell.points > 0).filter_map(|(bucket, cell)| Some((bucket?, cell.value)));
            let (value, total) = percentile(f64::from(thousandths), counts.collect()).unwrap_or_default();
            Cell { value, points: total.ceil() as u32, has_rows: all().any(|(_, cell)| cell.has_rows), is_idle: false }
        });
        self.finished.insert(group, cells.collect());
    }

    pub fn finish(mut self) -> Grid {
        while let Some((group, increases)) = self.open.pop_first() {
            self.finish_group(group, increases.finish());
        }
        let (groups, windows) = (self.finished.keys().cloned().collect(), self.windows.len());
        Grid { groups, windows, cells: self.finished.into_values().flatten().collect() }
    }
}

impl SeriesSink for HistogramAggregator<'_> {
    fn add(&mut self, batch: Vec<SeriesPoints>, is_last: bool) -> Result<(), OverLimit> {
        let HistogramAggregator { term, kind, windows, budget, .. } = *self;
        let new = || StepAggregator::new(term, kind, windows, Budget { groups: usize::MAX, ..budget }, Pass::ONLY);
        for (group, series) in self.by_group(batch) {
            let mut increases = self.open.remove(&group).unwrap_or_else(new);
            budget.admit_groups(self.open.len() + self.finished.len() + 1, windows.len())?;
            increases.add(series, is_last)?;
            // A cell for each bound takes far more memory than the percentile.
            match is_last {
                true => self.finish_group(group, increases.finish()),
                false => _ = self.open.insert(group, increases),
            }
        }
        Ok(())
    }
}

/// Turns the buckets of one native or exponential histogram into changes.
///
/// They cannot be followed one by one: a bucket appears with its first observation, and merges with its neighbours
/// when the sender lowers the resolution. So each sample of the whole histogram is compared with the one before.
fn as_deltas(buckets: &[(String, SeriesPoints)], kind: Steps, reach: Duration) -> Vec<(String, SeriesPoints)> {
    let (mut samples, mut marks) = (BTreeMap::<Time, Vec<Counted>>::new(), Vec::new());
    for (label, series) in buckets {
        marks.extend_from_slice(&series.marks);
        let bucket = Bucket::read(label);
        for (&time, &count) in series.times.iter().zip(&series.values) {
            let sample = samples.entry(Time(time)).or_default();
            if let Some(Bucket::Range(low, high)) = bucket.filter(|_| count > 0.0) {
                sample.push((low, high, count));
            }
        }
    }
    samples.values_mut().for_each(|sample| sample.sort_by(|a, b| a.1.total_cmp(&b.1)));

    let (is_delta, mut previous) = (buckets.iter().any(|(_, series)| series.is_delta), None::<(Time, &[Counted])>);
    let mut deltas: BTreeMap<[u64; 2], SeriesPoints> = BTreeMap::new();
    // This one has no bound. It only shows that the group has rows.
    let (times, values) = samples.keys().map(|time| (time.0, f64::NAN)).unzip();
    let rows = (String::new(), SeriesPoints { times, values, is_delta: true, ..SeriesPoints::default() });
    for (&time, sample) in &samples {
        let before = previous.replace((time, sample));
        let recent = before.filter(|(before, _)| time - *before <= reach);
        let since = recent.map_or(time - reach, |(before, _)| before + Duration(1));
        let is_new = marks.iter().any(|&(at, mark)| match mark {
            Mark::Start => (since..time).contains(&at),
            Mark::First => recent.is_none() && at == time - Duration(1),
            Mark::End => false,
        });
        let starts_at_zero = kind == Steps::Increase { starts_at_zero: true }
            && before.is_none_or(|(before, _)| time - before > Steps::MEMORY);
        let gained = match recent {
            _ if is_delta || is_new => sample.clone(),
            Some((_, old)) => gained(old, sample).unwrap_or_else(|| sample.clone()),
            None if starts_at_zero => sample.clone(),
            None => continue,
        };
        for (low, high, count) in gained.into_iter().filter(|&(.., count)| count > 0.0) {
            let series = deltas.entry([low, high].map(f64::to_bits)).or_default();
            series.times.push(time.0);
            series.values.push(count);
        }
    }
    let labelled = deltas.into_iter().map(|([low, high], series)| {
        (range_label(f64::from_bits(low), f64::from_bits(high)), SeriesPoints { is_delta: true, ..series })
    });
    labelled.chain([rows]).collect()
}

/// What each bucket gained. Both are sorted. `None` if the histogram must have started again.
fn gained(old: &[Counted], new: &[Counted]) -> Option<Vec<Counted>> {
    let mut gained = new.to_vec();
    for &(low, high, count) in old {
        // Bounds that a server has printed may differ in their last digit from one resolution to the next.
        let slack = |bound: f64| if bound.is_finite() { bound.abs() * 1e-12 } else { 0.0 };
        let bucket = gained.get_mut(new.partition_point(|bucket| bucket.1 < high - slack(high)))?;
        bucket.2 -= count;
        if bucket.0 > low + slack(low) || bucket.2 < -1e-9 * count {
            return None;
        }
    }
    Some(gained)
}

/// The percentile and the number of observations, given each bucket's increase.
fn percentile(thousandths: f64, counts: Vec<(Bucket, f64)>) -> Option<(f64, f64)> {
    let (mut ranges, mut bounds): (Vec<Counted>, Vec<(f64, f64)>) = Default::default();
    for (bucket, count) in counts {
        match bucket {
            Bucket::Range(low, high) => ranges.push((low, high, count)),
            Bucket::UpTo(bound) => bounds.push((bound, count)),
        }
    }
    let is_classic = ranges.is_empty();
    if is_classic {
        ranges = classic_ranges(bounds)?;
    }
    ranges.sort_by(|a, b| a.1.total_cmp(&b.1));
    let total = Some(ranges.iter().map(|range| range.2).sum::<f64>()).filter(|&total| total > 0.0)?;
    let (rank, mut below) = (thousandths * total / 1_000.0, 0.0);
    let &(low, high, count) = ranges.iter().find(|&&(.., count)| {
        below += count;
        below >= rank
    })?;
    let share = (rank - (below - count)) / count;
    let value = match (low, high) {
        (_, f64::INFINITY) => low,
        (f64::NEG_INFINITY, _) if high <= 0.0 => high,
        // As Prometheus does, take observations for positive unless some bucket says otherwise.
        _ if low < 0.0 && high > 0.0 && ranges[0].1 > 0.0 => high * share,
        _ if is_classic || low * high <= 0.0 => low + (high - low) * share,
        _ => low * (high / low).powf(share),
    };
    value.is_finite().then(|| (product(value), total))
}

/// Turns counts up to each bound into counts between bounds. `None` without `+Inf` and one other bound.
fn classic_ranges(mut bounds: Vec<(f64, f64)>) -> Option<Vec<Counted>> {
    bounds.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut low, mut below) = (f64::NEG_INFINITY, 0.0);
    // Senders write the same bound as `1` or `1.0`. A bound that counts less than a lower one is taken to count the same.
    let ranges = Vec::from_iter(bounds.chunk_by(|a, b| a.0 == b.0).map(|same| {
        let up_to = same.iter().map(|bound| bound.1).sum::<f64>().max(below);
        (std::mem::replace(&mut low, same[0].0), same[0].0, up_to - std::mem::replace(&mut below, up_to))
    }));
    (ranges.len() > 1 && low == f64::INFINITY).then_some(ranges)
}
