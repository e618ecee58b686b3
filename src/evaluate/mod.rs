//! Evaluates a trigger over a run of ticks: reads the windows that the engine needs and passes them to it.
//!
//! The service, `backtest`, `query`, `test`, `tune` and the web page all use this module, so they cannot disagree.

use crate::engine::{
    Budget, Groups, IncreaseRule, Outcome, Readings, TermTable, TermValues, TermWindows, TickInput, histogram,
    last_of_live, line, steps,
};
use crate::model::wording::quote;
use crate::model::{Aggregate, Duration, Grid, Group, Limits, Selection, Time, Window};
use crate::source::{Source, SourceError};
use crate::trigger::{Change, Function, Measure, Steps, Term, Trigger};
use crate::yaml::Diagnostic;

/// The limit on groups times windows in a run of several ticks.
const MAX_CELLS_PER_RUN: usize = 1 << 20;
const FIRST_RUN_TICKS: usize = 256;
/// The point before a window is nearly always in the window before it, and no further back than this.
const USUAL_LOOK_BACK: Duration = Duration::hours(1);

/// Advances `groups` through the sorted `ticks`, calling `visit` for each group at each tick.
pub async fn advance(
    source: &dyn Source,
    trigger: &Trigger,
    groups: &mut Groups,
    ticks: impl Iterator<Item = Time>,
    limits: &Limits,
    mut visit: impl FnMut(&Outcome),
) -> Result<(), SourceError> {
    let active = ticks.filter(|&tick| trigger.schedule.is_active(tick));
    values(source, trigger, active, limits, |readings| {
        let mut ticks = 0..readings.ticks.len();
        ticks.try_for_each(|tick| apply(source, trigger, groups, (readings, tick), limits, &mut visit))
    })
    .await
}

/// Advances `groups` through one tick of `readings`.
pub fn apply(
    source: &dyn Source,
    trigger: &Trigger,
    groups: &mut Groups,
    (readings, tick): (&Readings, usize),
    limits: &Limits,
    visit: &mut impl FnMut(&Outcome),
) -> Result<(), SourceError> {
    let Trigger { policy, schedule, .. } = trigger;
    let has_ended = |group: &Group, tick: Time| {
        let selections =
            Vec::from_iter(trigger.terms().iter().filter(|term| !term.is_shared).map(|term| &term.selection));
        // In doubt the alert stays open. Damaged rows are reported by the store.
        let longest = trigger.terms().iter().filter_map(|term| term.duration).fold(trigger.duration(), Duration::max);
        let recent = Window::ending(tick, policy.forget_after + longest);
        source.has_ended(&selections, group, recent).unwrap_or(false)
    };
    let input = TickInput { policy, schedule, max_groups: limits.groups, has_ended: &has_ended };
    Ok(groups.advance(&input, readings, tick, visit)?)
}

/// Calls `visit` with each group's value at each of `ticks`, without changing any alert.
pub async fn values(
    source: &dyn Source,
    trigger: &Trigger,
    ticks: impl Iterator<Item = Time>,
    limits: &Limits,
    visit: impl FnMut(&Readings) -> Result<(), SourceError>,
) -> Result<(), SourceError> {
    read_in_runs(source, &trigger.measure, ticks, limits, visit).await
}

/// The queries that `trigger` sends to a remote source at `tick`, one for each calculation.
pub async fn queries(source: &dyn Source, trigger: &Trigger, tick: Time) -> Vec<String> {
    let mut queries = Vec::new();
    for term in trigger.terms() {
        let duration = term.duration.unwrap_or(trigger.duration());
        let windows = TermWindows::new(term, duration, &[tick]).all;
        let ranges = match term.steps {
            Some(_) => Window::widen(&windows, duration.min(USUAL_LOOK_BACK)),
            None if term.reads_points() => Window::widen(&windows, Duration::ZERO),
            None => windows,
        };
        let as_read = Term { selection: term.read_selection().into_owned(), ..term.clone() };
        queries.extend(source.describe(&as_read, &ranges).await);
    }
    queries
}

/// An error for each calculation of `trigger` that `source` cannot do.
pub fn unsupported(source: &dyn Source, trigger: &Trigger) -> Vec<Diagnostic> {
    let mut causes: Vec<String> = trigger.terms().iter().filter_map(|term| source.check(term).err()).collect();
    causes.dedup();
    let place = if source.is_remote() { format!("on the source {}, ", quote(&trigger.source)) } else { String::new() };
    causes.iter().map(|cause| trigger.origin.error(trigger.calculation_key(), format!("{place}{cause}"))).collect()
}

/// Calls `visit` with the readings of `ticks`, split into runs that fit in memory.
pub async fn read_in_runs(
    source: &dyn Source,
    measure: &Measure,
    mut ticks: impl Iterator<Item = Time>,
    limits: &Limits,
    mut visit: impl FnMut(&Readings) -> Result<(), SourceError>,
) -> Result<(), SourceError> {
    let mut waiting: Vec<Time> = Vec::new();
    let mut length = FIRST_RUN_TICKS;
    let mut is_long = false;
    loop {
        waiting.extend(ticks.by_ref().take(length.saturating_sub(waiting.len())));
        let run = &waiting[..length.min(waiting.len())];
        let budget = match run.len() {
            0 => return Ok(()),
            1 => Budget::of_one_tick(limits),
            _ => Budget { groups: usize::MAX, cells: MAX_CELLS_PER_RUN, points: limits.points },
        };
        match read(source, measure, run, budget).await {
            Err(SourceError::OverLimit(_)) if run.len() > 1 => length = run.len().div_ceil(4),
            // A long run may time out or meet a server's limit where one tick would not, and would do so at every retry.
            Err(_) if run.len() > 1 && source.is_remote() => length = 1,
            Err(error) => return Err(error),
            Ok(readings) => {
                visit(&readings)?;
                let done = run.len();
                length = (MAX_CELLS_PER_RUN / 4 / readings.groups.len().max(1)).clamp(1, done * 2);
                waiting.drain(..done);
                // Local sources never yield, so yield here to let a long read be cancelled.
                is_long |= done > 1 || !waiting.is_empty();
                if is_long {
                    tokio::task::yield_now().await;
                }
            }
        }
    }
}

async fn read<'a>(
    source: &dyn Source,
    measure: &'a Measure,
    ticks: &'a [Time],
    budget: Budget,
) -> Result<Readings<'a>, SourceError> {
    let mut tables = Vec::with_capacity(measure.terms.len());
    for term in &measure.terms {
        let (selection, duration) = (&*term.read_selection(), term.duration.unwrap_or(measure.duration));
        // The limit on groups is for alerts, and not for the series that `across` combines.
        let budget =
            if term.across.is_some() { Budget { groups: budget.groups.max(budget.points), ..budget } } else { budget };
        tables
            .push(TermValues::new(term, TermReader { source, term, selection, duration, budget }.table(ticks).await?));
    }
    let reach = Window { from: ticks[0] - measure.look_back(), to: ticks[ticks.len() - 1] };
    Ok(Readings::new(measure, ticks, tables, source.downtime(reach)))
}

struct TermReader<'a> {
    source: &'a dyn Source,
    term: &'a Term,
    selection: &'a Selection,
    duration: Duration,
    budget: Budget,
}

impl TermReader<'_> {
    async fn table(&self, ticks: &[Time]) -> Result<TermTable, SourceError> {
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
        let TermReader { source, term, selection, duration, budget } = *self;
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
