//! The embedded store: appends rows, reads them by window, and expires them.
//!
//! An accepted batch is synced to SQLite as a blob and added to the *head* in memory. Heads are later *sealed* into
//! compressed blocks, which are decoded and summarised on demand into a bounded cache. Readers work on snapshots, so a
//! long read never blocks a write. Everything stored has a checksum, and damage fails only the reads that need the lost
//! rows.

mod blocks;
mod cache;
mod catalog;
mod codec;
mod damage;
mod database;
mod event_rows;
mod folder;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod head;
mod load;
mod locate;
mod maintenance;
mod metric;
mod order;
mod points;
mod records;
mod retention;
mod sample_block;
mod scan;
mod seal;
mod series_list;
pub mod sqlite;
mod table;
#[cfg(test)]
mod tests;
mod uptime;
mod version1;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use parking_lot::{Mutex, RwLock};
use rusqlite::Connection;
use tokio::sync::{Semaphore, oneshot};

pub use cache::{Cache, Cached};
pub use catalog::Snapshot;
pub use damage::Damage;
pub use database::ROWS_FILE;
pub use event_rows::{EventRows, TableRef};
pub use folder::{INCOMPLETE_FILE, OpenFiles, lock, require_complete};
pub use metric::{Metric, PointKind};
pub use points::Points;
pub use retention::{LongerRetention, Retention};
pub use scan::{RunVisitor, Scan, SeriesPlace};
pub use series_list::StoredSeries;
pub use table::{Columns, EventTable, Others};

use crate::engine::Downtime;
use crate::model::{Column, Duration, Events, Fingerprint, Limits, Refusals, Samples, Time, Window, dataset_key};
use blocks::{Blocks, Part};
use catalog::Catalog;
use head::Head;
use load::Loaded;
use uptime::Uptime;
use writer::{StoreWriter, WriteJob};

/// How often a running service must call [`Store::maintain`].
pub const HEARTBEAT: Duration = Duration::seconds(5);
/// How much may wait for the writer, so that a hung disk holds senders up and does not fill the memory.
const QUEUE_KIB: usize = 256 << 10;
const PLAN_CACHE_BYTES: usize = 512 << 20;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the data folder {} is in use by another ratewatch; stop that one, \
        or set another `data_dir`", .0.display())]
    Locked(PathBuf),
    /// The rows are not acceptable; retrying will not help.
    #[error("{0}")]
    Refused(String),
    /// The disk or the files failed; trying again may work.
    #[error("{0}")]
    Failed(String),
    /// Trying again will not help.
    #[error("{0}")]
    Damaged(Damage),
    /// The writer's thread has panicked. What it holds in memory may be wrong, so only a restart mends this.
    #[error("the store's writer has crashed")]
    WriterCrashed,
}

impl From<Damage> for StoreError {
    fn from(damage: Damage) -> StoreError {
        StoreError::Damaged(damage)
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> StoreError {
        StoreError::Failed(format!("the store failed: {}", sqlite::describe(&error)))
    }
}

pub enum Rows {
    Samples(Samples),
    Events(Events),
}

impl Rows {
    pub fn len(&self) -> usize {
        match self {
            Rows::Samples(samples) => samples.len(),
            Rows::Events(events) => events.len(),
        }
    }

    /// Approximate size in memory.
    fn bytes(&self) -> usize {
        match self {
            Rows::Samples(samples) => samples.bytes(),
            Rows::Events(events) => 8 * events.len() + events.columns.values().map(Column::bytes).sum::<usize>(),
        }
    }
}

/// A limit that refuses rows for as long as it is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FullLimit {
    Series,
    Datasets,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub limits: Limits,
    /// Bytes for heads, decoded blocks and the single points of a read together.
    pub memory: usize,
    /// The head is sealed when it holds about this many samples.
    pub seal_samples: usize,
    /// A dataset's events are sealed when there are this many.
    pub seal_events: usize,
}

impl Options {
    pub fn new(limits: Limits, memory: usize) -> Options {
        Options { limits, memory, seal_samples: 600_000, seal_events: 1 << 16 }
    }
}

/// What readers and the writer share.
struct Shared {
    catalog: RwLock<Catalog>,
    blocks: Blocks,
    plans: Cache<Fingerprint>,
    memory_for_read: usize,
    /// The column of the latest read that took many passes to keep to that.
    short_of_memory: Mutex<Option<String>>,
    uptime: RwLock<Uptime>,
    /// When each last refused a row.
    full_limits: Mutex<BTreeMap<FullLimit, Time>>,
}

