//! A source for servers with Prometheus's query API. It has a single dataset, so a trigger's `dataset` is ignored.

mod api;
mod batches;
mod expression;
mod extent;
mod idle;
mod rollup;
mod selector;

use std::collections::{BTreeMap, HashMap};

use async_trait::async_trait;
use indexmap::IndexSet;
use parking_lot::Mutex;

use self::api::{Api, MILLISECOND, PromQuery, Series};
use self::extent::{End, ExtentSearch};
use self::rollup::{PartsByGroup, Rollup};
use self::selector::Selector;
use super::remote::{Endpoint, TtlCache, is_within, reply_limit, round_up};
use super::{KnownNames, Source, SourceError};
use crate::engine::{Budget, Collector, OverLimit};
use crate::model::wording::quote;
use crate::model::{Aggregate, Duration, Grid, ResultSeries, Selection, SeriesPoints, Time, Window};
use crate::trigger::Term;

const ROLLUP_BYTES: usize = 256 << 20;
const FIRST_SAMPLE_TTL: Duration = Duration::minutes(5);

pub struct PrometheusSource {
    api: Api,
    first_samples: TtlCache<Option<Time>>,
    /// Whether a name is that of a label, and of no metric.
    labels: TtlCache<bool>,
    /// For each metric, a time at or before which it has a sample, and when we learned that.
    early_samples: Mutex<HashMap<String, (Time, tokio::time::Instant)>>,
}

impl PrometheusSource {
    pub fn new(endpoint: Endpoint) -> PrometheusSource {
        let first_samples = TtlCache::new(FIRST_SAMPLE_TTL);
        PrometheusSource {
            api: Api::new(endpoint),
            first_samples,
            labels: TtlCache::new(FIRST_SAMPLE_TTL),
            early_samples: Mutex::default(),
        }
    }

    /// A distinct count of a label would find no metric of that name, and be 0 for ever.
    async fn refuse_label(&self, name: &str) -> Result<(), SourceError> {
        let is_label = async {
            let has =
                async |path| Ok::<_, SourceError>(self.api.list(path, &[]).await?.iter().any(|known| known == name));
            Ok(has("labels").await? && !has("label/__name__/values").await?)
        };
        if self.labels.get(name, is_label).await? {
            let advice = "only the `local` source can count a label's values; put it under `group_by`";
            return Err(SourceError::Rejected(format!("{} is a label, and {advice}", quote(name))));
        }
        Ok(())
    }

    /// Aggregates on the server. Returns `None` if the server cannot compute the exact result.
    async fn roll_up(
        &self,
        selector: &Selector<'_>,
        aggregate: Aggregate,
        windows: &[Window],
        budget: Budget,
    ) -> Result<Option<Grid>, SourceError> {
        let dialect = self.api.dialect().await?;
        let Some(rollup) = Rollup::plan(selector, aggregate, windows, dialect, Time::now()) else {
            return Ok(None);
        };
        let mut found = PartsByGroup::new();
        for batch in &rollup.batches {
            let answer = self.api.query(&rollup.query(batch), ROLLUP_BYTES, OverLimit::Groups).await;
            if !rollup.add(&mut found, batch, &answer.map_err(|error| as_over_limit(error, budget))?, budget)? {
                return Ok(None);
            }
        }
        Ok(rollup.finish(found))
    }
}

fn selector(selection: &Selection) -> Result<Selector<'_>, SourceError> {
    Selector::new(selection).map_err(SourceError::Rejected)
}

/// Maps the server's "too much data" errors to `OverLimit`, so that a shorter run is tried. One tick keeps the error.
fn as_over_limit(error: SourceError, budget: Budget) -> SourceError {
    const MARKERS: [&str; 4] = ["too many samples", "maxSamplesPer", "not enough memory", "err-mimir-max-"];
    match &error {
        SourceError::Rejected(text) if budget.cells < usize::MAX && MARKERS.iter().any(|mark| text.contains(mark)) => {
            OverLimit::Points.into()
        }
        _ => error,
    }
}

/// Queries for the samples in `ranges`, each with the range it covers. They overlap the edges to suit every dialect.
fn sample_queries(selector: &Selector, ranges: &[Window], now: Time) -> Vec<(Window, PromQuery)> {
    let queries = batches::stretches(ranges).filter_map(|stretch| {
        let range = stretch[0].hull(*stretch.last()?);
        let first = round_up(range.from.0, MILLISECOND).max(1);
        let end = round_up(range.to.0, MILLISECOND).min(now.millis());
        (first < end).then(|| (range, PromQuery::instant(format!("{}[{}ms]", selector.text, end - first + 1), end)))
    });
    queries.collect()
}

#[async_trait]
impl Source for PrometheusSource {
    async fn aggregate(
        &self,
        selection: &Selection,
        aggregate: Aggregate,
        windows: &[Window],
        budget: Budget,
    ) -> Result<Grid, SourceError> {
        let selector = selector(selection)?;
        if let Aggregate::IdleFor { unit } = aggregate
            && let Some(pieces) = idle::pieces(windows, unit)
            && let Some(counts) = self.roll_up(&selector, Aggregate::Count, &pieces, budget).await?
        {
            return Ok(idle::from_counts(windows, &pieces, &counts));
        }
        if let Some(grid) = self.roll_up(&selector, aggregate, windows, budget).await? {
            return Ok(grid);
        }
        let (mut collector, mut groups) = (Collector::new(aggregate, windows, budget), IndexSet::new());
        for series in self.points(selection, None, &Window::join(windows.iter().copied()), budget).await? {
            let (group, is_new) = groups.insert_full(series.group);
            if is_new {
                collector.add_group()?;
            }
            collector.add_sorted(group, &series.times, &series.values);
        }
        if groups.is_empty() && aggregate == Aggregate::CountDistinct {
            self.refuse_label(selector.metric).await?;
        }
        Ok(Grid::sorting(groups.into_iter().collect(), windows.len(), collector.finish()))
    }

