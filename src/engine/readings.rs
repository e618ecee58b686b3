//! A trigger's value for each group over a run of ticks: its terms, joined by its formula or its objective.

use std::sync::Arc;

use indexmap::IndexMap;
use smallvec::SmallVec;

use super::{Completeness, Downtime, SeriesValues, TermExplanation, TermReading, TermValues};
use crate::model::{Group, Time};
use crate::trigger::{Combination, Measure, Objective, Severity, Term, Threshold};

/// All that an alert's state depends on at one tick.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub value: Option<f64>,
    /// The latest window has a matching row.
    pub is_present: bool,
    /// `only_if` is false.
    pub is_exempt: bool,
    pub completeness: Completeness,
    /// For an objective, which is judged by its own table and not by a threshold.
    pub burn: Option<Burn>,
    /// For an expression without a threshold: the group alerts with this severity whenever it is present.
    pub on_presence: Option<Severity>,
}

#[derive(Clone, Copy, Debug)]
pub struct Burn {
    pub crossed_row: Option<u8>,
}

impl Reading {
    /// Whether the group has rows and a value, and would not start to alert.
    #[inline]
    pub fn is_well(&self, threshold: &Threshold) -> bool {
        self.is_present && self.value.is_some() && self.severity(threshold, None).is_none()
    }

    /// The severity that the reading calls for, if any. `firing` is the alert's current severity.
    #[inline]
    pub fn severity(&self, threshold: &Threshold, firing: Option<Severity>) -> Option<Severity> {
        match self.burn {
            _ if self.on_presence.is_some() => self.on_presence.filter(|_| self.is_present),
            Some(burn) => burn.crossed_row.map(|row| Objective::severity(row.into())),
            None => threshold.judge(self.value?, firing),
        }
    }
}

/// Where a group is in [`Readings::groups`].
#[derive(Clone, Copy)]
pub enum Place<'a> {
    At(usize),
    /// It has no rows of its own, but a shared term may still have a value for it.
    Absent(&'a Group),
}

pub struct Readings<'a> {
    pub measure: &'a Measure,
    pub ticks: Vec<Time>,
    /// Every group that has rows in some window, sorted. Without `group_by`, always the single empty group.
    pub groups: Arc<[Group]>,
    terms: Vec<TermValues>,
    /// For each term, the index of each of `groups` among the term's. Empty if `groups` is every term's list.
    indices: Vec<Vec<Option<usize>>>,
    downtime: Downtime,
    /// For PromQL, in place of `terms`.
    series: Option<SeriesValues>,
}

impl<'a> Readings<'a> {
    /// `terms` has the values of each term of `measure`.
    pub fn new(measure: &'a Measure, ticks: Vec<Time>, terms: Vec<TermValues>, downtime: Downtime) -> Readings<'a> {
        let ungrouped = measure.group_by().is_empty().then(Group::default);
        let mut readings = Readings {
            measure,
            ticks,
            groups: terms[0].groups.clone(),
            terms,
            indices: Vec::new(),
            downtime,
            series: None,
        };
        let has_same_groups =
            |(values, term): (&TermValues, &Term)| !term.is_shared && values.groups == readings.groups;
        let is_one_list = readings.terms.len() == 1 || readings.terms.iter().zip(&measure.terms).all(has_same_groups);
        if !is_one_list || (ungrouped.is_some() && readings.groups.is_empty()) {
            let own = readings.terms.iter().zip(&measure.terms).filter(|(_, term)| !term.is_shared);
            let mut groups = Vec::from_iter(own.flat_map(|(values, _)| values.groups.iter().cloned()).chain(ungrouped));
            groups.sort();
            groups.dedup();
            let indices = |term| groups.iter().map(|group| readings.find(term, group)).collect();
            readings.indices = (0..readings.terms.len()).map(indices).collect();
            readings.groups = groups.into();
        }
        readings
    }

    pub fn of_series(measure: &'a Measure, ticks: Vec<Time>, series: SeriesValues) -> Readings<'a> {
        let (terms, indices, downtime) = Default::default();
        Readings { measure, ticks, groups: series.groups.clone(), terms, indices, downtime, series: Some(series) }
    }

    /// The annotations of a Prometheus rule. `None` if the group is not in the result.
    pub(super) fn rule_annotations(&self, place: Place, tick: usize) -> Option<IndexMap<String, String>> {
        let Place::At(group) = place else { return None };
        self.series.as_ref()?.annotations(self.measure.promql()?, group, tick)
    }

    pub fn place<'g>(&self, group: &'g Group) -> Place<'g> {
        self.groups.binary_search(group).map_or(Place::Absent(group), Place::At)
    }

    /// The index of the term's group that serves the trigger's `group`.
    fn find(&self, term: usize, group: &Group) -> Option<usize> {
        let (groups, term) = (&self.terms[term].groups, &self.measure.terms[term]);
        let part = term.is_shared.then(|| group.part(self.measure.group_by(), &term.selection.group_by));
        groups.binary_search(part.as_ref().unwrap_or(group)).ok()
    }