impl Shared {
    fn new(loaded: Loaded, reader: Connection, options: Options) -> (Arc<Shared>, Head) {
        let shared = Shared {
            catalog: RwLock::new(loaded.catalog),
            blocks: Blocks::new(reader, loaded.has_checksums, options.memory / 2),
            plans: Cache::new(PLAN_CACHE_BYTES),
            memory_for_read: options.memory / 4,
            short_of_memory: Mutex::default(),
            uptime: RwLock::new(loaded.uptime),
            full_limits: Mutex::default(),
        };
        (Arc::new(shared), loaded.head)
    }

    fn snapshot(&self, dataset: &str, metric: Option<&str>) -> Snapshot {
        let catalog = self.catalog.read();
        let dataset = catalog.resolve(dataset_key(dataset));
        let pending_samples = |catalog: &Catalog| metric.and_then(|metric| catalog.pending_samples(&dataset, metric));
        if pending_samples(&catalog).is_none() {
            return catalog.snapshot(&dataset, metric);
        }
        drop(catalog);
        let mut catalog = self.catalog.write();
        pending_samples(&catalog).into_iter().for_each(|slot| catalog.flush(slot));
        catalog.snapshot(&dataset, metric)
    }
}

pub struct Store {
    folder: PathBuf,
    shared: Arc<Shared>,
    /// A permit stands for one KiB in the writer's queue.
    queue_room: Arc<Semaphore>,
    /// `None` when opened read-only.
    writer: Option<(mpsc::Sender<WriteJob>, std::thread::JoinHandle<()>)>,
}

impl Store {
    /// Opens or creates the store in `folder`. Only one process at a time may have it open for writing.
    pub fn open(folder: &Path, options: Options) -> Result<Store, StoreError> {
        let lock = lock(folder)?;
        let mut connection = database::open(folder)?;
        let loaded = Loaded::read(&connection)?;
        loaded.save_damage(&mut connection)?;
        let (shared, head) = Shared::new(loaded, database::open_to_read(folder)?, options);
        let writer = StoreWriter::new(connection, shared.clone(), head, options);
        let (jobs, queue) = mpsc::channel();
        let thread = std::thread::Builder::new().name("store".to_owned()).spawn(move || {
            writer.run(&queue);
            drop(lock);
        });
        let thread = thread.map_err(|error| StoreError::Failed(format!("cannot start the store: {error}")))?;
        let queue_room = Arc::new(Semaphore::new(QUEUE_KIB));
        Ok(Store { folder: folder.to_owned(), shared, queue_room, writer: Some((jobs, thread)) })
    }

    /// Opens a read-only snapshot of the store, even while a service is writing to it.
    pub fn open_to_read(folder: &Path, options: Options) -> Result<Store, StoreError> {
        let connection = database::open_to_read(folder)?;
        // The open transaction pins the snapshot for as long as the store lives.
        connection.execute_batch("BEGIN")?;
        let (shared, _) = Shared::new(Loaded::read(&connection)?, connection, options);
        Ok(Store { folder: folder.to_owned(), shared, queue_room: Arc::new(Semaphore::new(QUEUE_KIB)), writer: None })
    }

    async fn submit<T>(
        &self,
        job: impl FnOnce(oneshot::Sender<Result<T, StoreError>>) -> WriteJob,
    ) -> Result<T, StoreError> {
        let read_only = || StoreError::Failed("the store is not open for writing".to_owned());
        let ((jobs, _), (reply, outcome)) = (self.writer.as_ref().ok_or_else(read_only)?, oneshot::channel());
        jobs.send(job(reply)).map_err(|_| StoreError::WriterCrashed)?;
        outcome.await.map_err(|_| StoreError::WriterCrashed)?
    }

    /// Returns once the rows are on disk and visible to readers.
    pub async fn append(&self, dataset: &str, rows: Rows, now: Time) -> Result<Refusals, StoreError> {
        let room = self.queue_room.clone().acquire_many_owned((rows.bytes() >> 10).clamp(16, QUEUE_KIB) as u32).await;
        let (dataset, room) = (dataset_key(dataset), room.map_err(|error| StoreError::Failed(error.to_string()))?);
        self.submit(|reply| WriteJob::Append(Box::new(writer::Append { dataset, rows, now, reply, room }))).await
    }

    /// Has the writer's thread do `work`, which may hang or panic.
    #[cfg(test)]
    pub fn run_on_writer(&self, work: impl FnOnce() + Send + 'static) {
        self.writer.as_ref().unwrap().0.send(WriteJob::Run(Box::new(work))).unwrap();
    }

    /// Records that the service is up, seals old heads, and drops rows that arrived more than `retention` ago.
    /// It also fails while commits of rows do.
    pub async fn maintain(&self, now: Time, retention: impl Into<Retention>) -> Result<(), StoreError> {
        let retention = retention.into();
        self.submit(|reply| WriteJob::Maintain { now, retention, reply }).await
    }

    /// The events of `dataset` and, if it has one of that name, the samples of `metric`.
    pub fn snapshot(&self, dataset: &str, metric: Option<&str>) -> Snapshot {
        self.shared.snapshot(dataset, metric)
    }

