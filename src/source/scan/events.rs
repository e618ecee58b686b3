//! Aggregates from tables of events.

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use super::keys::RowKeys;
use super::matching::matching_rows;
use super::text_cells::TextCells;
use crate::engine::{Budget, Collector, MatchedRow, OverLimit, Partial};
use crate::model::{Aggregate, Column, Grid, Group, Selection, Value, Window};
use crate::store::{Columns, EventTable, Others};

pub(super) fn needed_columns<'a>(selection: &'a Selection, more: &'a [String], all_text: bool) -> Columns<'a> {
    let named = selection.label_columns().chain(selection.column.as_deref()).chain(more.iter().map(String::as_str));
    let others = if all_text || selection.groups_by_all_text() { Others::WithText } else { Others::None };
    Columns { named: named.collect(), others }
}

/// Tells the groups of one table's rows.
pub(super) struct Grouping<'a> {
    table: &'a EventTable<'a>,
    selection: &'a Selection,
    /// The labels that `series_by` names, or else those of each row.
    named: Vec<&'a str>,
    cells: TextCells<'a>,
}

impl<'a> Grouping<'a> {
    pub(super) fn new(table: &'a EventTable, selection: &'a Selection) -> Grouping<'a> {
        let is_label =
            |name: &str| selection.groups_by_all_text() && !selection.series_columns([name].into_iter()).is_empty();
        let (named, cells) = (selection.series_columns([].into_iter()), TextCells::new(table, is_label));
        Grouping { table, selection, named, cells }
    }

    pub(super) fn keys<'r>(&self, rows: &'r [u32]) -> RowKeys<'r> {
        let mut keys = RowKeys::new(rows);
        let names = self.selection.group_by.iter().map(String::as_str).chain(self.named.iter().copied());
        names.filter_map(|name| self.table.column(name)).for_each(|column| keys.split_by(column, false));
        self.cells.split(&mut keys);
        keys
    }

    pub(super) fn group(&self, row: usize) -> Group {
        let cells = self.cells.of_row(row);
        let labels = Vec::from_iter(self.named.iter().copied().chain(cells.iter().map(|(name, _)| *name)));
        self.selection.group_of_event(&labels, |name| match cells.binary_search_by_key(&name, |cell| cell.0) {
            Ok(place) => Some(Value::Text(cells[place].1)),
            Err(_) => self.table.column(name)?.value(row),
        })
    }
}

/// Accumulates each group's aggregate in each window, one table at a time.
pub struct EventAggregator<'a> {
    pub(super) selection: &'a Selection,
    pub(super) aggregate: Aggregate,
    pub(super) ranges: Vec<Window>,
    pub(super) windows: usize,
    pub collector: Collector<'a>,
    /// In the collector's order.
    groups: IndexSet<Group, RandomState>,
}

