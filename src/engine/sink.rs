//! Calculations that take the points of series a batch at a time, so that they need not hold them all.

use super::collector::OverLimit;
use crate::model::SeriesPoints;

pub trait SeriesSink: Send {
    /// `is_last` says that no batch follows in this pass.
    fn add(&mut self, batch: Vec<SeriesPoints>, is_last: bool) -> Result<(), OverLimit>;

    /// If so, a series is never split between batches, and neither are the buckets of one histogram.
    fn needs_whole_series(&self) -> bool {
        true
    }

    /// Whether it wants no more batches.
    fn is_done(&self) -> bool {
        false
    }

    /// Call it after the last batch. Returns whether the same batches must be added once more.
    fn end_pass(&mut self) -> bool {
        false
    }
}

impl SeriesSink for Vec<SeriesPoints> {
    fn add(&mut self, mut batch: Vec<SeriesPoints>, _: bool) -> Result<(), OverLimit> {
        self.append(&mut batch);
        Ok(())
    }
}
