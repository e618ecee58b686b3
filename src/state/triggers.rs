//! Each trigger's last tick and groups, and the commit that updates them.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::to_string;

use super::replicas::id_in;
use super::sql::{Row, Sql, params};
use super::{
    FailureStreak, HistoryEntry, NewBatchItem, NewNotification, Result, State, StoredGroup, batches, groups, history,
    outbox,
};
use crate::engine::{GroupState, Incident};
use crate::model::{BySeries, Group, Time};
use crate::trigger::{LOCAL_SOURCE, Trigger};

/// The stored part of a trigger's definition: enough to detect an edit, and to resolve its alerts after it is deleted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredDefinition {
    pub name: String,
    /// The id of a Prometheus rule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    pub source: String,
    pub dataset: String,
    pub group_by: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by_series: Option<BySeries>,
    pub schedule: String,
    pub calculation: String,
    pub description: String,
    pub runbook: Option<String>,
    pub labels: IndexMap<String, String>,
}

impl StoredDefinition {
    pub fn of(trigger: &Trigger) -> StoredDefinition {
        StoredDefinition {
            name: trigger.name.clone(),
            rule: trigger.is_rule().then(|| trigger.id.clone()),
            source: trigger.source.clone(),
            dataset: trigger.dataset().to_owned(),
            group_by: trigger.group_by().to_vec(),
            by_series: trigger.by_series().cloned(),
            schedule: trigger.schedule.to_string(),
            calculation: trigger.calculation().to_owned(),
            description: trigger.description.clone(),
            runbook: trigger.runbook.clone(),
            labels: trigger.labels.clone(),
        }
    }

    /// The [`Trigger::id`].
    pub fn id(&self) -> &str {
        self.rule.as_ref().unwrap_or(&self.name)
    }

    pub fn reads_embedded_store(&self) -> bool {
        self.source == LOCAL_SOURCE
    }

    /// Whether groups stored under one definition are still valid under the other.
    pub fn has_same_groups(&self, other: &StoredDefinition) -> bool {
        (&self.source, &self.dataset, &self.group_by, &self.by_series)
            == (&other.source, &other.dataset, &other.group_by, &other.by_series)
    }
}

#[derive(Clone, Debug)]
pub struct StoredTrigger {
    pub key: String,
    pub revision: i64,
    pub last_tick: Time,
    pub definition: StoredDefinition,
    pub failure: Option<FailureStreak>,
    pub groups: Vec<StoredGroup>,
    /// Some of its rows could not be read whole.
    pub is_damaged: bool,
}

pub struct NotifiedTrigger {
    pub definition: StoredDefinition,
    pub groups: Vec<StoredGroup>,
}

/// What an inhibition needs to know of a trigger whose alerts may be causes.
pub struct FiringTrigger {
    pub key: String,
    pub id: String,
    pub last_tick: Time,
    pub is_failing: bool,
    pub firing: Vec<(Group, Incident)>,
}

/// Everything that one or more ticks of a trigger changed. It is stored atomically.
#[derive(Debug)]
pub struct Commit {
    pub key: String,
    /// The revision that the work started from. A successful commit adds one.
    pub revision: i64,
    pub last_tick: Time,
    pub failure: Option<FailureStreak>,
    pub definition: Option<Box<StoredDefinition>>,
    pub changed: Vec<StoredGroup>,
    pub forgotten: Vec<Group>,
    pub history: Vec<HistoryEntry>,
    pub notifications: Vec<NewNotification>,
    pub batch_items: Vec<NewBatchItem>,
    /// Deletes the trigger and its groups.
    pub is_final: bool,
}

impl Commit {
    pub fn new(key: String, revision: i64, last_tick: Time) -> Commit {
        let (changed, forgotten, history, notifications, batch_items) = Default::default();
        Commit {
            key,
            revision,
            last_tick,
            failure: None,
            definition: None,
            changed,
            forgotten,
            history,
            notifications,
            batch_items,
            is_final: false,
        }
    }
}

impl State {
    pub async fn trigger_keys(&self) -> Result<Vec<String>> {
        Ok(self.trigger_progress().await?.into_keys().collect())
    }

    /// Each stored trigger's last tick and failure, by its key.
    pub async fn trigger_progress(&self) -> Result<HashMap<String, (Time, Option<FailureStreak>)>> {
        self.transact(|sql| {
            let rows = sql.query("SELECT key, last_tick, failure FROM triggers", &[])?;
            let progress = |row: &Row| (row.time(1).unwrap_or(Time(0)), row.json(2).unwrap_or_default());
            Ok(rows.iter().filter_map(|row| Some((row.optional_text(0)?, progress(row)))).collect())
        })
        .await
    }

