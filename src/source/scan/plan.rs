//! Which series a selection reads, and the group of each. A plan outlives the tick, and grows with its metric.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use super::index::{SeriesIndex, dormant_ranges};
use crate::engine::{Run, RunSummary, Shape};
use crate::model::{Duration, Filter, Fingerprint, Group, Selection, Value, Window};
use crate::store::{Cached, Metric, PointKind, RunVisitor, Scan, SeriesPlace, Store, StoreError, StoredSeries};

/// The clauses that a series' labels do not satisfy, reduced to their filters on the sample's value.
type ValueClauses = Vec<Vec<Filter>>;

#[derive(Default)]
pub struct SeriesPlan {
    version: u64,
    /// How much of [`Metric::active`] has been tested.
    tested: AtomicUsize,
    /// Ascending.
    pub groups: Arc<[Group]>,
    /// Its *members*, ascending.
    pub series: Vec<SeriesPlace>,
    /// For each member, its position in `groups`.
    pub group_of: Vec<u32>,
    /// By the id of a series, for those that have any.
    value_clauses: HashMap<i64, ValueClauses>,
    /// The members, ordered by group.
    by_group: OnceLock<Vec<u32>>,
}

impl Cached for SeriesPlan {
    const KEPT_FOR: Duration = Duration::minutes(6);

    fn bytes(&self) -> usize {
        let groups: usize = self.groups.iter().map(Group::bytes).sum();
        24 * self.series.len() + 256 * self.value_clauses.len() + groups
    }
}

/// `None` if no sample of the series can match.
fn value_clauses(series: StoredSeries, metric: &str, selection: &Selection) -> Option<ValueClauses> {
    let is_on_value = |filter: &&Filter| filter.column == metric;
    let matches_label = |filter: &Filter| filter.matches(series.label(&filter.column).map(Value::Text));
    let open =
        selection.clauses.iter().filter(|clause| !clause.iter().any(|it| !is_on_value(&it) && matches_label(it)));
    let reduced = open.map(|clause| Vec::from_iter(clause.iter().filter(is_on_value).cloned()));
    reduced.map(|clause| (!clause.is_empty()).then_some(clause)).collect()
}

impl SeriesPlan {
    /// A plan with every matching series that has rows in `ranges`, and some that have none.
    pub fn get(store: &Store, metric: &Metric, selection: &Selection, ranges: &[Window]) -> Arc<SeriesPlan> {
        let dormant = dormant_ranges(metric, ranges);
        let key = Fingerprint::of(("plan", selection, &dormant));
        let cached = store.plans().get::<SeriesPlan>(&key).filter(|plan| plan.version == metric.version);
        // Another reader may have brought it up to a later snapshot than ours. That matters if it found new members.
        let cached = cached.filter(|plan| plan.series.last().is_none_or(|last| last.index < metric.series.len()));
        let tested = cached.as_ref().map_or(0, |plan| plan.tested.load(Ordering::Relaxed));
        let plan = match cached {
            Some(plan) if tested >= metric.active.len() => return plan,
            Some(plan) => match plan.with(metric, selection, &metric.active[tested..]) {
                Some(extended) => extended,
                None => {
                    plan.tested.fetch_max(metric.active.len(), Ordering::Relaxed);
                    return plan;
                }
            },
            None => {
                let index = SeriesIndex::get(store, metric, &dormant);
                let candidates =
                    [&index.candidates(metric, &selection.clauses), &metric.active[index.active..]].concat();
                SeriesPlan::default().with(metric, selection, &candidates).unwrap_or_default()
            }
        };
        let plan = Arc::new(SeriesPlan { version: metric.version, tested: metric.active.len().into(), ..plan });
        store.plans().insert(key, plan.clone());
        plan
    }

    /// This plan without the series that cannot count in `ranges`. A delta may count as idle.
    pub fn narrowed(&self, metric: &Metric, selection: &Selection, ranges: &[Window]) -> SeriesPlan {
        let may_count =
            |&index: &usize| metric.series.at(index).is_delta() || metric.span_of(index).overlaps_any(ranges);
        let kept = self.series.iter().map(|place| place.index).filter(may_count).map(|index| index as u32);
        SeriesPlan::default().with(metric, selection, &Vec::from_iter(kept)).unwrap_or_default()
    }

