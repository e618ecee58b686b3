//! Explains one group's value at one tick, with its arithmetic and a chart that highlights its windows.

use super::{Chart, Highlight};
use crate::backtest::Backtest;
use crate::backtest::episodes::Episodes;
use crate::model::{Group, Time, Window};
use crate::notify::{Alert, explain};
use crate::source::SourceError;

pub struct Explanation {
    /// `None` if the group had no rows by then. Its state comes from a replay that starts where the chart does.
    pub alert: Option<Alert>,
    pub chart: Chart,
}

impl Explanation {
    /// Runs `backtest` for `group` alone, and explains `tick`.
    pub async fn of(backtest: Backtest<'_>, group: &Group, tick: Time) -> Result<Explanation, SourceError> {
        let trigger = &backtest.trigger.left_side().unwrap_or_else(|| backtest.trigger.narrowed_to(group));
        let backtest = Backtest { trigger, ..backtest };
        let (mut episodes, mut alert) = (Episodes::new(&backtest), None);
        let run = backtest.run(|outcome| {
            episodes.add(outcome);
            if outcome.tick == tick && outcome.group == group {
                alert = Some(explain::alert(trigger, outcome, None));
            }
        });
        run.await?;
        let mut chart = Chart::of_backtest(&backtest, &episodes, Some(group)).await?;
        chart.highlight = highlight(alert.as_ref(), tick);
        Ok(Explanation { alert, chart })
    }
}

/// The windows of the first calculation, whose data the first panel shows.
fn highlight(alert: Option<&Alert>, tick: Time) -> Highlight {
    let sides = alert.map_or([None; 2], |alert| match alert.terms.values().next() {
        Some(term) => [Some(term.latest), term.preceding],
        None => [alert.latest, alert.preceding],
    });
    let windows = ["latest", "preceding"].into_iter().zip(sides).filter_map(|(name, side)| {
        side.map(|side| (format!("{name} {}", side.value), Window { from: side.from, to: side.to }))
    });
    Highlight { windows: windows.collect(), tick: Some(tick) }
}
