//! Alert states, the outbox, history and silences.
//!
//! The logic is written once, in SQL that every [`Database`] accepts. Memory elsewhere is only a cache of it.

mod batch;
mod failures;
mod history;
mod outbox;
mod postgres;
mod replicas;
mod silences;
mod sql;
mod sqlite;
#[cfg(all(test, unix))]
mod tests;
mod transfer;
mod triggers;

use std::sync::Arc;

use tokio::sync::Semaphore;

use batch::Batcher;
pub use failures::{Failing, Failure};
pub use history::{HistoryEntry, Search};
pub use outbox::{Attempt, Delivery, DeliveryStatus, Letter, Outgoing, Queue, QueueStatus};
pub use postgres::SharedState;
pub use replicas::{Offer, Presence, Renewal, Replica, home_of, local_key};
pub use silences::Silence;
pub use sql::Database;
use sql::Sql;
#[cfg(test)]
pub use sql::Work;
pub use sqlite::Sqlite;
pub use triggers::{Commit, Registration, StoredGroup, StoredTrigger, Told};

/// Of the tables, and of the JSON in them.
const FORMAT_VERSION: i32 = 1;
/// Further ones wait without taking a thread.
const TRANSACTIONS_AT_ONCE: usize = 4;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StateError(pub String);

impl From<serde_json::Error> for StateError {
    fn from(error: serde_json::Error) -> StateError {
        StateError(format!("the stored alert state is damaged: {error}"))
    }
}

pub type Result<T> = std::result::Result<T, StateError>;

#[derive(Clone)]
pub struct State {
    database: Arc<dyn Database>,
    /// Tells this process from every other, and from itself after a restart.
    run: String,
    turns: Arc<Semaphore>,
    commits: Arc<Batcher<Commit>>,
    attempts: Arc<Batcher<outbox::Record>>,
}

impl State {
    pub fn new(database: Arc<dyn Database>) -> State {
        let (run, turns) = (uuid::Uuid::new_v4().to_string(), Arc::new(Semaphore::new(TRANSACTIONS_AT_ONCE)));
        State { database, run, turns, commits: Batcher::new(triggers::apply), attempts: Batcher::new(outbox::record) }
    }

    /// Runs `work` as one transaction, off the async threads.
    async fn transact<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.turns.clone().acquire_owned().await;
        // The transaction keeps its turn even if its caller stops waiting.
        let holding = move |sql: &mut dyn Sql| work(sql).map(|value| (value, turn));
        self.transact_at_once(holding).await.map(|(value, _turn)| value)
    }

    /// For what must not wait behind other work.
    async fn transact_at_once<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.database.clone();
        let outcome = tokio::task::spawn_blocking(move || {
            let mut result = None;
            database.transact(Box::new(|sql| work(sql).map(|value| result = Some(value))))?;
            result.ok_or_else(|| StateError("the transaction did not run".to_owned()))
        });
        outcome.await.map_err(|error| StateError(error.to_string()))?
    }
}
