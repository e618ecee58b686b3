//! The sum that leads to an alert's value, so that a reader can check it by hand.

use crate::engine::{TermExplanation, WindowAggregate};
use crate::model::Reported;
use crate::model::wording::{count, number};
use crate::trigger::{Across, Change, Combination, Function, Measure, Objective, Term};

const MAX_PARTS: usize = 8;

/// `240 - 60 = 180`; empty where the value is just the window's aggregate.
///
/// `row` is the row of an objective's table that the value comes from.
pub fn arithmetic(measure: &Measure, readings: &[TermExplanation], row: usize, value: f64) -> String {
    let term = match &measure.combination {
        Combination::Sole => &measure.terms[0],
        Combination::Formula { .. } => {
            let terms = measure.terms.iter().zip(readings);
            let names = terms.map(|(term, explained)| format!("{} = {}", term.name, Reported(explained.reading.value)));
            return format!("{} = {}, with {}", measure.text, number(value), names.collect::<Vec<_>>().join(", "));
        }
        Combination::Promql(_) => return String::new(),
        Combination::Objective(objective) => return burn(objective, &measure.terms, readings, row),
    };
    let TermExplanation { reading, parts, periods, slope } = &readings[0];
    let points = reading.latest.cell.points as usize;
    match (term.across, term.change, term.calculation.function, *slope) {
        (Some(how), ..) => return across(how, parts, value),
        (_, Change::None, Function::Forecast, Some(slope)) => {
            let (now, hourly) = (precise(value - slope * term.ahead.as_seconds()), precise(slope.abs() * 3_600.0));
            let sign = if slope < 0.0 { '-' } else { '+' };
            return format!("{now} {sign} {hourly} * {} / 1h = {}", term.ahead, number(value));
        }
        (_, Change::None, Function::Slope, _) => {
            return format!("slope of the line through {} = {}", count(points, "point"), number(value));
        }
        (_, Change::None, ..) if term.is_histogram => {
            return format!("interpolated in the buckets of {} = {}", count(points, "observation"), number(value));
        }
        _ => {}
    }
    let operand = |side: WindowAggregate| match side.value.unwrap_or_default() {
        value if value < 0.0 => format!("({})", precise(value)),
        value => precise(value),
    };
    let listed = Vec::from_iter(periods.iter().map(|period| period.value.map_or(Reported(None).to_string(), precise)));
    let median = (!listed.is_empty()).then(|| format!("median({})", listed.join(", ")));
    let (latest, earlier) = (operand(reading.latest), median.or(reading.earlier.map(operand)));
    let mut factors = String::new();
    if let (Change::Compare { percent: true, .. }, Some(earlier)) = (term.change, reading.earlier) {
        factors += &format!(" / {} * 100", precise(earlier.value.unwrap_or_default().abs()));
    }
    if reading.windows_apart.get() > 1 {
        factors += &format!(" / {} windows", reading.windows_apart);
    }
    if let Some(per) = term.per.filter(|_| !term.calculation.is_line()) {
        factors += &format!(" * {per} / {}", measure.duration);
    }
    match (earlier, factors.is_empty()) {
        (None, true) => String::new(),
        (None, false) => format!("{latest}{factors} = {}", number(value)),
        (Some(earlier), true) => format!("{latest} - {earlier} = {}", number(value)),
        (Some(earlier), false) => format!("({latest} - {earlier}){factors} = {}", number(value)),
    }
}

/// Enough digits that a small difference of large numbers can be followed.
fn precise(value: f64) -> String {
    let digits = if value.abs() < 1e3 { 6 } else { 11 };
    match format!("{value:.digits$e}").parse::<f64>() {
        Ok(rounded) if value.fract() != 0.0 && value.abs() > 1e-6 => rounded.to_string(),
        _ => number(value),
    }
}

/// `10 + 10 + 5 = 25`.
fn across(across: Across, parts: &[f64], value: f64) -> String {
    let mut listed = Vec::from_iter(parts.iter().take(MAX_PARTS).map(|&part| precise(part)));
    listed.extend((parts.len() > MAX_PARTS).then(|| format!("{} more", parts.len() - MAX_PARTS)));
    match across {
        Across::Count => String::new(),
        Across::Sum => format!("{} = {}", listed.join(" + "), number(value)),
        Across::Avg | Across::Min | Across::Max => {
            format!("{}({}) = {}", across.name(), listed.join(", "), number(value))
        }
    }
}

/// `30 / 1000 / 0.1% = 30 in 1h, and 4 / 80 / 0.1% = 50 in 5m`.
fn burn(objective: &Objective, terms: &[Term], readings: &[TermExplanation], row: usize) -> String {
    let values = Vec::from_iter(readings.iter().map(|explained| explained.reading.value));
    let [long, short] = Objective::terms(row).map(|pair @ [bad, total]| {
        let (rate, duration) = (Reported(objective.burn_rate(pair, &values)), terms[bad].duration.unwrap_or_default());
        let [bad, total] = [bad, total].map(|term| Reported(values[term]));
        format!("{bad} / {total} / {}% = {rate} in {duration}", objective.allowed_percent())
    });
    format!("{long}, and {short}")
}
