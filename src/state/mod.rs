//! Alert states, the outbox, history and silences.
//!
//! The logic is written once, in SQL that every [`Database`] accepts. Alert state held in memory is only a cache.

mod acknowledgements;
mod batches;
mod deliveries;
mod failures;
mod fallbacks;
mod group_commit;
mod groups;
mod history;
mod outbox;
mod postgres;
mod recipients;
mod replicas;
mod silences;
mod sql;
mod sqlite;
#[cfg(all(test, unix))]
mod tests;
mod transfer;
mod triggers;

use std::sync::Arc;

use serde::Deserialize;
use tokio::sync::{Notify, Semaphore};

pub use batches::{BatchKey, BatchUpdate, NewBatchItem, StoredBatch, WaitingItems};
pub use deliveries::{DeliveryRecord, DeliveryStatus, QueueStatus};
pub use failures::{FailingTrigger, FailureStreak};
pub use fallbacks::{FallbackProgress, FallbackQueue};
use group_commit::GroupCommit;
pub use groups::{BatchValues, Notified, StoredGroup};
pub use history::HistoryEntry;
pub use outbox::{Attempt, AttemptRecord, NewNotification, OutboxStatus, Queue, QueuedNotification, Split};
pub use postgres::SharedState;
pub use recipients::{RecipientState, RecipientUpdate};
pub use replicas::{Announcement, LoadedWork, Renewal, Replica, local_key, replica_of};
pub use silences::Silence;
pub use sql::Database;
use sql::Sql;
#[cfg(test)]
pub use sql::Work;
pub use sqlite::Sqlite;
pub use triggers::{Commit, FiringTrigger, NotifiedTrigger, StoredDefinition, StoredTrigger};

/// The version of the tables and of the JSON in them.
const FORMAT_VERSION: i32 = 3;
/// What each version adds to the one before. A new database runs them all, so it cannot differ from an upgraded one.
const VERSIONS: [&str; FORMAT_VERSION as usize] =
    [include_str!("schema.sql"), include_str!("version_2.sql"), include_str!("version_3.sql")];

/// The statements that bring the tables up to date from `version`, which is 0 for none. `serial_key` is the database's
/// type for an increasing id.
fn schema_since(version: usize, serial_key: &str) -> String {
    VERSIONS[version.min(VERSIONS.len())..].concat().replace("SERIAL_KEY", serial_key)
}

/// Further transactions wait on a semaphore, without occupying a thread.
const TRANSACTIONS_AT_ONCE: usize = 4;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StateError {
    /// The database cannot be reached, or did not finish. Trying again may work.
    #[error("{0}")]
    Unavailable(String),
    #[error("the stored alert state is damaged: {0}")]
    Damaged(String),
    /// The database is not ours, or was written by a newer release.
    #[error("{0}")]
    Incompatible(String),
}

impl From<serde_json::Error> for StateError {
    fn from(error: serde_json::Error) -> StateError {
        StateError::Damaged(error.to_string())
    }
}

pub type Result<T> = std::result::Result<T, StateError>;

type OnDamage = Arc<dyn Fn(&str, &str) + Send + Sync>;

/// Filters and pages history entries or deliveries.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RecordFilter {
    pub trigger: Option<String>,
    /// Only for deliveries.
    pub status: Option<DeliveryStatus>,
    /// Only those with a smaller id, for paging.
    pub before: Option<i64>,
    pub limit: Option<u32>,
}

impl RecordFilter {
    fn before(&self) -> i64 {
        self.before.unwrap_or(i64::MAX)
    }

    fn limit(&self) -> i64 {
        self.limit.unwrap_or(100).min(1_000).into()
    }
}

#[derive(Clone)]
pub struct State {
    database: Arc<dyn Database>,
    /// A random id for this process, which changes on every restart.
    run: String,
    permits: Arc<Semaphore>,
    commits: Arc<GroupCommit<Commit>>,
    attempts: Arc<GroupCommit<(AttemptRecord, String)>>,
    /// Is told what was damaged, and how, whenever a damaged row is read. Such a row never fails the others.
    pub on_damage: OnDamage,
    /// Signalled when this process has queued a notification.
    pub outbox_changed: Arc<Notify>,
    /// Signalled when this process has added news to a batch.
    pub batches_changed: Arc<Notify>,
}

impl State {
    pub fn new(database: Arc<dyn Database>) -> State {
        let (run, permits) = (uuid::Uuid::new_v4().to_string(), Arc::new(Semaphore::new(TRANSACTIONS_AT_ONCE)));
        let (commits, attempts) = (GroupCommit::new(triggers::apply), GroupCommit::new(outbox::record));
        State {
            database,
            run,
            permits,
            commits,
            attempts,
            on_damage: Arc::new(|_, _| ()),
            outbox_changed: Arc::default(),
            batches_changed: Arc::default(),
        }
    }

    /// The rows that could be read. `what` names one of them, for the report of those that could not.
    fn skip_damaged<T>(&self, what: &str, rows: Vec<Result<T>>) -> Vec<T> {
        let report = |error: StateError| (self.on_damage)(what, &format!("{what} is passed over, because {error}"));
        rows.into_iter().filter_map(|row| row.map_err(report).ok()).collect()
    }

    /// Runs `work` as one transaction, off the async threads.
    async fn transact<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = self.permits.clone().acquire_owned().await;
        // Move the permit into the transaction, so that it stays held even if the caller is cancelled.
        let holding = move |sql: &mut dyn Sql| work(sql).map(|value| (value, permit));
        self.transact_unqueued(holding).await.map(|(value, _permit)| value)
    }

    /// Like `transact`, but bypasses the semaphore. Lease updates use it so that they never wait behind other work.
    async fn transact_unqueued<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.database.clone();
        let outcome = tokio::task::spawn_blocking(move || {
            let mut result = None;
            database.transact(Box::new(|sql| work(sql).map(|value| result = Some(value))))?;
            result.ok_or_else(|| StateError::Unavailable("the transaction did not run".to_owned()))
        });
        outcome.await.map_err(|error| StateError::Unavailable(error.to_string()))?
    }
}
