//! The identity of a series, and what its sender says about its life.

use std::sync::Arc;

use sha2::{Digest, Sha256};

/// This byte never occurs in UTF-8, so it can separate names and values without escaping.
const KEY_SEPARATOR: u8 = 0xff;
/// Set in a key's first byte if a [`ProcessId`] follows.
const HAS_PROCESS: u8 = 0x80;

/// The name of the metric whose series are the processes. No sender can use it, since it is empty.
pub const PROCESSES: &str = "";

/// A hash of a process's labels. A *process* is what OTLP calls a resource: the sender of many series.
pub type ProcessId = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeriesKind {
    /// Each sample is a gauge's value or a counter's running total.
    Plain = 0,
    /// Each sample is the change since the one before it.
    Delta = 1,
    /// It holds the labels that a process's series share. It has a sample whenever the process was heard from.
    Process = 2,
}

/// A moment in the life of a series. It is stored as a point whose value is this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// The counter was zero at this time.
    Start = 1,
    /// The next sample is the series' very first. For a counter, its process had been heard from without it.
    First = 2,
    /// The sender will send no more of the series.
    End = 3,
}

impl Mark {
    pub fn value(self) -> f64 {
        f64::from(self as u8)
    }

    pub fn of(value: f64) -> Option<Mark> {
        [Mark::Start, Mark::First, Mark::End].into_iter().find(|mark| mark.value() == value)
    }
}

/// The identity of a series: its kind, its process if it has one, its metric, and its own labels sorted by name.
#[derive(Clone, Debug)]
pub struct SeriesKey {
    own: Arc<[u8]>,
    /// The key of its process, shared with the process's other series.
    process: Option<Arc<[u8]>>,
}

/// Appends a key. Labels with an empty value are dropped, and if a name is repeated, the last one wins.
#[inline]
pub fn write_key(
    out: &mut Vec<u8>,
    kind: SeriesKind,
    process: Option<&ProcessId>,
    metric: &str,
    labels: &mut [(&str, &str)],
) {
    out.push(kind as u8 | process.map_or(0, |_| HAS_PROCESS));
    process.into_iter().for_each(|id| out.extend_from_slice(id));
    out.extend_from_slice(metric.as_bytes());
    labels.sort_by_key(|(name, _)| *name);
    for (index, (name, value)) in labels.iter().enumerate() {
        let is_overridden = labels.get(index + 1).is_some_and(|(next, _)| next == name);
        if !value.is_empty() && !is_overridden {
            for part in [name, value] {
                out.push(KEY_SEPARATOR);
                out.extend_from_slice(part.as_bytes());
            }
        }
    }
}

fn parts(key: &[u8]) -> impl Iterator<Item = &str> {
    let start = 1 + SeriesKey::process_in(key).map_or(0, |id| id.len());
    let parts = key.get(start..).unwrap_or_default().split(|&byte| byte == KEY_SEPARATOR);
    parts.map(|part| str::from_utf8(part).unwrap_or_default())
}

fn labels(key: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    let mut parts = parts(key).skip(1);
    std::iter::from_fn(move || parts.next().zip(parts.next()))
}

/// Merges two lists of labels that are sorted by name. Of two labels with one name, the series' own wins.
pub fn overlay<'a>(
    own: impl Iterator<Item = (&'a str, &'a str)>,
    shared: impl Iterator<Item = (&'a str, &'a str)>,
) -> impl Iterator<Item = (&'a str, &'a str)> {
    let (mut own, mut shared) = (own.peekable(), shared.peekable());
    std::iter::from_fn(move || {
        let Some(&(name, _)) = own.peek() else { return shared.next() };
        shared.next_if(|(shared, _)| *shared == name);
        shared.next_if(|(shared, _)| *shared < name).or_else(|| own.next())
    })
}

impl SeriesKey {
    pub fn new(kind: SeriesKind, process: Option<&ProcessId>, metric: &str, labels: &mut [(&str, &str)]) -> SeriesKey {
        let mut key = Vec::with_capacity(256);
        write_key(&mut key, kind, process, metric, labels);
        SeriesKey::from_bytes(&key)
    }

