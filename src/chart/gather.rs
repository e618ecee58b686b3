//! Builds a [`Chart`] by reading the values of a backtest or a query.

use std::collections::BTreeMap;

use super::{Chart, Highlight, LimitLine, Panel};
use crate::backtest::Backtest;
use crate::backtest::episodes::Episodes;
use crate::backtest::trace::Trace;
use crate::model::wording::{count, number};
use crate::model::{Duration, Group, Limits, Time, Window};
use crate::query::Period;
use crate::query::buckets::Buckets;
use crate::source::{Source, SourceError};
use crate::trigger::{Calculation, Measure, Term, Threshold};

const SLOTS: usize = 800;
/// Grey lines get a lower resolution, because there are many and they would make up most of the file.
const GREY_SLOTS: usize = 200;
const MAX_NAMED: usize = super::svg::COLOURS.len();
const MAX_LINES: usize = 60;
const MAX_BUCKETS: i64 = 5_000;
/// Buckets times groups.
const MAX_CELLS: i64 = 5_000_000;
const MAX_DATA_PANELS: usize = 3;

/// Builds one panel: a line for each of the first `MAX_LINES` groups, and one min-max band for the rest.
struct PanelBuilder {
    span: Window,
    lines: BTreeMap<Group, (Option<usize>, Trace)>,
    rest: Trace,
}

impl PanelBuilder {
    fn new(span: Window, named: &[Group]) -> PanelBuilder {
        let lines =
            named.iter().enumerate().map(|(index, group)| (group.clone(), (Some(index), Trace::new(span, SLOTS))));
        PanelBuilder { span, lines: lines.collect(), rest: Trace::new(span, SLOTS) }
    }

    fn add(&mut self, time: Time, group: &Group, value: Option<f64>) {
        if self.lines.len() < MAX_LINES && !self.lines.contains_key(group) {
            self.lines.insert(group.clone(), (None, Trace::new(self.span, GREY_SLOTS)));
        }
        self.lines.get_mut(group).map_or(&mut self.rest, |(_, trace)| trace).add(time, value);
    }

    fn add_gap(&mut self, time: Time) {
        self.lines.values_mut().map(|(_, trace)| trace).chain([&mut self.rest]).for_each(|trace| trace.add(time, None));
    }

    fn panel(self, title: String, limits: Vec<LimitLine>) -> Panel {
        Panel { title, lines: self.lines.into_values().collect(), rest: self.rest, limits }
    }
}

impl Chart {
    /// Charts `backtest`, given the `episodes` of an earlier run of it. `only` restricts the chart to one group.
    pub async fn of_backtest(
        backtest: &Backtest<'_>,
        episodes: &Episodes<'_>,
        only: Option<&Group>,
    ) -> Result<Chart, SourceError> {
        let left_side = backtest.trigger.left_side();
        let trigger = left_side.as_ref().unwrap_or(backtest.trigger);
        let backtest = &Backtest { trigger, ..*backtest };
        let is_shown = |group: &Group| only.is_none_or(|only| only == group);
        let mut fired: Vec<_> = episodes.fired.iter().collect();
        fired.sort_by(|a, b| b.1.total_cmp(a.1));
        let mut named: Vec<Group> = match only {
            Some(group) => vec![group.clone()],
            None if episodes.groups.len() <= 3 => episodes.groups.iter().cloned().collect(),
            None => fired.iter().take(MAX_NAMED).map(|(group, _)| (*group).clone()).collect(),
        };
        named.sort();

        let (mut values, mut shown) = (PanelBuilder::new(backtest.span, &named), Episodes::new(backtest));
        let mut last_tick = backtest.span.from;
        let run = backtest.run(|outcome| {
            // Ticks outside the active hours have no outcome, so break the lines there.
            if outcome.tick != last_tick && trigger.schedule.next(last_tick) != Some(outcome.tick) {
                values.add_gap(outcome.tick);
            }
            last_tick = outcome.tick;
            if is_shown(outcome.group) {
                values.add(outcome.tick, outcome.group, outcome.reading.value);
                shown.add(outcome);
            }
        });
        run.await?;

        let mut panels = Vec::new();
        for term in trigger.distinct_terms().take(MAX_DATA_PANELS) {
            // A shared term's groups are not the trigger's, so its lines have no names.
            let part =
                only.filter(|_| term.is_shared).map(|only| only.part(trigger.group_by(), &term.selection.group_by));
            let (only, named) = if term.is_shared { (part.as_ref(), part.as_slice()) } else { (only, &named[..]) };
            let data = DataReader { source: backtest.source, limits: backtest.limits, span: backtest.span, only };
            panels.push(
                data.panel(term, term.duration.unwrap_or(trigger.duration()), named, episodes.groups.len()).await?,
            );
        }
        let title = format!("{}, {}", trigger.describe(), trigger.schedule);
        panels.push(values.panel(title, limit_lines(&trigger.policy.threshold)));
        let mut subtitle = format!("{} in {}", count(shown.alerts, "alert"), backtest.span.length().rough());
        if shown.groups.len() > 1 {
            subtitle += &format!(", from {} of {} groups", shown.fired.len(), shown.groups.len());
        }
        if shown.fired.len() > named.len() {
            subtitle += &format!("; the {} that went furthest are named", named.len());
        }
        Ok(Chart {
            title: trigger.name.clone(),
            subtitle,
            span: backtest.span,
            panels,
            legend: named.iter().map(|group| group.describe(trigger.group_by())).collect(),
            others: shown.groups.len().saturating_sub(named.len()),
            firing: shown.periods,
            markers: backtest.source.markers(trigger.dataset(), backtest.span),
            highlight: Highlight::default(),
        })
    }

