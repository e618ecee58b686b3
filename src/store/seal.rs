//! Sealing heads into blocks.

use std::sync::Arc;

use rusqlite::Transaction;

use super::codec::Encoder;
use super::head::Unsealed;
use super::metric::{Metric, PointKind};
use super::records::{self, BlockInfo, BlockRecord, Owner, PartInfo, SeriesRecord};
use super::writer::StoreWriter;
use super::{StoreError, format};
use crate::model::{Events, Time, Window};

/// Limits how much one read must decode.
const SAMPLES_PER_BLOCK: usize = 1 << 17;
/// With fewer samples per series than this, a block would be mostly series headers.
const MIN_SAMPLES_PER_SERIES: usize = 64;

impl StoreWriter {
    pub(super) fn seal_full_heads(&mut self) -> Result<(), StoreError> {
        let (options, active) = (self.options, self.shared.catalog.read().active_series());
        let share = options.memory / 4;
        let enough_samples =
            options.seal_samples.max(active * MIN_SAMPLES_PER_SERIES.min(options.seal_samples / 1_000));
        let event_bytes: usize = self.head.events.values().map(|unsealed| unsealed.bytes).sum();
        let have_most_ended = self.have_most_series_ended(active);
        self.seal_where(
            |samples| samples.rows >= enough_samples || samples.bytes >= share || have_most_ended,
            |events| events.rows >= options.seal_events || event_bytes >= share,
        )
    }

    /// History that is loaded quickly fills the head with series that ended long ago, and only a seal lets go of them.
    /// They are counted whenever the `active` series have doubled, which takes constant time for each.
    fn have_most_series_ended(&mut self, active: usize) -> bool {
        let checked = &mut self.head.active_at_last_check;
        *checked = active.min(*checked);
        let Some(unsealed) = self.head.samples.filter(|_| active >= 2 * *checked + self.options.seal_samples / 100)
        else {
            return false;
        };
        *checked = active;
        self.shared.catalog.write().flush_all();
        let catalog = self.shared.catalog.read();
        let states = catalog.metrics.iter().flat_map(|metric| metric.states_after_seal(unsealed.last_arrival));
        2 * states.filter(|(_, state)| state.is_active).count() <= active
    }

    pub(super) fn seal_where(
        &mut self,
        samples_due: impl Fn(&Unsealed) -> bool,
        events_due: impl Fn(&Unsealed) -> bool,
    ) -> Result<(), StoreError> {
        if let Some(unsealed) = self.head.samples.filter(samples_due) {
            self.seal_samples(unsealed.last_arrival)?;
        }
        let due = self.head.events.iter().filter(|(_, unsealed)| events_due(unsealed));
        let due: Vec<(String, Time)> =
            due.map(|(dataset, unsealed)| (dataset.clone(), unsealed.last_arrival)).collect();
        due.iter().try_for_each(|(dataset, arrived)| self.seal_events(dataset, *arrived))
    }

    fn seal_samples(&mut self, arrived: Time) -> Result<(), StoreError> {
        self.shared.catalog.write().flush_all();
        let metrics = self.shared.catalog.read().metrics.clone();
        let blocks = self.transact(None, |transaction| {
            transaction.execute("DELETE FROM batches WHERE NOT is_events", [])?;
            metrics.iter().map(|metric| seal_metric(transaction, metric, arrived)).collect::<Result<Vec<_>, _>>()
        })?;
        drop(metrics);
        for (metric, blocks) in self.shared.catalog.write().metrics.iter_mut().zip(blocks) {
            Arc::make_mut(metric).finish_seal(arrived, blocks);
        }
        self.head.samples = None;
        // Series that have ended must not stay in this index.
        self.head.locations.values_mut().for_each(|index| index.by_encoding = Default::default());
        Ok(())
    }

