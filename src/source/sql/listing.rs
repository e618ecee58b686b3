//! A query for single rows, from which steps are taken.

use indexmap::IndexSet;

use super::condition::Conditions;
use super::table::{Column, Kind, Table};
use super::{Dialect, Row, RowError, field, one_more, select};
use crate::engine::Budget;
use crate::model::{Events, Selection, Window};

/// A row of the answer is the time, and then `columns`.
pub struct Listing<'a> {
    table: &'a Table,
    columns: Vec<(&'a String, &'a Column)>,
    /// The selection, with only the filters that the database does not settle.
    pub rest: Selection,
    pub sql: String,
}

impl<'a> Listing<'a> {
    pub fn new(
        dialect: &dyn Dialect,
        table: &'a Table,
        selection: &Selection,
        series_by: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
    ) -> Listing<'a> {
        let Conditions { sql: conditions, open } = Conditions::new(dialect, table, selection);
        let rest = Selection { clauses: open, ..selection.clone() };
        let mut names: IndexSet<&str> = rest.label_columns().chain(rest.column.as_deref()).collect();
        names.extend(series_by.unwrap_or_default().iter().map(String::as_str));
        let tells_series_apart =
            |column: &Column| series_by.is_none() && column.kind == Kind::Text && column.plain != table.clock.column;
        let columns =
            table.columns.iter().filter(|(name, column)| names.contains(name.as_str()) || tells_series_apart(column));
        let columns: Vec<_> = columns.collect();
        let mut outputs = vec![dialect.text(&dialect.whole_time(&table.clock.count))];
        outputs.extend(columns.iter().map(|(_, column)| column.or(&column.text, "NULL")));
        let sql =
            format!("{}\nLIMIT {}", select(table, &outputs, ranges, conditions).join("\n"), one_more(budget.points));
        Listing { table, columns, rest, sql }
    }

    pub fn add(&self, events: &mut Events, row: &Row) -> Result<(), RowError> {
        if row.len() != 1 + self.columns.len() {
            return Err(RowError::Unreadable);
        }
        events.start_row(self.table.clock.time(field(row, 0)?), 1);
        for ((name, column), text) in self.columns.iter().zip(&row[1..]) {
            text.iter().for_each(|text| events.set(name, column.kind.value(text)));
        }
        Ok(())
    }
}
