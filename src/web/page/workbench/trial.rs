//! Backtests the workbench's YAML and renders the results.

use maud::{Markup, html};

use crate::backtest::Backtest;
use crate::backtest::advice::Advisor;
use crate::backtest::episodes::Episodes;
use crate::backtest::{draft, tune};
use crate::chart::Chart;
use crate::model::wording::{count, number};
use crate::model::{Duration, Reported, Window};
use crate::query::Period;
use crate::source::{Source, SourceError};
use crate::trigger::{Trigger, load_text};
use crate::web::page::PageRequest;
use crate::web::page::parts::{self, badge, labels, roughly, timestamp};
use crate::yaml::{Diagnostic, Report};

/// The default backtest length. At one tick a minute, it is a week for the embedded store and a day for a remote one.
const LOCAL_TICKS: i64 = 10_080;
const REMOTE_TICKS: i64 = 1_440;

#[derive(Default)]
pub struct WorkbenchRun {
    pub yaml: String,
    pub period: Option<Duration>,
    pub report: Report,
    pub outcome: Option<RenderedBacktest>,
}

pub struct RenderedBacktest {
    /// The number of alerts, and what it would be with other thresholds.
    pub verdict: Markup,
    /// The chart and the alerts.
    pub evidence: Markup,
}

impl WorkbenchRun {
    pub async fn run(request: &PageRequest, yaml: String, period: Option<Duration>) -> WorkbenchRun {
        let (mut report, mut outcome) = (Report::default(), None);
        if let Some(trigger) = load(&yaml, &mut report) {
            match replay(request, &trigger, period, &mut report).await {
                Ok(replayed) => outcome = replayed,
                Err(error) => report.push(Diagnostic::plain(error.to_string())),
            }
        }
        WorkbenchRun { yaml, period, report, outcome }
    }

    /// Fits a draft's threshold to its data, then runs it.
    pub async fn fitted(request: &PageRequest, mut yaml: String) -> WorkbenchRun {
        if let Some(threshold) = largest_value(request, &yaml).await.and_then(draft::fitted_threshold) {
            yaml = with_threshold(yaml, &threshold);
        }
        WorkbenchRun::run(request, yaml, None).await
    }
}

/// Replaces the threshold. Invalid YAML is returned unchanged.
pub fn with_threshold(yaml: String, threshold: &str) -> String {
    match load(&yaml, &mut Report::default()) {
        Some(trigger) => draft::with_threshold(&yaml, &trigger, threshold),
        None => yaml,
    }
}

fn load(yaml: &str, report: &mut Report) -> Option<Trigger> {
    let mut triggers = if yaml.trim().is_empty() { Vec::new() } else { load_text("workbench", yaml, report) };
    match triggers.as_slice() {
        _ if report.errors() > 0 => {}
        [_] => return triggers.pop(),
        [] => report.push(Diagnostic::plain("there is no trigger here; start with a line such as `name: errors`")),
        [_, second, ..] => report.push(second.origin.error("name", "this is a second trigger; try one at a time")),
    }
    None
}

async fn largest_value(request: &PageRequest, yaml: &str) -> Option<f64> {
    let trigger = load(yaml, &mut Report::default())?;
    let (source, _permit) = request.source(&trigger.source).await;
    let backtest = prepare(request, &*source, &trigger, None).await.ok()?;
    let mut episodes = Episodes::new(&backtest);
    backtest.run(|outcome| episodes.add(outcome)).await.ok()?;
    Some(episodes.extreme?.value)
}

/// Sets up a backtest over the last `period` of the dataset's rows, leaving out ticks that are not due yet.
async fn prepare<'a>(
    request: &'a PageRequest,
    source: &'a dyn Source,
    trigger: &'a Trigger,
    period: Option<Duration>,
) -> Result<Backtest<'a>, SourceError> {
    let (due, is_local) = (request.now - trigger.delay, !source.is_remote());
    let length = period.unwrap_or(trigger.schedule.interval() * if is_local { LOCAL_TICKS } else { REMOTE_TICKS });
    let mut span = Window::ending(due, length.min(Duration::LONGEST));
    // Only for the embedded store: asking a remote source for its first row could cause a full scan.
    if let Some(selection) = trigger.selection().filter(|_| is_local) {
        let rows = Period::default().resolve(source, selection).await?;
        let to = trigger.schedule.next(rows.to - Duration(1)).map_or(due, |last| last.min(due));
        span = Window { from: rows.from.max(to - length), to };
    }
    if trigger.schedule.next(span.from).is_none_or(|first| first > span.to) {
        return Err(SourceError::Rejected(
            "no tick with rows is due in that time; wait, or tick more often".to_owned(),
        ));
    }
    let period = Period { from: Some(span.from + Duration(1)), to: Some(span.to) };
    Backtest::new(source, trigger, period, &request.setup.config.limits).await
}

