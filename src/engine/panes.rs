//! One read of some samples that serves several calculations, whatever their windows.

use std::ops::Range;
use std::slice::ChunksExact;
use std::sync::Arc;

use super::collector::{for_each_part, windows_holding};
use super::fold::{Fold, Partial};
use super::run::{Run, RunSummary};
use super::sliding::Merge;
use crate::model::{Aggregate, Cell, Grid, Group, Time, Window};

/// Each group's partial aggregates between the edges of all the calculations' windows.
#[derive(Clone, Default)]
pub struct Panes {
    /// Pane `i` lies between edges `i` and `i + 1`.
    edges: Vec<i64>,
    /// For each pane, the index of the range that contains it. Empty for a gap between them.
    covering: Vec<Range<u32>>,
    /// The windows, joined.
    pub ranges: Vec<Window>,
    groups: Arc<[Group]>,
    /// By group and then by pane, for each fold that is needed.
    partials: Vec<(Fold, Vec<Partial>)>,
}

impl Panes {
    /// Panes for these aggregates and windows, which may come in any order. They have no groups yet.
    pub fn for_reads(reads: impl Iterator<Item = (Fold, Window)>) -> Panes {
        let (mut folds, mut windows) = (Vec::new(), Vec::new());
        for (fold, window) in reads {
            folds.extend((!folds.contains(&fold)).then_some(fold));
            windows.push(window);
        }
        windows.sort_unstable();
        let mut edges = Vec::from_iter(windows.iter().flat_map(|window| [window.from.0, window.to.0]));
        edges.sort_unstable();
        edges.dedup();
        let ranges = Window::join(windows);
        let covering = edges.windows(2).map(|pane| windows_holding(&ranges, Time(pane[0]))).collect();
        let partials = folds.into_iter().map(|fold| (fold, Vec::new())).collect();
        Panes { edges, covering, ranges, groups: Arc::default(), partials }
    }

    /// How many partial aggregates each group takes.
    pub fn size_of_group(&self) -> usize {
        self.covering.len() * self.partials.len()
    }

    /// `groups` must be ascending.
    pub fn with_groups(mut self, groups: Arc<[Group]>) -> Panes {
        let count = groups.len() * self.covering.len();
        self.partials.iter_mut().for_each(|(_, partials)| *partials = vec![Partial::default(); count]);
        Panes { groups, ..self }
    }

    /// Returns false, and does nothing, if an edge cuts the run. It must overlap a window.
    #[inline]
    pub fn add_summary(&mut self, group: usize, summary: &RunSummary) -> bool {
        let next = self.edges.partition_point(|&edge| edge <= summary.first.time.0);
        if next == 0 || self.edges.get(next).is_none_or(|&edge| edge <= summary.last.time.0) {
            return false;
        }
        for (fold, partials) in &mut self.partials {
            fold.merge(&mut partials[group * self.covering.len() + next - 1], &fold.summary(summary));
        }
        true
    }

    #[inline]
    pub fn add_run(&mut self, group: usize, run: Run) {
        let first = group * self.covering.len();
        for_each_part((&self.edges, &self.covering), run, |pane, part| {
            for (fold, partials) in &mut self.partials {
                let partial = &mut partials[first + pane];
                // Passing the fold as a constant lets the compiler specialise each arm.
                match *fold {
                    Fold::Sum => Fold::Sum.merge(partial, &Fold::Sum.run(part)),
                    Fold::Max => Fold::Max.merge(partial, &Fold::Max.run(part)),
                    fold @ (Fold::Count | Fold::Min | Fold::Last) => fold.merge(partial, &fold.run(part)),
                }
            }
        });
    }

    /// `None` if the panes were not made for this read. Some groups of the grid may have no rows.
    pub fn grid(&self, aggregate: Aggregate, windows: &[Window]) -> Option<Grid> {
        let (fold, partials) = self.partials.iter().find(|(fold, _)| Some(*fold) == Fold::of(aggregate))?;
        let span = |window: &Window| {
            let span = self.edges.binary_search(&window.from.0).ok()?..self.edges.binary_search(&window.to.0).ok()?;
            self.covering[span.clone()].iter().all(|covering| !covering.is_empty()).then_some((span, window.to))
        };
        let spans = windows.iter().map(span).collect::<Option<Vec<_>>>()?;
        let panes = partials.chunks_exact(self.covering.len());
        // Passing constants lets the compiler specialise the loop for each arm.
        let cells = match (*fold, aggregate) {
            (Fold::Sum, Aggregate::Sum) => finish(Fold::Sum, Aggregate::Sum, panes, &spans),
            (Fold::Sum, Aggregate::Avg) => finish(Fold::Sum, Aggregate::Avg, panes, &spans),
            (Fold::Max, Aggregate::Max) => finish(Fold::Max, Aggregate::Max, panes, &spans),
            (fold, aggregate) => finish(fold, aggregate, panes, &spans),
        };
        Some(Grid { groups: self.groups.clone(), windows: windows.len(), cells })
    }
}

/// The cells of each group, given its panes. Each of `spans` has a window's panes, and its end.
#[inline(always)]
fn finish(fold: Fold, aggregate: Aggregate, groups: ChunksExact<Partial>, spans: &[(Range<usize>, Time)]) -> Vec<Cell> {
    let mut cells = vec![Cell::default(); groups.len() * spans.len()];
    for (window, (span, end)) in spans.iter().enumerate() {
        for (panes, cells) in groups.clone().zip(cells.chunks_exact_mut(spans.len())) {
            let mut whole = panes[span.start];
            panes[span.start + 1..span.end].iter().for_each(|pane| fold.merge(&mut whole, pane));
            cells[window] = whole.finish(aggregate, *end);
        }
    }
    cells
}
