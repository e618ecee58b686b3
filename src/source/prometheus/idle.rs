//! How long each group was idle, from counts in shorter windows, since PromQL has no time of the newest sample.

use crate::model::{Cell, Duration, Grid, Window};

const MOST_PIECES: usize = 1 << 20;

/// The windows of length `unit` that `stretches` are made of, ascending. None if there are too many.
pub fn pieces(stretches: &[Window], unit: Duration) -> Option<Vec<Window>> {
    let phase = |window: &Window| window.to.0.rem_euclid(unit.0);
    let mut by_phase = stretches.to_vec();
    by_phase.sort_by_key(phase);
    let joined = by_phase.chunk_by(|a, b| phase(a) == phase(b)).flat_map(|same| Window::join(same.iter().copied()));
    let pieces = joined
        .flat_map(|range| (0..range.length().0 / unit.0).map(move |back| Window::ending(range.to - unit * back, unit)));
    let mut pieces: Vec<Window> = pieces.take(MOST_PIECES).collect();
    pieces.sort();
    (pieces.len() < MOST_PIECES && stretches.iter().all(|stretch| stretch.length().0 % unit.0 == 0)).then_some(pieces)
}

/// For each of `stretches`, how many of its last `pieces` are empty in `counts`.
pub fn from_counts(stretches: &[Window], pieces: &[Window], counts: &Grid) -> Grid {
    let ending = |end| pieces.binary_search_by_key(&end, |piece| piece.to).ok();
    let previous: Vec<Option<usize>> = pieces.iter().map(|piece| ending(piece.from)).collect();
    let mut cells = Vec::new();
    for counts in counts.cells.chunks(pieces.len().max(1)) {
        let mut idle: Vec<Option<i64>> = Vec::with_capacity(pieces.len());
        for (count, previous) in counts.iter().zip(&previous) {
            idle.push(if count.points > 0 { Some(0) } else { previous.and_then(|index| Some(idle[index]? + 1)) });
        }
        cells.extend(stretches.iter().map(|stretch| {
            let idle = ending(stretch.to).and_then(|index| idle[index]);
            let idle = idle.filter(|&idle| pieces[0].length() * idle < stretch.length());
            idle.map(|idle| Cell { value: idle as f64, points: 1, has_rows: true }).unwrap_or_default()
        }));
    }
    Grid { groups: counts.groups.clone(), windows: stretches.len(), cells }
}
