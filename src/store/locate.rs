//! Finds the series of a batch's samples, adds those that are new, and turns what senders say of them into marks.

use foldhash::{HashMap, HashSet};

use super::head::{KnownSeries, Located, SeriesIndex, find_next};
use super::metric::PointKind;
use super::records::SeriesRecord;
use super::series_list::SeriesState;
use super::writer::StoreWriter;
use super::{FullLimit, Options};
use crate::model::wording::quote;
use crate::model::{
    Duration, Fingerprint, Mark, Note, PROCESSES, Process, ProcessId, Refusals, Sample, Samples, SeriesKey, Time,
    Window,
};

/// The points of one export have slightly different times, and may come in several requests. A process has sent
/// "earlier" points only if they are older than this.
const ONE_EXPORT: Duration = Duration::seconds(1);
/// OpenTelemetry's default, for a process whose deltas have not shown how often it exports.
const USUAL_INTERVAL: Duration = Duration::minutes(1);
/// After a restart, a process that has been silent for longer than this counts as heard from for the first time.
const REMEMBERED: Duration = Duration::hours(1);

/// For each process, when it started again, if every known counter that it sent in a batch did.
type Restarts = HashMap<ProcessId, Option<Time>>;

impl Located {
    /// Marks what `notes` say, given the `start` that is known, and returns the start that is known then.
    fn mark_notes(&mut self, series: KnownSeries, mut start: Time, notes: &[Note], latest: Time) -> Time {
        for note in notes {
            match *note {
                Note::Start(Some(time)) if time != start && time <= latest => {
                    self.mark(series, time, Mark::Start);
                    start = time;
                }
                Note::LateStart(time, sample) if time != start && sample <= latest => {
                    // A start at its own sample means "unknown". A later one comes from a clock that is ahead of ours.
                    if time > sample {
                        self.mark(series, sample - Duration(1), Mark::Start);
                    }
                    start = time;
                }
                Note::End(time) if time <= latest => self.mark(series, time, Mark::End),
                Note::Start(_) | Note::LateStart(..) | Note::End(_) => {}
            }
        }
        start
    }
}

/// A process that restarts forgets its counters, and sends one again only if it counts again. So those of its counters
/// that are not in the batch have ended, or else an alert on errors would outlast the restart that cured them.
fn end_earlier_lives(index: &SeriesIndex, restarts: &Restarts, located: &mut Located) {
    let mut restarts = restarts.iter().filter_map(|(id, time)| index.processes.get(id).zip(*time)).peekable();
    if restarts.peek().is_none() {
        return;
    }
    let sent = HashSet::from_iter(located.samples.iter().map(|(location, _)| location.id));
    for (process, time) in restarts {
        let all = process.series.iter().filter_map(|key| index.series.get(key));
        // A gauge has no start, and may come from another reader of the same resource.
        let all = all.filter(|series| series.start != KnownSeries::UNKNOWN && series.start < time);
        all.filter(|series| !sent.contains(&series.location.id))
            .for_each(|&series| located.mark(series, time, Mark::End));
    }
}

