//! Compares the expected notices with the actual ones.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::raw::Expected;
use crate::engine::{Notice, Outcome, Reason};
use crate::model::{Duration, Group, Reported, Time};
use crate::notify::explain;
use crate::trigger::{Severity, Trigger};

/// What happened to one group at one tick.
pub struct Observation {
    at: Duration,
    group: Group,
    value: Reported,
    is_exempt: bool,
    state: &'static str,
    notice: Option<Notice>,
    severity: Option<Severity>,
    reason: Option<Reason>,
    /// Only with a notice.
    annotations: IndexMap<String, String>,
}

impl Observation {
    pub fn new(trigger: &Trigger, outcome: &Outcome, start: Time) -> Observation {
        let incident = outcome.phase().incident().or_else(|| outcome.before?.phase.incident());
        Observation {
            at: outcome.tick - start,
            group: outcome.group.clone(),
            value: Reported(outcome.reading.value),
            is_exempt: outcome.reading.is_exempt,
            state: outcome.phase().name(),
            notice: outcome.notice,
            annotations: outcome.notice.map(|_| explain::alert(trigger, outcome, None).annotations).unwrap_or_default(),
            severity: incident.map(|incident| incident.severity),
            reason: match outcome.notice {
                Some(Notice::Resolved(reason)) => Some(reason),
                _ => incident.map(|incident| incident.reason),
            },
        }
    }

    fn matches(&self, expected: &Expected) -> bool {
        // Compare the printed forms, so that a value can be copied from a failure message.
        let is_near = |value: f64| Reported(Some(value)).to_string() == self.value.to_string();
        self.notice.is_some_and(|notice| notice.name() == expected.notice.name())
            && expected.severity.is_none_or(|severity| self.severity == Some(severity))
            && expected.reason.is_none_or(|reason| self.reason == Some(reason.into()))
            && expected.value.as_ref().is_none_or(|value| is_near(value.0))
            && expected.annotations.iter().all(|(name, text)| self.annotations.get(name) == Some(text))
    }

    /// Lists only the annotations that are `expected`.
    fn describe(&self, expected: &IndexMap<String, String>) -> String {
        let exempt = if self.is_exempt { ", only_if is false" } else { "" };
        match self.notice {
            Some(notice) => {
                let reason = self.reason.filter(|&reason| reason != Reason::Threshold);
                let annotations = self.annotations.iter().filter(|(name, _)| expected.contains_key(*name));
                describe(notice.name(), Some(self.value), self.severity, reason) + exempt + &list(annotations)
            }
            None => format!("no notice (state {}, value {}{exempt})", self.state, self.value),
        }
    }
}

fn describe(notice: &str, value: Option<Reported>, severity: Option<Severity>, reason: Option<Reason>) -> String {
    let details = [
        value.map(|value| format!("value {value}")),
        severity.map(|severity| severity.name().to_owned()),
        reason.map(|reason| format!("reason {}", reason.name())),
    ];
    details.into_iter().flatten().fold(notice.to_owned(), |text, detail| format!("{text}, {detail}"))
}

fn list<'a>(annotations: impl IntoIterator<Item = (&'a String, &'a String)>) -> String {
    annotations.into_iter().map(|(name, text)| format!(", {name} {text:?}")).collect()
}

/// One line of a test's result.
pub struct Comparison {
    pub is_met: bool,
    pub at: Duration,
    pub group: String,
    pub expected: String,
    pub actual: String,
}

pub fn compare(expected: &[Expected], seen: &[Observation], columns: &[String]) -> Vec<Comparison> {
    let mut ticks: BTreeMap<Duration, (Vec<&Expected>, BTreeMap<Group, &Observation>)> = BTreeMap::new();
    expected.iter().for_each(|expected| ticks.entry(expected.at).or_default().0.push(expected));
    seen.iter().for_each(|seen| _ = ticks.entry(seen.at).or_default().1.insert(seen.group.clone(), seen));
    ticks.into_iter().flat_map(|(at, (expected, seen))| compare_tick(at, expected, seen, columns)).collect()
}

fn compare_tick(
    at: Duration,
    mut expected: Vec<&Expected>,
    mut unclaimed: BTreeMap<Group, &Observation>,
    columns: &[String],
) -> Vec<Comparison> {
    let group_of = |expected: &Expected| Group::with_labels(columns, expected.group.as_ref()?);
    let mut claim = |expected: &Expected, fits: &dyn Fn(&Observation) -> bool| {
        let found = match group_of(expected) {
            Some(group) => unclaimed.get(&group).copied().filter(|seen| fits(seen)),
            None => unclaimed.values().copied().find(|seen| fits(seen)),
        };
        unclaimed.remove(&found?.group)
    };
    // Match the most specific expectations first, so that a looser one cannot take their notice.
    expected.sort_by_key(|it| (it.group.is_none(), it.value.is_none(), it.severity.is_none(), it.reason.is_none()));
    let met: Vec<_> = expected.iter().map(|expected| claim(expected, &|seen| seen.matches(expected))).collect();
    let mut lines = Vec::new();
    for (expected, met) in expected.into_iter().zip(met) {
        let nearest =
            met.or_else(|| claim(expected, &|seen| seen.notice.is_some())).or_else(|| claim(expected, &|_| true));
        let group = nearest.map(|seen| seen.group.clone()).or_else(|| group_of(expected)).unwrap_or_default();
        let value = expected.value.as_ref().map(|value| Reported(Some(value.0)));
        lines.push(Comparison {
            is_met: met.is_some(),
            at,
            group: group.describe(columns),
            expected: describe(expected.notice.name(), value, expected.severity, expected.reason.map(Reason::from))
                + &list(&expected.annotations),
            actual: nearest.map_or("no notice (no such group is evaluated)".to_owned(), |seen| {
                seen.describe(&expected.annotations)
            }),
        });
    }
    lines.extend(unclaimed.into_values().filter(|seen| seen.notice.is_some()).map(|seen| Comparison {
        is_met: false,
        at,
        group: seen.group.describe(columns),
        expected: "no notice".to_owned(),
        actual: seen.describe(&IndexMap::new()),
    }));
    lines
}
