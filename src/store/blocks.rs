//! Reading sealed blocks, through a cache of bounded size.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, OptionalExtension};

use super::cache::{Cache, Cached};
use super::codec::Decoder;
use super::damage::Damage;
use super::event_rows::{TablePlace, TableRef};
use super::metric::{Metric, PointKind};
use super::records::{self, BlockInfo, BlockRecord, Owner, PartInfo, Record};
use super::sample_block::{BlockSummary, SampleBlock};
use super::{Columns, EventTable, StoreError, format, version1};
use crate::model::{Column, Duration, Events, Fingerprint, Time};

/// What the cache holds of a block or of a segment of the head.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Part {
    /// Its samples, or the times of its events.
    Main,
    Summary,
    Column(String),
    /// What a reader has worked out from its events, by the reader's own key.
    Derived(Fingerprint),
}

/// The times of a block's events, and the list of its columns.
struct BlockTimes(Events, Vec<PartInfo>);

impl Cached for BlockTimes {
    const KEPT_FOR: Duration = SampleBlock::KEPT_FOR;

    fn bytes(&self) -> usize {
        8 * self.0.times.len() + 4 * self.0.weights.len() + 64 * self.1.len()
    }
}

impl Cached for Column {
    const KEPT_FOR: Duration = SampleBlock::KEPT_FOR;

    fn bytes(&self) -> usize {
        Column::bytes(self)
    }
}

enum ReadError {
    /// A record or blob is missing, or is not what was written.
    Damaged,
    Failed(rusqlite::Error),
}

impl From<rusqlite::Error> for ReadError {
    fn from(error: rusqlite::Error) -> ReadError {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt) => ReadError::Damaged,
            _ => ReadError::Failed(error),
        }
    }
}

pub struct Blocks {
    connection: Mutex<Connection>,
    has_checksums: bool,
    pub cache: Cache<(i64, Part)>,
    /// How many bytes of the cache one scan may fill.
    pub(super) cache_share: usize,
    /// How many points a scan may hold back to put them in order.
    pub(super) most_held: usize,
    /// The times of the blocks of samples that were decoded last.
    recent_times: Mutex<[Weak<Vec<i64>>; 16]>,
    /// The damage that reads have found, by block.
    damage: Mutex<BTreeMap<i64, Damage>>,
    /// The blocks that arrived before this may have been deleted.
    oldest_kept: Mutex<Time>,
}

impl Blocks {
    pub fn new(connection: Connection, has_checksums: bool, cache_bytes: usize) -> Blocks {
        Blocks {
            connection: Mutex::new(connection),
            has_checksums,
            cache: Cache::new(cache_bytes),
            cache_share: cache_bytes / 2,
            // A quarter of the cache, at 16 bytes each.
            most_held: cache_bytes / 64,
            recent_times: Mutex::default(),
            damage: Mutex::default(),
            oldest_kept: Mutex::new(Time::MIN),
        }
    }

    pub fn damage(&self) -> Vec<Damage> {
        self.damage.lock().values().cloned().collect()
    }

    /// Must be called before the blocks are deleted, so that a reader that misses one does not take it for damaged.
    pub fn expire(&self, oldest_of_most: Time, oldest: Time) {
        *self.oldest_kept.lock() = oldest_of_most;
        self.damage.lock().retain(|_, damage| damage.arrived >= oldest);
    }

    fn contents(&self, block: &BlockInfo) -> Result<Vec<PartInfo>, ReadError> {
        let connection = self.connection.lock();
        if !self.has_checksums {
            return Ok(version1::list_parts(&connection, block.id)?);
        }
        let mut select = connection.prepare_cached(&format!("{} WHERE id = ?", BlockRecord::SELECT))?;
        let stored = select.query_row([block.id], |row| Ok((BlockRecord::read(row), records::number(row, 1))));
        let intact = stored.optional()?.filter(|(record, checksum)| record.checksum() == *checksum);
        intact.and_then(|(record, _)| records::read_contents(&record.contents)).ok_or(ReadError::Damaged)
    }

    fn data(&self, block: &BlockInfo, part: &PartInfo) -> Result<Vec<u8>, ReadError> {
        let data = records::part_data(&self.connection.lock(), block.id, part.column.as_deref())?;
        data.filter(|data| !self.has_checksums || crc32fast::hash(data) == part.checksum).ok_or(ReadError::Damaged)
    }

    /// The blob of a block's samples or times, and the list of its columns.
    fn main_part(&self, block: &BlockInfo) -> Result<(Vec<u8>, Vec<PartInfo>), ReadError> {
        let (columns, main): (Vec<_>, Vec<_>) =
            self.contents(block)?.into_iter().partition(|part| part.column.is_some());
        Ok((self.data(block, main.first().ok_or(ReadError::Damaged)?)?, columns))
    }

