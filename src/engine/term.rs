//! One calculation's value at a tick: the windows that it needs, and the arithmetic between them.

use std::num::NonZeroU32;

use foldhash::HashMap;

use crate::model::rounding::{MAX_ERROR, noise, product, tidy};
use crate::model::{Aggregate, Cell, Duration, Grid, Time, Window};
use crate::trigger::{Change, Term};

/// From 0 to 0 is no change; from 0 to anything else is infinite, with its sign.
fn percent_change(change: f64, earlier: f64) -> f64 {
    if change == 0.0 { 0.0 } else { change / earlier.abs() * 100.0 }
}

/// How far rounding may have moved an aggregate. Remote sources add up less carefully than we do, so that of a sum
/// grows with its points.
#[inline]
fn rounding_error(aggregate: Aggregate, cell: Cell) -> f64 {
    noise(cell.value) * if is_summed(aggregate) { f64::from(1 + cell.points.min(4_096) / 8) } else { 1.0 }
}

fn is_summed(aggregate: Aggregate) -> bool {
    aggregate == Aggregate::Sum || aggregate == Aggregate::Avg
}

/// A window and what was found in it.
#[derive(Clone, Copy, Debug)]
pub struct WindowAggregate {
    pub window: Window,
    pub cell: Cell,
    /// The aggregate, or no data.
    pub value: Option<f64>,
}

impl WindowAggregate {
    #[inline(always)]
    fn new(term: &Term, window: Window, cell: Cell) -> WindowAggregate {
        let has_value = cell.points > 0 || cell.is_idle || term.calculation.aggregate().is_count();
        WindowAggregate { window, cell, value: has_value.then_some(cell.value) }
    }
}

/// Stands for all of `periods` as the nearest one's window. It has no value if fewer than half of them have one.
fn median(periods: &[WindowAggregate]) -> WindowAggregate {
    let mut values = Vec::from_iter(periods.iter().filter_map(|period| period.value));
    values.sort_by(f64::total_cmp);
    let middle = || product(values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]));
    let value = (2 * values.len() >= periods.len()).then(middle);
    let points = periods.iter().filter(|period| period.value.is_some()).map(|period| period.cell.points);
    let (points, has_rows) = (points.fold(0, u32::saturating_add), periods.iter().any(|period| period.cell.has_rows));
    let cell = Cell { value: value.unwrap_or_default(), points, has_rows, is_idle: false };
    WindowAggregate { window: periods[0].window, cell, value }
}

/// A term's value, and the windows that it was computed from.
#[derive(Clone, Copy, Debug)]
pub struct TermReading {
    pub value: Option<f64>,
    pub latest: WindowAggregate,
    pub earlier: Option<WindowAggregate>,
    /// More than one where a rate crossed a gap.
    pub windows_apart: NonZeroU32,
}

/// The distinct windows that a run of ticks needs, not counting those that are read later to bridge gaps.
pub struct TermWindows {
    /// Ascending.
    pub all: Vec<Window>,
    /// For each tick, the indices of its latest and its earlier window; the same if it has only one.
    of_tick: Vec<(usize, usize)>,
    /// With several `periods`, the index of each period's window, tick after tick.
    periods: Vec<usize>,
}

impl TermWindows {
    pub fn new(term: &Term, duration: Duration, ticks: &[Time]) -> TermWindows {
        let count = term.change.periods();
        let earlier =
            || ticks.iter().flat_map(|&tick| (1..=count).map(move |back| term.earlier_end(tick, duration, back)));
        let all = distinct_windows(earlier().chain(ticks.iter().copied()), duration);
        let nearest = earlier().step_by(count as usize);
        let of_tick =
            ticks.iter().zip(nearest).map(|(&tick, end)| (index_of(&all, tick), index_of(&all, end))).collect();
        let periods = if count > 1 { earlier().map(|end| index_of(&all, end)).collect() } else { Vec::new() };
        TermWindows { all, of_tick, periods }
    }
}

fn distinct_windows(ends: impl Iterator<Item = Time>, duration: Duration) -> Vec<Window> {
    let mut windows: Vec<Window> = ends.map(|end| Window::ending(end, duration)).collect();
    windows.sort();
    windows.dedup();
    windows
}

fn index_of(windows: &[Window], end: Time) -> usize {
    windows.partition_point(|window| window.to < end)
}

