//! The results of a PromQL expression over a run of ticks, sorted into groups.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use indexmap::IndexMap;

use crate::model::{Group, ResultSeries};
use crate::promql::template::Sample;
use crate::trigger::{Promql, Severity};

/// What the server answered to the `query` calls of templates, by their text.
#[derive(Default)]
pub struct Answers(pub HashMap<String, Result<Vec<ResultSeries>, String>>);

impl Answers {
    /// `None` if the server has not been asked.
    pub fn get(&self, text: &str, tick: usize) -> Option<Result<Arc<[Sample]>, String>> {
        let all = match self.0.get(text)? {
            Ok(all) => all,
            Err(cause) => return Some(Err(cause.clone())),
        };
        let present =
            all.iter().filter_map(|series| Some(Sample { value: series.at(tick)?, labels: series.labels.clone() }));
        let mut samples = Vec::from_iter(present);
        // A range query loses the order that these functions give.
        match text.trim_start().split(|it: char| !it.is_alphabetic() && it != '_').next() {
            Some("sort" | "bottomk") => samples.sort_by(|a, b| a.value.total_cmp(&b.value)),
            Some("sort_desc" | "topk") => samples.sort_by(|a, b| b.value.total_cmp(&a.value)),
            _ => {}
        }
        Some(Ok(samples.into()))
    }

    fn query(&self, tick: usize) -> impl Fn(&str) -> Result<Arc<[Sample]>, String> {
        move |text| self.get(text, tick).unwrap_or_else(|| Err("the rule's templates make too many queries".to_owned()))
    }
}

/// Why a tick of a rule fails, as it does in Prometheus.
pub enum SeriesError {
    /// Two series became this one group.
    SameLabels(Group),
    /// It has this many series.
    OverLimit(usize),
}

struct GroupPoints {
    severity: Severity,
    /// A tick, the series that has a value then, and that value. Ascending.
    points: Vec<(usize, usize, f64)>,
}

pub struct SeriesValues {
    /// Ascending.
    pub(super) groups: Arc<[Group]>,
    series: Vec<ResultSeries>,
    /// In the order of the groups.
    by_group: Vec<GroupPoints>,
    answers: Answers,
}

impl SeriesValues {
    /// An error comes with the number of its tick.
    pub fn new(
        promql: &Promql,
        series: Vec<ResultSeries>,
        answers: Answers,
    ) -> Result<SeriesValues, (usize, SeriesError)> {
        let (mut by_group, mut counts) = (BTreeMap::<Group, GroupPoints>::new(), BTreeMap::<usize, usize>::new());
        for (index, own) in series.iter().enumerate() {
            for same in own.points.chunks(if promql.has_changing_labels() { 1 } else { usize::MAX }) {
                let (tick, value) = same[0];
                let (group, severity) =
                    promql.group_of(&Sample { labels: own.labels.clone(), value }, &answers.query(tick));
                let points = &mut by_group.entry(group).or_insert(GroupPoints { severity, points: Vec::new() }).points;
                points.extend(same.iter().map(|&(tick, value)| (tick, index, value)));
            }
            own.points
                .iter()
                .filter(|_| promql.limit.is_some())
                .for_each(|(tick, _)| *counts.entry(*tick).or_default() += 1);
        }
        if let Some((tick, count)) = counts.into_iter().find(|&(_, count)| Some(count) > promql.limit) {
            return Err((tick, SeriesError::OverLimit(count)));
        }
        for (group, GroupPoints { points, .. }) in &mut by_group {
            points.sort_by_key(|point| point.0);
            if let Some(pair) = points.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                return Err((pair[0].0, SeriesError::SameLabels(group.clone())));
            }
        }
        let (groups, by_group): (Vec<_>, _) = by_group.into_iter().unzip();
        Ok(SeriesValues { groups: groups.into(), series, by_group, answers })
    }

    /// The series of a group at a tick, and its value, which may be NaN.
    fn point(&self, group: usize, tick: usize) -> Option<(usize, f64)> {
        let points = &self.by_group[group].points;
        points.binary_search_by_key(&tick, |point| point.0).ok().map(|found| (points[found].1, points[found].2))
    }

    pub(super) fn value(&self, group: usize, tick: usize) -> Option<f64> {
        self.point(group, tick).map(|(_, value)| value)
    }

    pub(super) fn severity(&self, group: usize) -> Severity {
        self.by_group[group].severity
    }

    /// `None` if the group is not in the result.
    pub(super) fn annotations(&self, promql: &Promql, group: usize, tick: usize) -> Option<IndexMap<String, String>> {
        let (series, value) = self.point(group, tick)?;
        Some(
            promql
                .annotations(&Sample { labels: self.series[series].labels.clone(), value }, &self.answers.query(tick)),
        )
    }
}