impl<'a> EventAggregator<'a> {
    pub fn new(
        selection: &'a Selection,
        aggregate: Aggregate,
        windows: &'a [Window],
        budget: Budget,
    ) -> EventAggregator<'a> {
        EventAggregator::continuing(selection, aggregate, windows, Collector::new(aggregate, windows, budget), &[])
    }

    /// Continues with a collector that already contains `groups`.
    pub fn continuing(
        selection: &'a Selection,
        aggregate: Aggregate,
        windows: &[Window],
        collector: Collector<'a>,
        groups: &[Group],
    ) -> EventAggregator<'a> {
        let (ranges, groups) = (Window::join(windows.iter().copied()), groups.iter().cloned().collect());
        EventAggregator { selection, aggregate, ranges, windows: windows.len(), collector, groups }
    }

    pub fn columns(&self) -> Columns<'a> {
        needed_columns(self.selection, &[], false)
    }

    /// The index of `group` in the collector.
    pub(super) fn slot(&mut self, group: &Group) -> Result<usize, OverLimit> {
        if let Some(index) = self.groups.get_index_of(group) {
            return Ok(index);
        }
        self.groups.insert(group.clone());
        self.collector.add_group()
    }

    pub fn add(&mut self, table: &EventTable) -> Result<(), OverLimit> {
        self.add_rows(table, &matching_rows(table, &self.selection.clauses, &self.ranges))
    }

    /// `rows` must match, and lie in the windows.
    pub(super) fn add_rows(&mut self, table: &EventTable, rows: &[u32]) -> Result<(), OverLimit> {
        if rows.is_empty() {
            return Ok(());
        }
        let (selection, grouping) = (self.selection, Grouping::new(table, self.selection));
        let groups = grouping.keys(rows).resolve(|row| self.slot(&grouping.group(row)))?;
        let collector = &mut self.collector;
        let absent = Column::default();
        use Aggregate::*;
        match (selection.column.as_ref().map(|name| table.column(name).unwrap_or(&absent)), self.aggregate) {
            (None, _) => collect(collector, table, rows, &groups, |_| Some(0.0)),
            (Some(column), Count) => collect(collector, table, rows, &groups, |row| column.value(row).map(|_| 0.0)),
            (Some(column), CountDistinct) => {
                let mut by_code = vec![None; column.dictionary.len()];
                let code = |row: usize| column.codes[row] as usize - 1;
                for row in rows.iter().map(|&row| row as usize) {
                    if let Some(Value::Text(text)) = column.value(row) {
                        by_code[code(row)].get_or_insert_with(|| collector.value_of_text(text));
                    }
                }
                collect(collector, table, rows, &groups, |row| match column.value(row)? {
                    Value::Number(number) => Some(number),
                    Value::Text(_) => by_code[code(row)]?,
                });
            }
            (Some(column), Sum | Avg | Min | Max | Last | Percentile(_) | IdleFor { .. }) => {
                collect(collector, table, rows, &groups, |row| column.quantity(row))
            }
        }
        self.collector.check_points()
    }

    /// Adds rows of `group` that have the text `value` in the calculated column, one at each of the sorted `times`.
    pub fn add_text(&mut self, group: &Group, value: &str, times: &[i64]) -> Result<(), OverLimit> {
        let group = self.slot(group)?;
        use Aggregate::*;
        let value = match self.aggregate {
            Count => Some(0.0),
            CountDistinct => self.collector.value_of_text(value),
            Sum | Avg | Min | Max | Last | Percentile(_) | IdleFor { .. } => Value::Text(value).quantity(),
        };
        for &time in times {
            let (pane, _) = self.collector.pane_at(time);
            self.collector.add_points(pane, [MatchedRow { group, time, value, weight: 1 }].into_iter());
        }
        self.collector.check_points()
    }

    /// The groups, and what each has in each pane.
    pub(super) fn into_partials(self) -> (Vec<Group>, Vec<Partial>) {
        (self.groups.into_iter().collect(), self.collector.into_partials())
    }

    pub fn finish(self) -> Grid {
        Grid::sorting(self.groups.into_iter().collect(), self.windows, self.collector.finish())
    }
}

#[inline]
fn collect(
    collector: &mut Collector,
    table: &EventTable,
    rows: &[u32],
    groups: &[u32],
    mut point_of: impl FnMut(usize) -> Option<f64>,
) {
    let time_of = |row: u32| table.times[row as usize];
    let mut start = 0;
    while let Some(&first) = rows.get(start) {
        let ((pane, times), rest) = (collector.pane_at(time_of(first)), &rows[start..]);
        let length = match table.is_sorted {
            true => rest.partition_point(|&row| time_of(row) < times.end),
            false => rest.iter().take_while(|&&row| times.contains(&time_of(row))).count(),
        };
        let points = rest[..length].iter().zip(&groups[start..]).map(|(&row, &group)| MatchedRow {
            group: group as usize,
            time: time_of(row),
            value: point_of(row as usize),
            weight: table.weights.get(row as usize).copied().unwrap_or(1),
        });
        collector.add_points(pane, points);
        start += length;
    }
}
