//! Metric samples: rows with a series, a time and one number.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::series::write_key;
use super::{Duration, ProcessId, SeriesKey, SeriesKind, Time};

/// A process is recorded as heard from at most once in this long.
const HEARD_EVERY: Duration = Duration::millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub time: Time,
    /// Always finite.
    pub value: f64,
}

/// What a sender says about a series, besides its samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Note {
    /// It is a counter, which has counted from zero since this time if the sender knows.
    Start(Option<Time>),
    /// Its counter started at the first time, which by our clock is not before its sample at the second.
    LateStart(Time, Time),
    End(Time),
}

/// A process that a batch was sent by.
#[derive(Debug)]
pub struct Process {
    pub key: SeriesKey,
    /// When it was heard from: the latest time in each span of [`HEARD_EVERY`].
    heard: BTreeMap<Time, Time>,
    /// Whether it was heard from through its metrics, and not only through logs or spans.
    pub has_metrics: bool,
    /// The shortest time that one of its deltas covers.
    pub interval: Option<Duration>,
}

impl Process {
    pub fn hear(&mut self, time: Time) {
        let latest = self.heard.entry(time.floor(HEARD_EVERY)).or_insert(time);
        *latest = time.max(*latest);
    }

    /// Ascending.
    pub fn heard(&self) -> impl DoubleEndedIterator<Item = Time> {
        self.heard.values().copied()
    }
}

/// Appends the key for labels in their sender's encoding, or says what is wrong with them.
pub type KeyDecoder = fn(&[u8], &mut Vec<u8>) -> Result<(), String>;

/// One series in a batch.
pub struct SeriesEntry<'a> {
    /// As [`SeriesKey`] holds it, or else as [`Samples::add_encoded`] got it.
    pub key: &'a [u8],
    pub samples: &'a [Sample],
    pub notes: &'a [Note],
}

/// A batch of samples in order of arrival. All keys share one buffer, so a sample costs no allocation.
#[derive(Debug, Default)]
pub struct Samples {
    keys: Vec<u8>,
    samples: Vec<Sample>,
    notes: Vec<Note>,
    ends: usize,
    /// Where each series' key, samples and notes start.
    starts: Vec<[usize; 3]>,
    pub processes: IndexMap<ProcessId, Process>,
    /// The process of the series that are started from now on.
    process: Option<ProcessId>,
    decoder: Option<KeyDecoder>,
}

impl Samples {
    /// The first byte of encoded labels: protobuf's tag for a message in field 1. No key starts with it.
    pub const ENCODED: u8 = 0x0a;

    /// Preallocates for the samples that a request body of this size usually holds.
    pub fn for_body(bytes: usize, decoder: KeyDecoder) -> Samples {
        let series = (bytes / 48).min(1 << 14);
        Samples {
            keys: Vec::with_capacity(bytes.min(1 << 20)),
            samples: Vec::with_capacity(series),
            starts: Vec::with_capacity(series),
            decoder: Some(decoder),
            ..Samples::default()
        }
    }

    /// The series that are started after this belong to the process with these labels, and share them.
    pub fn start_process(&mut self, labels: &mut [(&str, &str)]) {
        let key = SeriesKey::of_process(labels);
        self.process = key.process().copied();
        if let Some(id) = self.process {
            let (heard, has_metrics, interval) = Default::default();
            self.processes.entry(id).or_insert(Process { key, heard, has_metrics, interval });
        }
    }

    /// The process that was started last.
    pub fn process(&mut self) -> Option<&mut Process> {
        self.processes.get_mut(&self.process?)
    }

    /// Starts the series that [`Samples::push`] adds to. Labels with an empty value are dropped,
    /// and if a name is repeated, the last one wins.
    #[inline]
    pub fn start_series(&mut self, kind: SeriesKind, metric: &str, labels: &mut [(&str, &str)]) {
        self.starts.push([self.keys.len(), self.samples.len(), self.notes.len()]);
        write_key(&mut self.keys, kind, self.process.as_ref(), metric, labels);
    }

