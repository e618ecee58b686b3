//! Evaluates a trigger over a run of ticks: reads the windows that the engine needs and passes them to it.
//!
//! The service, `backtest`, `query`, `test`, `tune` and the web page all use this module, so they cannot disagree.

mod causes;
mod promql;
mod runs;
mod shared;
mod term;

pub use causes::{Cause, CauseSearch, SEARCH_TIME};
pub use promql::has_paused_scraping;
pub use runs::Runs;
pub use shared::{read_shared, shared_selection};
use term::USUAL_LOOK_BACK;

use crate::engine::{Groups, Outcome, Outcomes, Readings, TermWindows, TickInput};
use crate::model::wording::quote;
use crate::model::{Duration, Group, Limits, Time, Window};
use crate::source::{Source, SourceError};
use crate::trigger::{Measure, Promql, Term, Trigger};
use crate::yaml::Diagnostic;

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
        ticks.try_for_each(|tick| apply(source, trigger, groups, (readings, tick), limits, Outcomes::All, &mut visit))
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
    wanted: Outcomes,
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
    let input = TickInput { policy, schedule, max_groups: limits.groups, wanted, has_ended: &has_ended };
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
    let instant = |promql: &Promql| {
        format!("# /api/v1/query time={}\n{}", (tick - promql.offset).seconds(), promql.expression.text)
    };
    let mut queries = Vec::from_iter(trigger.promql().map(instant));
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
    if trigger.promql().is_some() && !source.speaks_promql() {
        causes.push("there is no PromQL; only a `prometheus` source evaluates that".to_owned());
    }
    let place = if source.is_remote() { format!("on the source {}, ", quote(&trigger.source)) } else { String::new() };
    causes.iter().map(|cause| trigger.origin.error(trigger.calculation_key(), format!("{place}{cause}"))).collect()
}

/// Calls `visit` with the readings of `ticks`, split into runs that fit in memory.
pub async fn read_in_runs(
    source: &dyn Source,
    measure: &Measure,
    ticks: impl Iterator<Item = Time>,
    limits: &Limits,
    mut visit: impl FnMut(&Readings) -> Result<(), SourceError>,
) -> Result<(), SourceError> {
    let mut runs = Runs::new(source, measure, ticks, limits);
    while let Some(readings) = runs.next().await? {
        visit(&readings)?;
    }
    Ok(())
}
