//! Imports one machine's state into the state that replicas share, for `move-state`.

use std::collections::BTreeMap;

use super::replicas::{MOVED, digest, local_key};
use super::sql::{Param, Row, Sql, params};
use super::{Announcement, LoadedWork, Result, State, StoredDefinition};
use crate::model::Time;

/// How many rows of a long table are copied at a time.
const PAGE_ROWS: i64 = 5_000;

#[derive(Debug, Default, PartialEq)]
pub struct Moved {
    pub triggers: usize,
    /// Triggers with notified alerts on both sides. The shared state keeps its own.
    pub kept: Vec<String>,
    pub deliveries: usize,
    pub history: usize,
    pub silences: usize,
}

impl State {
    /// Whether any notification is pending, or any recipient is still owed a `resolved` or `recovered`.
    pub async fn owes_notifications(&self) -> Result<bool> {
        let owed = "SELECT 1 FROM outbox WHERE status IN ('pending', 'refused') UNION ALL
            SELECT 1 FROM alert_groups WHERE told IS NOT NULL UNION ALL SELECT 1 FROM batch_items UNION ALL
            SELECT 1 FROM reported_failures LIMIT 1";
        self.transact(|sql| Ok(!sql.query(owed, &[])?.is_empty())).await
    }

    /// Imports `source` as the state of replica `id`, in one transaction. Returns None if it was already imported.
    pub async fn import(&self, source: State, id: String, name: String, now: Time) -> Result<Option<Moved>> {
        self.transact(move |to| {
            let mut moved = None;
            source.database.transact(Box::new(|from| {
                let mark = fingerprint(from, &id)?;
                if to.execute("INSERT INTO transfers VALUES ($1) ON CONFLICT DO NOTHING", params![&mark])? > 0 {
                    let now = to.clock()?.unwrap_or(now);
                    let mut transfer = Transfer { from, to, moved: Moved::default() };
                    let work = transfer.triggers(&id)?;
                    transfer.deliveries()?;
                    transfer.remaining_tables()?;
                    moved = Some(transfer.moved);
                    // Register the replica, so that others do not drop its triggers and notifications before it starts.
                    Announcement::new(&id, &name, &work)?.write(to, MOVED, now)?;
                }
                Ok(())
            }))?;
            Ok(moved)
        })
        .await
    }
}

/// Identifies the state's contents. It changes if the state is used again.
fn fingerprint(sql: &mut dyn Sql, id: &str) -> Result<String> {
    let marks = "SELECT key, revision FROM triggers UNION ALL SELECT id, ends FROM silences
        UNION ALL SELECT '', max(id) FROM outbox ORDER BY 1, 2";
    let marks = sql
        .query(marks, &[])?
        .into_iter()
        .map(|row| format!("{} {}", row.optional_text(0).unwrap_or_default(), row.number(1).unwrap_or(0)));
    Ok(digest(&format!("{id} {}", Vec::from_iter(marks).join(" "))))
}

struct Transfer<'a> {
    from: &'a mut dyn Sql,
    to: &'a mut dyn Sql,
    moved: Moved,
}

