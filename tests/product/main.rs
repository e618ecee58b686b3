//! The real binary, used as people use it.
//!
//! Tests that need installed peers or outside data are marked `#[ignore]`; `.ci/run` provides for them and runs them.
#![cfg(unix)]

mod access;
mod agreement;
mod arithmetic;
mod atsd;
mod backtest;
mod docs;
mod events;
mod exports;
mod faults;
mod health;
mod import_honeycomb;
mod incidents;
mod language;
mod layout;
mod operating;
mod otlp;
mod page;
mod peers;
mod prometheus;
mod query;
mod reading;
mod rules;
mod service;
mod setup_commands;
mod sources;
mod storage;
mod support;
mod trigger_tests;
mod tune;
mod upgrade;
mod warnings;
