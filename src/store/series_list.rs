//! The series of one metric, packed so that one which has ended takes little memory.

use std::ops::Range;
use std::sync::Arc;

use crate::model::{ProcessId, SeriesKey, SeriesKind, Time, Window, overlay};

/// A reader's snapshot shares the chunks, so a change copies only the chunk that it touches.
const CHUNK: usize = 128;

/// What changes about a series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SeriesState {
    /// No sealed row of the series arrived later.
    pub(super) arrived: Time,
    /// It holds the series' sealed samples and marks.
    pub span: Window,
    /// The series may have rows outside of `span`. Any other is *dormant*.
    pub is_active: bool,
    /// Its record in the file leaves `arrived` and `span` open.
    pub(super) is_saved_as_active: bool,
}

impl SeriesState {
    pub(super) const NEW: SeriesState =
        SeriesState { arrived: Time::MIN, span: Window::EMPTY, is_active: true, is_saved_as_active: true };
}

#[derive(Clone, Debug)]
struct Entry {
    id: i64,
    state: SeriesState,
    key: PackedKey,
}

#[derive(Clone, Debug)]
struct PackedKey {
    /// Into [`Chunk::codes`].
    codes: Range<u32>,
    /// Into [`Chunk::processes`].
    process: Option<u16>,
    kind: SeriesKind,
}

/// Series that are created together have most labels in common, so a chunk holds each label once.
#[derive(Clone, Debug, Default)]
struct Chunk {
    entries: Vec<Entry>,
    /// For each label of each series, its index among the `labels` of its position. A series gets at most two keys in
    /// its life, so a byte is enough.
    codes: Vec<u8>,
    /// By position in a key: where in `text` a label's name starts, where its value starts, and where that ends.
    labels: Vec<Vec<[u32; 3]>>,
    text: String,
    processes: Vec<SeriesKey>,
}

impl Chunk {
    fn label(&self, bounds: [u32; 3]) -> (&str, &str) {
        let [name, value, end] = bounds.map(|at| at as usize);
        (&self.text[name..value], &self.text[value..end])
    }

    fn labels_of(&self, key: &PackedKey) -> impl Iterator<Item = (&str, &str)> {
        let codes = &self.codes[key.codes.start as usize..key.codes.end as usize];
        codes.iter().zip(&self.labels).map(|(&code, labels)| self.label(labels[usize::from(code)]))
    }

    fn pack(&mut self, key: &SeriesKey) -> PackedKey {
        let start = self.codes.len() as u32;
        for (position, label) in key.own_labels().filter(|_| !key.is_process()).enumerate() {
            if position == self.labels.len() {
                self.labels.push(Vec::new());
            }
            // Looking only at the same position keeps this linear in the number of labels.
            let code =
                self.labels[position].iter().rposition(|&known| self.label(known) == label).unwrap_or_else(|| {
                    let name = self.text.len() as u32;
                    self.text.extend([label.0, label.1]);
                    self.labels[position].push([name, name + label.0.len() as u32, self.text.len() as u32]);
                    self.labels[position].len() - 1
                });
            self.codes.push(code as u8);
        }
        let process = if key.is_process() { Some(key.clone()) } else { key.process_key() }.map(|process| {
            if self.processes.last().is_none_or(|last| last.process() != process.process()) {
                self.processes.push(process);
            }
            self.processes.len() as u16 - 1
        });
        PackedKey { codes: start..self.codes.len() as u32, process, kind: key.kind() }
    }
}

/// One series of a [`SeriesList`].
#[derive(Clone, Copy)]
pub struct StoredSeries<'a> {
    chunk: &'a Chunk,
    entry: &'a Entry,
}

impl<'a> StoredSeries<'a> {
    pub fn id(self) -> i64 {
        self.entry.id
    }