    /// Says what `error` means to the reader of `block`, and remembers damage.
    fn explain(&self, error: ReadError, block: &BlockInfo, dataset: &str, metric: Option<&str>) -> StoreError {
        match error {
            ReadError::Failed(error) => error.into(),
            ReadError::Damaged if block.arrived < *self.oldest_kept.lock() => {
                StoreError::Failed("rows expired while they were being read; try again".to_owned())
            }
            ReadError::Damaged => {
                let owner = Some(Owner { dataset: dataset.to_owned(), metric: metric.map(str::to_owned) });
                let damage = Damage { owner, span: Some(block.span), arrived: block.arrived };
                self.damage.lock().insert(block.id, damage.clone());
                damage.into()
            }
        }
    }

    fn decode_samples(
        &self,
        metric: &Metric,
        kind: PointKind,
        block: &BlockInfo,
    ) -> Result<Arc<SampleBlock>, StoreError> {
        // A series outlives its blocks, so an unknown one means that its record was lost.
        let is_known = |&id: &i64| kind == PointKind::Marks || metric.series.index_of(id).is_some();
        let decoded = self.main_part(block).and_then(|(data, _)| {
            let samples = format::read_sample_block(&data, block.rows as usize);
            samples.filter(|samples| samples.ids.iter().all(is_known)).ok_or(ReadError::Damaged)
        });
        let mut decoded = decoded.map_err(|error| self.explain(error, block, &metric.dataset, Some(&metric.name)))?;
        // Blocks that were sealed together are decoded at about the same time, so only the last few need be compared.
        let mut recent = self.recent_times.lock();
        match recent.iter().filter_map(Weak::upgrade).find(|times| *times == decoded.times) {
            Some(times) => decoded.times = times,
            None => {
                recent.rotate_right(1);
                recent[0] = Arc::downgrade(&decoded.times);
            }
        }
        Ok(Arc::new(decoded))
    }

    /// A block's summary, and its samples if they had to be decoded for that. Those are not put in the cache, since a
    /// long window would push out all else.
    pub(super) fn summary(
        &self,
        metric: &Metric,
        kind: PointKind,
        block: &BlockInfo,
    ) -> Result<(Arc<BlockSummary>, Option<Arc<SampleBlock>>), StoreError> {
        let mut decoded = None;
        let summary = self.cache.get_or_make(&(block.id, Part::Summary), || {
            let samples = self.cache.get(&(block.id, Part::Main));
            let samples = samples.map_or_else(|| self.decode_samples(metric, kind, block), Ok)?;
            let summary = samples.summarise();
            decoded = Some(samples);
            Ok::<_, StoreError>(Arc::new(summary))
        })?;
        Ok((summary, decoded))
    }

    /// A block's samples. `decoded` is what [`Blocks::summary`] returned. They are put in the cache only while the scan
    /// has `cache_room` left, so that a long one does not push out all else.
    pub(super) fn samples(
        &self,
        metric: &Metric,
        kind: PointKind,
        block: &BlockInfo,
        decoded: Option<Arc<SampleBlock>>,
        cache_room: &mut usize,
    ) -> Result<Arc<SampleBlock>, StoreError> {
        let decode = || decoded.map_or_else(|| self.decode_samples(metric, kind, block), Ok);
        let samples = match cache_room {
            0 => self.cache.get(&(block.id, Part::Main)).map_or_else(decode, Ok)?,
            _ => self.cache.get_or_make(&(block.id, Part::Main), decode)?,
        };
        *cache_room = cache_room.saturating_sub(samples.bytes());
        Ok(samples)
    }

    pub fn read_table<T>(
        &self,
        table: &TableRef,
        wanted: &Columns,
        visit: impl FnOnce(&EventTable) -> T,
    ) -> Result<T, StoreError> {
        let block = match table.place {
            TablePlace::Block(block) => block,
            TablePlace::Head(events) => return Ok(visit(&EventTable::of(events, table.id.is_some(), wanted))),
        };
        let explain = |error| self.explain(error, block, table.dataset, None);
        let main = self.cache.get_or_make(&(block.id, Part::Main), || {
            let (data, columns) = self.main_part(block)?;
            let times = format::read_block_times(&data, block.rows as usize).ok_or(ReadError::Damaged)?;
            Ok(Arc::new(BlockTimes(times, columns)))
        });
        let BlockTimes(events, listed) = &*main.map_err(explain)?;
        let mut parts = Vec::new();
        for part in listed {
            let name = part.column.as_deref().unwrap_or_default();
            let (is_named, is_other) = (wanted.named.contains(&name), wanted.takes_as_other(part.has_text));
            if is_named || is_other {
                parts.push((name, self.column(block, part, events.len()).map_err(explain)?, [is_named, is_other]));
            }
        }
        let pick = |role: usize| parts.iter().filter(move |part| part.2[role]).map(|part| (part.0, &*part.1));
        Ok(visit(&EventTable::new(events, true, pick(0), pick(1).collect())))
    }

    fn column(&self, block: &BlockInfo, part: &PartInfo, rows: usize) -> Result<Arc<Column>, ReadError> {
        self.cache.get_or_make(&(block.id, Part::Column(part.column.clone().unwrap_or_default())), || {
            let mut column =
                format::read_column(&mut Decoder(&self.data(block, part)?), rows).ok_or(ReadError::Damaged)?;
            column.pad_if_mostly_full(rows);
            Ok(Arc::new(column))
        })
    }
}
