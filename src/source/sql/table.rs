//! What is known of a table or view: its columns, and how to read each in SQL.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::model::wording::{quote, suggest};
use crate::model::{Duration, Time, Value, Window, read_number, split_column};
use crate::source::remote::{cover, round_up};

/// Ranges of time in one condition.
const MOST_RANGES: usize = 16;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum TimeUnit {
    S,
    Ms,
    Us,
    Ns,
}

impl TimeUnit {
    pub fn length(self) -> Duration {
        Duration([1_000_000_000, 1_000_000, 1_000, 1][self as usize])
    }
}

/// As it is configured.
pub struct TimeColumn {
    pub name: Option<String>,
    pub unit: Option<TimeUnit>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Its text is spelled as ours is.
    Integer,
    Float,
    /// Anything else, read as its text.
    Text,
}

impl Kind {
    /// The cell that the database spells as `text`.
    pub fn value(self, text: &str) -> Value<'_> {
        match self {
            Kind::Float => read_number(text).map_or(Value::Text(text), Value::Number),
            Kind::Integer => Value::from_spelling(text),
            Kind::Text => Value::Text(text),
        }
    }
}

/// Expressions for one column. All but `present` mean something only in rows where that holds.
pub struct Column {
    pub kind: Kind,
    /// The column as it is, which an index may serve.
    pub plain: String,
    /// The conditions under which a row has a cell: not NULL, and not NaN or infinite.
    pub present: Vec<String>,
    pub text: String,
    /// As a 64-bit float; not for text.
    pub number: String,
    /// For a column of times.
    pub clock: Option<Clock>,
}

impl Column {
    /// `expression` where the row has a cell, and else `otherwise`.
    pub fn or(&self, expression: &str, otherwise: &str) -> String {
        if self.present.is_empty() {
            return expression.to_owned();
        }
        format!("CASE WHEN {} THEN {expression} ELSE {otherwise} END", self.present.join(" AND "))
    }
}

/// A column of times, which counts whole units since the epoch.
#[derive(Clone)]
pub struct Clock {
    /// The quoted name.
    pub column: String,
    /// An expression for the count.
    pub count: String,
    pub unit: Duration,
    /// A count as a constant that compares with the column.
    pub constant: fn(i64) -> String,
}

impl Clock {
    /// The first count that is not before `time`.
    pub fn count_at(&self, time: Time) -> i64 {
        round_up(time.0, self.unit.0)
    }

    pub fn time(&self, count: i64) -> Time {
        Time(count.saturating_mul(self.unit.0))
    }

    /// Holds for the rows in `ranges`, and if those are many, for some between them.
    pub fn within(&self, ranges: &[Window]) -> String {
        let (column, constant) = (&self.column, |time| (self.constant)(self.count_at(time)));
        let condition =
            |range: Window| format!("{column} >= {} AND {column} < {}", constant(range.from), constant(range.to));
        match Vec::from_iter(cover(ranges, MOST_RANGES).into_iter().map(condition)).as_slice() {
            [] => super::NEVER.to_owned(),
            [only] => only.clone(),
            several => format!("(({}))", several.join(") OR (")),
        }
    }
}

pub struct Table {
    /// Quoted.
    pub name: String,
    pub columns: IndexMap<String, Column>,
    pub clock: Clock,
    /// Starts no column's name. In ClickHouse an alias would hide a column.
    alias_prefix: String,
}

impl Table {
    pub fn new(name: String, columns: IndexMap<String, Column>, time: &TimeColumn) -> Result<Table, String> {
        let clocks = || columns.iter().filter(|(_, column)| column.clock.is_some()).map(|(name, _)| name);
        let Some(chosen) = time.name.as_ref().or(clocks().next().filter(|_| clocks().count() == 1)) else {
            return Err(format!("{name} has {} columns of times; name one under `time_column`", clocks().count()));
        };
        let Some(column) = columns.get(chosen) else {
            let hint = suggest(chosen, columns.keys().map(String::as_str));
            return Err(format!("{name} has no column {} for `time_column`; {hint}", quote(chosen)));
        };
        let clock = match (&column.clock, column.kind, time.unit) {
            (Some(clock), ..) => clock.clone(),
            (None, Kind::Integer, Some(unit)) => {
                let (column, count) = (column.plain.clone(), column.plain.clone());
                Clock { column, count, unit: unit.length(), constant: |count| count.to_string() }
            }
            (None, Kind::Integer, None) => {
                return Err(format!("{} holds whole numbers; say what they count with `time_unit`", quote(chosen)));
            }
            _ => {
                return Err(format!(
                    "{} holds neither times of day nor whole numbers; convert it in a view",
                    quote(chosen)
                ));
            }
        };
        let mut alias_prefix = "_".to_owned();
        while columns.keys().any(|name| name.starts_with(&alias_prefix)) {
            alias_prefix.push('_');
        }
        Ok(Table { name, columns, clock, alias_prefix })
    }

    pub fn alias(&self, name: &str) -> String {
        format!("{}{name}", self.alias_prefix)
    }
}

/// The schema or database of `dataset`, if it names one, and its table.
pub fn split_name(dataset: &str) -> Result<(Option<String>, String), String> {
    let mistake = || {
        format!(
            "{} is not a table's name; write `table` or `schema.table`, and quote a part with a dot",
            quote(dataset)
        )
    };
    let (first, rest) = split_column(dataset, |c| c == '.')?;
    let (schema, (table, rest)) = match rest.strip_prefix('.') {
        Some(rest) => (Some(first), split_column(rest, |c| c == '.')?),
        None => (None, (first, rest)),
    };
    if !rest.is_empty() || dataset.contains('\0') || table.is_empty() || schema.as_deref() == Some("") {
        return Err(mistake());
    }
    Ok((schema, table))
}
