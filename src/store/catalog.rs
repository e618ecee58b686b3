//! The in-memory index of the store's contents.
//!
//! Everything that a reader needs is behind an `Arc`, and is copied on write: the writer changes it in place unless a
//! reader still holds it.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::damage::Damage;
use super::event_rows::EventRows;
use super::metric::{Metric, PointKind};
use super::records::BlockInfo;
use super::retention::Retention;
use crate::model::{PROCESSES, ProcessId, Sample, Time, Window, have_same_slug};

/// A view of one dataset's events and one of its metrics at one moment.
#[derive(Default)]
pub struct Snapshot {
    pub metric: Option<Arc<Metric>>,
    /// `None` if the dataset has no events.
    pub events: Option<Arc<EventRows>>,
    pub has_metrics: bool,
    /// The column that was asked for is no metric, but some series have a label of that name.
    pub is_label: bool,
    /// The window that holds every row of the dataset.
    pub span: Option<Window>,
    damage: Vec<Damage>,
}

impl Snapshot {
    /// Fails if rows in the sorted `ranges` were lost. Damage inside a block shows only when the block is read.
    pub fn require_intact(&self, ranges: &[Window]) -> Result<(), Damage> {
        let found = self.damage.iter().find(|damage| damage.span.is_some_and(|span| span.overlaps_any(ranges)));
        found.cloned().map_or(Ok(()), Err)
    }
}

#[derive(Default)]
pub(super) struct Dataset {
    /// Indices into [`Catalog::metrics`].
    metrics: HashMap<String, usize>,
    pub events: Arc<EventRows>,
    pub sealed_columns: BTreeSet<String>,
    /// The names of its series' labels.
    labels: HashSet<Box<str>>,
    span: Option<Window>,
}

impl Dataset {
    pub fn add_labels<'a>(&mut self, labels: impl Iterator<Item = (&'a str, &'a str)>) {
        for (name, _) in labels {
            if !self.labels.contains(name) {
                self.labels.insert(name.into());
            }
        }
    }

    pub fn widen(&mut self, span: Window) {
        self.span = Some(self.span.map_or(span, |known| known.hull(span)));
    }
}

#[derive(Default)]
pub(super) struct Catalog {
    pub datasets: HashMap<String, Dataset>,
    pub metrics: Vec<Arc<Metric>>,
    /// The rows that were found damaged at a start.
    pub damage: Vec<Damage>,
    /// For each metric, the samples that are not in its head yet, with their series' indices. Appending to a series
    /// costs two cache misses, so samples are buffered until there are several per series, or the metric is read.
    pending_samples: Vec<Vec<(u32, Sample)>>,
}

impl Catalog {
    /// The dataset that `key` means: the one of that name if there is one, or else one with the same slug.
    pub fn resolve(&self, key: String) -> String {
        if self.datasets.contains_key(&key) {
            return key;
        }
        self.datasets.keys().filter(|stored| have_same_slug(stored, &key)).min().cloned().unwrap_or(key)
    }

    pub fn dataset_mut(&mut self, name: &str) -> &mut Dataset {
        let new = || Dataset { events: Arc::new(EventRows::new(name)), ..Dataset::default() };
        self.datasets.entry(name.to_owned()).or_insert_with(new)
    }

    /// Returns the index of a metric, adding the metric if it is new.
    pub fn metric_index(&mut self, dataset: &str, name: &str) -> usize {
        if let Some(&slot) = self.datasets.get(dataset).and_then(|dataset| dataset.metrics.get(name)) {
            return slot;
        }
        let slot = self.metrics.len();
        self.dataset_mut(dataset).metrics.insert(name.to_owned(), slot);
        self.metrics.push(Arc::new(Metric::new(dataset, name)));
        self.pending_samples.push(Vec::new());
        slot
    }

    #[inline]
    pub fn add_sample(&mut self, metric: usize, series: u32, sample: Sample) {
        const PENDING_PER_SERIES: usize = 4;
        const MOST_PENDING: usize = 4_096;
        let pending = &mut self.pending_samples[metric];
        if pending.is_empty() {
            pending.reserve_exact((PENDING_PER_SERIES * self.metrics[metric].active.len()).clamp(1, MOST_PENDING));
        }
        pending.push((series, sample));
        if pending.len() == pending.capacity() {
            self.flush(metric);
        }
    }