/// A group whose latest window has points at a tick, while the preceding one has none.
#[derive(Clone, Copy)]
pub struct Gap {
    group: usize,
    tick: usize,
    /// Where the empty preceding window starts.
    start: Time,
}

/// What a source found for one term over a run of ticks.
pub struct TermTable {
    windows: TermWindows,
    pub grid: Grid,
    /// For a line, the slope per second for each cell of the grid.
    slopes: Vec<f64>,
    /// The time of the dataset's first row; needed only for `compare`.
    first_row: Option<Time>,
    /// By group and tick: how many windows back the last window before a gap lies, and its cell.
    bridges: HashMap<(usize, usize), (NonZeroU32, Cell)>,
}

impl TermTable {
    pub fn new(windows: TermWindows, (grid, slopes): (Grid, Vec<f64>), first_row: Option<Time>) -> TermTable {
        TermTable { windows, grid, slopes, first_row, bridges: HashMap::default() }
    }

    /// The gaps that a rate might cross.
    pub fn gaps(&self, term: &Term) -> Vec<Gap> {
        let mut gaps = Vec::new();
        if matches!(term.change, Change::Rate { .. })
            && term.max_gap > 0
            && self.grid.cells.iter().any(|cell| cell.points == 0)
        {
            for (group, cells) in self.grid.cells.chunks(self.grid.windows).enumerate() {
                for (tick, &(latest, preceding)) in self.windows.of_tick.iter().enumerate() {
                    if cells[preceding].points == 0 && cells[latest].points > 0 {
                        gaps.push(Gap { group, tick, start: self.windows.all[preceding].from });
                    }
                }
            }
        }
        gaps
    }

    /// The ranges to search for the last points before `gaps`.
    pub fn search_ranges(gaps: &[Gap], term: &Term, duration: Duration) -> Vec<Window> {
        distinct_windows(gaps.iter().map(|gap| gap.start), duration * term.max_gap.into())
    }

    /// Pairs each gap with how many empty windows to skip, given each group's `idle` time in `search_ranges`.
    pub fn locate(&self, gaps: &[Gap], search_ranges: &[Window], idle: &Grid) -> Vec<(Gap, u32)> {
        let located = gaps.iter().filter_map(|&gap| {
            let idle = idle.find(&self.grid.groups[gap.group], index_of(search_ranges, gap.start));
            (idle.points > 0).then_some((gap, idle.value as u32))
        });
        located.collect()
    }

    /// The windows to read for `candidates`. A candidate is a gap, and how many more empty windows to skip.
    pub fn far_windows(candidates: &[(Gap, u32)], duration: Duration) -> Vec<Window> {
        distinct_windows(candidates.iter().map(|&(gap, skipped)| gap.start - duration * skipped.into()), duration)
    }

    /// Bridges each gap with the first of its `candidates` that has points in `far`.
    pub fn bridge(&mut self, candidates: &[(Gap, u32)], windows: &[Window], far: &Grid) {
        for &(gap, skipped) in candidates {
            let window = index_of(windows, gap.start - windows[0].length() * skipped.into());
            let cell = far.find(&self.grid.groups[gap.group], window);
            if cell.points > 0 {
                let windows_apart = NonZeroU32::MIN.saturating_add(1).saturating_add(skipped);
                self.bridges.entry((gap.group, gap.tick)).or_insert((windows_apart, cell));
            }
        }
    }

    #[inline(always)]
    fn side(&self, term: &Term, group: Option<usize>, window: usize) -> WindowAggregate {
        let cell = group.map(|group| self.grid.cell(group, window)).unwrap_or_default();
        WindowAggregate::new(term, self.windows.all[window], cell)
    }

    /// A window that starts before the dataset's first row is incomplete, so it cannot be a baseline.
    fn is_too_early(&self, window: Window) -> bool {
        self.first_row.is_none_or(|first| first > window.from)
    }

    /// The slope per second of a line in the latest window.
    pub fn slope(&self, group: usize, tick: usize) -> Option<f64> {
        let index = group * self.grid.windows + self.windows.of_tick[tick].0;
        self.slopes.get(index).copied().filter(|_| self.grid.cells[index].points > 0)
    }

