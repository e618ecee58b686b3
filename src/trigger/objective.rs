//! Alerts on how fast an objective's budget burns, by the multiwindow method of Google's SRE Workbook.

use super::threshold::{Level, Severity};
use crate::model::Duration;
use crate::model::rounding::{difference, product};

/// A measure has two terms for each of these, in this order: the bad events, and then all events.
pub(super) const WINDOWS: [Duration; 5] =
    [Duration::hours(1), Duration::minutes(5), Duration::hours(6), Duration::minutes(30), Duration::days(3)];

struct Row {
    /// The long and the short window, as indices into [`WINDOWS`].
    windows: [usize; 2],
    /// The percentage of the budget that may go within the long window.
    share: f64,
    severity: Severity,
}

const ROWS: [Row; 3] = [
    Row { windows: [0, 1], share: 2.0, severity: Severity::Critical },
    Row { windows: [2, 3], share: 5.0, severity: Severity::Critical },
    Row { windows: [4, 2], share: 10.0, severity: Severity::Warning },
];

#[derive(Clone, Debug)]
pub struct Objective {
    /// The percentage that should be good.
    pub target: f64,
    pub period: Duration,
    pub min_total: f64,
    /// The value is [`Objective::needed_percent`], so that other targets can be tried like limits.
    pub is_tuned: bool,
}

impl Objective {
    /// The percentage that may be bad.
    pub fn allowed_percent(&self) -> f64 {
        difference(100.0, self.target)
    }

    fn limit(&self, row: usize) -> f64 {
        let Row { windows: [long, _], share, .. } = ROWS[row];
        product(share * self.period.as_seconds() / WINDOWS[long].as_seconds() / 100.0).max(1.0)
    }

    pub fn level(&self, row: usize) -> Level {
        Level::above(self.limit(row), ROWS[row].severity)
    }

    pub fn severities() -> impl Iterator<Item = Severity> {
        ROWS.iter().map(|row| row.severity)
    }

    pub fn severity(row: usize) -> Severity {
        ROWS[row].severity
    }

    /// The indices of the terms `bad` and `total`, in the row's long window and in its short one.
    pub fn terms(row: usize) -> [[usize; 2]; 2] {
        ROWS[row].windows.map(|window| [2 * window, 2 * window + 1])
    }

    /// The burn rate of a pair of [`Objective::terms`], given the value of every term.
    pub fn burn_rate(&self, [bad, total]: [usize; 2], values: &[Option<f64>]) -> Option<f64> {
        let total = values[total].filter(|&total| total > 0.0)?;
        Some(product(values[bad]? * 100.0 / (total * self.allowed_percent())))
    }

    /// The lower of a row's two burn rates. `None` if the row cannot be crossed.
    fn sustained(&self, row: usize, values: &[Option<f64>]) -> Option<f64> {
        let [long, short] = Objective::terms(row);
        let lower = self.burn_rate(long, values)?.min(self.burn_rate(short, values)?);
        (values[long[1]]? >= self.min_total).then_some(lower)
    }

    pub fn crossed_row(&self, values: &[Option<f64>]) -> Option<usize> {
        (0..ROWS.len()).find(|&row| self.sustained(row, values).is_some_and(|rate| rate > self.limit(row)))
    }

    /// The trigger's value, given the crossed row. Without recent events there is none, so an outage resolves nothing.
    pub fn value(&self, crossed: Option<usize>, values: &[Option<f64>]) -> Option<f64> {
        let [long, short] = Objective::terms(crossed.unwrap_or(0));
        self.burn_rate(short, values).and(self.burn_rate(long, values))
    }

    /// The least percentage of bad events that a target must allow for no row to be crossed.
    pub fn needed_percent(&self, values: &[Option<f64>]) -> Option<f64> {
        let rows = (0..ROWS.len()).filter_map(|row| Some(self.sustained(row, values)? / self.limit(row)));
        let needed = rows.fold(0.0, f64::max) * self.allowed_percent();
        (needed > 0.0 || self.value(None, values).is_some()).then(|| product(needed))
    }
}
