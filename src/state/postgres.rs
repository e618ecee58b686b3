//! State in the schema `ratewatch` of a PostgreSQL database, shared by replicas.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use deadpool_postgres::Object;
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;
use tokio_postgres::types::{ToSql, Type};

use super::sql::{Database, Field, Param, Row, Sql, Work};
use super::{FORMAT_VERSION, Result, StateError, TRANSACTIONS_AT_ONCE, schema_since};
use crate::model::{Secret, Time};
use crate::net::postgres::{PostgresPool, describe};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// How many statements are sent at once, without waiting for replies.
const PIPELINE: usize = 1_000;
/// The idle timeout makes a replica that is paused mid-transaction lose its locks before its lease expires.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = ratewatch; \
    SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL lock_timeout = '10s'";

/// The connections run on their own thread, so that a busy service can still renew its lease in time.
static DRIVER: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("state").enable_all().build()
});

/// The database named by the configuration key `state`. It connects on first use.
#[derive(Clone)]
pub struct SharedState(Arc<Postgres>);

impl SharedState {
    pub fn new(url: Secret, folder: &Path) -> std::result::Result<SharedState, String> {
        // One more connection is kept for the lease.
        let pool = PostgresPool::new(&url, folder, None, TRANSACTIONS_AT_ONCE + 1)?;
        Ok(SharedState(Arc::new(Postgres { url, pool, is_prepared: AtomicBool::new(false) })))
    }

    pub fn database(&self) -> Arc<dyn Database> {
        self.0.clone()
    }

    /// Rejects a newer format. An unreachable server is not an error here, because the service waits for it.
    pub async fn check(&self) -> Result<()> {
        let postgres = self.0.clone();
        let version = tokio::task::spawn_blocking(move || postgres.within_transaction(stored_version)).await;
        if let Ok(Ok(Some(version))) = version { check_version(version) } else { Ok(()) }
    }
}

impl PartialEq for SharedState {
    fn eq(&self, other: &SharedState) -> bool {
        self.0.url == other.0.url
    }
}

struct Postgres {
    url: Secret,
    pool: PostgresPool,
    is_prepared: AtomicBool,
}

impl Postgres {
    fn within_transaction<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let mut session = Session(wait(CONNECT_TIMEOUT, self.pool.connection())?);
        let outcome = session.script(BEGIN, CONNECT_TIMEOUT).and_then(|()| work(&mut session));
        let outcome = outcome.and_then(|value| session.script("COMMIT", QUERY_TIMEOUT).map(|()| value));
        if outcome.is_err() {
            // Closing the connection always rolls back. The next one may reach another database, so check its schema.
            drop(Object::take(session.0));
            self.is_prepared.store(false, Ordering::Relaxed);
        }
        outcome
    }
}

impl Database for Postgres {
    fn transact(&self, work: Work) -> Result<()> {
        if !self.is_prepared.load(Ordering::Relaxed) {
            self.within_transaction(prepare)?;
            self.is_prepared.store(true, Ordering::Relaxed);
        }
        self.within_transaction(|session| work(session))
    }
}

fn stored_version(session: &mut Session) -> Result<Option<i64>> {
    let exists = "SELECT tablename::TEXT FROM pg_tables WHERE schemaname = 'ratewatch' AND tablename = 'format'";
    if session.query(exists, &[])?.is_empty() {
        return Ok(None);
    }
    session.query("SELECT version FROM format", &[])?.first().map(|row| row.number(0)).transpose()
}

const SERIAL_KEY: &str = "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY";

fn check_version(version: i64) -> Result<()> {
    if version <= FORMAT_VERSION.into() {
        return Ok(());
    }
    Err(StateError::Incompatible(format!(
        "the state in PostgreSQL has format version {version}, and this ratewatch reads up to {FORMAT_VERSION}; \
         use a newer ratewatch"
    )))
}

