//! Percentiles and distinct counts, which need every point. Both are exact.

use std::ops::Range;

use foldhash::HashMap;

use super::search::{Search, distinct_key, nearest_rank};
use crate::model::{Cell, Dictionary, Value};

/// A point, and the indices `enters..leaves` of the windows that contain it.
#[derive(Clone, Copy, Debug)]
struct RankedPoint {
    /// For a distinct count only the bits matter.
    value: f64,
    weight: u32,
    enters: u32,
    leaves: u32,
}

/// Up to this many windows, selecting the percentile in each window is faster than sorting all points once.
const FEW_WINDOWS: usize = 4;

/// An aggregate that needs every point.
#[derive(Clone, Copy)]
pub enum Ranked {
    /// In thousandths.
    Percentile(u16),
    CountDistinct,
}

/// The most memory that a point takes while it is held and then sorted.
pub const RANKED_POINT_BYTES: usize = 2 * size_of::<RankedPoint>();
const UNWEIGHTED_POINT_BYTES: usize = 2 * size_of::<f64>();
/// What a text takes besides its characters.
const TEXT_BYTES: usize = 64;

/// One of the passes over a read's rows. The first holds the points, and others follow only if those do not fit.
#[derive(Clone)]
pub struct Pass {
    /// How much memory it may take.
    room: usize,
    search: Option<Search>,
}

impl Pass {
    /// It holds any number of points.
    pub const ONLY: Pass = Pass::first(usize::MAX);

    pub const fn first(bytes: usize) -> Pass {
        Pass { room: bytes, search: None }
    }
}

/// The points of every group, in one pass.
pub struct GroupPoints {
    aggregate: Ranked,
    windows: usize,
    pass: Pass,
    /// By group.
    items: Vec<Vec<RankedPoint>>,
    /// By group and pane: the points of weight 1, in a third of the memory. Only for a percentile over few windows.
    unweighted: Vec<Vec<f64>>,
    /// Zero unless `unweighted` is used.
    panes: usize,
    /// Assigns a number to each text of a distinct count.
    texts: Dictionary,
    /// The points that were added, and those of them that there was room for.
    count: usize,
    taken: usize,
    /// Of the points and texts that are held.
    bytes: usize,
    is_search_full: bool,
}