impl StoreWriter {
    pub(super) fn locate(&mut self, dataset: &str, batch: &Samples, now: Time, refusals: &mut Refusals) -> Located {
        self.recall_processes(dataset, batch);
        let (limits, mut incomplete, mut restarts) = (self.options.limits, HashSet::default(), Restarts::default());
        let latest = now + limits.future;
        let mut located = Located { samples: Vec::with_capacity(batch.len()), starts: Vec::new() };
        let (mut index, mut next) = (self.head.locations.get(dataset), 0);
        let (mut key, mut next_encoded, mut new_encodings) = (Vec::new(), 0, Vec::new());
        for mut entry in batch.entries() {
            let mut encoding = None;
            if let Some(decode) = batch.decoder_for(entry.key) {
                let fingerprint = *encoding.insert(Fingerprint::of_bytes(entry.key));
                // Fast path: nearly every entry of remote write is one more sample of a known series.
                if let (Some(index), &[sample]) = (index, entry.samples)
                    && let Some(location) = find_next(&index.by_encoding, fingerprint, &mut next_encoded)
                    && sample.time <= latest
                {
                    located.samples.push((location, sample));
                    continue;
                }
                key.clear();
                if let Err(cause) = decode(entry.key, &mut key) {
                    refusals.add(entry.samples.len(), || cause);
                    continue;
                }
                entry.key = &key;
            }
            let known = index.and_then(|index| index.find(entry.key, &mut next));
            let too_far_ahead = entry.samples.iter().filter(|sample| sample.time > latest).count();
            if too_far_ahead > 0 {
                refusals.add(too_far_ahead, || {
                    let metric = quote(SeriesKey::from_bytes(entry.key).metric());
                    format!("a sample of {metric} is dated more than {} ahead (limits.future)", limits.future)
                });
            }
            let timely = || entry.samples.iter().filter(|sample| sample.time <= latest);
            let process = SeriesKey::process_in(entry.key);
            let series = match known {
                Some(series) => series,
                None if too_far_ahead == entry.samples.len() => continue,
                None => {
                    if let Err(cause) =
                        self.add_series(dataset, entry.key, process.and_then(|id| batch.processes.get(id)), now)
                    {
                        refusals.add(timely().count(), || cause);
                        incomplete.extend(process.copied());
                    }
                    index = self.head.locations.get(dataset);
                    let Some(series) = index.and_then(|index| index.find(entry.key, &mut next)) else { continue };
                    series
                }
            };
            located.samples.extend(timely().map(|&sample| (series.location, sample)));
            new_encodings.extend(encoding.map(|encoding| (encoding, series.location)));

            let mut start = series.start;
            if start == KnownSeries::NEW
                && let Some(first) = timely().map(|sample| sample.time).min()
            {
                start = KnownSeries::UNKNOWN;
                let is_counter = entry.notes.iter().any(|note| matches!(note, Note::Start(_)));
                let was_missing = process.is_some_and(|id| {
                    let heard = || batch.processes.get(id)?.heard().next();
                    let since = index.and_then(|index| index.processes.get(id)?.complete_since).or_else(heard);
                    SeriesKey::from_bytes(entry.key).is_delta()
                        || (is_counter && since.is_some_and(|since| first - since >= ONE_EXPORT))
                });
                if was_missing {
                    located.mark(series, first - Duration(1), Mark::First);
                }
            }
            let earlier = start;
            start = located.mark_notes(series, start, entry.notes, latest);
            if let Some(id) = process.filter(|_| earlier != KnownSeries::UNKNOWN && !entry.notes.is_empty()) {
                let restart = restarts.entry(*id).or_insert(Some(Time::MAX));
                *restart = restart.filter(|_| start > earlier).map(|restart| restart.min(start));
            }
            if start != series.start {
                located.starts.push((next - 1, start));
            }
        }
        index.into_iter().for_each(|index| end_earlier_lives(index, &restarts, &mut located));
        if let Some(index) = self.head.locations.get_mut(dataset) {
            index.by_encoding.extend(new_encodings);
        }
        self.hear_processes(dataset, batch, &incomplete, &mut located);
        located
    }

    /// Restores what the last run knew of the batch's processes, from the value of each one's last sample.
    fn recall_processes(&mut self, dataset: &str, batch: &Samples) {
        let Some(index) = self.head.locations.get_mut(dataset) else { return };
        for (id, process) in &batch.processes {
            let Some(known) = index.processes.get_mut(id).filter(|known| known.is_from_disk) else { continue };
            let Some(heard) = process.heard().next() else { continue };
            let (mut last, recent) = (None, [Window { from: heard - REMEMBERED, to: Time::MAX }]);
            if let Some(metric) = self.shared.snapshot(dataset, Some(PROCESSES)).metric
                && let Some(series) = index.series.get(&Fingerprint::of_bytes(process.key.bytes()))
                && let Some(place) = metric.series.index_of(series.location.id)
                && let Ok(found) = self.shared.blocks.read_points(&metric, PointKind::Samples, &[place], &recent)
            {
                last = found[0].values.last().copied();
            }
            (known.complete_since, known.is_from_disk) =
                (last.and_then(|millis| Time::from_millis(millis as i64)), false);
        }
    }