    pub fn add_marks(&mut self, metric: usize, marks: &[(u32, Sample)]) {
        Arc::make_mut(&mut self.metrics[metric]).add_points(PointKind::Marks, marks);
    }

    /// The index of a metric, if it has pending samples to flush before it is read.
    pub fn pending_samples(&self, dataset: &str, metric: &str) -> Option<usize> {
        self.datasets.get(dataset)?.metrics.get(metric).copied().filter(|&slot| !self.pending_samples[slot].is_empty())
    }

    pub fn flush(&mut self, metric: usize) {
        let samples = std::mem::take(&mut self.pending_samples[metric]);
        if samples.is_empty() {
            return;
        }
        let metric = Arc::make_mut(&mut self.metrics[metric]);
        if metric.add_points(PointKind::Samples, &samples) && metric.name == PROCESSES {
            // The dormant deltas of a process count again, as idle, once it is heard from.
            let dataset = metric.dataset.clone();
            let with_deltas = self.metrics.iter_mut().filter(|metric| metric.has_deltas && metric.dataset == dataset);
            with_deltas.for_each(|metric| Arc::make_mut(metric).bump_version());
        }
    }

    pub fn flush_all(&mut self) {
        (0..self.metrics.len()).for_each(|metric| self.flush(metric));
    }

    pub fn add_block(&mut self, dataset: &str, of_metric: Option<(&str, PointKind)>, block: BlockInfo) {
        if of_metric.is_none_or(|(_, kind)| kind == PointKind::Samples) {
            self.dataset_mut(dataset).widen(block.span);
        }
        let blocks = match of_metric.map(|(name, kind)| (self.metric_index(dataset, name), kind as usize)) {
            Some((slot, kind)) => Arc::make_mut(&mut Arc::make_mut(&mut self.metrics[slot]).tracks[kind].blocks),
            None => &mut Arc::make_mut(&mut self.dataset_mut(dataset).events).blocks,
        };
        blocks.push(block);
    }

    pub fn active_series(&self) -> usize {
        self.metrics.iter().map(|metric| metric.active.len()).sum()
    }

    pub fn set_sealed_columns(&mut self, columns: Vec<(String, String)>) {
        self.datasets.values_mut().for_each(|dataset| dataset.sealed_columns.clear());
        for (dataset, column) in columns {
            if let Some(dataset) = self.datasets.get_mut(&dataset) {
                dataset.sealed_columns.insert(column);
            }
        }
    }

    /// Drops the `blocks` and the `expired` series, by their ids, and whatever that leaves empty. This
    /// renumbers metrics and series, so pending samples must be flushed first. Returns each metric's new index.
    pub fn expire(&mut self, blocks: &HashSet<i64>, expired: &HashSet<i64>) -> Vec<Option<u32>> {
        for dataset in self.datasets.values_mut() {
            let events = Arc::make_mut(&mut dataset.events);
            events.blocks.retain(|block| !blocks.contains(&block.id));
            dataset.span = events.tables().map(|table| table.span).reduce(Window::hull);
            dataset.metrics.clear();
            dataset.labels.clear();
        }
        let mut positions = vec![None; self.metrics.len()];
        for (mut shared, position) in std::mem::take(&mut self.metrics).into_iter().zip(&mut positions) {
            let metric = Arc::make_mut(&mut shared);
            metric.expire(blocks, expired);
            if metric.series.len() > 0 || metric.all_blocks().next().is_some() {
                let slot = self.metrics.len();
                let dataset = self.dataset_mut(&metric.dataset);
                dataset.metrics.insert(metric.name.clone(), slot);
                metric.series.iter().for_each(|series| dataset.add_labels(series.labels()));
                metric.span().into_iter().for_each(|span| dataset.widen(span));
                self.metrics.push(shared);
                *position = Some(slot as u32);
            }
        }
        self.pending_samples.truncate(self.metrics.len());
        self.datasets.retain(|_, dataset| dataset.span.is_some() || !dataset.metrics.is_empty());
        positions
    }

    /// Each metric, with the earliest arrival of the rows that it keeps.
    fn with_oldest(&self, retention: &Retention, now: Time) -> impl Iterator<Item = (&Metric, Time)> {
        self.metrics.iter().map(move |metric| {
            let dataset = &self.datasets[&metric.dataset];
            let is_read = |column: &str| match dataset.metrics.contains_key(column) {
                // An idle delta is told by its process.
                true => metric.name == column || metric.name == PROCESSES,
                false => dataset.labels.contains(column),
            };
            (&**metric, now - retention.of(&metric.dataset, |column| column.is_some_and(is_read)))
        })
    }

