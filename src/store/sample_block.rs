//! A decoded block of samples, and its summaries.

use std::ops::Range;
use std::sync::Arc;

use prefetch_index::prefetch_index;

use super::cache::Cached;
use crate::engine::{Run, RunSummary, Shape};
use crate::model::{Duration, Time, Window};

/// The samples of several series of one metric, stored series after series.
pub struct SampleBlock {
    /// Ascending.
    pub ids: Vec<i64>,
    /// For each series: where its times start, and where its values are.
    places: Vec<(u32, Range<u32>)>,
    /// The metrics of one target have the same times, so their blocks may share these.
    pub times: Arc<Vec<i64>>,
    values: Values,
}

enum Values {
    Plain(Vec<f64>),
    /// Each series' first value, and how far each value is from that. Counters usually fit, in half the memory.
    Offsets {
        firsts: Vec<f64>,
        offsets: Vec<i32>,
    },
}

impl Values {
    /// `None` if an offset would not give back exactly its value.
    fn as_offsets(values: &[f64], places: &[(u32, Range<u32>)]) -> Option<Values> {
        let (mut firsts, mut offsets) = (Vec::with_capacity(places.len()), Vec::with_capacity(values.len()));
        for (_, place) in places {
            let own = &values[place.start as usize..place.end as usize];
            firsts.push(own[0]);
            offsets.extend(own.iter().map(|value| (value - own[0]) as i32));
            let restored = offsets[place.start as usize..].iter().map(|&offset| own[0] + f64::from(offset));
            restored.map(f64::to_bits).eq(own.iter().map(|value| value.to_bits())).then_some(())?;
        }
        Some(Values::Offsets { firsts, offsets })
    }
}

impl SampleBlock {
    /// `series` is called `count` times. It returns an id, and puts that series' times, at least one, into the vector.
    /// `None` if the times do not account for exactly the `values`.
    pub fn new(
        values: Vec<f64>,
        count: usize,
        mut series: impl FnMut(usize, &mut Vec<i64>) -> Option<i64>,
    ) -> Option<SampleBlock> {
        let (mut ids, mut places) = (Vec::with_capacity(count), Vec::with_capacity(count));
        let (mut times, mut own, mut start, mut taken) = (Vec::new(), Vec::new(), 0, 0);
        for position in 0..count {
            own.clear();
            ids.push(series(position, &mut own)?);
            // Series of one scrape have the same times, which are then held once.
            if times[start..] != own {
                start = times.len();
                times.extend_from_slice(&own);
            }
            places.push((start as u32, taken as u32..(taken + own.len()) as u32));
            taken += own.len();
        }
        times.shrink_to_fit();
        let values = Some(values).filter(|values| values.len() == taken)?;
        let values = Values::as_offsets(&values, &places).unwrap_or(Values::Plain(values));
        Some(SampleBlock { ids, places, times: Arc::new(times), values })
    }

    pub fn span(&self) -> Option<Window> {
        Window::around(self.times.iter().copied().map(Time))
    }

    /// The samples of the series at `position` in `ids`, whose summary has `shape`. The values may be put in `buffer`.
    #[inline]
    pub fn run<'a>(&'a self, position: usize, shape: Shape, buffer: &'a mut Vec<f64>) -> Run<'a> {
        let (start, place) = &self.places[position];
        let place = place.start as usize..place.end as usize;
        let values = match &self.values {
            Values::Plain(values) => &values[place],
            Values::Offsets { firsts, offsets } => {
                let first = firsts[position];
                buffer.clear();
                buffer.extend(offsets[place].iter().map(|&offset| first + f64::from(offset)));
                buffer
            }
        };
        Run { times: &self.times[*start as usize..][..values.len()], values, shape }
    }

    /// Asks for the memory of the series at `position`, if there is one, so that it is there when it is read.
    #[inline]
    pub fn prefetch(&self, position: usize) {
        let Some((start, place)) = self.places.get(position) else { return };
        let place = place.start as usize..place.end as usize;
        prefetch_start(&self.times[*start as usize..][..place.len()]);
        match &self.values {
            Values::Plain(values) => prefetch_start(&values[place]),
            Values::Offsets { offsets, .. } => prefetch_start(&offsets[place]),
        }
    }

    pub fn summarise(&self) -> BlockSummary {
        let mut buffer = Vec::new();
        let runs = (0..self.ids.len()).map(|position| {
            let run = self.run(position, Shape::UNKNOWN, &mut buffer);
            RunSummary::of(Run { shape: Shape::of(run.times, run.values), ..run })
        });
        BlockSummary { ids: self.ids.clone(), runs: runs.collect() }
    }
}

/// Once the first lines of a long slice have been read, the processor fetches the rest by itself.
#[inline(always)]
fn prefetch_start<T>(items: &[T]) {
    const LINE_BYTES: usize = 64;
    const MOST_LINES: usize = 8;
    (0..items.len()).step_by(LINE_BYTES / size_of::<T>()).take(MOST_LINES).for_each(|at| prefetch_index(items, at));
}

impl Cached for SampleBlock {
    const KEPT_FOR: Duration = Duration::seconds(90);

    fn bytes(&self) -> usize {
        let values = match &self.values {
            Values::Plain(values) => size_of_val(&values[..]),
            Values::Offsets { firsts, offsets } => size_of_val(&firsts[..]) + size_of_val(&offsets[..]),
        };
        8 * self.times.len() + values + 20 * self.ids.len()
    }
}

/// All that a window needs of a block that lies wholly inside it.
pub struct BlockSummary {
    /// Ascending.
    pub ids: Vec<i64>,
    pub runs: Vec<RunSummary>,
}

impl Cached for BlockSummary {
    const KEPT_FOR: Duration = Duration::minutes(30);

    fn bytes(&self) -> usize {
        (8 + size_of::<RunSummary>()) * self.ids.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_keep_their_bits_and_take_half_the_memory_if_they_are_near_the_first() {
        let far = f64::from(i32::MAX);
        for (values, is_compact) in [
            ([1e15, 1e15 + far, 1e15 - far], true),
            ([0.5, 7.5, -3.5], true),
            ([0.0, 1.0, far + 1.0], false),
            ([0.0, 0.1, 1.0], false),
            ([1.0, -0.0, 2.0], false),
            ([f64::MAX, f64::MIN, 1.0], false),
        ] {
            let series = |position: usize, times: &mut Vec<i64>| {
                times.extend([1, 2, 3]);
                Some(position as i64)
            };
            let block = SampleBlock::new([[4.0, 5.0, 6.0], values].concat(), 2, series).unwrap();
            let bits = |values: &[f64]| Vec::from_iter(values.iter().map(|value| value.to_bits()));
            assert_eq!(bits(block.run(1, Shape::UNKNOWN, &mut vec![9.0]).values), bits(&values));
            assert_eq!(matches!(block.values, Values::Offsets { .. }), is_compact, "{values:?}");
        }
    }
}