    async fn points(
        &self,
        selection: &Selection,
        _: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
    ) -> Result<Vec<SeriesPoints>, SourceError> {
        let selector = selector(selection)?;
        let (mut all, mut count) = (BTreeMap::new(), 0);
        for (range, query) in sample_queries(&selector, ranges, Time::now()) {
            let answer = self.api.query(&query, reply_limit(budget.points), OverLimit::Points).await;
            for series in
                answer.map_err(|error| as_over_limit(error, budget))?.into_iter().flat_map(Series::with_buckets)
            {
                let samples = series.samples().map(|sample| (sample.time.saturating_mul(MILLISECOND), sample.value));
                let (times, values): (Vec<i64>, Vec<f64>) = samples
                    .filter(|&(time, value)| value.is_finite() && range.contains(Time(time)) && is_within(ranges, time))
                    .filter(|&(_, value)| selector.admits(&series.metric, Some(value)))
                    .unzip();
                count += times.len();
                budget.admit_points(count)?;
                if !times.is_empty() {
                    let group = selector.group(&series.metric);
                    let points = all.entry(series.metric).or_insert(SeriesPoints { group, ..SeriesPoints::default() });
                    points.times.extend(times);
                    points.values.extend(values);
                }
            }
        }
        all.values_mut().for_each(SeriesPoints::sort);
        Ok(all.into_values().collect())
    }

    fn speaks_promql(&self) -> bool {
        true
    }

    async fn promql(&self, text: &str, times: &[Time], budget: Budget) -> Result<Vec<ResultSeries>, SourceError> {
        expression::evaluate(&self.api, text, times, budget).await
    }

    async fn extent(&self, selection: &Selection) -> Result<Option<Window>, SourceError> {
        let Some(first) = self.first_row(selection, Time::MIN).await? else { return Ok(None) };
        let last = ExtentSearch::new(self, selection).find(End::Last).await?;
        Ok(last.map(|last| Window::spanning(first.min(last), last)))
    }

    async fn first_row(&self, selection: &Selection, early_enough: Time) -> Result<Option<Time>, SourceError> {
        let (metric, search) = (selector(selection)?.metric, ExtentSearch::new(self, selection));
        let known = self.early_samples.lock().get(metric).copied();
        if known.is_some_and(|(time, found)| time <= early_enough && found.elapsed() < FIRST_SAMPLE_TTL.to_std()) {
            return Ok(Some(early_enough));
        }
        let just_before = Window::ending(early_enough + Duration(1), Duration::minutes(10));
        if just_before.from > Time(0) && search.has_sample(just_before).await? {
            let mut early_samples = self.early_samples.lock();
            early_samples.retain(|_, (_, found)| found.elapsed() < FIRST_SAMPLE_TTL.to_std());
            early_samples.insert(metric.to_owned(), (early_enough, tokio::time::Instant::now()));
            return Ok(Some(early_enough));
        }
        let first = self.first_samples.get(metric, search.find(End::First)).await?;
        if first.is_none() {
            self.first_samples.forget(metric);
        }
        Ok(first)
    }

    fn check(&self, term: &Term) -> Result<(), String> {
        Selector::new(&term.selection).map(drop)
    }

    async fn describe(&self, term: &Term, windows: &[Window]) -> Option<String> {
        let selector = Selector::new(&term.selection).ok()?;
        // The windows may be those of a tick that is still to come.
        let now = Time::now().max(windows.last()?.to);
        let rollup = match self.api.dialect().await {
            Ok(dialect) => Rollup::plan(&selector, term.calculation.aggregate(), windows, dialect, now),
            Err(error) => return Some(format!("# The query depends on the server. {error}")),
        };
        let queries: Vec<PromQuery> = match rollup.filter(|_| !term.reads_points()) {
            Some(rollup) => rollup.batches.iter().map(|batch| rollup.query(batch)).collect(),
            None => {
                let queries = sample_queries(&selector, &Window::join(windows.iter().copied()), now);
                queries.into_iter().map(|(_, query)| query).collect()
            }
        };
        Some(Vec::from_iter(queries.iter().map(PromQuery::to_string)).join("\n"))
    }

    async fn names(&self, _: &str) -> Result<KnownNames, SourceError> {
        // Without a start, or with a start of 0, newer versions of VictoriaMetrics list only recent names.
        let all_time = [("start", "1".to_owned()), ("end", Time::now().seconds().to_string())];
        let metrics = self.api.list("label/__name__/values", &all_time).await?;
        Ok(KnownNames::Columns([metrics, self.api.list("labels", &all_time).await?].concat()))
    }

    fn has_levels(&self, _: &Selection) -> bool {
        true
    }

    fn is_remote(&self) -> bool {
        true
    }
}
