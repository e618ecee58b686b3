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
mod trigger;
mod web;
mod yaml;

pub use cli::main;