    /// Like [`Samples::start_series`], for a key that is already written.
    #[inline]
    pub fn start_key(&mut self, key: &[u8]) {
        self.starts.push([self.keys.len(), self.samples.len(), self.notes.len()]);
        self.keys.extend_from_slice(key);
    }

    /// Adds a sample whose labels are still in the sender's encoding. A sender repeats the same bytes with every sample,
    /// so the store decodes them only if it has not seen them lately.
    #[inline]
    pub fn add_encoded(&mut self, labels: &[u8], sample: Sample) {
        self.start_key(labels);
        self.samples.push(sample);
    }

    /// The decoder for an entry's key, if that is still encoded.
    #[inline]
    pub fn decoder_for(&self, key: &[u8]) -> Option<KeyDecoder> {
        self.decoder.filter(|_| key.first() == Some(&Samples::ENCODED))
    }

    /// The batch as the store comes to see it, with every key decoded.
    #[cfg(any(test, fuzzing))]
    pub fn decoded(&self, refusals: &mut super::Refusals) -> Samples {
        let mut all = Samples { ends: self.ends, ..Samples::default() };
        for entry in self.entries() {
            let start = [all.keys.len(), all.samples.len(), all.notes.len()];
            match self.decoder_for(entry.key).map(|decode| decode(entry.key, &mut all.keys)) {
                Some(Err(cause)) => {
                    refusals.add(1, || cause);
                    continue;
                }
                Some(Ok(())) => {}
                None => all.keys.extend_from_slice(entry.key),
            }
            all.starts.push(start);
            all.samples.extend_from_slice(entry.samples);
            all.notes.extend_from_slice(entry.notes);
        }
        all
    }

    /// Skips NaN and the infinities.
    #[inline]
    pub fn push(&mut self, time: Time, value: f64) {
        if value.is_finite() {
            self.samples.push(Sample { time, value });
        }
    }

    /// Says that the series is a counter whose sample at `time` counts from `start`.
    pub fn note_start(&mut self, start: Option<Time>, time: Time) {
        self.notes.push(
            start.filter(|&start| start >= time).map_or(Note::Start(start), |start| Note::LateStart(start, time)),
        );
    }

    pub fn note_end(&mut self, time: Time) {
        self.ends += 1;
        self.notes.push(Note::End(time));
    }

    /// Adds one sample of a plain series.
    pub fn add(&mut self, metric: &str, labels: &mut [(&str, &str)], time: Time, value: f64) {
        self.start_series(SeriesKind::Plain, metric, labels);
        self.push(time, value);
    }

    /// The number of samples.
    pub fn len(&self) -> usize {
        self.samples.len()
    }

    /// The number of series' ends.
    pub fn ends(&self) -> usize {
        self.ends
    }

    /// Whether there is nothing to store.
    pub fn is_empty(&self) -> bool {
        self.samples.is_empty() && self.notes.is_empty() && self.processes.is_empty()
    }

    /// Approximate size in memory.
    pub fn bytes(&self) -> usize {
        self.keys.len() + 16 * (self.samples.len() + self.notes.len()) + 24 * self.starts.len()
    }

    /// Every series that was started, even if it got no sample.
    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = SeriesEntry<'_>> {
        let ends = self.starts.iter().copied().skip(1).chain([[self.keys.len(), self.samples.len(), self.notes.len()]]);
        self.starts.iter().zip(ends).map(|(start, end)| SeriesEntry {
            key: &self.keys[start[0]..end[0]],
            samples: &self.samples[start[1]..end[1]],
            notes: &self.notes[start[2]..end[2]],
        })
    }

    /// The key and the samples of each series that has any.
    #[cfg(any(test, fuzzing))]
    pub fn series(&self) -> impl Iterator<Item = (&[u8], &[Sample])> {
        self.entries().map(|entry| (entry.key, entry.samples)).filter(|(_, samples)| !samples.is_empty())
    }
}
