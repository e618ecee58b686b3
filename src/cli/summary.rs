//! The text report of a backtest: episodes, totals and a sparkline.

use super::output::table;
use crate::backtest::episodes::{Episodes, OUTLINE_SLOTS};
use crate::backtest::trace::finite_range;
use crate::model::wording::{count, number, one_line, shorten};
use crate::model::{Duration, Group, Window};
use crate::trigger::Trigger;

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// The length rounded down to whole seconds, which hides that a span starts just before its first instant.
pub fn length_of(span: Window) -> Duration {
    Duration(span.length().0 - span.length().0 % 1_000).max(Duration(1))
}

pub fn per_week(alerts: usize, span: Window) -> String {
    let rate = alerts as f64 * Duration::days(7).as_seconds() / length_of(span).as_seconds();
    number(if rate < 1.0 { (rate * 100.0).round() / 100.0 } else { (rate * 10.0).round() / 10.0 })
}

/// `2h5m (1.5%)`.
pub fn with_share(time: Duration, span: Window) -> String {
    match time.as_seconds() / length_of(span).as_seconds() * 100.0 {
        share if share > 0.0 && share < 0.1 => format!("{} (<0.1%)", time.rough()),
        share => format!("{} ({share:.1}%)", time.rough()),
    }
}

pub fn heading(trigger: &Trigger) -> String {
    let Trigger { name, schedule, policy, .. } = trigger;
    one_line(&format!("{name}: {}, {schedule}, {}", trigger.describe(), policy.threshold))
}

/// One trigger's line in the overview of many.
pub struct Total {
    alerts: usize,
    cells: Vec<String>,
}

impl Total {
    pub fn of(trigger: &Trigger, episodes: &Episodes) -> Total {
        let (Episodes { alerts, span, time_firing, .. }, name) = (episodes, trigger.name.clone());
        let severity =
            episodes.listed.iter().map(|episode| episode.severity).max().map_or("", |severity| severity.name());
        let cells = vec![
            name,
            severity.to_owned(),
            alerts.to_string(),
            per_week(*alerts, *span),
            with_share(*time_firing, *span),
        ];
        Total { alerts: *alerts, cells }
    }
}

/// The rules that fired, the noisiest first. There were `tried` in all, of which those without a total failed.
pub fn overview(mut totals: Vec<Total>, tried: usize) -> String {
    let failed = Some(tried - totals.len())
        .filter(|&failed| failed > 0)
        .map(|failed| format!(", and {failed} could not be replayed"));
    totals.retain(|total| total.alerts > 0);
    totals.sort_by_key(|total| std::cmp::Reverse(total.alerts));
    let heading =
        format!("Of {}, {} would have fired{}.", count(tried, "rule"), totals.len(), failed.unwrap_or_default());
    if totals.is_empty() {
        return heading;
    }
    format!(
        "{heading}\n\n{}",
        table(["rule", "severity", "alerts", "a week", "firing"], totals.into_iter().map(|total| total.cells))
    )
}

pub fn describe(trigger: &Trigger, episodes: &Episodes) -> String {
    let span = episodes.span;
    let is_grouped = !trigger.group_by().is_empty();
    let from = span.to - length_of(span);
    let blank = episodes.outcomes_without_data;
    let mut facts = vec![("span", format!("{from} to {} ({})", span.to, length_of(span).rough()))];
    if trigger.alerts_on_presence() {
        facts.push(("groups", format!("{}, of which {} fired", episodes.groups.len(), episodes.fired.len())));
    } else if is_grouped {
        facts.push(("ticks", episodes.ticks.to_string()));
        facts.push(("groups", format!("{}, of which {} fired", episodes.groups.len(), episodes.fired.len())));
        facts.push(("no data", format!("{blank} of the groups' {}", count(episodes.outcomes, "tick"))));
    } else {
        facts.push(("ticks", format!("{}, {blank} without data", episodes.ticks)));
    }
    facts.push(("alerts", format!("{} ({} a week)", episodes.alerts, per_week(episodes.alerts, span))));
    facts.push(("firing", with_share(episodes.time_firing, span)));
    facts.extend(sparkline(episodes));
    let facts: Vec<String> = facts.iter().map(|(name, fact)| format!("{name:9}{fact}")).collect();
    let story = if episodes.alerts == 0 { nearest_miss(trigger, episodes) } else { list(trigger, episodes) };
    format!("{}\n\n{story}\n\n{}", heading(trigger), facts.join("\n"))
}

