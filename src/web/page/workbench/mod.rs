//! The workbench, which backtests a trigger typed into the browser. The YAML is parsed like a trigger file, so it
//! cannot refer to files or environment variables. It is never stored or scheduled.

mod picker;
mod trial;

use std::sync::Arc;

use axum::response::Response;
use maud::{Markup, html};

use super::frame::HtmlPage;
use super::parts::message;
use super::{PageRequest, PageResult};
use crate::backtest::draft;
use crate::model::Duration;
use crate::yaml::{Diagnostic, Report};
use trial::WorkbenchRun;

const PERIODS: [Duration; 6] = [
    Duration::hours(1),
    Duration::hours(6),
    Duration::days(1),
    Duration::days(7),
    Duration::days(30),
    Duration::days(365),
];
const MAX_DIAGNOSTICS: usize = 20;

const EXAMPLE: &str =
    "name: queue-growing\ndataset: app\ncalculate: RATE_MAX(queue.depth)\nduration: 5m\nthreshold: {above: 100}";

/// Opens with an existing trigger, with a draft for the chosen column, or else with the column picker.
pub async fn open(request: Arc<PageRequest>) -> PageResult {
    let app = request.app.clone();
    let work = async move {
        if let Some(name) = request.field("trigger") {
            let trial = WorkbenchRun::run(&request, draft::editable(request.trigger(name)?), None).await;
            return Ok(page(&request, html! {}, &trial));
        }
        Ok(match picker::draft(&request).await? {
            Some(yaml) => page(&request, html! {}, &WorkbenchRun::fitted(&request, yaml).await),
            None => page(&request, picker::show(&request).await?, &WorkbenchRun::default()),
        })
    };
    app.read(work).await
}

pub async fn submit(request: Arc<PageRequest>) -> PageResult {
    let text = request.field("yaml").unwrap_or_default().replace("\r\n", "\n");
    let (period, shared, yaml) = (request.parsed("period")?, request.clone(), text.clone());
    let work = async move {
        let yaml = match shared.field("threshold") {
            Some(threshold) => trial::with_threshold(yaml, threshold),
            None => yaml,
        };
        Ok(page(&shared, html! {}, &WorkbenchRun::run(&shared, yaml, period).await))
    };
    // If the backtest is refused or times out, show the editor again so that the user's text is not lost.
    Ok(request.app.read(work).await.unwrap_or_else(|error| {
        let report = Diagnostic::plain(error.cause).into();
        page(&request, html! {}, &WorkbenchRun { yaml: text, period, report, outcome: None })
    }))
}

fn page(request: &PageRequest, picker: Markup, trial: &WorkbenchRun) -> Response {
    let is_picking = !picker.0.is_empty();
    let body = html! {
        div.heading {
            div { h1 { "Workbench" } p.hint { "See what a trigger would have sent. Nothing here changes what runs." } }
            @if !is_picking { a href=(request.href("/workbench")) { "Start from a column" } }
        }
        (picker)
        form #workbench method="post" action=(request.href("/workbench")) {
            div.bench {
                section {
                    h2 { label for="yaml" { @if is_picking { "Or write a trigger" } @else { "Trigger" } } }
                    div.card.padded { (editor(trial)) }
                }
                section #verdict data-live aria-live="polite" {
                    h2 { "What it would have sent" }
                    @match &trial.outcome {
                        Some(outcome) => (outcome.verdict),
                        None if trial.report.errors() > 0 => p.card.empty { "There is no backtest; see the error." },
                        None => p.card.empty { "Its alerts show here, and what other thresholds would give." },
                    }
                }
            }
            div #evidence data-live { @if let Some(outcome) = &trial.outcome { (outcome.evidence) } }
        }
    };
    HtmlPage::new("Workbench", body).respond(request)
}

fn editor(trial: &WorkbenchRun) -> Markup {
    let rows = (trial.yaml.lines().count() + 2).clamp(8, 30);
    html! {
        // Browsers drop the first line break in a textarea, so add one to protect the YAML's own.
        textarea #yaml name="yaml" rows=(rows) placeholder=(EXAMPLE) aria-describedby="mistakes" required
            wrap="off" spellcheck="false" autocapitalize="off" autocorrect="off" { "\n" (trial.yaml) }
        div #mistakes data-live aria-live="polite" { (diagnostics(&trial.report)) }
        div.actions {
            button.primary { "Backtest" }
            select name="period" aria-label="History to replay" {
                option value="" { "recent history" }
                @for period in PERIODS {
                    option value=(period) selected[trial.period == Some(period)] { "last " (period) }
                }
            }
            button type="button" data-copy="yaml" hidden { "Copy YAML" }
        }
        p.hint { "To run it, save this YAML in a trigger file." }
    }
}

/// Shows each error or warning under its line of YAML, with the offending text highlighted.
fn diagnostics(report: &Report) -> Markup {
    let mut sorted = Vec::from_iter(&report.0);
    sorted.sort_by_key(|item| (!item.is_error, item.place.as_ref().map(|(_, span)| span.start)));
    html! {
        @for item in sorted.iter().take(MAX_DIAGNOSTICS) {
            div class={ "notice " @if item.is_error { "bad" } @else { "warn" } } {
                @if let Some((file, span)) = &item.place {
                    @let (number, line) = file.line_at(span.start);
                    @let end = span.end.min(line.end);
                    a.place href="#yaml" data-line=(number) {
                        span { "line " (number) }
                        code {
                            (file.text[line.start..span.start]) mark { (file.text[span.start..end]) }
                            (file.text[end..line.end])
                        }
                    }
                }
                strong { (message(&item.message)) } @if !item.hint.is_empty() { "; " (message(&item.hint)) }
            }
        }
        @if sorted.len() > MAX_DIAGNOSTICS { p.hint { "And " (sorted.len() - MAX_DIAGNOSTICS) " more." } }
    }
}
