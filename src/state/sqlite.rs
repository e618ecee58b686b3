//! The SQLite back end. `state.db` is separate from the row store, so that ingest never delays an alert.

use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Statement, Transaction};

use super::sql::{Database, Field, Param, Row, Sql, Work};
use super::{FORMAT_VERSION, Result, StateError, schema_since};
use crate::store::sqlite::{FileFormat, describe};

const FILE_NAME: &str = "state.db";
const SERIAL_KEY: &str = "INTEGER PRIMARY KEY AUTOINCREMENT";

impl From<rusqlite::Error> for StateError {
    fn from(error: rusqlite::Error) -> StateError {
        StateError::Unavailable(format!("cannot use {FILE_NAME}: {}", describe(&error)))
    }
}

pub struct Sqlite(Mutex<Connection>);

impl Sqlite {
    fn with_format<T>(open: impl FnOnce(FileFormat) -> std::result::Result<T, String>) -> Result<T> {
        let schema = schema_since(0, SERIAL_KEY);
        open(FileFormat {
            application_id: i32::from_be_bytes(*b"rwST"),
            version: FORMAT_VERSION,
            cache_kib: 1_024,
            schema: &schema,
            migrate: |transaction, from| transaction.execute_batch(&schema_since(from as usize, SERIAL_KEY)),
        })
        .map_err(StateError::Unavailable)
    }

    pub fn path(folder: &Path) -> PathBuf {
        folder.join(FILE_NAME)
    }

    /// Refuses a file of a newer format, without touching anything.
    pub fn check(folder: &Path) -> Result<()> {
        Sqlite::with_format(|format| format.check_header(&Sqlite::path(folder)))
    }

    pub fn open(folder: &Path) -> Result<Sqlite> {
        Sqlite::with_format(|format| format.open(&Sqlite::path(folder)))
            .map(|connection| Sqlite(Mutex::new(connection)))
    }

    #[cfg(test)]
    pub fn in_memory() -> Sqlite {
        Sqlite(Mutex::new(Sqlite::with_format(|format| format.open(Path::new(":memory:"))).unwrap()))
    }
}

impl Database for Sqlite {
    fn transact(&self, work: Work) -> Result<()> {
        let mut connection = self.0.lock();
        let mut transaction = connection.transaction()?;
        work(&mut transaction)?;
        Ok(transaction.commit()?)
    }

    fn checkpoint(&self) -> Result<()> {
        // Without a timeout it does not wait for a reader, such as a backup, but leaves the rest for the next time.
        let connection = self.0.lock();
        let timeout: u32 = connection.pragma_query_value(None, "busy_timeout", |row| row.get(0))?;
        connection.busy_timeout(Duration::ZERO)?;
        let outcome = connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()));
        connection.busy_timeout(Duration::from_millis(timeout.into()))?;
        Ok(outcome?)
    }
}

/// Prepares `statement` once, and calls `run` with each list of parameters bound.
fn each<T>(
    transaction: &Transaction,
    statement: &str,
    runs: &[Vec<Param>],
    run: impl Fn(&mut Statement) -> rusqlite::Result<T>,
) -> Result<Vec<T>> {
    if runs.is_empty() {
        return Ok(Vec::new());
    }
    let mut statement = transaction.prepare_cached(statement)?;
    // SQLite treats `$2` as a name, and numbers parameters in order of appearance, so map its indexes to ours.
    let number = |place| statement.parameter_name(place)?[1..].parse::<usize>().ok();
    let numbers = Vec::from_iter((1..=statement.parameter_count()).map(number));
    let outcomes = runs.iter().map(|params| {
        for (number, place) in numbers.iter().zip(1..) {
            match number.and_then(|number| params.get(number - 1)) {
                Some(Param::Number(number)) => statement.raw_bind_parameter(place, number)?,
                Some(Param::Text(text)) => statement.raw_bind_parameter(place, text)?,
                None => return Err(StateError::Unavailable(format!("parameter {place} of a statement has no value"))),
            }
        }
        Ok(run(&mut statement)?)
    });
    outcomes.collect()
}

fn read_row(row: &rusqlite::Row) -> rusqlite::Result<Row> {
    let fields = (0..row.as_ref().column_count()).map(|index| {
        Ok(match row.get_ref(index)? {
            ValueRef::Integer(number) => Field::Number(number),
            ValueRef::Text(text) => Field::Text(String::from_utf8_lossy(text).into_owned()),
            _ => Field::Null,
        })
    });
    fields.collect::<rusqlite::Result<_>>().map(Row)
}

impl Sql for Transaction<'_> {
    fn release_free_pages(&mut self) -> Result<bool> {
        // The pragma returns a row for each page that it frees.
        Ok(!self.query("PRAGMA incremental_vacuum(2000)", &[])?.is_empty())
    }

    fn execute_each(&mut self, statement: &'static str, runs: &[Vec<Param>]) -> Result<Vec<u64>> {
        each(self, statement, runs, |statement| Ok(statement.raw_execute()? as u64))
    }

    fn query_each(&mut self, statement: &'static str, runs: &[Vec<Param>]) -> Result<Vec<Vec<Row>>> {
        each(self, statement, runs, |statement| statement.raw_query().mapped(read_row).collect())
    }
}
