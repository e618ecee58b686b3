//! Silences, which hold back the notifications of matching alerts for a while.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::sql::params;
use super::{Result, State};
use crate::model::{Group, Time};
use crate::trigger::Trigger;

/// Covers the alerts that match all of `trigger`, `labels` and `group`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Silence {
    pub id: String,
    pub trigger: Option<String>,
    /// Each must match a label of the trigger or of the group.
    pub labels: IndexMap<String, String>,
    /// Each must match a label of the group.
    pub group: IndexMap<String, String>,
    pub starts: Time,
    pub ends: Time,
    pub comment: String,
}

impl Silence {
    /// Describes what it matches, such as `dropped-packets, host=a`.
    pub fn scope(&self) -> String {
        let pairs = self.labels.iter().chain(&self.group).map(|(name, value)| format!("{name}={value}"));
        self.trigger.iter().cloned().chain(pairs).collect::<Vec<_>>().join(", ")
    }

    pub fn covers(&self, trigger: &Trigger, group: &Group, now: Time) -> bool {
        let in_group = |pair: (&String, &String)| group.pairs(trigger.group_by()).any(|own| own == pair);
        (self.starts..self.ends).contains(&now)
            && self.trigger.as_ref().is_none_or(|name| *name == trigger.name || *name == trigger.id)
            && self.labels.iter().all(|(name, value)| trigger.label(name) == Some(value) || in_group((name, value)))
            && self.group.iter().all(in_group)
    }
}

impl State {
    pub async fn add_silence(&self, silence: Silence) -> Result<()> {
        self.transact(move |sql| {
            sql.execute(
                "INSERT INTO silences VALUES ($1, $2, $3)",
                params![&silence.id, silence.ends, &serde_json::to_string(&silence)?],
            )
            .map(drop)
        })
        .await
    }

    /// The silences that have not ended, soonest to end first.
    pub async fn silences(&self, now: Time) -> Result<Vec<Silence>> {
        self.transact(move |sql| {
            let rows = sql.query("SELECT body FROM silences WHERE ends > $1 ORDER BY ends, id", params![now])?;
            Ok(rows.iter().map(|row| row.json(0)).collect())
        })
        .await
        .map(|rows| self.skip_damaged("a silence", rows))
    }

    /// False if there is no such silence.
    pub async fn remove_silence(&self, id: String) -> Result<bool> {
        self.transact(move |sql| Ok(sql.execute("DELETE FROM silences WHERE id = $1", params![&id])? > 0)).await
    }
}