    /// This plan with those of `candidates` that match. `None` if that adds nothing.
    fn with(&self, metric: &Metric, selection: &Selection, candidates: &[u32]) -> Option<SeriesPlan> {
        let (mut added, mut clauses) = (BTreeMap::<Vec<&str>, Vec<SeriesPlace>>::new(), Vec::new());
        for &index in candidates {
            let series = metric.series.at(index as usize);
            let place = SeriesPlace { id: series.id(), index: index as usize };
            if let Some(open) = value_clauses(series, &metric.name, selection)
                && self.series.binary_search(&place).is_err()
            {
                added.entry(selection.group_of_sample(series.labels())).or_default().push(place);
                clauses.extend((!open.is_empty()).then_some((place.id, open)));
            }
        }
        if added.is_empty() {
            return None;
        }
        let mut members = Vec::new();
        // Known groups keep their allocation, since the engine compares groups by address first.
        let (mut groups, mut moved_to, mut known) = (Vec::new(), Vec::new(), &self.groups[..]);
        for (values, places) in added {
            let group = Group::new(values.into_iter().map(str::to_owned).collect());
            let (earlier, later) = known.split_at(known.partition_point(|other| *other <= group));
            moved_to.extend(groups.len()..groups.len() + earlier.len());
            groups.extend_from_slice(earlier);
            groups.extend((earlier.last() != Some(&group)).then_some(group));
            members.extend(places.into_iter().map(|place| (place, groups.len() as u32 - 1)));
            known = later;
        }
        moved_to.extend(groups.len()..groups.len() + known.len());
        groups.extend_from_slice(known);
        members
            .extend(self.series.iter().zip(&self.group_of).map(|(&it, &group)| (it, moved_to[group as usize] as u32)));
        members.sort();
        members.dedup();
        let (series, group_of) = members.into_iter().unzip();
        let value_clauses = self.value_clauses.clone().into_iter().chain(clauses).collect();
        Some(SeriesPlan { groups: groups.into(), series, group_of, value_clauses, ..SeriesPlan::default() })
    }

    pub fn group(&self, member: usize) -> &Group {
        &self.groups[self.group_of[member] as usize]
    }

    /// The members, ordered by group and then by id.
    fn by_group(&self) -> &[u32] {
        self.by_group.get_or_init(|| {
            let mut members = Vec::from_iter(0..self.series.len() as u32);
            members.sort_by_key(|&member| self.group_of[member as usize]);
            members
        })
    }

    /// The ascending indices, in their metric, of the series of `group`.
    pub fn series_of(&self, group: &Group) -> Vec<usize> {
        let from_first = &self.by_group()[self.by_group().partition_point(|&it| self.group(it as usize) < group)..];
        let members =
            from_first.iter().map(|&member| member as usize).take_while(|&member| self.group(member) == group);
        members.map(|member| self.series[member].index).collect()
    }

    /// The groups for which `is_kept`, given their position.
    pub fn groups_where(&self, is_kept: impl Fn(usize) -> bool) -> Arc<[Group]> {
        if (0..self.groups.len()).all(&is_kept) {
            return self.groups.clone();
        }
        self.groups.iter().enumerate().filter(|(place, _)| is_kept(*place)).map(|(_, group)| group.clone()).collect()
    }

    /// Reads the matching samples of `series`, which are some or all of the members.
    pub fn scan<V: RunVisitor>(
        &self,
        (store, metric): (&Store, &Metric),
        series: &[SeriesPlace],
        ranges: &[Window],
        mut new_visitor: impl FnMut() -> V,
    ) -> Result<V, StoreError> {
        let scan = Scan { metric, kind: PointKind::Samples, series, ranges };
        if self.value_clauses.is_empty() {
            return store.scan(scan, new_visitor);
        }
        Ok(store.scan(scan, || Filtered { series, clauses: &self.value_clauses, inner: new_visitor() })?.inner)
    }

