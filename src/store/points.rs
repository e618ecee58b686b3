//! The points of series while they are in memory.

use std::sync::Arc;

use prefetch_index::prefetch_index;

use crate::engine::{Run, Shape};
use crate::model::{Sample, Time, Window};

/// A reader's snapshot shares the chunks, so a new point copies only the chunk that it lands in.
const CHUNK: usize = 64;
const NO_ENDS: (i64, i64) = (i64::MAX, i64::MIN);

/// Sorted by time without duplicates, except while a batch is being added.
#[derive(Clone, Debug)]
pub struct Points {
    pub times: Vec<i64>,
    pub values: Vec<f64>,
    shape: Shape,
    /// The least and the greatest time. They are repeated here to save two cache misses.
    pub(super) ends: (i64, i64),
}

impl Default for Points {
    fn default() -> Points {
        Points::new(Vec::new(), Vec::new())
    }
}

impl Points {
    pub fn new(times: Vec<i64>, values: Vec<f64>) -> Points {
        let ends = times.first().copied().zip(times.last().copied()).unwrap_or(NO_ENDS);
        Points { shape: Shape::of(&times, &values), ends, times, values }
    }

    /// Grows in small steps: all series grow together, so doubling could leave half of their memory unused.
    #[inline]
    fn push(&mut self, sample: Sample) {
        let length = self.times.len();
        if length == self.times.capacity() {
            let more = length.clamp(4, 16).max(length / 4);
            self.times.reserve_exact(more);
            self.values.reserve_exact(more);
        }
        self.shape.push(self.values.last().copied(), sample);
        self.ends = (self.ends.0.min(sample.time.0), self.ends.1.max(sample.time.0));
        self.times.push(sample.time.0);
        self.values.push(sample.value);
    }

    /// Adds a run whose points replace any of the same time.
    pub(super) fn merge(&mut self, run: Run) {
        let ordered = self.times.len();
        self.times.extend_from_slice(run.times);
        self.values.extend_from_slice(run.values);
        self.ends = (self.ends.0.min(run.times[0]), self.ends.1.max(run.times[run.times.len() - 1]));
        self.restore_order(ordered);
    }

    /// Keeps the memory, if most of it was used.
    fn clear(&mut self) {
        if self.times.len() < self.times.capacity() * 3 / 4 {
            *self = Points::default();
        }
        self.times.clear();
        self.values.clear();
        (self.shape, self.ends) = (Shape::OF_NONE, NO_ENDS);
    }

    /// Sorts in the points that were pushed after the first `ordered`. For equal times, the last one pushed wins.
    fn restore_order(&mut self, ordered: usize) {
        let Some(&earliest) = self.times[ordered..].iter().min() else { return };
        let untouched = self.times[..ordered].partition_point(|&time| time < earliest);
        let mut tail: Vec<(i64, f64)> = self.times.drain(untouched..).zip(self.values.drain(untouched..)).collect();
        tail.sort_by_key(|(time, _)| *time);
        for same_time in tail.chunk_by(|a, b| a.0 == b.0) {
            let (time, value) = same_time[same_time.len() - 1];
            self.times.push(time);
            self.values.push(value);
        }
        let changed = untouched.saturating_sub(1);
        self.shape = self.shape.and(Shape::of(&self.times[changed..], &self.values[changed..]));
    }

    pub fn span(&self) -> Option<Window> {
        (!self.times.is_empty()).then(|| Window::spanning(Time(self.ends.0), Time(self.ends.1)))
    }

    /// The points must not be empty.
    #[inline]
    pub(super) fn run(&self) -> Run<'_> {
        Run { times: &self.times, values: &self.values, shape: self.shape }
    }
}

/// The unsealed points of a metric's series, by their index. A chunk of series without any takes no memory.
#[derive(Clone, Debug, Default)]
pub struct HeadPoints(Vec<Option<Arc<Vec<Points>>>>);

impl HeadPoints {
    /// If it is false, there may still be no points.
    pub fn is_unused(&self) -> bool {
        self.0.is_empty()
    }

    /// Drops all points. The series that `is_expected` to get as many again keep their memory.
    pub fn clear(&mut self, is_expected: impl Fn(usize) -> bool) {
        for (slot, first) in self.0.iter_mut().zip((0..).step_by(CHUNK)) {
            let Some(chunk) = slot.as_mut().and_then(Arc::get_mut) else {
                *slot = None;
                continue;
            };
            for (points, index) in chunk.iter_mut().zip(first..) {
                if is_expected(index) { points.clear() } else { *points = Points::default() }
            }
            if chunk.iter().all(|points| points.times.capacity() == 0) {
                *slot = None;
            }
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&Points> {
        self.0.get(index / CHUNK)?.as_ref()?.get(index % CHUNK).filter(|points| !points.times.is_empty())
    }

    /// Each series that has points, ascending by index.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Points)> {
        let chunks = self.0.iter().enumerate().filter_map(|(number, chunk)| Some((number * CHUNK, chunk.as_ref()?)));
        chunks.flat_map(|(first, chunk)| (first..).zip(chunk.iter())).filter(|(_, points)| !points.times.is_empty())
    }

    /// The chunk that holds `index`, long enough for that.
    fn chunk_mut(&mut self, index: usize) -> &mut [Points] {
        if self.0.len() <= index / CHUNK {
            self.0.resize(index / CHUNK + 1, None);
        }
        let chunk = Arc::make_mut(self.0[index / CHUNK].get_or_insert_default());
        if chunk.len() <= index % CHUNK {
            chunk.resize_with(index % CHUNK + 1, Points::default);
        }
        chunk
    }

    pub fn set(&mut self, index: usize, points: Points) {
        self.chunk_mut(index)[index % CHUNK] = points;
    }

    /// Adds samples with the indices of their series. Calls `on_first` with each series that had none.
    pub fn add(&mut self, samples: &[(u32, Sample)], mut on_first: impl FnMut(usize)) {
        // For each series that got a late sample: how many of its points are still in order.
        let mut out_of_order: foldhash::HashMap<usize, usize> = Default::default();
        for neighbours in samples.chunk_by(|a, b| a.0 as usize / CHUNK == b.0 as usize / CHUNK) {
            let chunk = self.chunk_mut(neighbours.iter().map(|&(index, _)| index as usize).fold(0, usize::max));
            // Each series ends elsewhere in memory. Asking for all of them first lets the waits overlap.
            for Points { times, values, .. } in neighbours.iter().take(CHUNK).map(|it| &chunk[it.0 as usize % CHUNK]) {
                prefetch_index(times, times.len());
                prefetch_index(values, values.len());
            }
            for &(index, sample) in neighbours {
                let (index, points) = (index as usize, &mut chunk[index as usize % CHUNK]);
                if points.times.is_empty() {
                    on_first(index);
                } else if points.ends.1 >= sample.time.0 {
                    out_of_order.entry(index).or_insert(points.times.len());
                }
                points.push(sample);
            }
        }
        for (index, ordered) in out_of_order {
            self.chunk_mut(index)[index % CHUNK].restore_order(ordered);
        }
    }
}
