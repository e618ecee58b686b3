//! ratewatch, an alerting trigger engine for rates of change.
//!
//! Its interface is the command line, the YAML files and the HTTP routes; the library offers only [`main`].
//! `docs/architecture.md` describes the modules, and which may use which.

mod cli;
mod engine;
mod evaluate;
mod ingest;
mod model;
mod net;
mod notify;
mod query;
mod service;
mod source;
mod state;
mod store;
#[cfg(all(test, unix))]
#[path = "../tests/product/support/postgres.rs"]
mod test_postgres;
mod trigger;
mod web;
mod yaml;

pub use cli::main;
