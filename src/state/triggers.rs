//! Each trigger's last tick and groups, and the commit that moves them.

use base64::Engine;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::to_string;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::sql::{Sql, params};
use super::{Failure, HistoryEntry, Outgoing, Result, State, history, outbox};
use crate::engine::GroupState;
use crate::model::{Group, Time};
use crate::trigger::{Severity, Trigger};

/// What is kept of a trigger's definition: enough to see what an edit changed, and to speak of it once it is deleted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub name: String,
    pub source: String,
    pub dataset: String,
    pub group_by: Vec<String>,
    pub schedule: String,
    pub calculation: String,
    pub description: String,
    pub runbook: Option<String>,
    pub labels: IndexMap<String, String>,
}

impl Registration {
    pub fn of(trigger: &Trigger) -> Registration {
        Registration {
            name: trigger.name.clone(),
            source: trigger.source.clone(),
            dataset: trigger.measure.dataset().to_owned(),
            group_by: trigger.measure.group_by().to_vec(),
            schedule: trigger.schedule.to_string(),
            calculation: trigger.measure.text.clone(),
            description: trigger.description.clone(),
            runbook: trigger.runbook.clone(),
            labels: trigger.labels.clone(),
        }
    }

    /// Whether the groups of one mean the same under the other.
    pub fn has_same_groups(&self, other: &Registration) -> bool {
        (&self.source, &self.dataset, &self.group_by) == (&other.source, &other.dataset, &other.group_by)
    }
}

/// A recipient that was sent a group's `firing`, and so is owed its `resolved`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Told {
    pub recipient: String,
    pub severity: Severity,
    /// The group was only counted in a summary, for a recipient that takes alerts one by one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_summary: bool,
}

#[derive(Clone, Debug)]
pub struct StoredGroup {
    pub group: Group,
    pub state: GroupState,
    pub told: Vec<Told>,
    /// Unless the group is ok: its alert as of its last change, in JSON.
    pub alert: Option<Box<RawValue>>,
}

#[derive(Clone, Debug)]
pub struct StoredTrigger {
    pub key: String,
    pub revision: i64,
    pub last_tick: Time,
    pub registration: Registration,
    pub failure: Option<Failure>,
    pub groups: Vec<StoredGroup>,
}

/// All that one or more ticks of a trigger change. It is stored whole or not at all.
#[derive(Debug)]
pub struct Commit {
    pub key: String,
    /// The revision that the work started from. A successful commit adds one.
    pub revision: i64,
    pub last_tick: Time,
    pub failure: Option<Failure>,
    pub registration: Option<Box<Registration>>,
    pub changed: Vec<StoredGroup>,
    pub forgotten: Vec<Group>,
    pub history: Vec<HistoryEntry>,
    pub outgoing: Vec<Outgoing>,
    /// Deletes the trigger and its groups.
    pub is_final: bool,
}

impl Commit {
    pub fn new(key: String, revision: i64, last_tick: Time) -> Commit {
        let (changed, forgotten, history, outgoing) = Default::default();
        Commit {
            key,
            revision,
            last_tick,
            failure: None,
            registration: None,
            changed,
            forgotten,
            history,
            outgoing,
            is_final: false,
        }
    }
}

/// A group that is pending or firing.
#[derive(Debug)]
pub struct ActiveAlert {
    pub trigger: String,
    pub group: StoredGroup,
}

impl State {
    pub async fn trigger_keys(&self) -> Result<Vec<String>> {
        self.transact(|sql| sql.query("SELECT key FROM triggers", &[])?.iter().map(|row| row.text(0)).collect()).await
    }

    /// The state under each key. One that has none gets its registration, and starts after `now`.
    pub async fn adopt(&self, triggers: Vec<(String, Registration)>, now: Time) -> Result<Vec<StoredTrigger>> {
        self.transact(move |sql| {
            let mut stored = Vec::new();
            for (key, registration) in &triggers {
                let written = to_string(registration)?;
// A random first revision keeps a commit for a deleted trigger from fitting its successor.
                let values = params![key, &registration.name, fastrand::i64(0..1 << 60), now, &written];
                sql.execute("INSERT INTO triggers (key, name, revision, last_tick, registration) VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING", values)?;
                stored.extend(load(sql, key)?);
            }
            Ok(stored)
        })
        .await
    }