    /// Adds a sample for each time at which a known process was heard from. Its value is the process's
    /// `complete_since` in milliseconds, or out of range if it has none.
    fn hear_processes(
        &mut self,
        dataset: &str,
        batch: &Samples,
        incomplete: &HashSet<ProcessId>,
        located: &mut Located,
    ) {
        let Some(index) = self.head.locations.get_mut(dataset) else { return };
        for (id, process) in &batch.processes {
            let Some((known, series)) =
                index.processes.get_mut(id).zip(index.series.get(&Fingerprint::of_bytes(process.key.bytes())))
            else {
                continue;
            };
            if let Some(last) = process.heard().next_back().filter(|_| process.has_metrics) {
                known.overdue_at = last + process.interval.unwrap_or(USUAL_INTERVAL) * 2;
                let since = known.complete_since.or(process.heard().next());
                known.complete_since = since.filter(|_| !incomplete.contains(id));
            }
            // Between two exports, a log line says nothing about the deltas that are being gathered.
            let telling = process.heard().filter(|&time| process.has_metrics || time >= known.overdue_at);
            let value = known.complete_since.map_or(f64::MAX, |since| since.millis() as f64);
            located.samples.extend(telling.map(|time| (series.location, Sample { time, value })));
        }
    }

    /// Returns the cause if a limit refuses the series.
    fn add_series(&mut self, dataset: &str, key: &[u8], process: Option<&Process>, now: Time) -> Result<(), String> {
        let Options { limits, .. } = self.options;
        let (mut key, index) = (SeriesKey::from_bytes(key), self.head.locations.get(dataset));
        let metric = |key: &SeriesKey| quote(key.metric());
        if key.bytes().len() > limits.event_bytes {
            let most = limits.event_bytes;
            return Err(format!("the labels of {} take more than {most} bytes (limits.event_bytes)", metric(&key)));
        }
        let known = key.process().and_then(|id| index?.processes.get(id)).map(|known| &known.key);
        let new_process = process.filter(|_| known.is_none());
        if let Some(process) = process {
            key = key.in_process(known.unwrap_or(&process.key));
        }
        // Format version 1 had no processes. Such a series carries on under its new key, so that no step is lost.
        let older = index
            .filter(|_| process.is_some())
            .and_then(|index| index.series.get_index_of(&Fingerprint::of_bytes(key.without_process().bytes())));
        let are_processes_full = index.is_some_and(|index| index.processes.len() >= limits.series);
        if (older.is_none() && self.is_full(FullLimit::Series)) || (new_process.is_some() && are_processes_full) {
            self.shared.full_limits.lock().insert(FullLimit::Series, now);
            let most = limits.series;
            return Err(format!("a new series of {} would be one more than the {most} of limits.series", metric(&key)));
        }
        if let Some(process) = new_process {
            self.insert_series(dataset, process.key.clone());
        }
        match older {
            Some(place) => {
                self.unsaved_series.extend(self.head.rekey(&mut self.shared.catalog.write(), dataset, place, key));
            }
            None => self.insert_series(dataset, key),
        }
        Ok(())
    }

    fn insert_series(&mut self, dataset: &str, key: SeriesKey) {
        self.head.last_series_id += 1;
        let id = self.head.last_series_id;
        self.head.add_series(&mut self.shared.catalog.write(), dataset, (id, key.clone()), SeriesState::NEW);
        if let Some((index, process)) = self.head.locations.get_mut(dataset).zip(key.process()) {
            match index.processes.get_mut(process).filter(|_| key.is_process()) {
                Some(process) => process.is_from_disk = false,
                None => index.series.last_mut().into_iter().for_each(|(_, series)| series.start = KnownSeries::NEW),
            }
        }
        self.unsaved_series.push(SeriesRecord::new(id, dataset, key, &SeriesState::NEW));
    }
}
