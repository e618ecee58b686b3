//! Pictures of a backtest or a query.

mod axes;
mod gather;
mod svg;

pub use svg::{WIDTH, render};

use super::trace::Trace;
use crate::model::{Time, Window};
use crate::trigger::Severity;

/// Panels over one time axis. All text is plain; drawing escapes it.
#[derive(Clone, Debug)]
pub struct Chart {
    pub title: String,
    pub subtitle: String,
    pub span: Window,
    /// From the top. The first is the data's.
    pub panels: Vec<Panel>,
    /// The names of the coloured groups, in the order of their colours.
    pub legend: Vec<String>,
    /// How many groups are grey.
    pub others: usize,
    pub firing: Vec<Window>,
    pub highlight: Highlight,
}

#[derive(Clone, Debug)]
pub struct Panel {
    pub title: String,
    /// Each with its place in the legend, unless it is grey.
    pub lines: Vec<(Option<usize>, Trace)>,
    /// The range of the groups that are too many for a line each.
    pub rest: Trace,
    pub limits: Vec<Limit>,
}

#[derive(Clone, Debug)]
pub struct Limit {
    pub value: f64,
    pub label: String,
    /// Absent for `recover`.
    pub severity: Option<Severity>,
}

/// What explains one tick.
#[derive(Clone, Debug, Default)]
pub struct Highlight {
    /// Shaded and labelled on the first panel.
    pub windows: Vec<(String, Window)>,
    pub tick: Option<Time>,
}