fn group_name(trigger: &Trigger, group: &Group) -> String {
    one_line(&shorten(&group.describe(trigger.group_by()), 80))
}

fn list(trigger: &Trigger, episodes: &Episodes) -> String {
    let skipped = usize::from(trigger.group_by().is_empty());
    let rows = episodes.listed.iter().map(|episode| {
        let cells = [
            group_name(trigger, &episode.group),
            episode.start.to_string(),
            episode.end.map_or("still firing".to_owned(), |end| end.to_string()),
            (episode.end.unwrap_or(episodes.last_tick) - episode.start).rough().to_string(),
            episode.peak.map_or("no data".to_owned(), number),
            episode.severity.name().to_owned(),
        ];
        cells[skipped..].to_vec()
    });
    let table = table(&["group", "start", "end", "length", "peak", "severity"][skipped..], rows);
    match episodes.alerts - episodes.listed.len() {
        0 => table,
        more => format!("{table}\nand {more} more; --format csv lists every tick"),
    }
}

fn nearest_miss(trigger: &Trigger, episodes: &Episodes) -> String {
    let Some(extreme) = &episodes.extreme else {
        let cause = if trigger.alerts_on_presence() {
            "the expression never gave a series"
        } else {
            "no tick had a value to judge"
        };
        return format!("Nothing would have fired: {cause}.");
    };
    let mut place = format!("{} at {}", number(extreme.value), extreme.tick);
    if !extreme.group.values().is_empty() {
        place += &format!(" on {}", group_name(trigger, &extreme.group));
    }
    let wait = trigger.policy.pending_for;
    let detail = match episodes.threshold.judge(extreme.value, None) {
        None if extreme.excess == 0.0 => format!("The nearest value was {place}, on the limit but not past it."),
        None => format!("The nearest value was {place}, {} short of the limit.", number(-extreme.excess)),
        Some(_) if wait > Duration::ZERO => {
            format!("The value reached {place}, but never stayed past the limit for {wait}.")
        }
        Some(_) if trigger.objective().is_some() => {
            format!("The value reached {place}, but not in the short window too, or with too small a total.")
        }
        Some(_) => format!("The value reached {place}, but rows were missing while the service was down."),
    };
    format!("Nothing would have fired. {detail}")
}

/// Draws the value nearest to firing in each time slot, and a second line that marks where any group fired.
fn sparkline(episodes: &Episodes) -> Vec<(&'static str, String)> {
    let (outline, threshold) = (&episodes.outline, episodes.threshold);
    let worst = |low: f64, high: f64| if threshold.excess(low) > threshold.excess(high) { low } else { high };
    let values: Vec<_> = outline.slots.iter().map(|slot| (slot, worst(slot.low.1, slot.high.1))).collect();
    let Some((low, high)) = finite_range(values.iter().map(|(_, value)| *value)) else { return Vec::new() };
    let mut bars = vec![' '; OUTLINE_SLOTS];
    let mut last: Option<(usize, char)> = None;
    for (slot, value) in values {
        let bar = BARS[(((value - low) / (high - low) * 7.0).round() as usize).min(7)];
        // With fewer ticks than slots, repeat the previous bar up to this one.
        if let Some((index, before)) = last.filter(|_| !slot.follows_gap) {
            bars[index..slot.index].fill(before);
        }
        bars[slot.index] = bar;
        last = Some((slot.index, bar));
    }
    let mut marks = vec![' '; OUTLINE_SLOTS];
    for period in &episodes.periods {
        let start = outline.index_of(period.from);
        marks[start..outline.index_of(period.to).max(start + 1)].fill('^');
    }
    let mut lines = vec![("value", format!("{}  {} to {}", String::from_iter(bars), number(low), number(high)))];
    lines.extend((episodes.alerts > 0).then(|| ("fired", String::from_iter(marks).trim_end().to_owned())));
    lines
}