    #[inline]
    fn index(&self, term: usize, place: Place) -> Option<usize> {
        match place {
            Place::At(index) => self.indices.get(term).map_or(Some(index), |indices| indices[index]),
            Place::Absent(group) if self.measure.terms[term].is_shared => self.find(term, group),
            Place::Absent(_) => None,
        }
    }

    fn term(&self, term: usize, place: Place, tick: usize) -> TermReading {
        self.terms[term].reading(&self.measure.terms[term], self.index(term, place), tick)
    }

    /// What went into each term's value. The values include their defaults.
    pub fn explain(&self, place: Place, tick: usize) -> Vec<TermExplanation> {
        let all = self.terms.iter().zip(&self.measure.terms).enumerate().map(|(index, (values, term))| {
            let mut explanation = values.explain(term, self.index(index, place), tick);
            explanation.reading.value = explanation.reading.value.or(term.default);
            explanation
        });
        all.collect()
    }

    #[inline(always)]
    fn completeness(&self, term: usize, place: Place, tick: usize) -> Completeness {
        match self.downtime.0.is_empty() {
            true => Completeness::Complete,
            false => self.downtime.completeness(&self.measure.terms[term], &self.term(term, place, tick)),
        }
    }

    /// A quick test of whether the group at an index [is well](Reading::is_well). It may say no to one that is.
    #[inline]
    pub(super) fn surely_well(&self, threshold: &Threshold, tick: usize) -> impl Fn(usize) -> bool {
        let term = self.measure.sole_term().filter(|_| self.indices.is_empty());
        let test = term.map(|term| self.terms[0].table.surely_between(term, tick, threshold.healthy_range()));
        move |group| test.as_ref().is_some_and(|test| test(group))
    }

    #[inline(always)]
    pub fn reading(&self, place: Place, tick: usize) -> Reading {
        if let Some(term) = self.measure.sole_term() {
            let (value, is_present) = self.terms[0].value(term, self.index(0, place), tick);
            let completeness = self.completeness(0, place, tick);
            return Reading { value, is_present, is_exempt: false, completeness, burn: None, on_presence: None };
        }
        self.combined(place, tick)
    }

    fn combined(&self, place: Place, tick: usize) -> Reading {
        const USUAL_TERMS: usize = 10;
        let (mut values, mut completenesses) = <(SmallVec<[_; USUAL_TERMS]>, SmallVec<[_; USUAL_TERMS]>)>::default();
        let (mut is_present, is_objective) = (false, matches!(self.measure.combination, Combination::Objective(_)));
        for (index, term) in self.measure.terms.iter().enumerate() {
            let (value, has_rows) = self.terms[index].value(term, self.index(index, place), tick);
            values.push(value.or(term.default));
            completenesses.push(self.completeness(index, place, tick));
            // An objective's longer windows would keep a retired group for three days.
            let is_telling = !is_objective || term.duration == Some(self.measure.duration);
            is_present |= has_rows && !term.is_shared && is_telling;
        }
        let worst = completenesses.iter().copied().max().unwrap_or(Completeness::Complete);
        let reading = Reading {
            value: values.first().copied().flatten(),
            is_present,
            is_exempt: false,
            completeness: worst,
            burn: None,
            on_presence: None,
        };
        match &self.measure.combination {
            Combination::Sole => reading,
            Combination::Promql(promql) => {
                let found = self.series.as_ref().zip(if let Place::At(group) = place { Some(group) } else { None });
                let value = found.and_then(|(series, group)| series.value(group, tick));
                let severity = found.map_or(promql.severity, |(series, group)| series.severity(group));
                let (is_present, on_presence) = (value.is_some(), (!promql.has_threshold).then_some(severity));
                Reading { value: value.filter(|value| !value.is_nan()), is_present, on_presence, ..reading }
            }
            Combination::Formula { formula, only_if } => {
                let (time, value_of) = (self.ticks[tick], |index: usize| values[index]);
                let condition = only_if.as_ref().map_or(Some(1.0), |only_if| only_if.evaluate(time, value_of));
                Reading {
                    value: condition.and(formula.evaluate(time, value_of)),
                    is_exempt: condition == Some(0.0),
                    // A formula over a lower bound is not necessarily a lower bound.
                    completeness: if worst == Completeness::LowerBound { Completeness::Unusable } else { worst },
                    ..reading
                }
            }
            Combination::Objective(objective) => {
                let crossed = objective.crossed_row(&values);
                let value = if objective.is_tuned {
                    objective.needed_percent(&values)
                } else {
                    objective.value(crossed, &values)
                };
                // Downtime takes from the bad and the total alike, so it must not hold up alerts for three days.
                let [_, [_, recent_total]] = Objective::terms(0);
                let completeness = match value {
                    None => completenesses[recent_total],
                    Some(_) => completenesses[Objective::terms(crossed.unwrap_or(0))[0][1]].min(Completeness::Partial),
                };
                let burn = (!objective.is_tuned).then_some(Burn { crossed_row: crossed.map(|row| row as u8) });
                Reading { value, completeness, burn, ..reading }
            }
        }
    }
}
