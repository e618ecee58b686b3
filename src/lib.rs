//! ratewatch, an alerting trigger engine for rates of change.
//!
//! Its interface is the command line, the YAML files and the HTTP routes; the library offers only [`main`].
//! `docs/internals/architecture.md` describes the modules, and which may use which.

// A build for fuzzing leaves out `main`, so that only the parsers are compiled to machine code.
#![cfg_attr(fuzzing, allow(dead_code, unused_imports))]

mod backtest;
mod chart;
mod cli;
mod clock;
mod cluster;
mod collect;
mod config;
mod datafile;
mod delivery;
mod engine;
mod evaluate;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health;
mod import;
mod ingest;
mod jinja;
mod model;
mod net;
mod notify;
mod promql;
mod query;
mod routing;
mod scheduler;
mod service;
mod source;
mod state;
mod status;
mod store;
#[cfg(all(test, unix))]
#[path = "../tests/product/support/postgres.rs"]
mod test_postgres;
mod testing;
mod trigger;
mod web;
mod yaml;

#[cfg(not(fuzzing))]
pub use cli::main;
