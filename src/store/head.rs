//! Adding rows to memory, and keeping count of those that are not sealed yet.

use std::sync::Arc;

use foldhash::HashMap;

use super::catalog::{Catalog, Points, Series};
use crate::model::{Events, Sample, SeriesKey, Time, Window};

/// Where a series is in the catalog.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    pub id: i64,
    metric: u32,
    series: u32,
}

pub type Placed = (Slot, Sample);

/// Rows that wait to be sealed.
#[derive(Clone, Copy, Debug)]
pub struct Unsealed {
    pub rows: usize,
    /// Roughly what they take in memory.
    pub bytes: usize,
    pub first_arrival: Time,
    pub last_arrival: Time,
}

impl Unsealed {
    const NONE: Unsealed = Unsealed { rows: 0, bytes: 0, first_arrival: Time::MAX, last_arrival: Time::MIN };

    fn add(&mut self, rows: usize, bytes: usize, arrived: Time) {
        self.rows += rows;
        self.bytes += bytes;
        self.first_arrival = self.first_arrival.min(arrived);
        self.last_arrival = self.last_arrival.max(arrived);
    }
}

/// The writer's own view of the catalog.
#[derive(Default)]
pub struct Head {
    /// By dataset.
    pub slots: HashMap<String, HashMap<SeriesKey, Slot>>,
    pub series: usize,
    pub last_series_id: i64,
    pub samples: Option<Unsealed>,
    /// By dataset.
    pub events: HashMap<String, Unsealed>,
}

impl Head {
    pub fn add_series(&mut self, catalog: &mut Catalog, dataset: &str, id: i64, key: SeriesKey, arrived: Time) -> Slot {
        let place = catalog.metric_slot(dataset, key.metric());
        let metric = Arc::make_mut(&mut catalog.metrics[place]);
        let slot = Slot { id, metric: place as u32, series: metric.series.len() as u32 };
        metric.series.push(Series { id, key: key.clone(), arrived });
        metric.head.push(Points::default());
        metric.touch();
        self.slots.entry(dataset.to_owned()).or_default().insert(key, slot);
        self.series += 1;
        slot
    }

    /// Finds every series again after [`Catalog::expire`] has moved them.
    pub fn reindex(&mut self, catalog: &Catalog) {
        self.slots.clear();
        for (metric, place) in catalog.metrics.iter().zip(0..) {
            let slots = metric
                .series
                .iter()
                .zip(0..)
                .map(|(series, index)| (series.key.clone(), Slot { id: series.id, metric: place, series: index }));
            self.slots.entry(metric.dataset.clone()).or_default().extend(slots);
        }
        self.series = self.slots.values().map(|slots| slots.len()).sum();
    }

    pub fn add_samples(&mut self, catalog: &mut Catalog, dataset: &str, samples: &[Placed], arrived: Time) {
        // For each series that got a late sample: how many of its points are still in order.
        let mut disturbed: HashMap<(u32, u32), usize> = HashMap::default();
        let mut span: Option<Window> = None;
        for same_metric in samples.chunk_by(|a, b| a.0.metric == b.0.metric) {
            let metric = Arc::make_mut(&mut catalog.metrics[same_metric[0].0.metric as usize]);
            for (slot, sample) in same_metric {
                let points = &mut metric.head[slot.series as usize];
                if points.times.last().is_some_and(|&last| last >= sample.time.0) {
                    disturbed.entry((slot.metric, slot.series)).or_insert(points.times.len());
                }
                points.times.push(sample.time.0);
                points.values.push(sample.value);
                let instant = Window::spanning(sample.time, sample.time);
                span = Some(span.map_or(instant, |span| span.hull(instant)));
            }
        }
        for ((metric, series), ordered) in disturbed {
            Arc::make_mut(&mut catalog.metrics[metric as usize]).head[series as usize].settle(ordered);
        }
        if let Some(span) = span {
            catalog.dataset_mut(dataset).widen(span);
            // Growing vectors are on average a third empty.
            self.samples.get_or_insert(Unsealed::NONE).add(samples.len(), samples.len() * 24, arrived);
        }
    }

    /// `stored_bytes` is the size of the batch's blob.
    pub fn add_events(
        &mut self,
        catalog: &mut Catalog,
        dataset: &str,
        events: &Events,
        stored_bytes: usize,
        arrived: Time,
    ) {
        let Some(span) = events.span() else { return };
        self.events.entry(dataset.to_owned()).or_insert(Unsealed::NONE).add(events.len(), stored_bytes * 2, arrived);
        let dataset = catalog.dataset_mut(dataset);
        dataset.widen(span);
        let rows = Arc::make_mut(&mut dataset.events);
        let last_known = rows.head.len().saturating_sub(1);
        rows.head.append(events);
        rows.is_head_unsorted |= !rows.head.times[last_known..].is_sorted();
    }
}
