//! One read for several triggers that are due together, and whose first calculations select the same rows.

use crate::engine::{Budget, Fold, Panes};
use crate::model::{Fingerprint, Limits, Time, Window};
use crate::source::Source;
use crate::trigger::{Term, Trigger};

/// More partial aggregates than this would not stay in the processor's cache.
const MAX_PARTIALS: usize = 1 << 16;

fn shared_term(trigger: &Trigger) -> Option<(&Term, Fold)> {
    let term = trigger.terms().first().filter(|term| !term.reads_points() && term.across.is_none())?;
    Some((term, Fold::of(term.calculation.aggregate())?))
}

/// Triggers for which this is the same can share a read.
pub fn shared_selection(trigger: &Trigger) -> Option<Fingerprint> {
    shared_term(trigger).map(|(term, _)| Fingerprint::of((&trigger.source, &term.selection)))
}

/// Reads what `triggers` need at `tick`, if the source can. They must have the same [`shared_selection`].
pub fn read_shared<'a>(
    source: &dyn Source,
    triggers: impl Iterator<Item = &'a Trigger> + Clone,
    tick: Time,
    limits: &Limits,
) -> Option<Panes> {
    let terms = triggers.filter_map(|trigger| Some((shared_term(trigger)?, trigger.duration())));
    let selection = &terms.clone().next()?.0.0.selection;
    let reads = terms.flat_map(|((term, fold), duration)| {
        let duration = term.duration.unwrap_or(duration);
        (0..=term.change.periods())
            .map(move |back| (fold, Window::ending(term.earlier_end(tick, duration, back), duration)))
    });
    source.panes(selection, &Panes::for_reads(reads), Budget { cells: MAX_PARTIALS, ..Budget::of_one_tick(limits) })
}