    /// Passes points to a visitor, and returns it. `new_visitor` is called again if the scan has to start again.
    pub fn scan<V: RunVisitor>(&self, scan: Scan, new_visitor: impl FnMut() -> V) -> Result<V, StoreError> {
        self.shared.blocks.scan(scan, new_visitor)
    }

    /// Like [`Store::scan`], for a visitor that cannot start again. This is slower.
    pub fn scan_into<V: RunVisitor>(&self, scan: Scan, visitor: V) -> Result<V, StoreError> {
        self.shared.blocks.scan_into(scan, visitor)
    }

    /// The points in the sorted `ranges` of the series with these ascending `indices`.
    pub fn read_points(
        &self,
        metric: &Metric,
        kind: PointKind,
        indices: &[usize],
        ranges: &[Window],
    ) -> Result<Vec<Points>, StoreError> {
        self.shared.blocks.read_points(metric, kind, indices, ranges)
    }

    /// How many bytes of single points one read may hold.
    pub fn memory_for_read(&self) -> usize {
        self.shared.memory_for_read
    }

    /// Records that a read of `column` takes many passes to keep to [`Store::memory_for_read`].
    pub fn note_short_of_memory(&self, column: &str) {
        *self.shared.short_of_memory.lock() = Some(column.to_owned());
    }

    /// The column of the latest such read since the last call.
    pub fn take_short_of_memory(&self) -> Option<String> {
        self.shared.short_of_memory.lock().take()
    }

    /// A place for what readers work out from the lists of series. It does not count towards [`Options::memory`].
    pub fn plans(&self) -> &Cache<Fingerprint> {
        &self.shared.plans
    }

    /// What `make` works out from the table with this `id`. It is cached under `key`, beside the decoded blocks.
    pub fn derive<T: Cached, E>(
        &self,
        id: i64,
        key: Fingerprint,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        self.shared.blocks.cache.get_or_make(&(id, Part::Derived(key)), || make().map(Arc::new))
    }

    /// The name under which the dataset called `name` is stored, or would be.
    pub fn resolve(&self, name: &str) -> String {
        self.shared.catalog.read().resolve(dataset_key(name))
    }

    /// Calls `visit` with each table of `events` that may have rows in `ranges`.
    pub fn read_events<E: From<StoreError>>(
        &self,
        events: &EventRows,
        ranges: &[Window],
        columns: &Columns,
        mut visit: impl FnMut(&EventTable) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut tables = events.tables().filter(|table| table.span.overlaps_any(ranges));
        tables.try_for_each(|table| self.read_table(&table, columns, &mut visit)?)
    }

    pub fn read_table<T>(
        &self,
        table: &TableRef,
        columns: &Columns,
        visit: impl FnOnce(&EventTable) -> T,
    ) -> Result<T, StoreError> {
        self.shared.blocks.read_table(table, columns, visit)
    }

    pub fn datasets(&self) -> Vec<String> {
        self.shared.catalog.read().dataset_names()
    }

    pub fn metrics(&self, dataset: &str) -> Vec<Arc<Metric>> {
        let mut catalog = self.shared.catalog.write();
        catalog.flush_all();
        catalog.metrics_of(&catalog.resolve(dataset_key(dataset)))
    }

    /// The names of the columns that the events of `dataset` have.
    pub fn event_columns(&self, dataset: &str) -> Vec<String> {
        let dataset = self.resolve(dataset);
        self.shared.catalog.read().event_columns(&dataset)
    }

    /// The names of the labels that the series of `dataset` have.
    pub fn label_names(&self, dataset: &str) -> Vec<String> {
        let dataset = self.resolve(dataset);
        self.shared.catalog.read().label_names(&dataset)
    }

    /// The damage that has been found, and has not expired.
    pub fn damage(&self) -> Vec<Damage> {
        let at_start = self.shared.catalog.read().damage.clone();
        [at_start, self.shared.blocks.damage()].concat()
    }

    /// The limits that are full and have refused rows lately.
    pub fn full_limits(&self) -> Vec<FullLimit> {
        self.shared.full_limits.lock().keys().copied().collect()
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The files that the store has open while it writes.
    pub fn files(&self) -> Vec<PathBuf> {
        let mut files = sqlite::files(&self.folder.join(ROWS_FILE)).to_vec();
        files.push(self.folder.join(folder::LOCK_FILE));
        files
    }

    /// The service's downtime that overlaps `window`.
    pub fn downtime(&self, window: Window) -> Downtime {
        self.shared.uptime.read().downtime(window)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.writer.take() {
            drop(jobs);
            if thread.join().is_err() {
                tracing::error!("the store's writer stopped abnormally");
            }
        }
    }
}
