//! The stored state of each group of a trigger, and what can be saved of it when a row is damaged.

use std::collections::BTreeMap;

use base64::Engine;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::to_string;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::replicas::id_in;
use super::sql::{Row, Sql, params};
use super::{Queue, Result, State};
use crate::engine::GroupState;
use crate::model::{ALL_LABELS, Group, Time};
use crate::trigger::Severity;

const SELECT_ACTIVE: &str =
    "SELECT id, labels, state, told, alert FROM alert_groups WHERE trigger_key = $1 AND alert IS NOT NULL";

/// A recipient that was sent a group's `firing`, and so is owed its `resolved`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notified {
    pub recipient: String,
    pub severity: Severity,
    /// The group was sent as part of a summary, to a recipient that normally takes alerts one by one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_summary: bool,
    /// The configuration's `labels` when it was first notified. Its `resolved` must carry the same.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub identity: BTreeMap<String, String>,
    /// It may not know that the group is firing, so the next tick tells it again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub needs_reminder: bool,
    /// The set that it was first sent in, if the recipient takes batches. All later notices of it go there too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch: Option<BatchValues>,
}

/// Each label of a recipient's `batch.by`, with an alert's value.
pub type BatchValues = Vec<(String, String)>;

#[derive(Clone, Debug)]
pub struct StoredGroup {
    pub group: Group,
    pub state: GroupState,
    pub notified: Vec<Notified>,
    /// The group's alert as of its last change, in JSON. None if the group is ok.
    pub alert: Option<Box<RawValue>>,
    /// Some of the row could not be read, and was made up from the rest.
    pub is_damaged: bool,
}

impl Notified {
    pub fn new(recipient: &str, severity: Severity, identity: BTreeMap<String, String>) -> Notified {
        Notified {
            recipient: recipient.to_owned(),
            severity,
            in_summary: false,
            identity,
            needs_reminder: false,
            batch: None,
        }
    }
}

/// A group that is pending or firing.
#[derive(Debug)]
pub struct ActiveAlert {
    pub trigger: String,
    pub trigger_id: String,
    pub group: StoredGroup,
}

/// The fields of a stored alert that can stand in for other columns.
#[derive(Deserialize)]
struct AlertOutline {
    group: IndexMap<String, String>,
    since: Time,
    severity: Severity,
}

/// Reads the columns `id, labels, state, told, alert`. Returns None if it cannot even tell which group they are of.
///
/// A damaged group starts afresh, except that whoever was told that it fires must still hear when it ends.
pub(super) fn read(row: &Row, last_tick: Time) -> Option<StoredGroup> {
    let is_own = |group: &Group| identify(group).is_ok_and(|(id, _)| Some(id) == row.optional_text(0));
    let (state, notified) = (row.json::<GroupState>(2), row.json::<Option<Vec<Notified>>>(3));
    let (labels, outline) = (row.json(1).ok().filter(is_own), row.json::<Option<AlertOutline>>(4));
    let is_damaged = labels.is_none() || state.is_err() || notified.is_err() || outline.is_err();
    let (outline, mut notified) = (outline.ok().flatten(), notified.ok().flatten().unwrap_or_default());
    let group = labels.or_else(|| {
        let labels = &outline.as_ref()?.group;
        let columns = [labels.keys().cloned().collect(), vec![ALL_LABELS.to_owned()]];
        columns.iter().filter_map(|columns| Group::with_labels(columns, labels)).find(is_own)
    })?;
    let state = state.unwrap_or_else(|_| match (notified.first(), &outline) {
        (None, _) => GroupState::default(),
        (Some(_), Some(alert)) => GroupState::firing(alert.since, alert.severity),

        (Some(first), None) => GroupState::firing(last_tick, first.severity),
    });
    notified.iter_mut().for_each(|notified| notified.needs_reminder |= is_damaged);
    Some(StoredGroup { group, state, notified, alert: outline.and_then(|_| row.json(4).ok()), is_damaged })
}

