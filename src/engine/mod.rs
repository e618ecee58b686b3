//! Aggregates, rates, comparisons, formulas and alert states. Pure: no I/O, no clock, no tokio.

mod across;
mod alert;
mod collector;
mod downtime;
mod fold;
mod groups;
pub mod histogram;
mod increase;
pub mod line;
mod panes;
mod ranked;
mod readings;
mod run;
mod search;
mod seek;
mod series;
mod sink;
mod sliding;
pub mod steps;
mod sum;
mod term;

pub use across::{LastOfLive, TermExplanation, TermValues};
pub use alert::{GroupState, Incident, Notice, Phase, Reason};
pub use collector::{Budget, Collector, MatchedRow, OverLimit};
pub use downtime::{Completeness, Downtime};
pub use fold::{Fold, Partial};
pub use groups::{Groups, Outcome, Outcomes, TickInput};
pub use increase::{CounterWindow, IncreaseRule, IncreaseTotal, Life};
pub use panes::Panes;
pub use ranked::{Pass, RANKED_POINT_BYTES};
pub use readings::{Place, Reading, Readings};
pub use run::{Run, RunSummary, Shape};
pub use series::{Answers, SeriesError, SeriesValues};
pub use sink::SeriesSink;
pub use term::{TermReading, TermTable, TermWindows, WindowAggregate};
