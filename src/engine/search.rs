//! Exact percentiles and distinct counts of more points than fit in memory, by reading them several times.

use std::hash::{BuildHasher, Hash};
use std::ops::Range;

use foldhash::quality::FixedState;

use crate::model::Cell;

/// The 1-based rank of a percentile among `total` values. Integer arithmetic keeps it exact.
pub fn nearest_rank(thousandths: u16, total: u64) -> u64 {
    (u128::from(thousandths) * u128::from(total)).div_ceil(1_000).max(1) as u64
}

/// Equal values have equal keys. That takes 0 and -0 for one.
pub fn distinct_key(value: f64) -> u64 {
    if value == 0.0 { 0 } else { value.to_bits() }
}

/// Every pass must give it the same points. A *cell* is one group in one window.
#[derive(Clone)]
pub struct Search {
    windows: usize,
    /// Their values and points, as far as they are known.
    cells: Vec<Cell>,
    method: SearchMethod,
}

#[derive(Clone)]
enum SearchMethod {
    Percentile(PercentileSearch),
    Distinct(DistinctSearch),
}

impl Search {
    /// It takes about `bytes`, or a few hundred for each cell if that is more.
    pub fn for_percentile(thousandths: u16, groups: usize, windows: usize, bytes: usize) -> Search {
        let bits = (bytes / size_of::<Bucket>() / (groups * windows).max(1)).clamp(16, 4_096).ilog2();
        let targets = vec![Target { low: 0, high: u64::MAX, rank: None }; groups * windows];
        let method = SearchMethod::Percentile(PercentileSearch { thousandths, bits, targets, buckets: Vec::new() });
        Search { windows, cells: vec![Cell::default(); groups * windows], method }
    }

    pub fn for_distinct_count(groups: usize, windows: usize, bytes: usize) -> Search {
        let search = DistinctSearch {
            part: Part { index: 0, of: 1 },
            waiting: Vec::new(),
            seen: Vec::new(),
            // A value that every cell has must fit, since no part is smaller than that.
            most_seen: bytes / size_of::<SeenValue>() + 2 * groups * windows,
            points: vec![0; groups * windows],
        };
        Search { windows, cells: vec![Cell::default(); groups * windows], method: SearchMethod::Distinct(search) }
    }

    /// Whether this pass counts `text`. The caller adds only those that it does, each as a NaN of its own.
    pub fn takes_text(&self, text: &str) -> bool {
        match &self.method {
            SearchMethod::Percentile(_) => false,
            SearchMethod::Distinct(search) => search.part.holds(text),
        }
    }

    /// Adds a point to the `covering` windows of a group. Returns false if this pass has no room for more.
    pub fn add(&mut self, group: usize, covering: &Range<u32>, value: f64, weight: u32) -> bool {
        let cells = covering.clone().map(|window| group * self.windows + window as usize);
        match &mut self.method {
            SearchMethod::Percentile(search) => {
                cells.for_each(|cell| search.add(cell, &mut self.cells[cell], value, weight));
                true
            }
            SearchMethod::Distinct(search) => search.add(cells, value),
        }
    }

    /// Returns whether another pass is needed. If this one was cut short, it had about `times_too_many` points.
    pub fn end_pass(&mut self, times_too_many: Option<usize>) -> bool {
        match &mut self.method {
            SearchMethod::Percentile(search) => search.narrow(&mut self.cells),
            SearchMethod::Distinct(search) => search.move_on(&mut self.cells, times_too_many),
        }
    }

    /// Sets `value` and `points` in one group's cells, after the last pass.
    pub fn fill(&self, group: usize, cells: &mut [Cell]) {
        for (cell, found) in cells.iter_mut().zip(&self.cells[group * self.windows..]) {
            (cell.value, cell.points) = (found.value, found.points);
        }
    }
}

/// A pass counts each cell's values in buckets, and the next one looks only into the bucket that holds the percentile.
#[derive(Clone)]
struct PercentileSearch {
    thousandths: u16,
    /// A cell has two to the power of this many buckets.
    bits: u32,
    /// By cell.
    targets: Vec<Target>,
    /// Empty between passes.
    buckets: Vec<Bucket>,
}

/// The percentile is the value with this `rank` among those whose keys lie from `low` to `high`.
#[derive(Clone, Copy)]
struct Target {
    low: u64,
    high: u64,
    /// Absent until the first pass has counted the values.
    rank: Option<u64>,
}

