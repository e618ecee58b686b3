//! Filters as SQL.

use super::table::{Column, Kind, Table};
use super::{ALWAYS, Dialect, NEVER};
use crate::model::{Filter, Operand, Operator, Selection};
use crate::source::remote::pattern;

/// Beyond this, a float does not tell neighbouring whole numbers apart.
const EXACT_WHOLE: f64 = 1e15;

/// A selection's filters, divided between the database and us.
pub struct Conditions {
    /// Every matching row meets all of these.
    pub sql: Vec<String>,
    /// The clauses that `sql` does not settle.
    pub open: Vec<Vec<Filter>>,
}

impl Conditions {
    pub fn new(dialect: &dyn Dialect, table: &Table, selection: &Selection) -> Conditions {
        let (mut sql, mut open) = (Vec::new(), Vec::new());
        for clause in &selection.clauses {
            let writers = clause.iter().map(|filter| (filter, table.columns.get(&filter.column)));
            let written = writers.map(|(filter, column)| match column {
                Some(column) => Writer { dialect, column, filter }.condition(),
                None => Some(((if filter.negated { ALWAYS } else { NEVER }).to_owned(), true)),
            });
            let written: Option<Vec<(String, bool)>> = written.collect();
            if !written.as_ref().is_some_and(|written| written.iter().all(|(_, is_exact)| *is_exact)) {
                open.push(clause.clone());
            }
            sql.extend(written.map(|written| any(written.into_iter().map(|(sql, _)| sql).collect())));
        }
        Conditions { sql, open }
    }
}

fn any(conditions: Vec<String>) -> String {
    match conditions.as_slice() {
        [only] => only.clone(),
        several => format!("({})", several.join(" OR ")),
    }
}

struct Writer<'a> {
    dialect: &'a dyn Dialect,
    column: &'a Column,
    filter: &'a Filter,
}

impl Writer<'_> {
    /// A condition that is never NULL and that every matching row meets, and whether only those do.
    fn condition(&self) -> Option<(String, bool)> {
        let Writer { column, filter, .. } = *self;
        if filter.operands.iter().any(|operand| operand.text.contains('\0')) {
            return None;
        }
        let mut all = column.present.clone();
        let is_exact = match (filter.operator, self.exact()) {
            (Operator::Exists, _) => true,
            (_, Some(exact)) => {
                all.push(exact);
                true
            }
            (_, None) => {
                all.push(self.on_spelled_numbers()?);
                false
            }
        };
        let holds = match all.as_slice() {
            [] => ALWAYS.to_owned(),
            [only] => only.clone(),
            several => format!("({})", several.join(" AND ")),
        };
        Some((if filter.negated { format!("(NOT ({holds}))") } else { holds }, is_exact))
    }

    fn sign(&self) -> Option<&'static str> {
        match self.filter.operator {
            Operator::Equals | Operator::In => Some("="),
            Operator::Above => Some(">"),
            Operator::AtLeast => Some(">="),
            Operator::Below => Some("<"),
            Operator::AtMost => Some("<="),
            _ => None,
        }
    }

    /// For a row that has a cell, and without the negation.
    fn exact(&self) -> Option<String> {
        let Writer { dialect, column, filter } = *self;
        if let Some(sign) = self.sign() {
            let sides = filter.operands.iter().map(|operand| self.sides(operand, sign));
            return Some(compare(sides.collect::<Option<_>>()?, sign));
        }
        let operand = &filter.operands.first()?.text;
        let escaped: String =
            operand.chars().flat_map(|c| r"\%_".contains(c).then_some('\\').into_iter().chain([c])).collect();
        let like = |pattern: String| Some(format!("{} LIKE {}", column.text, dialect.string(&pattern)));
        match filter.operator {
            // Each database has its own way to spell a float.
            _ if column.kind == Kind::Float => None,
            Operator::StartsWith => like(format!("{escaped}%")),
            Operator::EndsWith => like(format!("%{escaped}")),
            Operator::Contains => like(format!("%{escaped}%")),
            _ => pattern::is_portable(operand).then(|| dialect.matches(&column.text, operand)),
        }
    }

    /// The two sides of an exact comparison with `operand`.
    fn sides(&self, operand: &Operand, sign: &str) -> Option<(String, String)> {
        let Writer { dialect, column, .. } = *self;
        match (column.kind, operand.number, operand.text.parse::<i64>()) {
            (Kind::Float, None, _) | (Kind::Text, Some(_), _) => None,
            (_, None, _) if sign == "=" => Some((column.text.clone(), dialect.string(&operand.text))),
            (_, None, _) => Some((dialect.bytewise(&column.text), dialect.string(&operand.text))),
            (Kind::Integer, _, Ok(whole)) => Some((dialect.whole(&column.plain), whole.to_string())),
            (_, Some(number), _) => {
                (number.abs() < EXACT_WHOLE).then(|| (column.number.clone(), format!("{number:?}")))
            }
        }
    }

    /// Compares text with numbers where it spells a short whole one. Other spellings pass, to be judged here.
    fn on_spelled_numbers(&self) -> Option<String> {
        let Writer { dialect, column, filter } = *self;
        let (sign, text) = (self.sign().filter(|_| column.kind == Kind::Text)?, &column.text);
        let sides = filter.operands.iter().map(|operand| {
            let number = operand.number.filter(|number| number.abs() < EXACT_WHOLE)?;
            Some((dialect.parse_whole(text), format!("{number:?}")))
        });
        let compared = compare(sides.collect::<Option<_>>()?, sign);
        let otherwise = if filter.negated { NEVER.to_owned() } else { dialect.matches(text, "[-+.0-9eE]+") };
        Some(format!("CASE WHEN {} THEN {compared} ELSE {otherwise} END", dialect.matches(text, "-?[0-9]{1,15}")))
    }
}

/// Whether any pair of `sides` compares as `sign` says.
fn compare(sides: Vec<(String, String)>, sign: &str) -> String {
    // ClickHouse converts the items of a list to the left side's type, which would turn 256 into a byte's 0.
    let is_text_list =
        sides.len() > 1 && sides.iter().all(|(left, right)| *left == sides[0].0 && right.ends_with('\''));
    if is_text_list {
        return format!("{} IN ({})", sides[0].0, Vec::from_iter(sides.iter().map(|side| side.1.as_str())).join(", "));
    }
    any(sides.iter().map(|(left, right)| format!("{left} {sign} {right}")).collect())
}