impl GroupPoints {
    /// `panes` is zero if the points do not come by pane.
    pub fn new(aggregate: Ranked, windows: usize, panes: usize, pass: Pass) -> GroupPoints {
        let is_picked = matches!(aggregate, Ranked::Percentile(_)) && windows <= FEW_WINDOWS;
        let (panes, (items, unweighted, texts)) = (if is_picked { panes } else { 0 }, Default::default());
        GroupPoints {
            aggregate,
            windows,
            pass,
            items,
            unweighted,
            panes,
            texts,
            count: 0,
            taken: 0,
            bytes: 0,
            is_search_full: false,
        }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// Every pass must add the same groups in the same order.
    pub fn add_group(&mut self) {
        self.items.push(Vec::new());
        self.unweighted.resize(self.items.len() * self.panes, Vec::new());
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.bytes > self.pass.room || self.is_search_full
    }

    /// What stands for `text` in a distinct count: its number, or else a NaN whose payload tells it from other texts.
    /// `None` if it is left to another pass.
    pub fn value_of_text(&mut self, text: &str) -> Option<f64> {
        if let Value::Number(number) = Value::from_spelling(text) {
            return Some(number);
        }
        if self.pass.search.as_ref().is_some_and(|search| !search.takes_text(text)) {
            return None;
        }
        let place = self.texts.get_index_of(text).unwrap_or_else(|| {
            if self.is_full() {
                return 0;
            }
            // The first is free, so that a text of any length can be counted.
            self.bytes += if self.texts.is_empty() { 0 } else { text.len() + TEXT_BYTES };
            self.texts.insert_full(text.into()).0
        });
        Some(f64::from_bits(f64::NAN.to_bits() | place as u64))
    }

    /// `covering` are the indices of the windows that contain the point.
    #[inline]
    pub fn add(&mut self, group: usize, pane: usize, covering: &Range<u32>, value: f64, weight: u32) {
        self.count += 1;
        if self.is_full() {
            return;
        }
        self.taken += 1;
        if let Some(search) = &mut self.pass.search {
            self.is_search_full = !search.add(group, covering, value, weight);
            return;
        }
        self.bytes += if self.panes > 0 && weight == 1 {
            self.unweighted[group * self.panes + pane].push(value);
            UNWEIGHTED_POINT_BYTES
        } else {
            self.items[group].push(RankedPoint { value, weight, enters: covering.start, leaves: covering.end });
            RANKED_POINT_BYTES
        };
    }

    /// Call it once, after all points. It returns the next pass if one is needed, and then nothing can be filled in yet.
    pub fn end_pass(&mut self) -> Option<Pass> {
        let times_too_many = self.is_full().then(|| self.count.div_ceil(self.taken.max(1)));
        let (groups, windows, room) = (self.items.len(), self.windows, self.pass.room);
        let search = match (&mut self.pass.search, self.aggregate) {
            (Some(search), _) => search.end_pass(times_too_many).then(|| search.clone())?,
            (None, _) if times_too_many.is_none() => return None,
            (None, Ranked::Percentile(thousandths)) => Search::for_percentile(thousandths, groups, windows, room),
            (None, Ranked::CountDistinct) => Search::for_distinct_count(groups, windows, room),
        };
        Some(Pass { room, search: Some(search) })
    }

    /// Sets `value` and `points` in one group's cells. `covering` has the window indices of each pane.
    pub fn fill(&mut self, group: usize, covering: &[Range<u32>], cells: &mut [Cell]) {
        if let Some(search) = &self.pass.search {
            return search.fill(group, cells);
        }
        let mut items = std::mem::take(&mut self.items[group]);
        let unweighted = &mut self.unweighted[group * self.panes..][..self.panes];
        match self.aggregate {
            Ranked::Percentile(thousandths) if self.panes > 0 && items.is_empty() => {
                for (window, cell) in (0..).zip(cells) {
                    let panes = unweighted.iter_mut().zip(covering).filter(|(_, covering)| covering.contains(&window));
                    match &mut Vec::from_iter(panes.map(|(values, _)| values))[..] {
                        [only] => pick(thousandths, only, cell),
                        several => {
                            let mut values = Vec::from_iter(several.iter().flat_map(|values| values.iter().copied()));
                            pick(thousandths, &mut values, cell);
                        }
                    }
                }
            }
            aggregate @ (Ranked::Percentile(_) | Ranked::CountDistinct) => {
                for (values, &Range { start: enters, end: leaves }) in unweighted.iter().zip(covering) {
                    items.extend(values.iter().map(|&value| RankedPoint { value, weight: 1, enters, leaves }));
                }
                fill(aggregate, items, cells);
            }
        }
    }
}

fn fill(aggregate: Ranked, mut items: Vec<RankedPoint>, cells: &mut [Cell]) {
    match aggregate {
        Ranked::CountDistinct => sweep(&items, cells, Distinct(HashMap::default())),
        Ranked::Percentile(thousandths) => {
            items.sort_unstable_by(|a, b| a.value.total_cmp(&b.value));
            sweep(&items, cells, Ranks { thousandths, tree: vec![0; items.len() + 1], total: 0 });
        }
    }
}

fn pick(thousandths: u16, values: &mut [f64], cell: &mut Cell) {
    if !values.is_empty() {
        let rank = nearest_rank(thousandths, values.len() as u64);
        cell.points = values.len() as u32;
        cell.value = *values.select_nth_unstable_by(rank as usize - 1, f64::total_cmp).1;
    }
}

/// The items that are in the current window.
trait WindowContents {
    fn change(&mut self, items: &[RankedPoint], index: usize, sign: i64);
    fn value(&self, items: &[RankedPoint]) -> f64;
}

/// Visits the windows in order, adding and removing each item once, however much the windows overlap.
fn sweep(items: &[RankedPoint], cells: &mut [Cell], mut population: impl WindowContents) {
    let ordered_by = |key: fn(&RankedPoint) -> u32| {
        let mut order: Vec<(u32, u32)> = items.iter().map(key).zip(0..).collect();
        order.sort_unstable();
        order.into_iter().peekable()
    };
    let mut changes = [(ordered_by(|item| item.enters), 1), (ordered_by(|item| item.leaves), -1)];
    let mut points = 0;
    for (window, cell) in (0..).zip(cells) {
        for (order, sign) in &mut changes {
            while let Some((_, index)) = order.next_if(|&(at, _)| at <= window) {
                population.change(items, index as usize, *sign);
                points += *sign;
            }
        }
        if points > 0 {
            (cell.points, cell.value) = (points as u32, population.value(items));
        }
    }
}

/// A Fenwick tree over the weights of items that are sorted by value.
struct Ranks {
    thousandths: u16,
    tree: Vec<i64>,
    total: i64,
}

impl WindowContents for Ranks {
    fn change(&mut self, items: &[RankedPoint], index: usize, sign: i64) {
        let weight = i64::from(items[index].weight) * sign;
        self.total += weight;
        let mut node = index + 1;
        while node < self.tree.len() {
            self.tree[node] += weight;
            node += node & node.wrapping_neg();
        }
    }

    fn value(&self, items: &[RankedPoint]) -> f64 {
        let mut wanted = nearest_rank(self.thousandths, self.total as u64) as i64;
        let mut passed = 0;
        for bit in (0..=items.len().ilog2()).rev() {
            if let Some(&weight) = self.tree.get(passed + (1 << bit)).filter(|&&weight| weight < wanted) {
                wanted -= weight;
                passed += 1 << bit;
            }
        }
        items[passed].value
    }
}

struct Distinct(HashMap<u64, i64>);

impl WindowContents for Distinct {
    fn change(&mut self, items: &[RankedPoint], index: usize, sign: i64) {
        let key = distinct_key(items[index].value);
        let count = self.0.entry(key).or_default();
        *count += sign;
        if *count == 0 {
            self.0.remove(&key);
        }
    }

    fn value(&self, _: &[RankedPoint]) -> f64 {
        self.0.len() as f64
    }
}
