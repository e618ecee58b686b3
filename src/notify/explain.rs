//! Putting an evaluation into words: the sentence, the arithmetic and the windows of an alert.

use super::arithmetic::arithmetic;
use super::statement::statement;
use super::{Alert, Status, TermValue, WindowValue};
use crate::engine::{Completeness, Incident, Notice, Outcome, Phase, Reason, WindowAggregate};
use crate::model::Reported;
use crate::model::wording::{one_line, shorten};
use crate::trigger::{AnnotationInput, Bound, Combination, Level, Measure, Objective, Promql, Trigger};

/// Builds the alert for a group that is pending or firing, or was until this tick. `last` is its alert from before.
pub fn alert(trigger: &Trigger, outcome: &Outcome, last: Option<&Alert>) -> Alert {
    let (measure, threshold) = (&trigger.measure, &trigger.policy.threshold);
    let is_over = *outcome.phase() == Phase::Ok;
    let phase = if is_over { outcome.before.map_or(&Phase::Ok, |state| &state.phase) } else { outcome.phase() };
    let value = outcome.reading.value;
    let severity =
        phase.incident().map(|incident| incident.severity).or_else(|| outcome.reading.severity(threshold, None));
    let row = outcome.reading.burn.and_then(|burn| burn.crossed_row).map_or(0, usize::from);
    let of_row =
        trigger.objective().map(|it| Level { severity: severity.unwrap_or(Objective::severity(row)), ..it.level(row) });
    let level = of_row.as_ref().unwrap_or(severity.map_or(threshold.mildest(), |severity| threshold.level(severity)));
    let reason = match (outcome.notice, phase.incident()) {
        (Some(Notice::Resolved(reason)), _) => reason,
        (_, Some(incident)) => incident.reason,
        _ if value.is_none() && !outcome.reading.is_exempt && !trigger.alerts_on_presence() => Reason::NoData,
        _ => Reason::Threshold,
    };

    let readings = outcome.explain();
    let sole = measure.sole_term().map(|_| &readings[0]);
    let text = trigger.promql().map_or(measure.text.clone(), Promql::brief);
    // As in Prometheus, a rule whose series has gone keeps the annotations that it had.
    let of_rule = (trigger.is_rule() && *phase != Phase::Ok)
        .then(|| outcome.rule_annotations().or_else(|| Some(last?.annotations.clone())))
        .flatten();
    let written =
        of_rule.as_ref().and_then(|all| all.get("summary")).map(|text| text.trim()).filter(|text| !text.is_empty());
    let what = match value {
        _ if let Some(summary) = written => one_line(&shorten(summary, 500)),
        None if trigger.alerts_on_presence() && outcome.reading.is_present => format!("{text} was NaN"),
        None if trigger.alerts_on_presence() && level.bounds == [Bound::ANY] => {
            format!("{text} no longer gives this series")
        }
        None if trigger.alerts_on_presence() => format!("{text} is no longer {level}, or has no data"),
        Some(value) if level.bounds == [Bound::ANY] => statement(measure, &readings, (row, level), value),
        _ if outcome.is_evicted => {
            format!("{text} has no data, and was dropped to stay within limits.groups")
        }
        _ if outcome.has_ended => format!("{} has no data, because its series have ended", measure.text),
        _ if reason == Reason::Gone => format!("{text} has had no data for {}", trigger.policy.forget_after),
        None if trigger.promql().is_some() => format!("{text} has no data"),
        None if of_row.is_some() => format!("{} has no data, because the last minutes had no events", measure.text),
        None => format!("{} has no data for the last {}", measure.text, measure.duration),
        Some(value) => {
            format!(
                "{} ({})",
                statement(measure, &readings, (row, level), value),
                verdict(measure, level, outcome, value)
            )
        }
    };
    let place = outcome.group.describe(measure.group_by());
    let group = outcome.group.labels(measure.group_by());
    let named = || measure.terms.iter().zip(&readings).filter(|_| sole.is_none());
    let is_shown = |index: &usize| of_row.is_none() || Objective::terms(row).as_flattened().contains(index);
    let terms = named().enumerate().filter(|(index, _)| is_shown(index)).map(|(_, (term, explained))| {
        let (reading, periods) = (explained.reading, explained.periods.iter().copied().map(window).collect());
        let (latest, preceding) = (window(reading.latest), reading.earlier.map(window));
        (term.name.clone(), TermValue { value: Reported(reading.value), latest, preceding, periods })
    });
    let annotations = (!trigger.annotations.is_empty()).then(|| {
        let terms = named().map(|(term, explained)| (term.name.as_str(), explained.reading.value)).collect();
        trigger.annotations.render(&AnnotationInput {
            group: &group,
            labels: &trigger.labels,
            value,
            severity: level.severity,
            terms,
        })
    });
    let own_severity = severity.filter(|_| trigger.alerts_on_presence());
    Alert {
        status: if is_over { Status::Resolved } else { Status::Firing },
        reason: reason.name().to_owned(),
        severity: own_severity.unwrap_or(level.severity),
        group,
        value: Reported(value),
        threshold: level.limits().filter_map(|(key, limit)| Some((key.to_owned(), json_number(limit)?))).collect(),
        since: phase.since().unwrap_or(outcome.tick),
        summary: if place.is_empty() { what } else { format!("{what} on {place}") },
        arithmetic: value.map(|value| arithmetic(measure, &readings, row, value)).unwrap_or_default(),
        latest: sole.map(|sole| window(sole.reading.latest)),
        preceding: sole.and_then(|sole| sole.reading.earlier).map(window),
        periods: sole.iter().flat_map(|sole| &sole.periods).copied().map(window).collect(),
        annotations: of_rule.or(annotations).unwrap_or_default(),
        fired_at: phase.incident().filter(|_| trigger.is_rule()).map(Incident::fired_at),
        previous_severity: None,
        causes: last.filter(|_| !is_over).map(|last| last.causes.clone()).unwrap_or_default(),
        terms: terms.collect(),
        partial: outcome.reading.completeness != Completeness::Complete,
        first: false,
        identity: Default::default(),
        repeat: outcome.notice == Some(Notice::Repeat),
    }
}

fn window(side: WindowAggregate) -> WindowValue {
    WindowValue { from: side.window.from, to: side.window.to, value: Reported(side.value), points: side.cell.points }
}

/// Keeps a whole number an integer in JSON: `100`, not `100.0`.
fn json_number(limit: f64) -> Option<serde_json::Number> {
    if limit.fract() == 0.0 && limit.abs() < 1e15 {
        Some((limit as i64).into())
    } else {
        serde_json::Number::from_f64(limit)
    }
}

fn verdict(measure: &Measure, level: &Level, outcome: &Outcome, value: f64) -> String {
    let is_burnt_out = outcome.reading.burn.is_some_and(|burn| burn.crossed_row.is_none());
    match (&measure.combination, level.crossed_bound(value), level.recover) {
        (Combination::Formula { only_if: Some(condition), .. }, ..) if outcome.reading.is_exempt => {
            format!("not judged unless {}", condition.text)
        }
        _ if is_burnt_out && *outcome.phase() == Phase::Ok => "no pair of windows burns too fast".to_owned(),
        _ if is_burnt_out => "not yet clear for long enough".to_owned(),
        (_, Some(bound), _) => bound.to_string(),
        _ if *outcome.phase() == Phase::Ok => format!("no longer {level}"),
        (_, _, Some(recover)) if level.holds(value) => format!("was {level}, not yet back at {recover}"),
        _ => format!("was {level}, not yet clear for long enough"),
    }
}
