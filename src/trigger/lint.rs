//! Warnings for valid but misleading triggers. Checks that need data are in `backtest::advice`.

use super::schedule::ScheduleKind;
use super::{Across, Change, Direction, OnNoData, Relation, Steps, Term, Trigger};
use crate::model::wording::{one_line, quote, shorten};
use crate::model::{Aggregate, Duration};
use crate::promql::Comparison;
use crate::yaml::Diagnostic;

pub fn warnings(trigger: &Trigger) -> Vec<Diagnostic> {
    [
        gap_between_windows(trigger),
        unreachable_limit(trigger),
        shadowed_level(trigger),
        never_active(trigger),
        term_of_itself(trigger),
        objective_without_counts(trigger),
    ]
    .into_iter()
    .flatten()
    .chain(promql_warnings(trigger))
    .collect()
}

pub fn promql_warnings(trigger: &Trigger) -> Vec<Diagnostic> {
    let Some(expression) = trigger.promql().map(|promql| &promql.expression) else { return Vec::new() };
    let unread = expression.unread.iter().map(|cause| {
        format!(
            "this is not PromQL as far as ratewatch can tell ({}); it is left to the server",
            one_line(&shorten(cause, 200)).replace("; ", ", ")
        )
    });
    let own = expression.metrics.iter().find(|metric| ["ALERTS", "ALERTS_FOR_STATE"].contains(&metric.as_str()));
    let own = own.map(|metric| format!("the server writes `{metric}` only for the rules that it runs itself; leave this rule and those that it reads there"));
    let comparison = expression.comparison.as_ref().filter(|_| !trigger.alerts_on_presence());
    let filtered = comparison.filter(|_| trigger.policy.on_no_data == OnNoData::Keep).map(|Comparison { operator, number, .. }| {
        format!("a series that fails `{operator} {number}` has no data, so its alert would not resolve; remove the comparison or the `threshold`")
    });
    unread.chain(own).chain(filtered).map(|text| trigger.origin.warning(trigger.calculation_key(), text)).collect()
}

fn gap_between_windows(trigger: &Trigger) -> Option<Diagnostic> {
    let durations = trigger.terms().iter().map(|term| term.duration.unwrap_or(trigger.duration()));
    // Each row of an objective needs its short window, whereas a formula may look at a short one on purpose.
    let duration = if trigger.objective().is_some() { durations.min() } else { durations.max() }?;
    let interval = trigger.schedule.interval();
    let (key, other_way) = match trigger.schedule.pace {
        ScheduleKind::Every(_) => ("every", format!("`every: {duration}`")),
        ScheduleKind::Cron(..) => ("cron", "a closer schedule".to_owned()),
    };
    (interval > duration).then(|| {
        let unwatched = interval - duration;
        let longer = if trigger.objective().is_some() { String::new() } else { format!("`duration: {interval}` or ") };
        trigger.origin.warning(key, format!("{unwatched} of each {interval} go unwatched; use {longer}{other_way}"))
    })
}

/// The lowest value that a term can have, whatever the data.
fn lowest_value(term: &Term) -> Option<f64> {
    let aggregate = term.calculation.aggregate();
    let is_never_negative = aggregate.is_count()
        || matches!(
            term.steps,
            Some(Steps::Increase { .. } | Steps::Derivative { counter: true, .. } | Steps::Changes)
        );
    match term.change {
        _ if term.across == Some(Across::Count) => Some(0.0),
        _ if term.across.is_some() || term.is_histogram => None,
        Change::Rate { counter } => counter.then_some(0.0),
        Change::Compare { percent, .. } => (percent && is_never_negative).then_some(-100.0),
        Change::None if aggregate == Aggregate::Count && term.per.is_none() => Some(term.min_points.into()),
        Change::None => is_never_negative.then_some(0.0),
    }
}

fn unreachable_limit(trigger: &Trigger) -> Option<Diagnostic> {
    let floor = lowest_value(trigger.measure.sole_term()?)?;
    let mut bounds = trigger.policy.threshold.0.iter().flat_map(|level| &level.bounds);
    let text = bounds.find_map(|bound| match (bound.direction()?, bound.is_crossed_by(floor)) {
        (Direction::Down, false) => Some(format!(
            "the value is never {bound}, since it cannot fall under {floor}; to hear of that, write `at_most: {floor}`"
        )),
        (Direction::Up, true) => {
            Some(format!("the value is always {bound}, since it cannot fall under {floor}; raise the limit"))
        }
        _ => None,
    });
    Some(trigger.origin.warning("threshold", text?))
}

fn shadowed_level(trigger: &Trigger) -> Option<Diagnostic> {
    let pair = trigger.policy.threshold.0.windows(2).find(|pair| {
        pair[0].bounds.iter().all(|milder| {
            pair[1].bounds.iter().any(|worse| {
                let is_alike = worse.direction().is_some() && worse.direction() == milder.direction();
                worse == milder
                    || ((is_alike || milder.relation == Relation::Equal) && worse.is_crossed_by(milder.limit))
            })
        })
    })?;
    let (milder, worse) = (pair[0].severity.name(), pair[1].severity.name());
    let text = format!(
        "the {milder} level is never reached, since the {worse} level is crossed first; \
         put the limits in the order of their severities"
    );
    Some(trigger.origin.warning("threshold", text))
}

fn never_active(trigger: &Trigger) -> Option<Diagnostic> {
    let schedule = &trigger.schedule;
    // A schedule that ticks at least once a minute cannot miss the active hours, and would be slow to search.
    let is_sparse = schedule.active.is_some() && schedule.interval() > Duration::minutes(1);
    let mut ticks = schedule.ticks(crate::model::Time::from_seconds(1_704_067_200)).take(6_000);
    (is_sparse && !ticks.any(|tick| schedule.is_active(tick)))
        .then(|| trigger.origin.warning("active", "no tick falls in these hours; widen them, or change the schedule"))
}

/// With `group_by: "*"`, the errors of a counter are a group of their own, in which every request is an error.
fn term_of_itself(trigger: &Trigger) -> Option<Diagnostic> {
    let terms = Vec::from_iter(trigger.distinct_terms().filter(|term| term.selection.by_series.is_some()));
    let pairs = terms.iter().flat_map(|part| terms.iter().map(move |whole| (&part.selection, &whole.selection)));
    let column = pairs.filter(|(part, whole)| part.column.is_some() && part.column == whole.column).find_map(
        |(part, whole)| {
            let own = part.clauses.iter().filter(|clause| !whole.clauses.contains(clause)).flatten();
            own.map(|filter| &filter.column)
                .find(|&column| Some(column) != part.column.as_ref() && !trigger.without().contains(column))
        },
    )?;
    let text = format!(
        "each value of {} is a group of its own, in which a term sees all rows or none; add it to `without`",
        quote(column)
    );
    Some(trigger.origin.warning("group_by", text))
}

fn objective_without_counts(trigger: &Trigger) -> Option<Diagnostic> {
    let is_count = |term: &&Term| {
        let is_total = matches!(term.calculation.aggregate(), Aggregate::Count | Aggregate::Sum);
        is_total && !term.calculation.is_rate() && term.across.is_none_or(|across| across == Across::Sum)
    };
    let term = trigger.objective().and(trigger.distinct_terms().find(|term| !is_count(term)))?;
    let across = term.across.map(|across| format!("the {} of ", across.name())).unwrap_or_default();
    let text = format!(
        "an objective divides numbers of events, which {across}{} is not; use COUNT, SUM or INCREASE",
        term.calculation
    );
    Some(trigger.origin.warning("slo", text))
}