    /// Loads the state for each key. A new trigger is inserted first, and its ticks start after `now`.
    pub async fn load_or_create(
        &self,
        triggers: Vec<(String, StoredDefinition)>,
        now: Time,
    ) -> Result<Vec<StoredTrigger>> {
        self.transact(move |sql| {
            let written = triggers.iter().map(|(_, new)| to_string(new)).collect::<serde_json::Result<Vec<_>>>()?;
            // Start at a random revision, so that a late commit for a deleted trigger cannot match a recreated one.
            let runs = triggers.iter().zip(&written).map(|((key, definition), written)| {
                params![key, &definition.name, fastrand::i64(0..1 << 60), now, written].to_vec()
            });
            let insert = "INSERT INTO triggers VALUES ($1, $2, $3, $4, $5, NULL) ON CONFLICT DO NOTHING";
            sql.execute_each(insert, &Vec::from_iter(runs))?;
            load(sql, triggers.iter().map(|(key, definition)| (key, Some(definition))))
        })
        .await
    }

    pub async fn load_triggers(&self, keys: Vec<String>) -> Result<Vec<StoredTrigger>> {
        self.transact(move |sql| load(sql, keys.iter().map(|key| (key, None)))).await
    }

    /// The triggers with these ids. Their ticks are read before their groups, so the groups are never the older.
    pub async fn firing_triggers(&self, ids: HashSet<String>) -> Result<Vec<FiringTrigger>> {
        self.transact(move |sql| {
            let rows = sql.query("SELECT key, last_tick, failure FROM triggers ORDER BY key", &[])?;
            let wanted = Vec::from_iter(
                rows.iter().filter_map(|row| Some((row.optional_text(0).filter(|key| ids.contains(id_in(key)))?, row))),
            );
            let keys = Vec::from_iter(wanted.iter().map(|(key, _)| params![key].to_vec()));
            let groups = sql.query_each(
                "SELECT labels, state FROM alert_groups WHERE trigger_key = $1 AND alert IS NOT NULL",
                &keys,
            )?;
            let incident = |row: &Row| Some((row.json(0).ok()?, *row.json::<GroupState>(1).ok()?.phase.incident()?));
            let all = wanted.iter().zip(groups).map(|((key, row), groups)| FiringTrigger {
                key: key.clone(),
                id: id_in(key).to_owned(),
                last_tick: row.time(1).unwrap_or(Time(0)),
                is_failing: row.optional_text(2).is_some(),
                firing: groups.iter().filter_map(incident).collect(),
            });
            Ok(all.collect())
        })
        .await
    }

    /// The triggers that have told someone of an alert, each with only those groups.
    pub async fn notified_groups(&self) -> Result<Vec<NotifiedTrigger>> {
        self.transact(|sql| {
            let select = "SELECT id, labels, state, told, alert, key, registration FROM alert_groups
                JOIN triggers ON key = trigger_key WHERE alert IS NOT NULL AND told IS NOT NULL ORDER BY key";
            let rows = sql.query(select, &[])?;
            let triggers = rows.chunk_by(|a, b| a.optional_text(5) == b.optional_text(5));
            let read = |rows: &[Row]| {
                let groups = rows.iter().filter_map(|row| groups::read(row, Time(0))).collect();
                Some(NotifiedTrigger { definition: rows[0].json(6).ok()?, groups })
            };
            Ok(triggers.filter_map(read).collect())
        })
        .await
    }

    /// Returns whether each commit was stored. One is rejected if its trigger's revision has changed in the meantime.
    pub async fn commit(&self, commits: Vec<Commit>) -> Result<Vec<bool>> {
        let is_queuing = commits.iter().any(|commit| !commit.notifications.is_empty());
        let is_batching = commits.iter().any(|commit| !commit.batch_items.is_empty());
        let outcome = self.commits.submit(self, commits).await;
        // A commit that reports an error may still have been stored.
        if is_queuing {
            self.outbox_changed.notify_one();
        }
        if is_batching {
            self.batches_changed.notify_one();
        }
        outcome
    }
}

