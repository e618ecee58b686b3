//! Summaries of stored events that outlive the tick, so that a tick scans only the rows at its windows' edges.
//!
//! A summary is made of a table that never changes, and a late row lands in another table. So none is ever out of date.

use super::events::EventAggregator;
use super::matching::matching_rows;
use crate::engine::{Budget, Fold, Partial};
use crate::model::{Duration, Fingerprint, Group, Time, Window};
use crate::source::SourceError;
use crate::store::{Cached, EventRows, EventTable, Store, StoreError, TableRef};

/// With more windows than this, as in a backtest, nearly every table has an edge in it.
const FEW_WINDOWS: usize = 32;
/// A table that has an edge in it is summarised again in pieces of about this many rows.
const ROWS_PER_PIECE: usize = 1_024;
/// A summary must have at most one cell for this many rows, or it would be no cheaper than they are.
const ROWS_PER_CELL: usize = 4;

/// What one selection finds in each piece of one table. It has no pieces if there are too many groups.
#[derive(Default)]
struct Summary {
    /// Consecutive.
    pieces: Vec<Window>,
    groups: Vec<Group>,
    /// For each group, one for each piece.
    partials: Vec<Partial>,
}

impl Cached for Summary {
    const KEPT_FOR: Duration = Duration::minutes(15);

    fn bytes(&self) -> usize {
        let groups: usize = self.groups.iter().map(Group::bytes).sum();
        16 * self.pieces.len() + size_of::<Partial>() * self.partials.len() + groups
    }
}

impl Summary {
    fn new(of: &EventAggregator, table: &EventTable, span: Window, rows_per_piece: usize) -> Summary {
        let mut edges = Vec::from_iter(table.times.iter().step_by(rows_per_piece).copied().map(Time).chain([span.to]));
        edges.dedup();
        let pieces = Vec::from_iter(edges.windows(2).map(|edges| Window { from: edges[0], to: edges[1] }));
        let budget = Budget { groups: usize::MAX, cells: table.times.len().div_ceil(ROWS_PER_CELL), points: 0 };
        let mut aggregator = EventAggregator::new(of.selection, of.aggregate, &pieces, budget);
        if aggregator.add(table).is_err() {
            return Summary::default();
        }
        let (groups, mut partials) = aggregator.into_partials();
        partials.shrink_to_fit();
        Summary { pieces, groups, partials }
    }

    /// Adds the pieces that lie in one pane. Returns the parts of the windows that the others cover.
    fn add_to(&self, aggregator: &mut EventAggregator) -> Result<Vec<Window>, SourceError> {
        let (mut panes, mut rest) = (Vec::with_capacity(self.pieces.len()), Vec::new());
        for (place, &piece) in self.pieces.iter().enumerate().filter(|(_, it)| it.overlaps_any(&aggregator.ranges)) {
            let shared = |range: &Window| Window { from: range.from.max(piece.from), to: range.to.min(piece.to) };
            match aggregator.collector.pane_holding(piece) {
                Some(pane) => panes.push((place, pane)),
                None => rest.extend(aggregator.ranges.iter().filter(|range| range.overlaps(piece)).map(shared)),
            }
        }
        for (group, partials) in self.groups.iter().zip(self.partials.chunks(self.pieces.len())) {
            if panes.iter().any(|&(place, _)| partials[place].has_rows) {
                let slot = aggregator.slot(group)?;
                panes.iter().for_each(|&(place, pane)| aggregator.collector.add_partial(slot, pane, &partials[place]));
            }
        }
        Ok(rest)
    }
}

pub fn add_stored_events(store: &Store, events: &EventRows, to: &mut EventAggregator) -> Result<(), SourceError> {
    let (columns, fold) = (to.columns(), Fold::of(to.aggregate).filter(|_| to.windows <= FEW_WINDOWS));
    let keys = fold.map(|fold| [false, true].map(|is_whole| Fingerprint::of((to.selection, fold, is_whole))));
    for table @ TableRef { id, span, rows, .. } in events.tables() {
        if !span.overlaps_any(&to.ranges) {
            continue;
        }
        let is_whole = to.collector.pane_holding(span).is_some();
        let summary = id.zip(keys).filter(|_| is_whole || rows >= 4 * ROWS_PER_PIECE).map(|(id, keys)| {
            let rows_per_piece = if is_whole { rows } else { ROWS_PER_PIECE };
            let make = || store.read_table(&table, &columns, |table| Summary::new(to, table, span, rows_per_piece));
            store.derive::<_, StoreError>(id, keys[usize::from(is_whole)], make)
        });
        let rest = match summary.transpose()?.filter(|summary| !summary.pieces.is_empty()) {
            Some(summary) => summary.add_to(to)?,
            None => to.ranges.clone(),
        };
        if !rest.is_empty() {
            let add = |table: &EventTable| to.add_rows(table, &matching_rows(table, &to.selection.clauses, &rest));
            store.read_table(&table, &columns, add)??;
        }
    }
    Ok(())
}
