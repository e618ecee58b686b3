//! Adds rows to the in-memory heads, and counts the rows that are not sealed yet.

use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::catalog::Catalog;
use super::records::SeriesRecord;
use super::series_list::SeriesState;
use crate::model::{Events, Fingerprint, Mark, PROCESSES, ProcessId, Sample, SeriesKey, Time, Window};

/// Where a series is in the catalog.
#[derive(Clone, Copy, Debug)]
pub struct SeriesRef {
    pub id: i64,
    metric: u32,
    series: u32,
}

impl SeriesRef {
    /// Stands for the series' marks.
    pub fn marks(self) -> SeriesRef {
        SeriesRef { id: -self.id, ..self }
    }

    pub fn is_marks(self) -> bool {
        self.id < 0
    }
}

pub type LocatedSample = (SeriesRef, Sample);

/// A batch whose series have been found.
pub struct Located {
    /// Samples and marks.
    pub samples: Vec<LocatedSample>,
    /// The new [`KnownSeries::start`] at these places in the index, once the batch is committed.
    pub starts: Vec<(usize, Time)>,
}

impl Located {
    pub fn mark(&mut self, series: KnownSeries, time: Time, mark: Mark) {
        self.samples.push((series.location.marks(), Sample { time, value: mark.value() }));
    }
}

/// What the writer knows of a series.
#[derive(Clone, Copy)]
pub struct KnownSeries {
    pub location: SeriesRef,
    /// The start that was marked last, so that it need not be marked with every sample. Or one of the constants.
    pub start: Time,
}

impl KnownSeries {
    /// No sample of the series has been committed.
    pub const NEW: Time = Time::MAX;
    pub const UNKNOWN: Time = Time::MIN;
}

/// What the writer knows of a process.
pub struct KnownProcess {
    pub key: SeriesKey,
    /// From this time on, every series that it had is stored. Absent at first, and after one was refused.
    pub complete_since: Option<Time>,
    /// It has not been heard from since the store was opened, so `complete_since` is still to be read from the disk.
    pub is_from_disk: bool,
    /// Its series that are not deltas.
    pub series: Vec<Fingerprint>,
    /// When its next metrics are overdue.
    pub overdue_at: Time,
}

/// The series of a dataset.
#[derive(Default)]
pub struct SeriesIndex {
    /// In order of first arrival.
    pub series: IndexMap<Fingerprint, KnownSeries, RandomState>,
    pub processes: HashMap<ProcessId, KnownProcess>,
    /// The series that have had a sample since the last seal, by their labels as the sender encodes them.
    pub by_encoding: IndexMap<Fingerprint, SeriesRef, RandomState>,
}

/// Senders usually repeat their order, so this tries index `expected` first, which keeps memory access sequential.
/// Sets `expected` to the index after the match.
#[inline(always)]
pub fn find_next<T: Copy>(
    all: &IndexMap<Fingerprint, T, RandomState>,
    key: Fingerprint,
    expected: &mut usize,
) -> Option<T> {
    if all.get_index(*expected).is_none_or(|(known, _)| *known != key) {
        *expected = all.get_index_of(&key)?;
    }
    *expected += 1;
    Some(all[*expected - 1])
}

impl SeriesIndex {
    fn add_to_process(&mut self, key: &SeriesKey) {
        if let Some(process) = key.process().filter(|_| !key.is_delta()).and_then(|id| self.processes.get_mut(id)) {
            process.series.push(Fingerprint::of_bytes(key.bytes()));
        }
    }

    /// See [`find_next`] for `expected`.
    #[inline]
    pub fn find(&self, key: &[u8], expected: &mut usize) -> Option<KnownSeries> {
        find_next(&self.series, Fingerprint::of_bytes(key), expected)
    }
}

/// Rows that wait to be sealed.
#[derive(Clone, Copy, Debug)]
pub struct Unsealed {
    pub rows: usize,
    /// Approximate size in memory.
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

/// The writer's bookkeeping: where each series is, and how much is unsealed.
#[derive(Default)]
pub struct Head {
    /// By dataset.
    pub locations: HashMap<String, SeriesIndex>,
    /// Not counting processes.
    pub series: usize,
    pub last_series_id: i64,
    /// How many series were active when it was last asked whether most of them have ended.
    pub active_at_last_check: usize,
    pub samples: Option<Unsealed>,
    /// By dataset.
    pub events: HashMap<String, Unsealed>,
}

impl Head {
    /// Approximate size in memory of all unsealed rows.
    pub fn bytes(&self) -> usize {
        self.samples.iter().chain(self.events.values()).map(|unsealed| unsealed.bytes).sum()
    }

