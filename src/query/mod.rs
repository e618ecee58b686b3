//! Reading history on request.

pub mod advice;
pub mod backtest;
pub mod buckets;
