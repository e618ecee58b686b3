//! The embedded store as a source. Its methods compute without yielding, so call them off the async threads.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;

use super::ending::{self, Members, TARGET, Targets};
use super::scan::{
    EventAggregator, EventSeries, Increases, SampleAggregator, SampleSeries, SeriesPlan, add_stored_events, fill_panes,
    for_each_label_value,
};
use super::{KnownNames, Source, SourceError, markers};
use crate::engine::{Budget, Collector, Downtime, IncreaseRule, Panes, Pass, SeriesSink};
use crate::model::wording::quote;
use crate::model::{Aggregate, Grid, Group, Selection, SeriesPoints, Time, Window};
use crate::store::{Metric, Snapshot, Store, StoreError};
use crate::trigger::Term;

/// The increases of more windows than this are quicker to get by sliding over the points, as a backtest does.
const FEW_WINDOWS: usize = 16;
/// That holds the points in memory, so it is done only up to this many.
const FEW_POINTS: u64 = 1 << 19;

/// A read that needs more passes than this is worth a warning.
const MANY_PASSES: usize = 8;

type Planned = (Arc<SeriesPlan>, Arc<Metric>);

pub struct LocalSource {
    store: Arc<Store>,
}

impl LocalSource {
    pub fn new(store: Arc<Store>) -> LocalSource {
        LocalSource { store }
    }

    fn snapshot(&self, selection: &Selection) -> Result<Snapshot, SourceError> {
        let snapshot = self.store.snapshot(&selection.dataset, selection.column.as_deref());
        let dataset = || quote(&selection.dataset);
        match (&selection.column, &snapshot.metric) {
            (None, _) if snapshot.has_metrics && snapshot.events.is_none() => Err(SourceError::Rejected(format!(
                "{} holds metric samples, so a bare COUNT does not say what to count; write `COUNT(metric)`",
                dataset()
            ))),
            (Some(column), Some(_)) if selection.group_by.contains(column) => Err(SourceError::Rejected(format!(
                "{} is a metric in {}; group by one of its labels",
                quote(column),
                dataset()
            ))),
            _ => Ok(snapshot),
        }
    }

    fn plan(&self, metric: &Metric, selection: &Selection, ranges: &[Window]) -> Arc<SeriesPlan> {
        SeriesPlan::get(&self.store, metric, selection, ranges)
    }

    /// What a read calls at each pass over its rows. So a long one is reported while it still runs.
    fn pass_counter(&self, selection: &Selection) -> impl FnMut() {
        let mut passes = 0;
        move || {
            passes += 1;
            if passes > MANY_PASSES {
                self.store.note_short_of_memory(selection.column.as_deref().unwrap_or_default());
            }
        }
    }

    /// The metrics whose samples count as rows if the calculated column is one of their labels.
    fn with_label(&self, selection: &Selection, ranges: &[Window]) -> Result<Vec<Planned>, StoreError> {
        let all = self.store.metrics(&selection.dataset).into_iter().map(|metric| {
            self.store.snapshot(&metric.dataset, Some(&metric.name)).require_intact(ranges)?;
            let of_metric = Selection { column: Some(metric.name.clone()), ..selection.clone() };
            Ok((self.plan(&metric, &of_metric, ranges), metric))
        });
        all.collect()
    }
}

#[async_trait]
impl Source for LocalSource {
    async fn aggregate(
        &self,
        selection: &Selection,
        aggregate: Aggregate,
        windows: &[Window],
        budget: Budget,
    ) -> Result<Grid, SourceError> {
        let snapshot = self.snapshot(selection)?;
        let ranges = Window::join(windows.iter().copied());
        snapshot.require_intact(&ranges).map_err(StoreError::from)?;
        let planned = snapshot.metric.as_ref().map(|metric| (metric, self.plan(metric, selection, &ranges)));
        let with_label = if snapshot.is_label { self.with_label(selection, &ranges)? } else { Vec::new() };
        let (store, label) = (&*self.store, selection.column.as_deref().unwrap_or_default());
        let (mut pass, mut on_pass) = (Pass::first(self.memory_for_read()), self.pass_counter(selection));
        loop {
            on_pass();
            let (collector, groups) = match &planned {
                Some((metric, plan)) => {
                    let mut samples =
                        SampleAggregator::read((store, metric), plan, (aggregate, windows, &ranges), budget, &pass)?;
                    if snapshot.events.is_none() {
                        let Some(next) = samples.collector.end_pass() else { return Ok(samples.finish()) };
                        pass = next;
                        continue;
                    }
                    samples.into_parts()
                }
                None => (Collector::in_pass(aggregate, windows, budget, pass), Vec::new()),
            };
            let mut aggregator = EventAggregator::continuing(selection, aggregate, windows, collector, &groups);
            for (plan, metric) in with_label.iter().filter(|(plan, _)| !plan.series.is_empty()) {
                let add = |group: &Group, value: &str, times: &[i64]| aggregator.add_text(group, value, times);
                for_each_label_value((store, metric), plan, (label, &ranges), add)?;
            }
            if let Some(events) = &snapshot.events {
                add_stored_events(store, events, &mut aggregator)?;
            }
            let Some(next) = aggregator.collector.end_pass() else { return Ok(aggregator.finish()) };
            pass = next;
        }
    }

