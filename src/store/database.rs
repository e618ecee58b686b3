//! The file `rows.db` and its tables.

use std::path::Path;

use rusqlite::Connection;

use super::sqlite::FileFormat;
use super::{StoreError, folder, records, version1};

pub const ROWS_FILE: &str = "rows.db";

const FORMAT: FileFormat = FileFormat {
    application_id: i32::from_be_bytes(*b"rwRO"),
    version: 3,
    // Version 3 only adds an encoding of numbers, so a file of version 2 needs no change.
    migrate: |transaction, from| if from == 1 { version1::migrate(transaction) } else { Ok(()) },
    // A small cache is enough: batches are read only at startup, and decoded blocks have their own cache.
    cache_kib: 256,
    // The ids of series and blocks are never used twice, since blobs and the cache refer to them.
    schema: "
        CREATE TABLE series (id INTEGER PRIMARY KEY AUTOINCREMENT, dataset TEXT NOT NULL, key BLOB NOT NULL,
            arrived INTEGER NOT NULL, checksum INTEGER NOT NULL, starts INTEGER NOT NULL, ends INTEGER NOT NULL);
        CREATE TABLE batches (id INTEGER PRIMARY KEY, dataset TEXT NOT NULL, is_events INTEGER NOT NULL,
            arrived INTEGER NOT NULL, data BLOB NOT NULL, starts INTEGER NOT NULL, ends INTEGER NOT NULL,
            data_checksum INTEGER NOT NULL, checksum INTEGER NOT NULL);
        CREATE TABLE blocks (id INTEGER PRIMARY KEY AUTOINCREMENT, dataset TEXT NOT NULL, metric TEXT,
            starts INTEGER NOT NULL, ends INTEGER NOT NULL, row_count INTEGER NOT NULL, arrived INTEGER NOT NULL,
            contents BLOB NOT NULL, checksum INTEGER NOT NULL, is_marks INTEGER NOT NULL);
        CREATE TABLE parts (block INTEGER NOT NULL, is_column INTEGER NOT NULL, name TEXT NOT NULL,
            has_text INTEGER NOT NULL, data BLOB NOT NULL);
        CREATE UNIQUE INDEX parts_by_name ON parts (block, is_column, name);
        CREATE TABLE uptime (id INTEGER PRIMARY KEY, started INTEGER NOT NULL, seen INTEGER NOT NULL);
        CREATE TABLE damage (dataset TEXT, metric TEXT, starts INTEGER, ends INTEGER, arrived INTEGER NOT NULL);
    ",
};

pub fn open(folder: &Path) -> Result<Connection, StoreError> {
    let path = folder.join(ROWS_FILE);
    FORMAT.check_header(&path).and_then(|()| FORMAT.open(&path)).map_err(StoreError::Failed)
}

pub fn open_to_read(folder: &Path) -> Result<Connection, StoreError> {
    folder::require_complete(folder)?;
    let path = folder.join(ROWS_FILE);
    if !path.exists() {
        let hint = "run the service or `ratewatch import data` first, or name a file with --data";
        return Err(StoreError::Failed(format!("no rows are stored in {}; {hint}", folder.display())));
    }
    FORMAT.open_to_read(&path).map_err(StoreError::Failed)
}

/// Every (dataset, column) pair that occurs in a sealed block of events.
pub fn sealed_columns(connection: &Connection) -> rusqlite::Result<Vec<(String, String)>> {
    let sql = "SELECT DISTINCT dataset, name FROM blocks CROSS JOIN parts ON block = id WHERE metric IS \
        NULL AND is_column = 1";
    let name = |row: &rusqlite::Row, index| records::text(row, index).unwrap_or_default();
    connection.prepare(sql)?.query_map([], |row| Ok((name(row, 0), name(row, 1))))?.collect()
}