    pub fn state(self) -> &'a SeriesState {
        &self.entry.state
    }

    pub fn is_delta(self) -> bool {
        self.entry.key.kind == SeriesKind::Delta
    }

    pub fn is_process(self) -> bool {
        self.entry.key.kind == SeriesKind::Process
    }

    fn process_key(self) -> Option<&'a SeriesKey> {
        self.entry.key.process.map(|place| &self.chunk.processes[usize::from(place)])
    }

    pub fn process(self) -> Option<&'a ProcessId> {
        self.process_key()?.process()
    }

    fn own_labels(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.chunk.labels_of(&self.entry.key)
    }

    fn shared_labels(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.process_key().into_iter().flat_map(SeriesKey::own_labels)
    }

    /// Its own labels and its process's, sorted by name.
    pub fn labels(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        overlay(self.own_labels(), self.shared_labels())
    }

    pub fn label(self, name: &str) -> Option<&'a str> {
        self.own_labels().chain(self.shared_labels()).find(|(label, _)| *label == name).map(|(_, value)| value)
    }

    /// The key that it was added with.
    pub(super) fn key(self, metric: &str) -> SeriesKey {
        let own =
            || SeriesKey::new(self.entry.key.kind, self.process(), metric, &mut Vec::from_iter(self.own_labels()));
        match self.process_key() {
            Some(process) if self.is_process() => process.clone(),
            Some(process) => own().in_process(process),
            None => own(),
        }
    }
}

/// Ascending by id.
#[derive(Clone, Debug, Default)]
pub struct SeriesList {
    chunks: Vec<Arc<Chunk>>,
    len: usize,
}

impl SeriesList {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn at(&self, index: usize) -> StoredSeries<'_> {
        let chunk = &*self.chunks[index / CHUNK];
        StoredSeries { chunk, entry: &chunk.entries[index % CHUNK] }
    }

    pub fn iter(&self) -> impl Iterator<Item = StoredSeries<'_>> {
        self.chunks.iter().flat_map(|chunk| chunk.entries.iter().map(move |entry| StoredSeries { chunk, entry }))
    }

    pub(super) fn index_of(&self, id: i64) -> Option<usize> {
        let chunk = self.chunks.partition_point(|chunk| chunk.entries[0].id <= id).checked_sub(1)?;
        Some(chunk * CHUNK + self.chunks[chunk].entries.binary_search_by_key(&id, |entry| entry.id).ok()?)
    }

    pub(super) fn push(&mut self, id: i64, key: &SeriesKey, state: SeriesState) {
        if self.len.is_multiple_of(CHUNK) {
            self.chunks.push(Arc::default());
        }
        let chunk = Arc::make_mut(&mut self.chunks[self.len / CHUNK]);
        let key = chunk.pack(key);
        chunk.entries.push(Entry { id, state, key });
        self.len += 1;
        if self.len.is_multiple_of(CHUNK) {
            // A copy has no spare capacity.
            *chunk = chunk.clone();
        }
    }

    pub(super) fn state_mut(&mut self, index: usize) -> &mut SeriesState {
        &mut Arc::make_mut(&mut self.chunks[index / CHUNK]).entries[index % CHUNK].state
    }

    pub(super) fn set_key(&mut self, index: usize, key: &SeriesKey) {
        let chunk = Arc::make_mut(&mut self.chunks[index / CHUNK]);
        chunk.entries[index % CHUNK].key = chunk.pack(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_comes_back_as_it_was_added_also_from_an_earlier_snapshot() {
        let process = SeriesKey::of_process(&mut [("pod", "shared"), ("zone", "east")]);
        let key = |number: usize| {
            let (pod, route) = (format!("pod-{}", number / 7), format!("/größe/{}", number % 3));
            let mut labels = [("pod", pod.as_str()), ("route", &route), ("a", "b")];
            let labels = &mut labels[..number % 4];
            match number % 5 {
                0 => process.clone(),
                1 => SeriesKey::new(SeriesKind::Delta, process.process(), "m", labels).in_process(&process),
                _ => SeriesKey::new(SeriesKind::Plain, None, "m", labels),
            }
        };
        let (mut list, mut snapshots) = (SeriesList::default(), Vec::new());
        for number in 0..300 {
            list.push(2 * number as i64, &key(number), SeriesState::NEW);
            snapshots.extend((number % 50 == 49).then(|| list.clone()));
        }
        list.set_key(2, &key(1));
        assert_eq!(list.at(2).key("m").bytes(), key(1).bytes());
        for (list, length) in snapshots.iter().zip((50..).step_by(50)) {
            assert_eq!(list.iter().count(), length);
            for (number, series) in list.iter().enumerate() {
                let key = key(number);
                assert_eq!(series.key("m").bytes(), key.bytes());
                assert!(series.labels().eq(key.labels()) && series.label("pod") == key.label("pod"));
                assert_eq!([series.id(), series.id() + 1].map(|id| list.index_of(id)), [Some(number), None]);
            }
        }
    }
}