    fn increases(
        &self,
        selection: &Selection,
        rule: IncreaseRule,
        windows: &[Window],
        budget: Budget,
    ) -> Result<Option<Grid>, SourceError> {
        let snapshot = self.snapshot(selection)?;
        let Some(metric) = snapshot.metric.as_ref().filter(|_| snapshot.events.is_none()) else { return Ok(None) };
        let (store, ranges) = (&*self.store, Window::join(windows.iter().copied()));
        let mut plan = self.plan(metric, selection, &ranges);
        if windows.len() > FEW_WINDOWS {
            // Each window costs time and memory for each member, and a plan has every active series.
            plan = Arc::new(plan.narrowed(metric, selection, &ranges));
            let (all, budget) = (Window::widen(&ranges, rule.look_back()), Budget { groups: usize::MAX, ..budget });
            let counts =
                SampleAggregator::read((store, metric), &plan, (Aggregate::Count, &all, &all), budget, &Pass::ONLY);
            let count = counts.map(|counts| counts.finish().cells.iter().map(|cell| u64::from(cell.points)).sum());
            if count.is_ok_and(|count: u64| count <= FEW_POINTS) {
                return Ok(None);
            }
        }
        let (grid, look_back) = Increases { store, metric, plan: &plan, rule }.grid(windows, budget)?;
        snapshot.require_intact(&Window::widen(&ranges, look_back)).map_err(StoreError::from)?;
        Ok(Some(grid))
    }

    fn panes(&self, selection: &Selection, empty: &Panes, budget: Budget) -> Option<Panes> {
        let snapshot = self.snapshot(selection).ok().filter(|snapshot| snapshot.events.is_none())?;
        snapshot.require_intact(&empty.ranges).ok()?;
        let metric = snapshot.metric.as_ref()?;
        let plan = self.plan(metric, selection, &empty.ranges);
        budget.admit_groups(plan.groups.len(), empty.size_of_group()).ok()?;
        fill_panes((&self.store, metric), &plan, empty).ok()
    }

    async fn points(
        &self,
        selection: &Selection,
        series_by: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
    ) -> Result<Vec<SeriesPoints>, SourceError> {
        let mut all = Vec::new();
        self.points_into(selection, series_by, ranges, budget, &mut all).await?;
        Ok(all)
    }

    async fn points_into(
        &self,
        selection: &Selection,
        series_by: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
        sink: &mut dyn SeriesSink,
    ) -> Result<(), SourceError> {
        let (store, snapshot) = (&*self.store, self.snapshot(selection)?);
        snapshot.require_intact(ranges).map_err(StoreError::from)?;
        let planned = snapshot.metric.as_deref().map(|metric| (metric, self.plan(metric, selection, ranges)));
        let mut on_pass = self.pass_counter(selection);
        loop {
            if let Some((metric, plan)) = &planned {
                let samples = SampleSeries { store, metric, plan, selection, ranges, budget };
                samples.add_to(sink, snapshot.events.is_none(), &mut on_pass)?;
            }
            if let Some(events) = &snapshot.events {
                EventSeries::new(selection, series_by, ranges, budget).read_into(
                    (store, events),
                    sink,
                    &mut on_pass,
                )?;
            }
            if !sink.end_pass() {
                return Ok(());
            }
        }
    }

    fn memory_for_read(&self) -> usize {
        self.store.memory_for_read()
    }

    async fn extent(&self, selection: &Selection) -> Result<Option<Window>, SourceError> {
        Ok(self.store.snapshot(&selection.dataset, None).span)
    }

    fn check(&self, term: &Term) -> Result<(), String> {
        self.snapshot(&term.selection).map(drop).map_err(|error| error.to_string())
    }

    async fn names(&self, dataset: &str) -> Result<KnownNames, SourceError> {
        if self.store.snapshot(dataset, None).span.is_none() {
            return Ok(KnownNames::OtherDatasets(self.store.datasets()));
        }
        let metrics = self.store.metrics(dataset).into_iter().map(|metric| metric.name.clone());
        let names = metrics.chain(self.store.label_names(dataset)).chain(self.store.event_columns(dataset));
        Ok(KnownNames::Columns(BTreeSet::from_iter(names).into_iter().collect()))
    }

    fn knows_ends(&self, selection: &Selection) -> bool {
        self.snapshot(selection).is_ok_and(|snapshot| snapshot.metric.is_some_and(|metric| metric.has_marks()))
    }

    fn has_levels(&self, selection: &Selection) -> bool {
        let metric = self.snapshot(selection).ok().and_then(|snapshot| snapshot.metric);
        metric.is_some_and(|metric| !metric.has_deltas)
    }

    fn has_ended(&self, selections: &[&Selection], group: &Group, recent: Window) -> Result<bool, SourceError> {
        let planned = |selection: &Selection| {
            let metric = self.store.snapshot(&selection.dataset, selection.column.as_deref()).metric?;
            Some((self.plan(&metric, selection, &[ending::reach(recent)]), metric))
        };
        let all = selections.iter().filter_map(|selection| planned(selection));
        let all = Vec::from_iter(all.map(|(plan, metric)| Members::new(plan.series_of(group), metric)));
        let Some(marked) = all.iter().find(|members| members.metric.has_marks()) else { return Ok(false) };
        let (dataset, group_by) = (marked.metric.dataset.clone(), TARGET.map(String::from).into());
        let up = planned(&Selection { dataset, column: Some("up".to_owned()), group_by, ..Selection::default() });
        let targets = up.map(|(plan, metric)| Targets { metric, plan });
        Ok(ending::has_ended(&self.store, &all, targets.as_ref(), recent)?)
    }

    fn markers(&self, dataset: &str, window: Window) -> Vec<(Time, String)> {
        // A chart is of use without them, and the store reports damage by itself.
        markers::read(&self.store, dataset, window).unwrap_or_default()
    }

    fn downtime(&self, window: Window) -> Downtime {
        self.store.downtime(window)
    }
}
