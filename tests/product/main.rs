//! The real binary, used as people use it.
//!
//! Tests that need installed peers or outside data are marked `#[ignore]`; `.ci/run` provides for them and runs them.
#![cfg(unix)]

mod access;
mod backtest;
mod docs;
mod faults;
mod import_honeycomb;
mod operating;
mod otlp;
mod peers;
mod prometheus;
mod query;
mod reading;
mod service;
mod setup_commands;
mod support;
mod trigger_tests;
mod tune;
mod warnings;
