//! Finds what is behind an alert: the values of a column without whose rows it would be furthest from firing.

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::runs::Runs;
use crate::engine::Place;
use crate::model::wording::shorten;
use crate::model::{Duration, Group, Limits, Reported, Selection, Time};
use crate::source::Source;
use crate::trigger::{Measure, Term, Trigger};

/// How long the search may hold up an alert.
pub const SEARCH_TIME: Duration = Duration::seconds(2);
const MAX_CAUSES: usize = 3;
/// Of a column with more values, those that stand out most are tried.
const MAX_VALUES: usize = 100;
/// Up to this many groups are searched one by one. More share each read.
const FEW_GROUPS: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cause {
    pub column: String,
    pub value: String,
    /// The trigger's value without those rows.
    pub without: Reported,
}

impl std::fmt::Display for Cause {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "without {}={} it would be {}", self.column, shorten(&self.value, 100), self.without)
    }
}

#[derive(Clone, Copy)]
pub struct CauseSearch<'a> {
    pub source: &'a dyn Source,
    pub trigger: &'a Trigger,
    pub columns: &'a [String],
    pub tick: Time,
    pub limits: &'a Limits,
    /// The search ends here, with what it has found.
    pub deadline: Instant,
}

impl CauseSearch<'_> {
    /// The causes for each of `groups`, which come with their values. A read that fails only costs its cause.
    pub async fn run(self, groups: &[(Group, f64)]) -> Vec<Vec<Cause>> {
        let mut found = vec![Vec::new(); groups.len()];
        let at_once = if groups.len() <= FEW_GROUPS { 1 } else { groups.len() };
        for (groups, found) in groups.chunks(at_once).zip(found.chunks_mut(at_once)) {
            let trigger = if let [(only, _)] = groups { &self.trigger.narrowed_to(only) } else { self.trigger };
            _ = tokio::time::timeout_at(self.deadline, CauseSearch { trigger, ..self }.try_values(groups, found)).await;
        }
        found
    }

    async fn try_values(&self, groups: &[(Group, f64)], found: &mut [Vec<Cause>]) {
        let mut by_column = Vec::new();
        // A group has one value in each of its own columns, so those explain nothing.
        for column in self.columns.iter().filter(|column| !self.trigger.group_by().contains(column)) {
            by_column.push(Vec::from_iter(self.candidates(column).await.into_iter().map(|value| (column, value))));
        }
        let excess = |value: f64| self.trigger.policy.threshold.excess(value);
        // A local source never yields, so the timeout alone would not stop this.
        for (column, value) in by_turns(by_column).take_while(|_| Instant::now() < self.deadline) {
            let Some(trigger) = self.trigger.excluding(column, &value) else { continue };
            let mut runs = Runs::of(self.source, &trigger, [self.tick].into_iter(), self.limits);
            let Ok(Some(readings)) = runs.next().await else { continue };
            for ((group, own), causes) in groups.iter().zip(&mut *found) {
                let without = readings.reading(readings.place(group), 0).value;
                if let Some(without) = without.filter(|&without| excess(without) < excess(*own)) {
                    let place =
                        causes.partition_point(|cause| cause.without.0.is_some_and(|it| excess(it) <= excess(without)));
                    causes.insert(
                        place,
                        Cause { column: column.clone(), value: value.clone(), without: Reported(Some(without)) },
                    );
                    causes.truncate(MAX_CAUSES);
                }
            }
        }
    }

    /// The values of `column`, starting with those for which some term by itself is highest or lowest.
    async fn candidates(&self, column: &str) -> Vec<String> {
        let mut rankings = Vec::new();
        for term in self.trigger.terms().iter().take_while(|_| Instant::now() < self.deadline) {
            let selection = Selection { group_by: vec![column.to_owned()], by_series: None, ..term.selection.clone() };
            let measure = Measure::of(Term { selection, is_shared: false, ..term.clone() }, self.trigger.duration());
            let Ok(Some(readings)) =
                Runs::new(self.source, &measure, [self.tick].into_iter(), self.limits).next().await
            else {
                continue;
            };
            let own = |index: usize| readings.reading(Place::At(index), 0).value;
            // A value that only one of two windows has gives no rate by itself, and is often the cause.
            let mut order =
                Vec::from_iter((0..readings.groups.len()).map(|index| (own(index).unwrap_or(f64::INFINITY), index)));
            order.sort_by(|a, b| b.0.total_cmp(&a.0));
            let name = |&(_, index): &(f64, usize)| readings.groups[index].values()[0].clone();
            let (highest, lowest) = (order.iter().filter(|(own, _)| *own < f64::INFINITY), order.iter().rev());
            rankings.push(Vec::from_iter(highest.take(MAX_VALUES).map(name)));
            rankings.push(Vec::from_iter(lowest.take(MAX_VALUES).map(name)));
            rankings.push(Vec::from_iter(order.iter().take(MAX_VALUES).map(name)));
        }
        // The empty value stands for the rows that lack the column.
        let distinct = IndexSet::<String>::from_iter(by_turns(rankings).filter(|value| !value.is_empty()));
        distinct.into_iter().take(MAX_VALUES).collect()
    }
}

/// The first of each list, then the second of each, and so on.
fn by_turns<T>(lists: Vec<Vec<T>>) -> impl Iterator<Item = T> {
    let mut ranked = Vec::from_iter(lists.into_iter().flat_map(|list| list.into_iter().enumerate()));
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, item)| item)
}