/// Creates or upgrades the tables. Replicas that start together take turns.
fn prepare(session: &mut Session) -> Result<()> {
    session.script("SELECT pg_advisory_xact_lock(hashtext('ratewatch'))", QUERY_TIMEOUT)?;
    match stored_version(session)? {
        // The upgrade shares this transaction, so a kill undoes it.
        Some(old @ 1..) if old < FORMAT_VERSION.into() => {
            let script =
                format!("{} UPDATE format SET version = {FORMAT_VERSION}", schema_since(old as usize, SERIAL_KEY));
            return session.script(&script, QUERY_TIMEOUT);
        }
        Some(version) => return check_version(version),
        None => {}
    }
    // `IF NOT EXISTS` would need the right to create schemas even where an administrator has made this one.
    if session.query("SELECT nspname::TEXT FROM pg_namespace WHERE nspname = 'ratewatch'", &[])?.is_empty() {
        session.script("CREATE SCHEMA ratewatch", QUERY_TIMEOUT)?;
    }
    let tables = schema_since(0, SERIAL_KEY);
    // With free space in each page, a tick can update its trigger's row without touching an index (a HOT update).
    let script = format!(
        "{tables} ALTER TABLE triggers SET (fillfactor = 50); \
         CREATE TABLE format (version BIGINT NOT NULL); INSERT INTO format VALUES ({FORMAT_VERSION})"
    );
    session.script(&script, QUERY_TIMEOUT)
}

fn wait<T>(limit: Duration, work: impl Future<Output = std::result::Result<T, String>>) -> Result<T> {
    let outcome = DRIVER.as_ref().map_err(ToString::to_string).and_then(|driver| {
        let timely = driver.block_on(async { tokio::time::timeout(limit, work).await });
        timely.map_err(|_| format!("no answer within {} s", limit.as_secs()))?
    });
    outcome.map_err(|cause| StateError::Unavailable(format!("the state in PostgreSQL is not available: {cause}")))
}

type Values = Vec<(Box<dyn ToSql + Sync>, Type)>;

struct Session(Object);

impl Session {
    fn script(&self, statements: &str, limit: Duration) -> Result<()> {
        wait(limit, async { self.0.batch_execute(statements).await.map_err(|error| describe(&error)) })
    }

    /// Sends the runs without waiting for each reply. No statement is prepared under a name, because behind a pooler
    /// such as PgBouncer the next transaction may get another server connection.
    fn each<T>(
        &self,
        runs: &[Vec<Param>],
        run: impl AsyncFn(&[(&(dyn ToSql + Sync), Type)]) -> std::result::Result<T, tokio_postgres::Error>,
    ) -> Result<Vec<T>> {
        let mut answers = Vec::with_capacity(runs.len());
        for runs in runs.chunks(PIPELINE) {
            let one = async |values: Values| {
                run(&Vec::from_iter(values.iter().map(|(value, kind)| (value.as_ref(), kind.clone())))).await
            };
            let all = try_join_all(runs.iter().map(|params| one(params.iter().map(value).collect())));
            answers.extend(wait(QUERY_TIMEOUT, async { all.await.map_err(|error| describe(&error)) })?);
        }
        Ok(answers)
    }
}

fn value(param: &Param) -> (Box<dyn ToSql + Sync>, Type) {
    match *param {
        Param::Number(number) => (Box::new(number), Type::INT8),
        // PostgreSQL's text cannot hold a NUL. Labels are safe, since JSON escapes it.
        Param::Text(text) => (Box::new(text.map(|text| text.replace('\0', "\u{fffd}"))), Type::TEXT),
    }
}

fn read_row(row: &tokio_postgres::Row) -> Row {
    let field = |index| {
        row.try_get(index).map(Field::Number).or_else(|_| row.try_get(index).map(Field::Text)).unwrap_or(Field::Null)
    };
    Row((0..row.len()).map(field).collect())
}

impl Sql for Session {
    fn execute_each(&mut self, statement: &'static str, runs: &[Vec<Param>]) -> Result<Vec<u64>> {
        self.each(runs, async |values| self.0.execute_typed(statement, values).await)
    }

    fn query_each(&mut self, statement: &'static str, runs: &[Vec<Param>]) -> Result<Vec<Vec<Row>>> {
        self.each(runs, async |values| Ok(self.0.query_typed(statement, values).await?.iter().map(read_row).collect()))
    }

    fn clock(&mut self) -> Result<Option<Time>> {
        let rows = self.query("SELECT (extract(epoch FROM clock_timestamp()) * 1e9)::BIGINT", &[])?;
        rows.first().map(|row| row.time(0)).transpose()
    }
}
