//! Go's `text/template` with Prometheus's functions, for the labels and annotations of alerting rules.
//!
//! The crates that offer it are no longer kept, and do not bound their work. Types, errors and the printing of numbers
//! follow Go, since a label's text is part of an alert's identity.

mod functions;
mod humanize;
mod lex;
mod parse;
mod pattern;
mod printf;
mod run;
#[cfg(test)]
mod tests;
mod value;

pub use parse::{ParseError, Template};
pub use value::{Input, Labels, Query, Sample};
