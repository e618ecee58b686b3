//! Aggregates from the samples of one metric.

use super::plan::SeriesPlan;
use crate::engine::{Budget, Collector, OverLimit, Panes, Pass, Run, RunSummary};
use crate::model::{Aggregate, Grid, Group, Window};
use crate::source::SourceError;
use crate::store::{Metric, RunVisitor, Store, StoreError};

const NO_SLOT: u32 = u32::MAX;

/// Accumulates each group's aggregate in each window.
pub struct SampleAggregator<'a> {
    plan: &'a SeriesPlan,
    windows: usize,
    pub collector: Collector<'a>,
    /// For each of the plan's groups, its index in the collector. It gets one with its first run, so that groups whose
    /// series have ended do not count towards the limit.
    slots: Vec<u32>,
    outcome: Result<(), OverLimit>,
}

impl<'a> SampleAggregator<'a> {
    /// `ranges` are the `windows`, joined.
    pub fn read(
        rows: (&Store, &Metric),
        plan: &'a SeriesPlan,
        (aggregate, windows, ranges): (Aggregate, &'a [Window], &[Window]),
        budget: Budget,
        pass: &Pass,
    ) -> Result<SampleAggregator<'a>, SourceError> {
        let aggregator = plan.scan(rows, &plan.series, ranges, || {
            let mut collector = Collector::in_pass(aggregate, windows, budget, pass.clone());
            let slots = vec![NO_SLOT; plan.groups.len()];
            collector.reserve(plan.groups.len());
            SampleAggregator { plan, windows: windows.len(), collector, slots, outcome: Ok(()) }
        })?;
        aggregator.outcome?;
        Ok(aggregator)
    }

    #[inline(always)]
    fn slot(&mut self, member: usize) -> Option<usize> {
        let slot = &mut self.slots[self.plan.group_of[member] as usize];
        if *slot == NO_SLOT {
            self.outcome = self.outcome.and_then(|()| self.collector.add_group()).map(|index| *slot = index as u32);
        }
        self.outcome.ok().map(|()| *slot as usize)
    }

    pub fn finish(self) -> Grid {
        let slots = self.slots.iter().filter(|&&slot| slot != NO_SLOT).map(|&slot| slot as usize);
        let groups = self.plan.groups_where(|group| self.slots[group] != NO_SLOT);
        Grid { groups, windows: self.windows, cells: self.collector.finish_in(slots) }
    }

    /// The collector and its groups, for other rows to be added.
    pub fn into_parts(self) -> (Collector<'a>, Vec<Group>) {
        let mut groups =
            Vec::from_iter(self.slots.iter().zip(&*self.plan.groups).filter(|(slot, _)| **slot != NO_SLOT));
        groups.sort_unstable_by_key(|(slot, _)| **slot);
        (self.collector, groups.into_iter().map(|(_, group)| group.clone()).collect())
    }
}

impl RunVisitor for SampleAggregator<'_> {
    #[inline(always)]
    fn take_summary(&mut self, member: usize, summary: &RunSummary) -> bool {
        let Some(pane) = self.collector.pane_holding(summary.span()) else { return false };
        self.slot(member).into_iter().for_each(|group| self.collector.add_summary(group, pane, summary));
        true
    }

    #[inline(always)]
    fn take_run(&mut self, member: usize, run: Run) {
        if let Some(group) = self.slot(member) {
            self.collector.add_run(group, run);
            self.outcome = self.collector.check_points();
        }
    }

    fn is_done(&self) -> bool {
        self.outcome.is_err()
    }
}

struct PaneReader<'a> {
    group_of: &'a [u32],
    panes: Panes,
}

impl RunVisitor for PaneReader<'_> {
    #[inline(always)]
    fn take_summary(&mut self, member: usize, summary: &RunSummary) -> bool {
        self.panes.add_summary(self.group_of[member] as usize, summary)
    }

    #[inline(always)]
    fn take_run(&mut self, member: usize, run: Run) {
        self.panes.add_run(self.group_of[member] as usize, run);
    }
}

/// A copy of `empty` with the samples of all the plan's groups.
pub fn fill_panes(rows: (&Store, &Metric), plan: &SeriesPlan, empty: &Panes) -> Result<Panes, StoreError> {
    let reader = || PaneReader { group_of: &plan.group_of, panes: empty.clone().with_groups(plan.groups.clone()) };
    Ok(plan.scan(rows, &plan.series, &empty.ranges, reader)?.panes)
}

/// Passes on the parts of runs that lie in the ranges, until `visit` fails.
struct Within<'a, F> {
    ranges: &'a [Window],
    visit: F,
    outcome: Result<(), OverLimit>,
}

impl<F: FnMut(usize, Run) -> Result<(), OverLimit>> RunVisitor for Within<'_, F> {
    fn take_run(&mut self, member: usize, run: Run) {
        let mut parts = run.parts_within(self.ranges);
        self.outcome = self.outcome.and_then(|()| parts.try_for_each(|part| (self.visit)(member, part)));
    }

    fn is_done(&self) -> bool {
        self.outcome.is_err()
    }
}

/// Calls `visit` with the group, the value of `label` and the times of the matching samples that have that label.
pub fn for_each_label_value(
    rows @ (_, metric): (&Store, &Metric),
    plan: &SeriesPlan,
    (label, ranges): (&str, &[Window]),
    mut visit: impl FnMut(&Group, &str, &[i64]) -> Result<(), OverLimit>,
) -> Result<(), SourceError> {
    let visit = |member: usize, run: Run| match metric.series.at(plan.series[member].index).label(label) {
        Some(value) => visit(plan.group(member), value, run.times),
        None => Ok(()),
    };
    Ok(plan.scan_into(rows, ranges, Within { ranges, visit, outcome: Ok(()) })?.outcome?)
}
