//! Reads the windows of one calculation, in the way that suits it.

use crate::engine::histogram::HistogramAggregator;
use crate::engine::line::LineFitter;
use crate::engine::steps::{StepAggregator, lacks_predecessor};
use crate::engine::{Budget, IncreaseRule, LastOfLive, OverLimit, Panes, Pass, SeriesSink, TermTable, TermWindows};
use crate::model::{Aggregate, Duration, Grid, Selection, SeriesPoints, Time, Window};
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
        let heeds_ends = term.across.is_some() && term.calculation.function == Function::Plain(Aggregate::Last);
        // The reads of points are boxed, so that they do not make the future of every other calculation larger.
        let grid = match term.steps {
            None if term.calculation.is_line() => {
                return Ok(Box::pin(self.fill(LineFitter::new(windows, budget), windows, Duration::ZERO))
                    .await?
                    .finish(term));
            }
            None if heeds_ends && source.knows_ends(selection) => {
                Box::pin(self.fill(LastOfLive::new(windows, budget), windows, Duration::ZERO)).await?.finish()
            }
            None if let Some(grid) = shared.and_then(|panes| panes.grid(term.calculation.aggregate(), windows)) => grid,
            None => source.aggregate(selection, term.calculation.aggregate(), windows, budget).await?,
            Some(kind) if term.is_histogram => {
                let new = || HistogramAggregator::new(term, kind, windows, budget);
                Box::pin(self.fill_with_steps(new, windows)).await?.finish()
            }
            Some(Steps::Increase { starts_at_zero })
                if let rule = (IncreaseRule { reach: term.gap_look_back(duration), starts_at_zero })
                    && let Some(grid) = source.increases(selection, rule, windows, budget)? =>
            {
                grid
            }
            Some(kind) => {
                let new = || StepAggregator::new(term, kind, windows, budget, Pass::first(source.memory_for_read()));
                Box::pin(self.fill_with_steps(new, windows)).await?.finish()
            }
        };
        Ok((grid, Vec::new()))
    }

    /// Gives `sink` the points in the windows, and those up to `look_back` before each.
    async fn fill<S: SeriesSink>(
        &self,
        mut sink: S,
        windows: &[Window],
        look_back: Duration,
    ) -> Result<S, SourceError> {
        let ranges = Window::widen(windows, look_back);
        self.source.points_into(self.selection, self.term.points_by(), &ranges, self.budget, &mut sink).await?;
        Ok(sink)
    }

    /// A window's first step starts at a point before the window.
    async fn fill_with_steps<S: SeriesSink>(&self, new: impl Fn() -> S, windows: &[Window]) -> Result<S, SourceError> {
        let (usual, furthest) = (self.duration.min(USUAL_LOOK_BACK), self.term.step_look_back(self.duration));
        if furthest <= usual {
            return self.fill(new(), windows, usual).await;
        }
        let ranges = Window::widen(windows, Duration::ZERO);
        let checked = WithPredecessors { sink: Some(new()), ranges, searched: usual };
        match self.fill(checked, windows, usual).await?.sink {
            Some(sink) => Ok(sink),
            None => self.fill(new(), windows, furthest).await,
        }
    }
}

/// Gives up its sink at the first series that has no point in the time that was `searched` before one of the ranges.
struct WithPredecessors<S> {
    sink: Option<S>,
    ranges: Vec<Window>,
    searched: Duration,
}

impl<S: SeriesSink> SeriesSink for WithPredecessors<S> {
    fn add(&mut self, batch: Vec<SeriesPoints>, is_last: bool) -> Result<(), OverLimit> {
        self.sink.take_if(|_| lacks_predecessor(&batch, &self.ranges, self.searched));
        self.sink.as_mut().map_or(Ok(()), |sink| sink.add(batch, is_last))
    }

    fn is_done(&self) -> bool {
        self.sink.is_none()
    }

    fn end_pass(&mut self) -> bool {
        self.sink.as_mut().is_some_and(S::end_pass)
    }
}