    /// A key without its process's labels. [`SeriesKey::in_process`] adds them.
    pub fn from_bytes(bytes: &[u8]) -> SeriesKey {
        SeriesKey { own: bytes.into(), process: None }
    }

    pub fn of_process(labels: &mut [(&str, &str)]) -> SeriesKey {
        let (mut id, mut key) = (ProcessId::default(), Vec::new());
        write_key(&mut key, SeriesKind::Process, Some(&id), PROCESSES, labels);
        id.copy_from_slice(&Sha256::digest(&key)[..size_of::<ProcessId>()]);
        key[1..=id.len()].copy_from_slice(&id);
        SeriesKey::from_bytes(&key)
    }

    pub fn in_process(self, process: &SeriesKey) -> SeriesKey {
        SeriesKey { process: Some(process.own.clone()), ..self }
    }

    /// The key that the series would have if all of its labels were its own.
    pub fn without_process(&self) -> SeriesKey {
        SeriesKey::new(self.kind(), None, self.metric(), &mut Vec::from_iter(self.labels()))
    }

    pub fn bytes(&self) -> &Arc<[u8]> {
        &self.own
    }

    pub fn kind(&self) -> SeriesKind {
        let stored = self.own.first().map(|first| first & !HAS_PROCESS);
        let mut others = [SeriesKind::Delta, SeriesKind::Process].into_iter();
        others.find(|&kind| stored == Some(kind as u8)).unwrap_or(SeriesKind::Plain)
    }

    pub fn is_delta(&self) -> bool {
        self.kind() == SeriesKind::Delta
    }

    pub fn is_process(&self) -> bool {
        self.kind() == SeriesKind::Process
    }

    pub fn process_in(key: &[u8]) -> Option<&ProcessId> {
        key.split_first().filter(|(first, _)| *first & HAS_PROCESS != 0)?.1.first_chunk()
    }

    pub fn process(&self) -> Option<&ProcessId> {
        SeriesKey::process_in(&self.own)
    }

    pub fn metric(&self) -> &str {
        parts(&self.own).next().unwrap_or_default()
    }

    pub fn own_labels(&self) -> impl Iterator<Item = (&str, &str)> {
        labels(&self.own)
    }

    /// The key of its process, if [`SeriesKey::in_process`] has added that.
    pub fn process_key(&self) -> Option<SeriesKey> {
        self.process.clone().map(|own| SeriesKey { own, process: None })
    }

    /// Its own labels and its process's, sorted by name.
    pub fn labels(&self) -> impl Iterator<Item = (&str, &str)> {
        overlay(self.own_labels(), labels(self.process.as_deref().unwrap_or_default()))
    }

    #[cfg(any(test, fuzzing))]
    pub fn label(&self, name: &str) -> Option<&str> {
        let find = |key| labels(key).find(|(label, _)| *label == name).map(|(_, value)| value);
        find(&self.own).or_else(|| find(self.process.as_deref()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_has_its_own_labels_and_then_those_of_its_process() {
        let process = SeriesKey::of_process(&mut [("d", "shared"), ("b", "shared"), ("a", "shared")]);
        let (mut own, mut whole) = (Vec::new(), Vec::new());
        write_key(&mut own, SeriesKind::Delta, process.process(), "m", &mut [("b", "own"), ("c", "own")]);
        let key = SeriesKey::from_bytes(&own).in_process(&process);
        let mut expected = [("a", "shared"), ("b", "own"), ("c", "own"), ("d", "shared")];
        assert_eq!((key.metric(), Vec::from_iter(key.labels())), ("m", expected.to_vec()));
        assert!(expected.iter().all(|&(name, value)| key.label(name) == Some(value)) && key.is_delta());
        write_key(&mut whole, SeriesKind::Delta, None, "m", &mut expected);
        assert_eq!(**key.without_process().bytes(), whole);
    }
}