    /// The ids of the series whose rows have all expired. A process stays for as long as a series of it does.
    pub fn expired_series(&self, retention: &Retention, now: Time) -> HashSet<i64> {
        let all = self
            .with_oldest(retention, now)
            .flat_map(|(metric, oldest)| (0..metric.series.len()).map(move |index| (metric, index, oldest)));
        let (mut expired, mut processes) = (Vec::new(), HashSet::<&ProcessId>::default());
        for (metric, index, oldest) in all {
            let series = metric.series.at(index);
            if series.state().arrived < oldest && metric.unsealed_span(index).is_none() {
                expired.push(series);
            } else {
                processes.extend(series.process());
            }
        }
        expired.retain(|series| !series.is_process() || series.process().is_none_or(|id| !processes.contains(id)));
        expired.into_iter().map(|series| series.id()).collect()
    }

    pub fn expired_blocks(&self, retention: &Retention, now: Time) -> HashSet<i64> {
        let of_events = self.datasets.iter().flat_map(|(name, dataset)| {
            let oldest = now - retention.of(name, |_| true);
            dataset.events.blocks.iter().map(move |block| (block, oldest))
        });
        let of_metrics = self
            .with_oldest(retention, now)
            .flat_map(|(metric, oldest)| metric.all_blocks().map(move |block| (block, oldest)));
        let all = of_metrics.chain(of_events);
        all.filter(|(block, oldest)| block.arrived < *oldest).map(|(block, _)| block.id).collect()
    }

    /// A failed commit can leave a dataset without rows.
    pub fn has_empty_dataset(&self) -> bool {
        self.datasets.values().any(|dataset| dataset.span.is_none())
    }

    pub fn snapshot(&self, dataset: &str, metric: Option<&str>) -> Snapshot {
        let in_dataset = self.damage.iter().filter(|damage| damage.may_be_in(dataset));
        // Lost rows still count towards the span, so that a read of the whole dataset meets them.
        let lost = in_dataset.clone().filter_map(|damage| damage.span).filter(|span| span.from > Time::MIN);
        let damage = in_dataset.filter(|damage| damage.may_be_of(metric)).cloned().collect();
        let dataset = self.datasets.get(dataset);
        let span = lost.chain(dataset.and_then(|dataset| dataset.span)).reduce(Window::hull);
        let Some(dataset) = dataset else { return Snapshot { span, damage, ..Snapshot::default() } };
        Snapshot {
            metric: metric.and_then(|name| dataset.metrics.get(name)).map(|&slot| self.metrics[slot].clone()),
            events: (!dataset.events.is_empty()).then(|| dataset.events.clone()),
            has_metrics: !dataset.metrics.is_empty(),
            is_label: metric.is_some_and(|name| !dataset.metrics.contains_key(name) && dataset.labels.contains(name)),
            span,
            damage,
        }
    }

    pub fn dataset_names(&self) -> Vec<String> {
        let with_rows = self.datasets.iter().filter(|(_, dataset)| dataset.span.is_some());
        with_rows.map(|(name, _)| name.clone()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn metrics_of(&self, dataset: &str) -> Vec<Arc<Metric>> {
        let slots = self.datasets.get(dataset).into_iter().flat_map(|dataset| dataset.metrics.values());
        let mut metrics: Vec<Arc<Metric>> = slots.map(|&slot| self.metrics[slot].clone()).collect();
        metrics.retain(|metric| metric.name != PROCESSES);
        metrics.sort_by(|a, b| a.name.cmp(&b.name));
        metrics
    }

    pub fn event_columns(&self, dataset: &str) -> Vec<String> {
        let Some(dataset) = self.datasets.get(dataset) else { return Vec::new() };
        let mut names = dataset.sealed_columns.clone();
        names.extend(dataset.events.head().flat_map(|events| events.columns.keys()).map(|name| name.to_string()));
        names.into_iter().collect()
    }

    pub fn label_names(&self, dataset: &str) -> Vec<String> {
        self.datasets.get(dataset).iter().flat_map(|dataset| &dataset.labels).map(|name| name.to_string()).collect()
    }
}