impl Transfer<'_> {
    fn triggers(&mut self, id: &str) -> Result<LoadedWork> {
        let (from, to, mut work) = (&mut *self.from, &mut *self.to, LoadedWork::default());
        let waiting =
            from.query("SELECT DISTINCT recipient FROM outbox WHERE status IN ('pending', 'refused')", &[])?;
        work.recipients = waiting.iter().map(|row| row.text(0)).collect::<Result<_>>()?;
        let has_notified = |sql: &mut dyn Sql, key: &str| {
            let any = "SELECT id FROM alert_groups WHERE trigger_key = $1 AND told IS NOT NULL LIMIT 1";
            sql.query(any, params![key]).map(|rows| !rows.is_empty())
        };
        for row in from.query("SELECT key, last_tick, registration, failure, name FROM triggers ORDER BY key", &[])? {
            let (own_key, name, mut last_tick) = (row.text(0)?, row.text(4)?, row.time(1)?);
            let is_local = row.json::<StoredDefinition>(2)?.reads_embedded_store();
            let key = if is_local { local_key(&own_key, id) } else { own_key.clone() };
            work.triggers.extend((!is_local).then(|| own_key.clone()));
            if let Some(shared) = to.query("SELECT last_tick FROM triggers WHERE key = $1", params![&key])?.pop() {
                if !has_notified(from, &own_key)? {
                    continue;
                }
                if has_notified(to, &key)? {
                    self.moved.kept.push(name);
                    continue;
                }
                last_tick = last_tick.max(shared.time(0)?);
                to.execute("DELETE FROM triggers WHERE key = $1", params![&key])?;
                to.execute("DELETE FROM alert_groups WHERE trigger_key = $1", params![&key])?;
            }
            let (definition, failure) = (row.text(2)?, row.optional_text(3));
            let values = params![&key, &name, fastrand::i64(0..1 << 60), last_tick, &definition, &failure];
            to.execute("INSERT INTO triggers VALUES ($1, $2, $3, $4, $5, $6)", values)?;
            let groups = "SELECT $1, id, labels, state, told, alert FROM alert_groups WHERE trigger_key = $2";
            let groups = from.query(groups, params![&key, &own_key])?;
            to.execute_each("INSERT INTO alert_groups VALUES ($1, $2, $3, $4, $5, $6)", &runs(&groups, 0))?;
            self.moved.triggers += 1;
        }
        Ok(work)
    }

    /// Copies deliveries under new row ids, in the same order. The ids that receivers see are in the bodies, unchanged.
    fn deliveries(&mut self) -> Result<()> {
        let mut numbers = BTreeMap::new();
        let select = "SELECT id, recipient, trigger_name, status, queued, address, attempts, last_error, body
            FROM outbox WHERE id > $1 ORDER BY id LIMIT $2";
        let insert = "INSERT INTO outbox (recipient, trigger_name, status, queued, address, attempts, last_error, body)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING id";
        self.moved.deliveries = self.in_pages(select, |to, rows| {
            for (old, new) in rows.iter().zip(to.query_each(insert, &runs(rows, 1))?.iter().flatten()) {
                numbers.insert(old.number(0)?, new.number(0)?);
            }
            Ok(())
        })?;
        // Places in a queue are ids too. One whose row has expired becomes that of the row before it.
        let place = |old: i64| numbers.range(..=old).next_back().map_or(1, |(_, &new)| new);
        for row in self.from.query("SELECT id, parent FROM outbox WHERE parent > 0", &[])? {
            self.to.execute(
                "UPDATE outbox SET parent = $1 WHERE id = $2",
                params![place(row.number(1)?), place(row.number(0)?)],
            )?;
        }
        for row in self.from.query("SELECT recipient, trigger_name, copied_until, progress FROM fallbacks", &[])? {
            let mut values = Vec::from_iter(row.params());
            values[2] = place(row.number(2)?).into();
            self.to.execute("INSERT INTO fallbacks VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING", &values)?;
        }
        let select = "SELECT id, delivery, made, error FROM attempts WHERE id > $1 ORDER BY id LIMIT $2";
        let copied = self.in_pages(select, |to, rows| {
            let renumbered = rows.iter().filter_map(|row| {
                let delivery = *numbers.get(&row.number(1).ok()?)?;
                Some([delivery.into()].into_iter().chain(row.params().skip(2)).collect())
            });
            let insert = "INSERT INTO attempts (delivery, made, error) VALUES ($1, $2, $3)";
            to.execute_each(insert, &Vec::from_iter(renumbered)).map(drop)
        });
        copied.map(drop)
    }

    fn remaining_tables(&mut self) -> Result<()> {
        let select = "SELECT id, trigger_name, tick, body FROM history WHERE id > $1 ORDER BY id LIMIT $2";
        let insert = "INSERT INTO history (trigger_name, tick, body) VALUES ($1, $2, $3)";
        self.moved.history = self.in_pages(select, |to, rows| to.execute_each(insert, &runs(rows, 1)).map(drop))?;
        let silences = self.from.query("SELECT id, ends, body FROM silences", &[])?;
        self.to.execute_each("INSERT INTO silences VALUES ($1, $2, $3) ON CONFLICT DO NOTHING", &runs(&silences, 0))?;
        self.moved.silences = silences.len();
        let recipients =
            self.from.query("SELECT name, fingerprint, error, warning, not_before, wakeups FROM recipients", &[])?;
        let insert = "INSERT INTO recipients VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        self.to.execute_each(insert, &runs(&recipients, 0))?;
        let items = self.from.query("SELECT recipient, batch, queued, body FROM batch_items ORDER BY id", &[])?;
        self.to.execute_each(
            "INSERT INTO batch_items (recipient, batch, queued, body) VALUES ($1, $2, $3, $4)",
            &runs(&items, 0),
        )?;
        let batches = self.from.query("SELECT recipient, batch, body FROM batches", &[])?;
        self.to.execute_each("INSERT INTO batches VALUES ($1, $2, $3) ON CONFLICT DO NOTHING", &runs(&batches, 0))?;
        let reported = self.from.query("SELECT subject, recipient, body FROM reported_failures", &[])?;
        let insert = "INSERT INTO reported_failures VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        self.to.execute_each(insert, &runs(&reported, 0)).map(drop)
    }

    /// Copies page by page, and returns the row count. `select` takes an id and a limit; its first column is the id.
    fn in_pages(
        &mut self,
        select: &'static str,
        mut copy: impl FnMut(&mut dyn Sql, &[Row]) -> Result<()>,
    ) -> Result<usize> {
        let (mut after, mut count) = (0, 0);
        loop {
            let rows = self.from.query(select, params![after, PAGE_ROWS])?;
            let Some(last) = rows.last() else { return Ok(count) };
            (after, count) = (last.number(0)?, count + rows.len());
            copy(self.to, &rows)?;
        }
    }
}

/// The rows as parameters, without their first `skipped` fields.
fn runs(rows: &[Row], skipped: usize) -> Vec<Vec<Param<'_>>> {
    rows.iter().map(|row| row.params().skip(skipped).collect()).collect()
}
