//! Replicas' leases, timed by the database's clock, and their locks on the notifications that they are sending.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::sql::{Sql, params};
use super::{Result, State};
use crate::model::{Duration, Time};

/// A replica is deleted from the table this long after its lease expires.
const FORGOTTEN_AFTER: Duration = Duration::hours(24);

/// The placeholder `run` of a replica whose state was imported by `move-state`, until it starts.
pub(super) const MOVED: &str = "moved";

/// The triggers and recipients that a replica has loaded, and so can be assigned.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LoadedWork {
    /// Excludes triggers on `local` data, which no other replica can evaluate.
    pub triggers: BTreeSet<String>,
    pub recipients: BTreeSet<String>,
}

/// What a replica publishes about itself in the `replicas` table.
pub struct Announcement {
    id: String,
    name: String,
    work: String,
    digest: String,
}

impl Announcement {
    pub fn new(id: &str, name: &str, work: &LoadedWork) -> Result<Announcement> {
        let work = serde_json::to_string(work)?;
        Ok(Announcement { id: id.to_owned(), name: name.to_owned(), digest: digest(&work), work })
    }

    pub(super) fn write(&self, sql: &mut dyn Sql, run: &str, expires: Time) -> Result<()> {
        let upsert = "INSERT INTO replicas VALUES ($1, $2, $3, $4, $5, $6)
            ON CONFLICT (id) DO UPDATE SET run = $2, name = $3, expires = $4, digest = $5, offer = $6";
        sql.execute(upsert, params![&self.id, run, &self.name, expires, &self.digest, &self.work]).map(drop)
    }
}

pub(super) fn digest(text: &str) -> String {
    Sha256::digest(text)[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Debug)]
pub struct Replica {
    pub id: String,
    pub name: String,
    /// The time left on its lease; negative once it has expired.
    pub left: Duration,
    /// Its state was imported by `move-state`, and it has not started since.
    pub is_awaited: bool,
    /// A hash of its loaded work.
    pub digest: String,
    /// None if the caller already knew the digest.
    pub work: Option<LoadedWork>,
}

pub struct Renewal {
    pub replicas: Vec<Replica>,
    /// The lease was last held by another process with the same id.
    pub was_taken: bool,
}

/// The key of a trigger on one replica's `local` data. It is unambiguous because trigger names have no line breaks.
pub fn local_key(name: &str, replica: &str) -> String {
    format!("{name}\n{replica}")
}

/// The id of the trigger that is stored under `key`.
pub(super) fn id_in(key: &str) -> &str {
    key.split_once('\n').map_or(key, |(id, _)| id)
}

/// The replica id in a key made by [`local_key`], or None for any other key.
pub fn replica_of(key: &str) -> Option<&str> {
    key.split_once('\n').map(|(_, replica)| replica)
}

impl State {
    /// Extends this replica's lease and lists all replicas. Loaded work can be large, so `known` digests are skipped.
    pub async fn renew(
        &self,
        announcement: std::sync::Arc<Announcement>,
        lease: Duration,
        known: Vec<String>,
        own_clock: Time,
    ) -> Result<Renewal> {
        let run = self.run.clone();
        self.transact_unqueued(move |sql| {
            let (now, id) = (sql.clock()?.unwrap_or(own_clock), &announcement.id);
            let extend = "UPDATE replicas SET expires = $1 WHERE id = $2 AND run = $3 AND digest = $4";
            let mut was_taken = false;
            if sql.execute(extend, params![now + lease, id, &run, &announcement.digest])? == 0 {
                let other = "SELECT id FROM replicas WHERE id = $1 AND run <> $2";
                was_taken = !sql.query(other, params![id, &run])?.is_empty();
                announcement.write(sql, &run, now + lease)?;
            }
            sql.execute("DELETE FROM replicas WHERE expires < $1", params![now - FORGOTTEN_AFTER])?;
            let list =
                "SELECT id, name, expires, digest, CASE WHEN $1 NOT LIKE '%' || digest || '%' THEN offer END, run
                FROM replicas ORDER BY id";
            let replicas = sql.query(list, params![&known.join(" ")])?.into_iter().map(|row| {
                let (id, name, left) = (row.text(0)?, row.text(1)?, row.time(2)? - now);
                Ok(Replica {
                    id,
                    name,
                    left,
                    is_awaited: row.text(5)? == MOVED,
                    digest: row.text(3)?,
                    work: row.json(4).unwrap_or_default(),
                })
            });
            Ok(Renewal { replicas: replicas.collect::<Result<_>>()?, was_taken })
        })
        .await
    }

    /// Ends this replica's lease, so that the others need not wait for it to lapse.
    pub async fn leave(&self, own_clock: Time) -> Result<()> {
        let run = self.run.clone();
        self.transact_unqueued(move |sql| {
            let now = sql.clock()?.unwrap_or(own_clock);
            sql.execute("UPDATE replicas SET expires = $1 WHERE run = $2", params![now, &run]).map(drop)
        })
        .await
    }

    /// Locks a notification against other replicas until an attempt is recorded or our lease expires. Returns false if
    /// it is no longer open, or another replica is sending it.
    pub async fn lock_queued(&self, id: i64, own_clock: Time) -> Result<bool> {
        let run = self.run.clone();
        self.transact(move |sql| {
            let lock = "UPDATE outbox SET holder = $1 WHERE id = $2 AND status IN ('pending', 'refused')
                AND coalesce(holder, '') NOT IN (SELECT run FROM replicas WHERE run <> $1 AND expires > $3)";
            let now = sql.clock()?.unwrap_or(own_clock);
            Ok(sql.execute(lock, params![&run, id, now])? > 0)
        })
        .await
    }
}