    pub async fn load_triggers(&self, keys: Vec<String>) -> Result<Vec<StoredTrigger>> {
        self.transact(move |sql| keys.iter().filter_map(|key| load(sql, key).transpose()).collect()).await
    }

    /// Tells for each commit whether it was stored; it is not if someone else has moved the trigger on.
    pub async fn commit(&self, commits: Vec<Commit>) -> Result<Vec<bool>> {
        self.transact(move |sql| commits.iter().map(|commit| apply(sql, commit)).collect()).await
    }

    pub async fn active_alerts(&self) -> Result<Vec<ActiveAlert>> {
        self.transact(|sql| {
            let rows = sql.query("SELECT labels, state, told, alert, name FROM alert_groups JOIN triggers ON key = trigger_key WHERE alert IS NOT NULL ORDER BY name, labels", &[])?;
            rows.iter().map(|row| Ok(ActiveAlert { trigger: row.text(4)?, group: read_group(row)? })).collect()
        })
        .await
    }
}

fn read_group(row: &super::sql::Row) -> Result<StoredGroup> {
    Ok(StoredGroup {
        group: row.json(0)?,
        state: row.json(1)?,
        told: row.json::<Option<_>>(2)?.unwrap_or_default(),
        alert: row.json(3)?,
    })
}

fn load(sql: &mut dyn Sql, key: &str) -> Result<Option<StoredTrigger>> {
    let Some(row) = sql
        .query("SELECT revision, last_tick, registration, failure FROM triggers WHERE key = $1", params![key])?
        .pop()
    else {
        return Ok(None);
    };
    let groups =
        sql.query("SELECT labels, state, told, alert FROM alert_groups WHERE trigger_key = $1", params![key])?;
    Ok(Some(StoredTrigger {
        key: key.to_owned(),
        revision: row.number(0)?,
        last_tick: row.time(1)?,
        registration: row.json(2)?,
        failure: row.json(3)?,
        groups: groups.iter().map(read_group).collect::<Result<_>>()?,
    }))
}

/// A group's labels in JSON, and their digest.
fn identify(group: &Group) -> Result<(String, String)> {
    let labels = to_string(group)?;
    Ok((base64::prelude::BASE64_STANDARD.encode(&Sha256::digest(&labels)[..15]), labels))
}

fn apply(sql: &mut dyn Sql, commit: &Commit) -> Result<bool> {
    let key = &commit.key;
    let failure = commit.failure.as_ref().map(to_string).transpose()?;
    let advance =
        "UPDATE triggers SET revision = revision + 1, last_tick = $1, failure = $2 WHERE key = $3 AND revision = $4";
    if sql.execute(advance, params![commit.last_tick, &failure, key, commit.revision])? == 0 {
        return Ok(false);
    }
    if let Some(registration) = &commit.registration {
        sql.execute("UPDATE triggers SET registration = $1 WHERE key = $2", params![&to_string(registration)?, key])?;
    }
    for group in &commit.forgotten {
        sql.execute("DELETE FROM alert_groups WHERE trigger_key = $1 AND id = $2", params![key, &identify(group)?.0])?;
    }
    for StoredGroup { group, state, told, alert } in &commit.changed {
        let (id, labels) = identify(group)?;
        let told = (!told.is_empty()).then(|| to_string(told)).transpose()?;
        sql.execute(
            "INSERT INTO alert_groups VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (trigger_key, id) DO UPDATE SET state = $4, told = $5, alert = $6",
            params![key, &id, &labels, &to_string(state)?, &told, &alert.as_ref().map(ToString::to_string)],
        )?;
    }
    commit.history.iter().try_for_each(|entry| history::insert(sql, entry))?;
    commit.outgoing.iter().try_for_each(|outgoing| outbox::insert(sql, outgoing))?;
    if commit.is_final {
        sql.execute("DELETE FROM alert_groups WHERE trigger_key = $1", params![key])?;
        sql.execute("DELETE FROM triggers WHERE key = $1", params![key])?;
    }
    Ok(true)
}
