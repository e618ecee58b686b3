//! Reading history on request.

pub mod advice;
pub mod atsd;
pub mod backtest;
pub mod buckets;
pub mod chart;
pub mod draft;
pub mod episodes;
pub mod inventory;
pub mod moment;
pub mod specification;
pub mod testing;
pub mod trace;
pub mod tune;