    /// Like [`SeriesPlan::scan`] of all members, for a visitor that cannot start again.
    pub fn scan_into<V: RunVisitor>(
        &self,
        (store, metric): (&Store, &Metric),
        ranges: &[Window],
        inner: V,
    ) -> Result<V, StoreError> {
        let (series, clauses) = (&self.series[..], &self.value_clauses);
        let scan = Scan { metric, kind: PointKind::Samples, series, ranges };
        Ok(store.scan_into(scan, Filtered { series, clauses, inner })?.inner)
    }
}

/// Passes on the samples whose value matches.
struct Filtered<'a, V> {
    series: &'a [SeriesPlace],
    clauses: &'a HashMap<i64, ValueClauses>,
    inner: V,
}

impl<V: RunVisitor> RunVisitor for Filtered<'_, V> {
    fn take_summary(&mut self, member: usize, summary: &RunSummary) -> bool {
        !self.clauses.contains_key(&self.series[member].id) && self.inner.take_summary(member, summary)
    }

    fn take_run(&mut self, member: usize, run: Run) {
        let Some(clauses) = self.clauses.get(&self.series[member].id) else { return self.inner.take_run(member, run) };
        let passes = |value: f64| {
            clauses.iter().all(|clause| clause.iter().any(|filter| filter.matches(Some(Value::Number(value)))))
        };
        let (times, values): (Vec<i64>, Vec<f64>) =
            run.times.iter().zip(run.values).filter(|(_, value)| passes(**value)).unzip();
        if !times.is_empty() {
            self.inner.take_run(member, Run { times: &times, values: &values, shape: Shape::UNKNOWN });
        }
    }

    fn is_done(&self) -> bool {
        self.inner.is_done()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Limits, Samples, Time};
    use crate::store::{Options, Rows};

    const NOON: Time = Time::from_seconds(1_704_110_400);

    #[tokio::test]
    async fn a_plan_has_no_series_that_ended_long_before_its_ranges_and_takes_in_those_that_come() {
        let folder = tempfile::tempdir().unwrap();
        let options = Options::new(Limits::default(), 32 << 20);
        let mut store = Store::open(folder.path(), options).unwrap();
        let send = async |store: &Store, pods: &[(&str, i64)]| {
            let mut samples = Samples::default();
            pods.iter()
                .for_each(|&(pod, hours)| samples.add("v", &mut [("pod", pod)], NOON - Duration::hours(hours), 1.0));
            store.append("metrics", Rows::Samples(samples), NOON).await.unwrap();
        };
        let clauses = vec![vec!["pod != other".parse().unwrap()]];
        let selection = Selection { clauses, group_by: vec!["pod".to_owned()], ..Selection::default() };
        // The pods of the plan for a window that ends some hours ago, and those left when it is narrowed.
        let pods = |store: &Store, hours: i64| {
            let metric = store.snapshot("metrics", Some("v")).metric.unwrap();
            let ranges = [Window::ending(NOON - Duration::hours(hours) + Duration(1), Duration::minutes(5))];
            let plan = SeriesPlan::get(store, &metric, &selection, &ranges);
            let names =
                |plan: &SeriesPlan| Vec::from_iter(plan.groups.iter().map(|it| it.values()[0].as_str())).join(" ");
            [names(&plan), names(&plan.narrowed(&metric, &selection, &ranges))]
        };
        send(&store, &[("ended", 9), ("earlier", 30), ("live", 0), ("other", 0)]).await;
        store.maintain(NOON + Duration::hours(1), Duration::days(7)).await.unwrap();
        assert_eq!([pods(&store, 0), pods(&store, 9)], [["live", "live"], ["ended live", "ended"]]);
        drop(store);
        store = Store::open(folder.path(), options).unwrap();
        assert_eq!([&pods(&store, 0)[0], &pods(&store, 9)[0]], ["live", "ended live"]);
        send(&store, &[("new", 0), ("earlier", 0)]).await;
        assert_eq!(pods(&store, 0)[0], "earlier live new");
    }
}
