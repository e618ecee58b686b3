//! State in the file `state.db`, apart from the rows so that ingest never delays an alert.

use std::path::Path;

use parking_lot::Mutex;
use rusqlite::types::ValueRef;
use rusqlite::{CachedStatement, Connection, Transaction};

use super::sql::{Database, Field, Param, Row, Sql, Work};
use super::{Result, StateError};
use crate::store::sqlite::{Format, describe};

pub const FILE_NAME: &str = "state.db";

impl From<rusqlite::Error> for StateError {
    fn from(error: rusqlite::Error) -> StateError {
        StateError(format!("cannot use {FILE_NAME}: {}", describe(&error)))
    }
}

pub struct Sqlite(Mutex<Connection>);

impl Sqlite {
    fn with_format<T>(open: impl FnOnce(Format) -> std::result::Result<T, String>) -> Result<T> {
        let schema = include_str!("schema.sql").replace("SERIAL_KEY", "INTEGER PRIMARY KEY AUTOINCREMENT");
        open(Format { application_id: i32::from_be_bytes(*b"rwST"), version: 1, schema: &schema }).map_err(StateError)
    }

    /// Refuses a file of a newer format, without touching anything.
    pub fn check(folder: &Path) -> Result<()> {
        Sqlite::with_format(|format| format.check_header(&folder.join(FILE_NAME)))
    }

    pub fn open(folder: &Path) -> Result<Sqlite> {
        Sqlite::with_format(|format| format.open(&folder.join(FILE_NAME)))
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
}

fn bind<'a>(transaction: &'a Transaction, statement: &str, params: &[Param]) -> Result<CachedStatement<'a>> {
    let mut statement = transaction.prepare_cached(statement)?;
    // SQLite takes `$2` for a name, and numbers names in the order in which they appear.
    for place in 1..=statement.parameter_count() {
        let number = statement.parameter_name(place).and_then(|name| name[1..].parse::<usize>().ok());
        match number.and_then(|number| params.get(number - 1)) {
            Some(Param::Number(number)) => statement.raw_bind_parameter(place, number)?,
            Some(Param::Text(text)) => statement.raw_bind_parameter(place, text)?,
            None => return Err(StateError(format!("parameter {place} of a statement has no value"))),
        }
    }
    Ok(statement)
}

impl Sql for Transaction<'_> {
    fn execute(&mut self, statement: &'static str, params: &[Param]) -> Result<u64> {
        Ok(bind(self, statement, params)?.raw_execute()? as u64)
    }

    fn query(&mut self, statement: &'static str, params: &[Param]) -> Result<Vec<Row>> {
        let mut statement = bind(self, statement, params)?;
        let columns = statement.column_count();
        let rows = statement.raw_query().mapped(|row| {
            let fields = (0..columns).map(|index| {
                Ok(match row.get_ref(index)? {
                    ValueRef::Integer(number) => Field::Number(number),
                    ValueRef::Text(text) => Field::Text(String::from_utf8_lossy(text).into_owned()),
                    _ => Field::Null,
                })
            });
            fields.collect::<rusqlite::Result<_>>().map(Row)
        });
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }
}
