//! Reads the windows of one calculation, in the way that suits it.

use crate::engine::{Budget, IncreaseRule, Panes, TermTable, TermWindows, histogram, last_of_live, line, steps};
use crate::model::{Aggregate, Duration, Grid, Selection, Time, Window};
use crate::source::{Source, SourceError};
use crate::trigger::{Change, Function, Steps, Term};

/// The point before a window is nearly always in the window before it, and no further back than this.
pub const USUAL_LOOK_BACK: Duration = Duration::hours(1);

pub struct TermReader<'a> {
    pub source: &'a dyn Source,
    pub term: &'a Term,
    pub selection: &'a Selection,
    pub duration: Duration,
    pub budget: Budget,
    /// Rows of `selection` that were read for several triggers at once.
    pub shared: Option<&'a Panes>,
}

impl TermReader<'_> {
    pub async fn table(&self, ticks: &[Time]) -> Result<TermTable, SourceError> {
        self.term.calculation.check().map_err(SourceError::Rejected)?;
        let windows = TermWindows::new(self.term, self.duration, ticks);
        let grid = self.grid(&windows.all).await?;
        let first_row = match self.term.change {
            Change::Compare { .. } => self.source.first_row(&self.term.selection, windows.all[0].from).await?,
            _ => None,
        };
        let mut table = TermTable::new(windows, grid, first_row);
        self.bridge_gaps(&mut table).await?;
        Ok(table)
    }

    /// Gaps are rare, so the windows before a gap are read only on demand.
    async fn bridge_gaps(&self, table: &mut TermTable) -> Result<(), SourceError> {
        let gaps = table.gaps(self.term);
        if gaps.is_empty() {
            return Ok(());
        }
        let candidates = if self.term.steps.is_some() {
            // A window with points may still have no step, so each has to be tried.
            self.budget.admit_points(gaps.len() * self.term.max_gap as usize)?;
            gaps.iter().flat_map(|&gap| (0..self.term.max_gap).map(move |skipped| (gap, skipped))).collect()
        } else {
            let search_ranges = TermTable::search_ranges(&gaps, self.term, self.duration);
            let idle = Aggregate::IdleFor { unit: self.duration };
            let idle = self.source.aggregate(self.selection, idle, &search_ranges, self.budget).await?;
            table.locate(&gaps, &search_ranges, &idle)
        };
        if !candidates.is_empty() {
            let windows = TermTable::far_windows(&candidates, self.duration);
            table.bridge(&candidates, &windows, &self.grid(&windows).await?.0);
        }
        Ok(())
    }

    /// For a line, also returns each cell's slope.
    async fn grid(&self, windows: &[Window]) -> Result<(Grid, Vec<f64>), SourceError> {
        let TermReader { source, term, selection, duration, budget, shared } = *self;
        let points_from = async |look_back: Duration| {
            source.points(selection, term.points_by(), &Window::widen(windows, look_back), budget).await
        };
        let heeds_ends = term.across.is_some() && term.calculation.function == Function::Plain(Aggregate::Last);
        let grid = match term.steps {
            None if term.calculation.is_line() => {
                return Ok(line::fit(term, windows, points_from(Duration::ZERO).await?, budget)?);
            }
            None if heeds_ends && source.knows_ends(selection) => {
                last_of_live(points_from(Duration::ZERO).await?, windows, budget)?
            }
            None if let Some(grid) = shared.and_then(|panes| panes.grid(term.calculation.aggregate(), windows)) => grid,
            None => source.aggregate(selection, term.calculation.aggregate(), windows, budget).await?,
            Some(kind) => {
                if let Steps::Increase { starts_at_zero } = kind
                    && !term.is_histogram
                    && let rule = (IncreaseRule { reach: term.gap_look_back(duration), starts_at_zero })
                    && let Some(grid) = source.increases(selection, rule, windows, budget)?
                {
                    return Ok((grid, Vec::new()));
                }
                // A window's first step starts at a point before the window.
                let (usual, furthest) = (duration.min(USUAL_LOOK_BACK), term.step_look_back(duration));
                let mut series = points_from(usual).await?;
                if furthest > usual && steps::lacks_predecessor(&series, &Window::widen(windows, Duration::ZERO), usual)
                {
                    series = points_from(furthest).await?;
                }
                let aggregate = if term.is_histogram { histogram::percentiles } else { steps::aggregate };
                aggregate(term, kind, windows, series, budget)?
            }
        };
        Ok((grid, Vec::new()))
    }
}