/// Returns a group's id, which is a hash of its labels, and the labels in JSON.
fn identify(group: &Group) -> Result<(String, String)> {
    let labels = to_string(group)?;
    Ok((base64::prelude::BASE64_STANDARD.encode(&Sha256::digest(&labels)[..15]), labels))
}

pub(super) fn write(sql: &mut dyn Sql, key: &str, changed: &[StoredGroup], forgotten: &[Group]) -> Result<()> {
    let forgotten = forgotten.iter().map(identify).collect::<Result<Vec<_>>>()?;
    let runs = Vec::from_iter(forgotten.iter().map(|(id, _)| params![key, id].to_vec()));
    sql.execute_each("DELETE FROM alert_groups WHERE trigger_key = $1 AND id = $2", &runs)?;

    let written = changed.iter().map(|StoredGroup { group, state, notified, alert, .. }| {
        let notified = (!notified.is_empty()).then(|| to_string(notified)).transpose()?;
        Ok((identify(group)?, to_string(state)?, notified, alert.as_ref().map(ToString::to_string)))
    });
    let written = written.collect::<Result<Vec<_>>>()?;
    let runs = written
        .iter()
        .map(|((id, labels), state, notified, alert)| params![key, id, labels, state, notified, alert].to_vec());
    let upsert = "INSERT INTO alert_groups VALUES ($1, $2, $3, $4, $5, $6)
        ON CONFLICT (trigger_key, id) DO UPDATE SET labels = $3, state = $4, told = $5, alert = $6";
    sql.execute_each(upsert, &Vec::from_iter(runs)).map(drop)
}

impl State {
    /// The groups that are pending or firing: of all triggers, or of the one that is named.
    pub async fn active_alerts(&self, trigger: Option<String>) -> Result<Vec<ActiveAlert>> {
        self.transact(move |sql| {
            let active =
                "SELECT id, labels, state, told, alert, name, key FROM alert_groups JOIN triggers ON key = trigger_key
                WHERE alert IS NOT NULL AND name = coalesce($1, name) ORDER BY name, labels";
            let rows = sql.query(active, params![&trigger])?;
            let active = |row: &Row| {
                let (trigger, key) = row.optional_text(5).zip(row.optional_text(6))?;
                Some(ActiveAlert { trigger, trigger_id: id_in(&key).to_owned(), group: read(row, Time(0))? })
            };
            Ok(rows.iter().filter_map(active).collect())
        })
        .await
    }

    /// Has the trigger's next tick tell the recipient again of each firing group that `is_wanted`.
    pub async fn remind(&self, queue: Queue, is_wanted: impl Fn(&Group) -> bool + Send + 'static) -> Result<()> {
        self.transact(move |sql| {
            for (key, mut groups) in lock_active(sql, &queue.trigger)? {
                groups.retain(|stored| is_wanted(&stored.group) && !stored.notified.is_empty());
                let notified = groups.iter_mut().flat_map(|stored| &mut stored.notified);
                notified.for_each(|notified| notified.needs_reminder |= notified.recipient == queue.recipient);
                write(sql, &key, &groups, &[])?;
            }
            Ok(())
        })
        .await
    }
}

/// The pending and firing groups of the triggers with this name, by key, to be changed behind the scheduler's back.
/// The new revision fails its next commit, which makes it read the groups again.
pub(super) fn lock_active(sql: &mut dyn Sql, name: &str) -> Result<Vec<(String, Vec<StoredGroup>)>> {
    let keys = sql.query("UPDATE triggers SET revision = revision + 1 WHERE name = $1 RETURNING key", params![name])?;
    let all = keys.iter().filter_map(|row| row.optional_text(0)).map(|key| {
        let rows = sql.query(SELECT_ACTIVE, params![&key])?;
        Ok((key, rows.iter().filter_map(|row| read(row, Time(0))).filter(|stored| !stored.is_damaged).collect()))
    });
    all.collect()
}