    fn seal_events(&mut self, dataset: &str, arrived: Time) -> Result<(), StoreError> {
        let (mut events, rows) = (Events::default(), self.shared.catalog.read().snapshot(dataset, None).events);
        rows.into_iter().for_each(|rows| rows.head().for_each(|part| events.append(part)));
        events.sort_by_time();
        let Some(span) = events.span() else { return Ok(()) };
        let block = self.transact(None, |transaction| {
            transaction.execute("DELETE FROM batches WHERE is_events AND dataset = ?", [dataset])?;
            let mut times = Encoder::compressing();
            format::write_times(&mut times, &events);
            let mut parts = vec![(PartInfo::new(None, false, &times.bytes), times.bytes)];
            for (name, column) in &events.columns {
                let mut out = Encoder::compressing();
                format::write_column(&mut out, column);
                parts.push((PartInfo::new(Some(name), !column.codes.is_empty(), &out.bytes), out.bytes));
            }
            let owner = Owner { dataset: dataset.to_owned(), metric: None };
            insert_block(transaction, (owner, false), span, events.len(), arrived, parts)
        })?;
        self.head.events.remove(dataset);
        let mut catalog = self.shared.catalog.write();
        let dataset = catalog.dataset_mut(dataset);
        dataset.sealed_columns.extend(events.columns.keys().map(|name| name.to_string()));
        Arc::make_mut(&mut dataset.events).finish_seal(block);
        Ok(())
    }
}

/// Returns the new blocks of samples, and those of marks.
fn seal_metric(transaction: &Transaction, metric: &Metric, arrived: Time) -> rusqlite::Result<[Vec<BlockInfo>; 2]> {
    for (index, state) in metric.states_after_seal(arrived) {
        let series = metric.series.at(index);
        if !(state.is_saved_as_active && series.state().is_saved_as_active) {
            SeriesRecord::new(series.id(), &metric.dataset, series.key(&metric.name), &state).update(transaction)?;
        }
    }
    let seal = |kind| seal_points(transaction, metric, kind, arrived);
    Ok([seal(PointKind::Samples)?, seal(PointKind::Marks)?])
}

fn seal_points(
    transaction: &Transaction,
    metric: &Metric,
    kind: PointKind,
    arrived: Time,
) -> rusqlite::Result<Vec<BlockInfo>> {
    let (mut blocks, is_marks) = (Vec::new(), kind == PointKind::Marks);
    let mut waiting = metric.track(kind).head.iter().map(|(index, points)| (metric.series.at(index).id(), points));
    loop {
        let (mut members, mut rows) = (Vec::new(), 0);
        while rows < SAMPLES_PER_BLOCK
            && let Some((id, points)) = waiting.next()
        {
            members.push((id, points));
            rows += points.times.len();
        }
        let Some(span) = members.iter().filter_map(|(_, points)| points.span()).reduce(Window::hull) else {
            return Ok(blocks);
        };
        let owner = Owner { dataset: metric.dataset.clone(), metric: Some(metric.name.clone()) };
        let data = format::write_sample_block(&members);
        let parts = vec![(PartInfo::new(None, false, &data), data)];
        blocks.push(insert_block(transaction, (owner, is_marks), span, rows, arrived, parts)?);
    }
}

fn insert_block(
    transaction: &Transaction,
    (owner, is_marks): (Owner, bool),
    span: Window,
    rows: usize,
    arrived: Time,
    parts: Vec<(PartInfo, Vec<u8>)>,
) -> rusqlite::Result<BlockInfo> {
    let ((parts, blobs), rows): ((Vec<_>, Vec<_>), _) = (parts.into_iter().unzip(), rows as u32);
    let id = BlockRecord { owner, span, rows, arrived, contents: records::write_contents(&parts), is_marks }
        .insert(transaction)?;
    parts.iter().zip(&blobs).try_for_each(|(part, data)| part.insert(transaction, id, data))?;
    Ok(BlockInfo { id, span, rows, arrived })
}
