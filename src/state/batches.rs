//! News that waits to go out in a batch, and what each recipient knows of each set. `routing` writes and reads the bodies.

use super::sql::{Sql, params};
use super::{NewNotification, Result, State, outbox};
use crate::model::Time;

/// One set of alerts, for one recipient.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchKey {
    pub recipient: String,
    pub batch: String,
}

#[derive(Clone, Debug)]
pub struct NewBatchItem {
    pub key: BatchKey,
    pub queued: Time,
    pub body: String,
}

/// Enough of a set's items to tell whether they have changed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WaitingItems {
    pub oldest: Time,
    count: i64,
    newest_id: i64,
}

#[derive(Default)]
pub struct StoredBatch {
    /// Absent before the set's first message.
    pub known: Option<String>,
    /// When each was queued, and its body. In order.
    pub items: Vec<(Time, String)>,
}

pub struct BatchUpdate {
    /// How many of the first items are done with.
    pub taken: usize,
    /// Absent once the set is over.
    pub known: Option<String>,
    pub message: Option<NewNotification>,
}

pub(super) fn insert<'a>(sql: &mut dyn Sql, items: impl Iterator<Item = &'a NewBatchItem>) -> Result<()> {
    let runs = Vec::from_iter(
        items.map(|item| params![&item.key.recipient, &item.key.batch, item.queued, &item.body].to_vec()),
    );
    sql.execute_each("INSERT INTO batch_items (recipient, batch, queued, body) VALUES ($1, $2, $3, $4)", &runs)
        .map(drop)
}

impl State {
    /// The sets that have news waiting.
    pub async fn waiting_batches(&self) -> Result<Vec<(BatchKey, WaitingItems)>> {
        let read = self.transact(|sql| {
            let rows = sql.query(
                "SELECT recipient, batch, min(queued), count(*), max(id) FROM batch_items GROUP BY recipient, batch",
                &[],
            )?;
            let sets = rows.iter().map(|row| {
                let items = WaitingItems {
                    oldest: row.time(2).unwrap_or(Time(0)),
                    count: row.number(3)?,
                    newest_id: row.number(4)?,
                };
                Ok((BatchKey { recipient: row.text(0)?, batch: row.text(1)? }, items))
            });
            Ok(sets.collect())
        });
        Ok(self.skip_damaged("a batch", read.await?))
    }

    /// The sets that have had a message and are not over.
    pub async fn open_batches(&self) -> Result<Vec<BatchKey>> {
        let read = self.transact(|sql| {
            let rows = sql.query("SELECT recipient, batch FROM batches", &[])?;
            Ok(rows.iter().map(|row| Ok(BatchKey { recipient: row.text(0)?, batch: row.text(1)? })).collect())
        });
        Ok(self.skip_damaged("a batch", read.await?))
    }

    /// Shows a set to `decide`, and stores its update in the same transaction. So whatever crashes, and however many
    /// replicas try, each item goes into one message.
    pub async fn update_batch<T: Send + 'static>(
        &self,
        key: BatchKey,
        decide: impl FnOnce(&BatchKey, &StoredBatch) -> (Option<BatchUpdate>, T) + Send + 'static,
    ) -> Result<T> {
        let outcome = self.transact(move |sql| {
            let of_set = params![&key.recipient, &key.batch];
            let lock = "INSERT INTO batches VALUES ($1, $2, NULL) ON CONFLICT (recipient, batch) DO UPDATE SET batch = $2 RETURNING body";
            let known = sql.query(lock, of_set)?.pop().and_then(|row| row.optional_text(0));
            let rows = sql.query("SELECT id, queued, body FROM batch_items WHERE recipient = $1 AND batch = $2 ORDER BY id", of_set)?;
            let items = rows.iter().map(|row| (row.time(1).unwrap_or(Time(0)), row.optional_text(2).unwrap_or_default())).collect();
            let stored = StoredBatch { known, items };
            let (update, result) = decide(&key, &stored);
            let BatchUpdate { taken, known, message } = update.unwrap_or(BatchUpdate { taken: 0, known: stored.known, message: None });
            let taken = Vec::from_iter(rows[..taken].iter().map(|row| row.params().take(1).collect()));
            sql.execute_each("DELETE FROM batch_items WHERE id = $1", &taken)?;
            match &known {
                Some(_) => sql.execute("UPDATE batches SET body = $1 WHERE recipient = $2 AND batch = $3", params![&known, &key.recipient, &key.batch])?,
                None => sql.execute("DELETE FROM batches WHERE recipient = $1 AND batch = $2", of_set)?,
            };
            outbox::insert(sql, &message).map(|()| result)
        });
        let outcome = outcome.await;
        self.outbox_changed.notify_one();
        outcome
    }
}