    /// The earlier windows of a term with several `periods`, the nearest first. Those that are left out have no value.
    pub fn periods(&self, term: &Term, group: Option<usize>, tick: usize) -> Vec<WindowAggregate> {
        let count = term.change.periods() as usize;
        let sides = self.windows.periods[tick * count..][..count].iter().map(|&window| self.side(term, group, window));
        let is_usable = |side: &WindowAggregate| side.cell.points >= term.min_points && !self.is_too_early(side.window);
        sides.map(|side| WindowAggregate { value: side.value.filter(|_| is_usable(&side)), ..side }).collect()
    }

    /// A quick test of whether a group of the grid has rows, and a value strictly between `low` and `high`.
    /// It skips the rounding of [`TermTable::reading`], so it says no to a value near either, and to unusual terms.
    #[inline]
    pub fn surely_between(&self, term: &Term, tick: usize, (low, high): (f64, f64)) -> impl Fn(usize) -> bool {
        let (is_usual, is_rate, is_counter) = match term.change {
            Change::None => (true, false, false),
            Change::Rate { counter } => (true, true, counter),
            Change::Compare { .. } => (false, false, false),
        };
        let is_usual = is_usual && term.per.is_none() && term.across.is_none();
        // A value is rounded twice at most.
        let (low, high) = (low + 4.0 * MAX_ERROR, high - 4.0 * MAX_ERROR);
        let ((latest, earlier), least_points) = (self.windows.of_tick[tick], term.min_points.max(1));
        move |group| {
            is_usual && {
                let (latest, earlier) = (self.grid.cell(group, latest), self.grid.cell(group, earlier));
                let value = if is_rate { latest.value - earlier.value } else { latest.value };
                let has_value = latest.points.min(earlier.points) >= least_points && !(is_counter && value < 0.0);
                has_value && latest.has_rows && low < value && value < high
            }
        }
    }

    /// The value at tick number `tick`. `group` is an index into the grid, or `None` for a group that is not in it.
    #[inline(always)]
    pub fn reading(&self, term: &Term, group: Option<usize>, tick: usize) -> TermReading {
        let aggregate = term.calculation.aggregate();
        let usable = |side: WindowAggregate| side.value.filter(|_| side.cell.points >= term.min_points);

        let (latest, earlier) = self.windows.of_tick[tick];
        let (latest, mut earlier) = (self.side(term, group, latest), self.side(term, group, earlier));
        let duration = latest.window.length();
        let mut windows_apart = NonZeroU32::MIN;
        if !self.windows.periods.is_empty() {
            earlier = median(&self.periods(term, group, tick));
        } else if earlier.cell.points == 0
            && let Some(&(apart, cell)) = group.and_then(|group| self.bridges.get(&(group, tick)))
        {
            windows_apart = apart;
            earlier = WindowAggregate::new(
                term,
                Window::ending(latest.window.to - duration * apart.get().into(), duration),
                cell,
            );
        }
        let error = |side: WindowAggregate| rounding_error(aggregate, side.cell);
        let change = || Some(tidy(usable(latest)? - usable(earlier)?, error(latest) + error(earlier)));
        let value = match term.change {
            Change::None if is_summed(aggregate) && !term.calculation.is_line() => {
                usable(latest).map(|value| tidy(value, error(latest)))
            }
            Change::None => usable(latest),
            Change::Rate { counter } => {
                let per_window =
                    |change| if windows_apart.get() == 1 { change } else { change / f64::from(windows_apart.get()) };
                change().map(per_window).filter(|&rate| !(counter && rate < 0.0))
            }
            Change::Compare { .. } if self.is_too_early(earlier.window) => None,
            Change::Compare { percent: true, .. } => change().map(|change| percent_change(change, earlier.cell.value)),
            Change::Compare { percent: false, .. } => change(),
        };
        // A slope has its unit of time already.
        let scaled = |value: f64| match term.per.filter(|_| !term.calculation.is_line()) {
            Some(per) => product(value * per.as_seconds() / duration.as_seconds()),
            // A row's own value is reported as it was sent.
            None if term.change == Change::None && term.steps.is_none() => value,
            None => product(value),
        };
        TermReading {
            // Adding zero turns -0 into 0.
            value: value.map(|value| scaled(value) + 0.0).filter(|value| !value.is_nan()),
            latest,
            earlier: (term.change != Change::None).then_some(earlier),
            windows_apart,
        }
    }
}
