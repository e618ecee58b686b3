//! The sentence that says what an alert's value means.

use crate::engine::TermExplanation;
use crate::model::wording::number;
use crate::model::{Aggregate, Duration, Reported, units};
use crate::trigger::{Across, Change, Combination, Function, Level, Measure, Objective, Steps, Term};

/// `system.network.dropped rose by 180 in 15m`.
///
/// `row` is the row of an objective's table that the value comes from.
pub fn statement(measure: &Measure, readings: &[TermExplanation], (row, level): (usize, &Level), value: f64) -> String {
    let term = match &measure.combination {
        Combination::Sole => &measure.terms[0],
        Combination::Formula { .. } => {
            return format!("{} was {} over {}", measure.text, number(value), measure.duration);
        }
        Combination::Promql(promql) => return format!("{} was {}", promql.brief(), number(value)),
        Combination::Objective(objective) => return burn(objective, measure, row, value),
    };
    let (TermExplanation { reading, parts, slope, .. }, duration) = (&readings[0], measure.duration);
    let per = term.per.or((term.calculation.function == Function::Slope).then_some(Duration::seconds(1)));
    let span = per.map_or(format!("in {duration}"), |per| format!("per {} over {duration}", unit(per)));
    let (subject, span) = match term.across {
        Some(Across::Count) => return format!("{} series had a {} in {duration}", parts.len(), term.calculation),
        Some(across) => (subject(term), format!("{span}, as the {} of {} series", across.name(), parts.len())),
        None => (subject(term), span),
    };
    let moved = |amount: String| match value {
        0.0 => format!("{subject} did not change"),
        _ => format!("{subject} {} {amount}", if value > 0.0 { "rose" } else { "fell" }),
    };
    let by = format!("by {}", number(value.abs()));
    match term.change {
        Change::None if term.calculation.function == Function::Forecast => {
            forecast(term, slope.unwrap_or_default(), level, value)
        }
        Change::None if term.calculation.function == Function::Changes => {
            let times = if value == 1.0 { "once".to_owned() } else { format!("{} times", number(value)) };
            format!("{subject} changed {times} {span}")
        }
        Change::None if term.calculation.is_increase() || term.calculation.is_line() => format!("{} {span}", moved(by)),
        Change::None => format!("{subject} was {} {span}", number(value)),
        Change::Rate { .. } if reading.windows_apart.get() > 1 => {
            format!("{} {span}, averaged across a gap", moved(by))
        }
        Change::Rate { .. } => format!("{} {span}", moved(by)),
        Change::Compare { offset, percent, periods } => {
            let amount = match percent {
                true if value.is_infinite() => format!("from 0 to {}", Reported(reading.latest.value)),
                true => format!("{by}%"),
                false => by,
            };
            let earlier = match periods {
                2.. => format!("the median of {periods} earlier windows, {offset} apart"),
                _ if offset == duration => format!("the {duration} before"),
                _ => format!("{offset} earlier"),
            };
            format!("{} {span} against {earlier}", moved(amount))
        }
    }
}

fn subject(term: &Term) -> String {
    let calculation = &term.calculation;
    let is_about_the_column = match term.change {
        Change::None => !matches!(calculation.function, Function::Plain(_)),
        Change::Rate { .. } => calculation.aggregate() == Aggregate::Max,
        Change::Compare { .. } => false,
    };
    match (term.steps, &calculation.column) {
        (Some(Steps::Derivative { per, .. }), _) => {
            format!("{} of the change per {}", calculation.in_window(), per.map_or("sample".to_owned(), unit))
        }
        (_, Some(column)) if is_about_the_column => column.clone(),
        _ => calculation.in_window(),
    }
}

fn unit(per: Duration) -> String {
    let named = [
        ("second", Duration::seconds(1)),
        ("minute", Duration::minutes(1)),
        ("hour", Duration::hours(1)),
        ("day", Duration::days(1)),
    ];
    named.iter().find(|(_, length)| *length == per).map_or(per.to_string(), |(name, _)| (*name).to_owned())
}

fn burn(objective: &Objective, measure: &Measure, row: usize, rate: f64) -> String {
    let long = measure.terms[Objective::terms(row)[0][0]].duration.unwrap_or(measure.duration);
    let budget = format!("the budget of {}% in {}", objective.target, objective.period);
    if rate <= 0.0 {
        return format!("none of {budget} was used in {long}");
    }
    let lasts = units::duration(objective.period.as_seconds() / rate);
    format!("{budget} would last {lasts} at the pace of the last {long}, a burn rate of {}", number(rate))
}

/// `free is 1.2 GiB, falling 310 MiB an hour: -16 MiB in 4h, and at 0 B in about 3h57m`.
fn forecast(term: &Term, slope: f64, level: &Level, value: f64) -> String {
    let column = term.calculation.column.as_deref().unwrap_or_default();
    let amount = if column.to_lowercase().contains("bytes") { units::bytes } else { number };
    let now = value - slope * term.ahead.as_seconds();
    let trend = match slope * 3_600.0 {
        0.0 => "steady".to_owned(),
        hourly => format!("{} {} an hour", if hourly > 0.0 { "rising" } else { "falling" }, amount(hourly.abs())),
    };
    let bound = level.crossed_bound(value).or(level.bounds.iter().copied().find(|bound| bound.sign() * slope > 0.0));
    let meeting = match bound.map(|bound| (bound, (bound.limit - now) / slope)) {
        Some((bound, _)) if bound.is_crossed_by(now) => format!(", and past {} already", amount(bound.limit)),
        Some((bound, seconds)) if seconds.is_finite() && seconds >= 0.0 => {
            format!(", and at {} in about {}", amount(bound.limit), units::duration(seconds.round()))
        }
        _ => String::new(),
    };
    format!("{column} is {}, {trend}: {} in {}{meeting}", amount(now), amount(value), term.ahead)
}