/// Reads revisions before groups: if another replica commits in between, our revision is stale and our commit fails.
///
/// Damage costs only what cannot be read. Each trigger comes with its definition, if the caller knows that.
fn load<'a>(
    sql: &mut dyn Sql,
    wanted: impl Iterator<Item = (&'a String, Option<&'a StoredDefinition>)>,
) -> Result<Vec<StoredTrigger>> {
    let (keys, definitions): (Vec<_>, Vec<_>) =
        wanted.map(|(key, known)| (params![key].to_vec(), (key, known))).unzip();
    let triggers =
        sql.query_each("SELECT name, revision, last_tick, registration, failure FROM triggers WHERE key = $1", &keys)?;
    let rows =
        sql.query_each("SELECT id, labels, state, told, alert FROM alert_groups WHERE trigger_key = $1", &keys)?;
    let mut loaded = Vec::new();
    for ((mut trigger, rows), (key, known)) in triggers.into_iter().zip(rows).zip(definitions) {
        let Some(row) = trigger.pop() else { continue };
        let (mut groups, last_tick) = (Vec::with_capacity(rows.len()), row.time(2).unwrap_or(Time(0)));
        for row in &rows {
            match groups::read(row, last_tick) {
                Some(group) => groups.push(group),
                None => {
                    _ = sql.execute(
                        "DELETE FROM alert_groups WHERE trigger_key = $1 AND id = $2",
                        params![key, &row.optional_text(0)],
                    )?
                }
            }
        }
        let name = known.map(|known| known.name.clone()).or(row.optional_text(0)).unwrap_or_default();
        let is_own = |stored: &StoredDefinition| stored.name == name && stored.id() == id_in(key);
        let definition = row.json::<StoredDefinition>(3).ok().filter(is_own);
        let is_row_damaged = definition.is_none() || row.number(1).is_err() || row.time(2).is_err();
        let stored = StoredTrigger {
            key: key.clone(),
            revision: row.number(1).unwrap_or(0),
            last_tick,
            definition: definition.or(known.cloned()).unwrap_or(StoredDefinition { name, ..Default::default() }),
            failure: row.json(4).unwrap_or_default(),
            is_damaged: is_row_damaged || groups.len() < rows.len() || groups.iter().any(|group| group.is_damaged),
            groups,
        };
        if is_row_damaged {
            let repair = "UPDATE triggers SET revision = $1, last_tick = $2, registration = $3 WHERE key = $4";
            sql.execute(repair, params![stored.revision, stored.last_tick, &to_string(&stored.definition)?, key])?;
        }
        loaded.push(stored);
    }
    Ok(loaded)
}

pub(super) fn apply(sql: &mut dyn Sql, commits: &[Commit]) -> Result<Vec<bool>> {
    let failures = commits.iter().map(|commit| commit.failure.as_ref().map(to_string).transpose());
    let failures = failures.collect::<serde_json::Result<Vec<_>>>()?;
    let runs = commits
        .iter()
        .zip(&failures)
        .map(|(commit, failure)| params![commit.last_tick, failure, &commit.key, commit.revision].to_vec());
    let advance =
        "UPDATE triggers SET revision = revision + 1, last_tick = $1, failure = $2 WHERE key = $3 AND revision = $4";
    let is_stored = Vec::from_iter(sql.execute_each(advance, &Vec::from_iter(runs))?.into_iter().map(|rows| rows > 0));
    let stored = || commits.iter().zip(&is_stored).filter_map(|(commit, &is_stored)| is_stored.then_some(commit));
    let mut with_groups = stored().filter(|commit| !commit.changed.is_empty() || !commit.forgotten.is_empty());
    with_groups.try_for_each(|commit| groups::write(sql, &commit.key, &commit.changed, &commit.forgotten))?;
    history::insert(sql, stored().flat_map(|commit| &commit.history))?;
    outbox::insert(sql, stored().flat_map(|commit| &commit.notifications))?;
    batches::insert(sql, stored().flat_map(|commit| &commit.batch_items))?;
    for Commit { key, definition, .. } in stored().filter(|commit| commit.definition.is_some()) {
        sql.execute("UPDATE triggers SET registration = $1 WHERE key = $2", params![&to_string(definition)?, key])?;
    }
    let deleted = Vec::from_iter(stored().filter(|commit| commit.is_final).map(|commit| params![&commit.key].to_vec()));
    sql.execute_each("DELETE FROM alert_groups WHERE trigger_key = $1", &deleted)?;
    sql.execute_each("DELETE FROM triggers WHERE key = $1", &deleted)?;
    Ok(is_stored)
}
