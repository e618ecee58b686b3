//! Triggers whose evaluations fail, and which recipients have been notified of that.

use serde::{Deserialize, Serialize};

use super::replicas::id_in;
use super::sql::params;
use super::{NewNotification, Queue, Result, State, outbox};
use crate::model::Time;

/// An unbroken run of failed evaluations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FailureStreak {
    pub since: Time,
    /// How many ticks have failed.
    pub ticks: u32,
    pub error: String,
    /// The source if it is unavailable, otherwise the trigger. Failures with the same subject share a notification.
    pub subject: String,
    /// The recipients to notify.
    pub recipients: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct FailingTrigger {
    pub trigger: String,
    pub trigger_id: String,
    pub failure: FailureStreak,
}

impl State {
    /// The failing triggers, and each `error` notification that still awaits its `recovered`, with its body.
    pub async fn failures(&self) -> Result<(Vec<FailingTrigger>, Vec<(Queue, String)>)> {
        let read = self.transact(|sql| {
            let failing =
                sql.query("SELECT name, failure, key FROM triggers WHERE failure IS NOT NULL ORDER BY name", &[])?;
            let reported = sql.query("SELECT recipient, subject, body FROM reported_failures", &[])?;
            let failing = failing.iter().map(|row| {
                Ok(FailingTrigger {
                    trigger: row.text(0)?,
                    trigger_id: id_in(&row.text(2)?).to_owned(),
                    failure: row.json(1)?,
                })
            });
            let reported =
                reported.iter().map(|row| Ok((Queue { recipient: row.text(0)?, trigger: row.text(1)? }, row.text(2)?)));
            Ok((failing.collect(), reported.collect()))
        });
        let (failing, reported) = read.await?;
        Ok((self.skip_damaged("a trigger's failure", failing), self.skip_damaged("a reported failure", reported)))
    }

    /// Queues each error whose subject is not yet marked as reported, and each recovery whose subject still is.
    pub async fn report_failures(&self, errors: Vec<NewNotification>, recoveries: Vec<NewNotification>) -> Result<()> {
        self.transact(move |sql| {
            for notification @ NewNotification { queue, body, .. } in &errors {
                if sql.execute(
                    "INSERT INTO reported_failures VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
                    params![&queue.trigger, &queue.recipient, body],
                )? > 0
                {
                    outbox::insert(sql, [notification])?;
                }
            }
            for notification @ NewNotification { queue, .. } in &recoveries {
                if sql.execute(
                    "DELETE FROM reported_failures WHERE subject = $1 AND recipient = $2",
                    params![&queue.trigger, &queue.recipient],
                )? > 0
                {
                    outbox::insert(sql, [notification])?;
                }
            }
            Ok(())
        })
        .await?;
        self.outbox_changed.notify_one();
        Ok(())
    }
}
