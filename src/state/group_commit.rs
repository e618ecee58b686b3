//! Group commit: concurrent writes share one transaction, and so one fsync.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::sql::Sql;
use super::{Result, State, StateError};

/// Writes the items in order, and returns whether each took effect.
type Write<T> = fn(&mut dyn Sql, &[T]) -> Result<Vec<bool>>;
type Caller<T> = (Vec<T>, oneshot::Sender<Result<Vec<bool>>>);

pub struct GroupCommit<T> {
    write: Write<T>,
    waiting: parking_lot::Mutex<Vec<Caller<T>>>,
    write_lock: tokio::sync::Mutex<()>,
}

impl<T: Send + 'static> GroupCommit<T> {
    pub fn new(write: Write<T>) -> Arc<GroupCommit<T>> {
        Arc::new(GroupCommit { write, waiting: Default::default(), write_lock: Default::default() })
    }

    pub async fn submit(self: &Arc<Self>, state: &State, items: Vec<T>) -> Result<Vec<bool>> {
        let (reply, outcome) = oneshot::channel();
        self.waiting.lock().push((items, reply));
        // Write in a separate task, so that the other callers' items are stored even if this caller is cancelled.
        tokio::spawn(self.clone().write_waiting(state.clone()));
        outcome.await.map_err(|_| StateError::Unavailable("the transaction did not run".to_owned()))?
    }

    async fn write_waiting(self: Arc<Self>, state: State) {
        let _guard = self.write_lock.lock().await;
        let (mut all, mut callers, write) = (Vec::new(), Vec::new(), self.write);
        for (items, reply) in std::mem::take(&mut *self.waiting.lock()) {
            callers.push((all.len()..all.len() + items.len(), reply));
            all.extend(items);
        }
        if !callers.is_empty() {
            let outcome = state.transact(move |sql| write(sql, &all)).await;
            for (own, reply) in callers {
                _ = reply.send(outcome.as_ref().map(|effects| effects[own].to_vec()).map_err(Clone::clone));
            }
        }
    }
}
