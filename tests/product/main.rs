//! The real binary, used as people use it.
//!
//! Tests that need installed peers or outside data are marked `#[ignore]`; `.ci/run` provides for them and runs them.
#![cfg(unix)]

mod backtest;
mod docs;
mod peers;
mod query;
mod service;
mod support;
mod warnings;
mod tune;