    /// Its process, if it has one, must have been added before.
    pub fn add_series(
        &mut self,
        catalog: &mut Catalog,
        dataset: &str,
        (id, key): (i64, SeriesKey),
        state: SeriesState,
    ) -> SeriesRef {
        let position = catalog.metric_index(dataset, key.metric());
        catalog.dataset_mut(dataset).add_labels(key.own_labels());
        let metric = Arc::make_mut(&mut catalog.metrics[position]);
        let location = SeriesRef { id, metric: position as u32, series: metric.series.len() as u32 };
        metric.add_series(id, &key, state);
        let index = self.locations.entry(dataset.to_owned()).or_default();
        index.series.insert(Fingerprint::of_bytes(key.bytes()), KnownSeries { location, start: KnownSeries::UNKNOWN });
        match key.process().filter(|_| key.is_process()) {
            Some(&id) => {
                let process = KnownProcess {
                    key,
                    complete_since: None,
                    is_from_disk: true,
                    series: Vec::new(),
                    overdue_at: Time::MIN,
                };
                index.processes.insert(id, process);
            }
            None => {
                index.add_to_process(&key);
                self.series += 1;
            }
        }
        location
    }

    /// Gives the series at `place` in its dataset's index another key with the same labels. Returns its record.
    pub fn rekey(
        &mut self,
        catalog: &mut Catalog,
        dataset: &str,
        place: usize,
        key: SeriesKey,
    ) -> Option<SeriesRecord> {
        let index = self.locations.get_mut(dataset)?;
        index.add_to_process(&key);
        index.by_encoding.clear();
        let index = &mut index.series;
        index.replace_index(place, Fingerprint::of_bytes(key.bytes())).ok()?;
        let location = index[place].location;
        let metric = Arc::make_mut(&mut catalog.metrics[location.metric as usize]);
        metric.bump_version();
        metric.series.set_key(location.series as usize, &key);
        Some(SeriesRecord::new(location.id, dataset, key, metric.series.at(location.series as usize).state()))
    }

    /// Brings the index up to date after [`Catalog::expire`] has dropped series and renumbered the rest.
    pub fn reindex(&mut self, catalog: &Catalog, positions: &[Option<u32>]) {
        let relocate = |old: SeriesRef| {
            let metric = positions[old.metric as usize]?;
            Some(SeriesRef { metric, series: catalog.metrics[metric as usize].series.index_of(old.id)? as u32, ..old })
        };
        self.locations.retain(|_, SeriesIndex { series, processes, by_encoding }| {
            by_encoding.clear();
            series.retain(|_, known| relocate(known.location).map(|new| known.location = new).is_some());
            series.shrink_to_fit();
            processes.retain(|_, process| series.contains_key(&Fingerprint::of_bytes(process.key.bytes())));
            processes.values_mut().for_each(|process| process.series.retain(|key| series.contains_key(key)));
            !series.is_empty()
        });
        self.series = self.locations.values().map(|index| index.series.len() - index.processes.len()).sum();
    }

    pub fn add_samples(&mut self, catalog: &mut Catalog, dataset: &str, samples: &[LocatedSample], arrived: Time) {
        for &(location, sample) in samples {
            if location.is_marks() {
                catalog.add_marks(location.metric as usize, &[(location.series, sample)]);
            } else {
                catalog.add_sample(location.metric as usize, location.series, sample);
            }
        }
        // Nobody may read the processes for a long time, but other metrics must learn when one is back.
        catalog.pending_samples(dataset, PROCESSES).into_iter().for_each(|metric| catalog.flush(metric));
        span_of(samples).into_iter().for_each(|span| catalog.dataset_mut(dataset).widen(span));
        if !samples.is_empty() {
            // A sample takes 16 bytes; the rest allows for the vectors' spare capacity.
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
        Arc::make_mut(&mut dataset.events).append(events);
    }
}

/// The window that holds the samples. Marks do not count, since a counter may have started long before its first row.
pub fn span_of(samples: &[LocatedSample]) -> Option<Window> {
    Window::around(samples.iter().filter(|(location, _)| !location.is_marks()).map(|(_, sample)| sample.time))
}
