//! Numbered stretches of time for the database to group by, none of which crosses the edge of a window.

use super::table::Clock;
use crate::model::Window;
use crate::source::remote::greatest_common_divisor;

/// Up to here each edge is written out.
const FEW_EDGES: usize = 16;

/// All numbers of time are counts of the table's clock.
pub struct Slots {
    edges: Vec<i64>,
    /// The length of every slot, unless they are simply what lies between `edges`.
    step: Option<i64>,
    /// No window is made of several slots.
    pub are_windows: bool,
}

impl Slots {
    /// There must be a window.
    pub fn new(clock: &Clock, windows: &[Window]) -> Slots {
        let ends = |window: &Window| [clock.count_at(window.from), clock.count_at(window.to)];
        let mut edges: Vec<i64> = windows.iter().flat_map(ends).collect();
        edges.sort_unstable();
        edges.dedup();
        let step =
            edges.windows(2).fold(0, |step, pair| greatest_common_divisor(pair[1].saturating_sub(pair[0]), step));
        let step = (edges.len() > FEW_EDGES).then_some(step);
        let place = |edge: i64| edges.partition_point(|&other| other < edge);
        let are_windows = windows.iter().map(ends).all(|[from, to]| match step {
            Some(step) => to.saturating_sub(from) <= step,
            None => place(to) - place(from) <= 1,
        });
        Slots { edges, step, are_windows }
    }

    pub fn len(&self) -> usize {
        let span = self.edges[self.edges.len() - 1].saturating_sub(self.edges[0]);
        self.step.map_or(self.edges.len() - 1, |step| (span / step) as usize)
    }

    /// The slot of a row whose time is `count`.
    pub fn expression(&self, dialect: &dyn super::Dialect, count: &str) -> String {
        if let Some(step) = self.step {
            return dialect.divide(&format!("({count} - ({}))", self.edges[0]), step);
        }
        let cases = self.edges.iter().skip(1).zip(0..).map(|(end, slot)| format!("WHEN {count} < {end} THEN {slot} "));
        match cases.collect::<String>() {
            cases if cases.is_empty() => "0".to_owned(),
            cases => format!("CASE {cases}ELSE -1 END"),
        }
    }

    pub fn start(&self, slot: usize) -> Option<i64> {
        (slot < self.len())
            .then(|| self.step.map_or_else(|| self.edges[slot], |step| self.edges[0] + step * slot as i64))
    }
}
