//! Alert states, the outbox, history and silences.
//!
//! The logic is written once, in SQL that every [`Database`] accepts. Memory elsewhere is only a cache of it.

mod failures;
mod history;
mod outbox;
mod postgres;
mod silences;
mod sql;
mod sqlite;
mod triggers;

use std::sync::Arc;

pub use failures::{Failing, Failure};
pub use history::{HistoryEntry, Search};
pub use outbox::{Attempt, Delivery, DeliveryStatus, Letter, Outgoing, Queue, QueueStatus};
pub use postgres::SharedState;
pub use silences::Silence;
pub use sql::Database;
use sql::Sql;
#[cfg(test)]
pub use sql::Work;
pub use sqlite::Sqlite;
pub use triggers::{Commit, Registration, StoredGroup, StoredTrigger, Told};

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
}

impl State {
    pub fn new(database: Arc<dyn Database>) -> State {
        State { database }
    }

    /// Runs `work` as one transaction, off the async threads.
    async fn transact<T: Send + 'static>(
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
