//! Splits ticks into runs that fit in memory and within a server's limits, and reads one run at a time.

use super::term::TermReader;
use crate::engine::{Budget, Fold, Panes, RANKED_POINT_BYTES, Readings, TermValues};
use crate::model::{Limits, Time, Window};
use crate::source::{Source, SourceError};
use crate::trigger::{Measure, Promql, Trigger};

/// The limit on groups times windows in a run of several ticks.
const MAX_CELLS_PER_RUN: usize = 1 << 20;
const FIRST_RUN_TICKS: usize = 256;
/// A server answers an expression for this many ticks in one range query: a week of minutes.
const PROMQL_RUN_TICKS: usize = 11_000;
/// After a range query has failed, this many shorter ones must work before a longer one is tried again.
const SUCCESSES_BEFORE_GROWTH: usize = 4;

pub struct Runs<'a, I> {
    source: &'a dyn Source,
    measure: &'a Measure,
    ticks: I,
    limits: &'a Limits,
    /// The first calculation's rows, if they were read for several triggers at once.
    shared: Option<&'a Panes>,
    /// Taken from `ticks`, and not read yet.
    waiting: Vec<Time>,
    /// How many ticks to try next.
    length: usize,
    max_cells: usize,
    is_long: bool,
    /// How many more runs of PromQL keep the present length.
    steady_runs: usize,
}

impl<'a, I: Iterator<Item = Time>> Runs<'a, I> {
    /// `ticks` must be sorted.
    pub fn new(source: &'a dyn Source, measure: &'a Measure, ticks: I, limits: &'a Limits) -> Runs<'a, I> {
        let length = measure.promql().map_or(FIRST_RUN_TICKS, longest_run);
        Runs {
            source,
            measure,
            ticks,
            limits,
            shared: None,
            waiting: Vec::new(),
            length,
            max_cells: MAX_CELLS_PER_RUN,
            is_long: false,
            steady_runs: 0,
        }
    }

    pub fn of(source: &'a dyn Source, trigger: &'a Trigger, ticks: I, limits: &'a Limits) -> Runs<'a, I> {
        Runs::new(source, &trigger.measure, ticks, limits)
    }

    /// Lowers the limit on groups times windows in a run.
    pub fn within(self, cells: usize) -> Runs<'a, I> {
        Runs { max_cells: cells.min(self.max_cells), ..self }
    }

    /// `shared` is from [`super::read_shared`].
    pub fn sharing(self, shared: Option<&'a Panes>) -> Runs<'a, I> {
        Runs { shared, ..self }
    }

    /// Ticks share the work on a percentile or a distinct count only while its points are all in memory. A histogram
    /// that comes in batches would keep a cell for each bucket and tick.
    fn points_in_a_run(&self) -> usize {
        let mut terms = self.measure.terms.iter();
        let is_ranked = terms.any(|term| Fold::of(term.calculation.aggregate()).is_none());
        self.limits.points.min(if is_ranked { self.source.memory_for_read() / RANKED_POINT_BYTES } else { usize::MAX })
    }

    pub async fn next(&mut self) -> Result<Option<Readings<'a>>, SourceError> {
        // Local sources never yield, so yield here to let a long read be cancelled.
        if self.is_long {
            tokio::task::yield_now().await;
        }
        loop {
            self.waiting.extend(self.ticks.by_ref().take(self.length.saturating_sub(self.waiting.len())));
            let count = self.length.min(self.waiting.len());
            let budget = match count {
                0 => return Ok(None),
                1 => Budget::of_one_tick(self.limits),
                _ => Budget { groups: usize::MAX, cells: self.max_cells, points: self.points_in_a_run() },
            };
            match read(self.source, self.measure, self.waiting[..count].to_vec(), budget, self.shared).await {
                // Servers have many limits, and word them in many ways, so any error may be for the length of the range.
                Err(_) if count > 1 && self.measure.promql().is_some() => {
                    (self.length, self.steady_runs) = (count.div_ceil(6), SUCCESSES_BEFORE_GROWTH);
                }
                Err(SourceError::OverLimit(_)) if count > 1 => self.length = count.div_ceil(4),
                // A long run may time out or meet a server's limit where one tick would not, and would do so at every retry.
                Err(_) if count > 1 && self.source.is_remote() => self.length = 1,
                Err(error) => return Err(error),
                Ok(readings) => {
                    self.steady_runs = self.steady_runs.saturating_sub(1);
                    self.length = match self.measure.promql() {
                        Some(promql) => (if self.steady_runs > 0 { count } else { count * 2 }).min(longest_run(promql)),
                        None => (self.max_cells / 4 / readings.groups.len().max(1)).clamp(1, count * 2),
                    };
                    self.waiting.drain(..count);
                    self.is_long |= count > 1 || !self.waiting.is_empty();
                    return Ok(Some(readings));
                }
            }
        }
    }
}

fn longest_run(promql: &Promql) -> usize {
    if promql.expression.depends_on_range { 1 } else { PROMQL_RUN_TICKS }
}

async fn read<'a>(
    source: &dyn Source,
    measure: &'a Measure,
    ticks: Vec<Time>,
    budget: Budget,
    mut shared: Option<&Panes>,
) -> Result<Readings<'a>, SourceError> {
    if let Some(promql) = measure.promql() {
        // Boxed, so that it does not make the future of every other trigger larger.
        return Box::pin(super::promql::read(source, measure, promql, ticks, budget)).await;
    }
    let mut tables = Vec::with_capacity(measure.terms.len());
    for term in &measure.terms {
        let (selection, duration) = (&*term.read_selection(), term.duration.unwrap_or(measure.duration));
        // The limit on groups is for alerts, and not for the series that `across` combines.
        let budget =
            if term.across.is_some() { Budget { groups: budget.groups.max(budget.points), ..budget } } else { budget };
        let reader = TermReader { source, term, selection, duration, budget, shared: shared.take() };
        tables.push(TermValues::new(term, reader.table(&ticks).await?));
    }
    let reach = Window { from: ticks[0] - measure.look_back(), to: ticks[ticks.len() - 1] };
    Ok(Readings::new(measure, ticks, tables, source.downtime(reach)))
}