async fn replay(
    request: &PageRequest,
    trigger: &Trigger,
    period: Option<Duration>,
    report: &mut Report,
) -> Result<Option<RenderedBacktest>, SourceError> {
    let config = &request.setup.config;
    report.0.extend(config.unknown_recipients(trigger));
    if let Err(error) = config.source(&trigger.source) {
        report.push(trigger.origin.error("source", error));
        return Ok(None);
    }
    let (source, _permit) = request.source(&trigger.source).await;
    let backtest = prepare(request, &*source, trigger, period).await?;
    let advice = Advisor::new(config.limits).warnings(&*source, trigger, backtest.span).await;
    report.0.extend(advice);
    if report.errors() > 0 {
        return Ok(None);
    }
    let mut episodes = Episodes::new(&backtest);
    backtest.run(|outcome| episodes.add(outcome)).await?;
    let chart = Chart::of_backtest(&backtest, &episodes, None).await?;
    let others = match &episodes.extreme {
        Some(extreme) => tune::alternatives(&backtest, extreme.value).await?,
        None => Vec::new(),
    };
    Ok(Some(RenderedBacktest {
        verdict: verdict(request, &episodes, &others),
        evidence: html! {
            section.card aria-label="Chart" { (parts::chart(&chart)) }
            (alerts(request, trigger, &episodes))
        },
    }))
}

fn verdict(request: &PageRequest, episodes: &Episodes, others: &[tune::ThresholdTrial]) -> Markup {
    let span = episodes.span;
    let max_alerts = others.iter().map(|trial| trial.alerts).max().unwrap_or(0).max(1);
    html! {
        div.card {
            div.padded {
                p.headline { (count(episodes.alerts, "alert")) " in " (roughly(span.length())) }
                p.hint {
                    (timestamp(request, span.from)) " – " (timestamp(request, span.to)) ". "
                    @if episodes.groups.len() > 1 {
                        (episodes.fired.len()) " of " (episodes.groups.len()) " groups fired. "
                    }
                    @match &episodes.extreme {
                        Some(extreme) => { "The value went as far as " (number(extreme.value)) "." }
                        None => "No tick had a value to judge.",
                    }
                }
            }
            @if !others.is_empty() {
                table.thresholds {
                    thead { tr { th { "With the threshold" } th colspan="2" { "Alerts" } th { "Firing" } } }
                    @for trial in others {
                        @let is_own = trial.threshold == *episodes.threshold;
                        tr aria-current=[is_own.then_some("true")] {
                            td {
                                @if is_own { (trial.threshold) } @else {
                                    button.plain name="threshold" value=(trial.yaml()) { (trial.threshold) }
                                }
                            }
                            td aria-hidden="true" {
                                svg.bar { rect height="100%" width={ (trial.alerts * 100 / max_alerts) "%" } {} }
                            }
                            td { (trial.alerts) } td { (roughly(trial.time_firing)) }
                        }
                    }
                }
            }
        }
    }
}

fn alerts(request: &PageRequest, trigger: &Trigger, episodes: &Episodes) -> Markup {
    html! {
        @if episodes.alerts > 0 {
            section {
                h2 { "Alerts " span.count { (episodes.alerts) } }
                ul.card.rows {
                    @for episode in &episodes.listed {
                        li.entry {
                            div {
                                (badge(episode.severity.name())) " " (timestamp(request, episode.start)) " "
                                span.hint {
                                    @match episode.end {
                                        Some(end) => { "for " (roughly(end - episode.start)) }
                                        None => "until the end",
                                    }
                                }
                                " " (labels(&episode.group.labels(trigger.group_by())))
                            }
                            span.peak { span.hint { "peak " } strong { (Reported(episode.peak)) } }
                        }
                    }
                }
                @if episodes.alerts > episodes.listed.len() {
                    p.more { (episodes.alerts - episodes.listed.len()) " later ones are not shown." }
                }
            }
        }
    }
}