    /// The chart of a query. The groups with the largest values are named.
    pub async fn of_query(buckets: &Buckets<'_>) -> Result<Chart, SourceError> {
        let (measure, span) = (&buckets.measure, buckets.span);
        let mut sizes: BTreeMap<Group, f64> = BTreeMap::new();
        let run = buckets.run(|_, group, value| {
            let size = sizes.entry(group.clone()).or_default();
            *size = size.max(value.unwrap_or_default().abs());
        });
        run.await?;
        let mut ranked: Vec<_> = sizes.iter().collect();
        ranked.sort_by(|a, b| b.1.total_cmp(a.1));
        let mut named: Vec<Group> = ranked.iter().take(MAX_NAMED).map(|(group, _)| (*group).clone()).collect();
        named.sort();
        let mut values = PanelBuilder::new(span, &named);
        buckets.run(|time, group, value| values.add(time, group, value)).await?;
        let data = DataReader { source: buckets.source, limits: buckets.limits, span, only: None };
        let data = data.panel(&measure.terms[0], measure.duration, &named, sizes.len()).await?;
        Ok(Chart {
            title: measure.text.clone(),
            subtitle: format!(
                "{} of {}",
                count((span.length().0 / measure.duration.0) as usize, "bucket"),
                measure.duration
            ),
            span,
            panels: vec![data, values.panel(format!("{} for each {}", measure.text, measure.duration), Vec::new())],
            legend: named.iter().map(|group| group.describe(measure.group_by())).collect(),
            others: sizes.len() - named.len(),
            firing: Vec::new(),
            markers: buckets.source.markers(measure.dataset(), span),
            highlight: Highlight::default(),
        })
    }
}

struct DataReader<'a> {
    source: &'a dyn Source,
    limits: &'a Limits,
    span: Window,
    only: Option<&'a Group>,
}

impl DataReader<'_> {
    /// Plots the data of `term` before any rate is taken, in buckets shorter than `window` if the span allows.
    async fn panel(&self, term: &Term, window: Duration, named: &[Group], groups: usize) -> Result<Panel, SourceError> {
        let column = term.calculation.column.clone();
        let aggregate = term.calculation.aggregate();
        let calculation = match term.steps {
            Some(_) if !term.is_histogram => Calculation::new("MAX", column),
            None if term.calculation.is_line() => Calculation::new("AVG", column),
            _ => term.calculation.in_window().parse(),
        };
        let mut plain = Term::new(calculation.map_err(SourceError::Rejected)?, term.selection.clone());
        (plain.across, plain.series_by) = (term.across, term.series_by.clone());
        if term.is_histogram {
            (plain.is_histogram, plain.steps, plain.max_gap) = (true, term.steps, 100);
        }
        let buckets = (MAX_CELLS / groups.max(1) as i64).min(MAX_BUCKETS).min(self.limits.buckets as i64 - 2).max(1);
        let finest = Duration(self.span.length().0 / buckets + 1);
        // Counts get wider buckets, because very short ones would hold only zeros and ones.
        let parts = if aggregate.is_count() { 5 } else { 20 };
        let granularity = finest.max(Duration(window.0 / parts)).round_up();
        let title = format!("Data: {} for each {granularity}", Measure::of(plain.clone(), granularity).text);
        let title = if term.name.is_empty() { title } else { format!("{title} ({})", term.name) };
        let period = Period { from: Some(self.span.from), to: Some(self.span.to) };
        let buckets = Buckets::new(self.source, plain, granularity, period, self.limits).await?;

        let mut plot = PanelBuilder::new(self.span, named);
        // Break a line only after a whole window without rows, not at every empty bucket.
        let mut seen: BTreeMap<Group, Time> = BTreeMap::new();
        let run = buckets.run(|time, group, value| {
            if self.only.is_some_and(|only| only != group) {
                return;
            }
            if value.is_some() {
                seen.insert(group.clone(), time);
            } else if seen.get(group).is_some_and(|&last| time - last < window) {
                return;
            }
            // Plot a bucket at its midpoint, so that it appears inside the window that contains it.
            plot.add(time + Duration(granularity.0 / 2), group, value);
        });
        run.await?;
        Ok(plot.panel(title, Vec::new()))
    }
}

fn limit_lines(threshold: &Threshold) -> Vec<LimitLine> {
    let mut lines = Vec::new();
    for level in &threshold.0 {
        let prefix = if threshold.0.len() > 1 { format!("{} ", level.severity.name()) } else { String::new() };
        lines.extend(level.limits().map(|(key, value)| LimitLine {
            value,
            label: format!("{prefix}{} {}", key.replace('_', " "), number(value)),
            severity: (key != "recover").then_some(level.severity),
        }));
    }
    lines
}