#[derive(Clone, Copy)]
struct Bucket {
    weight: u64,
    least: u64,
    greatest: u64,
}

const SIGN: u64 = 1 << 63;

/// Keys are in the order that [`f64::total_cmp`] gives their values.
fn ordered_key(value: f64) -> u64 {
    if value.is_sign_negative() { !value.to_bits() } else { value.to_bits() | SIGN }
}

fn value_of(key: u64) -> f64 {
    f64::from_bits(if key & SIGN == 0 { !key } else { key ^ SIGN })
}

impl PercentileSearch {
    fn add(&mut self, index: usize, cell: &mut Cell, value: f64, weight: u32) {
        let (Target { low, high, rank }, key) = (self.targets[index], ordered_key(value));
        if key < low || key > high {
            return;
        }
        if self.buckets.is_empty() {
            self.buckets = vec![Bucket { weight: 0, least: u64::MAX, greatest: 0 }; self.targets.len() << self.bits];
        }
        cell.points = cell.points.saturating_add(rank.is_none().into());
        let shift = (u64::BITS - (high - low).leading_zeros()).saturating_sub(self.bits);
        let bucket = &mut self.buckets[index << self.bits | ((key - low) >> shift) as usize];
        bucket.weight += u64::from(weight);
        (bucket.least, bucket.greatest) = (bucket.least.min(key), bucket.greatest.max(key));
    }

    fn narrow(&mut self, cells: &mut [Cell]) -> bool {
        let (all, mut is_open) = (std::mem::take(&mut self.buckets), false);
        for ((target, cell), buckets) in self.targets.iter_mut().zip(cells).zip(all.chunks(1 << self.bits)) {
            let total = buckets.iter().map(|bucket| bucket.weight).sum();
            let mut rank = target.rank.unwrap_or_else(|| nearest_rank(self.thousandths, total));
            for &Bucket { weight, least, greatest } in buckets {
                if rank <= weight {
                    (*target, cell.value) = (Target { low: least, high: greatest, rank: Some(rank) }, value_of(least));
                    is_open |= least < greatest;
                    break;
                }
                rank -= weight;
            }
        }
        is_open
    }
}

/// The values whose hash leaves the remainder `index` when it is divided by `of`.
#[derive(Clone, Copy)]
struct Part {
    index: u64,
    of: u64,
}

impl Part {
    fn holds(self, value: impl Hash) -> bool {
        self.of == 1 || FixedState::default().hash_one(value) % self.of == self.index
    }
}

/// A pass counts one part of the values. No value is in two parts, so their counts add up.
#[derive(Clone)]
struct DistinctSearch {
    part: Part,
    waiting: Vec<Part>,
    /// The values of this pass. Repeats are removed only when it is full, which takes less memory than a hash table.
    seen: Vec<SeenValue>,
    most_seen: usize,
    /// By cell, the points of this pass.
    points: Vec<u32>,
}

/// A cell, and the two halves of a key.
type SeenValue = (u32, u32, u32);

impl DistinctSearch {
    fn add(&mut self, cells: impl Iterator<Item = usize>, value: f64) -> bool {
        let key = distinct_key(value);
        if !value.is_nan() && !self.part.holds(key) {
            return true;
        }
        for cell in cells {
            self.points[cell] = self.points[cell].saturating_add(1);
            self.seen.push((cell as u32, (key >> 32) as u32, key as u32));
        }
        // Going on with little room left would sort again and again.
        self.seen.len() < self.most_seen || self.remove_repeats() <= self.most_seen * 3 / 4
    }

    /// Returns how many values remain.
    fn remove_repeats(&mut self) -> usize {
        self.seen.sort_unstable();
        self.seen.dedup();
        self.seen.len()
    }

    fn move_on(&mut self, cells: &mut [Cell], times_too_many: Option<usize>) -> bool {
        if let Some(times) = times_too_many {
            let (Part { index, of }, pieces) = (self.part, (times as u64 + 1).clamp(2, 64));
            self.waiting.extend((0..pieces).map(|piece| Part { index: index + piece * of, of: of * pieces }));
        } else {
            self.remove_repeats();
            self.seen.iter().for_each(|&(cell, ..)| cells[cell as usize].value += 1.0);
            cells.iter_mut().zip(&self.points).for_each(|(cell, &more)| cell.points = cell.points.saturating_add(more));
        }
        self.seen = Vec::new();
        self.points.fill(0);
        self.waiting.pop().map(|part| self.part = part).is_some()
    }
}
