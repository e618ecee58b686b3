//! The overview page: firing and pending alerts, failing and quiet triggers, and the service's own problems.

use std::collections::HashMap;
use std::sync::Arc;

use maud::{Markup, html};

use super::frame::HtmlPage;
use super::parts::{
    alert_class, badge, causes, copyable, holder, labels, limits, message, reload_notice, roughly, sentence, timestamp,
};
use super::request::Link;
use super::{PageRequest, PageResult, acknowledge, silences};
use crate::health::Problem;
use crate::model::wording::count;
use crate::status::{AlertView, StatusReport, TriggerView};

/// Rows in each section, until the user asks for more.
const ROWS: usize = 50;
const MAX_ROWS: usize = 10_000;
/// One trigger may fill at most 1/N of a section's rows, so that a flood of its alerts does not hide the others.
const TRIGGER_SHARE: usize = 10;

/// Lower-case words, all of which must match.
struct SearchTerms(Vec<String>);

impl SearchTerms {
    fn matches(&self, trigger: &TriggerView, alert: Option<&AlertView>) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let pairs = trigger.labels.iter().chain(alert.iter().flat_map(|view| &view.alert.group));
        let pairs = String::from_iter(pairs.map(|(name, value)| format!("{name}={value} ")));
        let TriggerView { name, description, source, dataset, calculation, .. } = trigger;
        let text = format!("{name} {description} {source} {dataset} {calculation} {pairs}").to_lowercase();
        self.0.iter().all(|word| text.contains(word))
    }
}

/// The alerts of one state.
#[derive(Default)]
struct AlertSection<'a> {
    total: usize,
    shown: Vec<&'a AlertView>,
    /// The number of alerts of each trigger.
    counts: HashMap<&'a str, usize>,
}

impl<'a> AlertSection<'a> {
    fn pick(alerts: impl Iterator<Item = &'a AlertView>, rows: usize) -> AlertSection<'a> {
        let mut picked = AlertSection::default();
        for view in alerts {
            let count = picked.counts.entry(&view.trigger).or_default();
            (*count, picked.total) = (*count + 1, picked.total + 1);
            if *count <= rows / TRIGGER_SHARE && picked.shown.len() < rows {
                picked.shown.push(view);
            }
        }
        picked
    }
}

pub async fn show(request: Arc<PageRequest>) -> PageResult {
    let (service, query) = (request.service(), request.field("q").unwrap_or_default());
    let rows = request.parsed("rows")?.unwrap_or(ROWS).clamp(ROWS, MAX_ROWS);
    let search = SearchTerms(query.split_whitespace().take(20).map(str::to_lowercase).collect());
    let mut alerts = service.status.alerts(None).await?;
    alerts.sort_by_key(|view| (view.silenced || view.held_by.is_some(), view.acknowledged));
    let (triggers, report) = (service.status.triggers(&alerts).await?, service.status.report().await);

    let by_id: HashMap<&str, &TriggerView> = triggers.iter().map(|view| (view.id.as_str(), view)).collect();
    let is_found = |view: &&AlertView| by_id.get(&*view.trigger_id).is_some_and(|own| search.matches(own, Some(view)));
    let [firing, pending] = ["firing", "pending"]
        .map(|state| AlertSection::pick(alerts.iter().filter(|view| view.state == state).filter(is_found), rows));
    let [failing, quiet, disabled] = ["failing", "ok", "disabled"]
        .map(|state| Vec::from_iter(triggers.iter().filter(|view| view.state == state && search.matches(view, None))));
    request.app.sparklines.prepare(&request, firing.shown.iter().chain(&pending.shown).copied()).await;

    let more = Link::new("/").with_each("q", request.field("q")).with("rows", rows * 5);
    let section = |name: &str, total: usize, shown: usize, items: Markup| {
        html! {
            section id=(name.to_lowercase()) data-live hidden[total == 0] {
                h2 { (name) " " span.count { (total) } }
                ul.card.rows { (items) }
                @if total > shown {
                    p.more {
                        (total - shown) " not shown. "
                        @if rows < MAX_ROWS { a href=(request.href(&more)) { "Show more" } }
                    }
                }
            }
        }
    };
    let headline = headline(&alerts, &triggers);
    let is_all_hidden = firing.total + pending.total + failing.len() + quiet.len() + disabled.len() == 0;
    let body = html! {
        div #troubles data-live { (problems(&request, &report)) }
        div.heading {
            h1 #headline data-live { (headline) }
            form role="search" action=(request.href("/")) {
                input type="search" name="q" value=(query) aria-label="Search" placeholder="Search triggers and groups";
            }
        }
        div #welcome data-live {
            (welcome(&request))
            @if is_all_hidden && !triggers.is_empty() { p.card.empty { "No trigger or alert matches." } }
        }
        @for (name, alerts) in [("Firing", &firing), ("Pending", &pending)] {
            (section(name, alerts.total, alerts.shown.len(), alert_rows(&request, alerts, rows / TRIGGER_SHARE)))
        }
        @for (name, triggers) in [("Failing", &failing), ("Quiet", &quiet), ("Disabled", &disabled)] {
            (section(name, triggers.len(), rows, html! {
                @for trigger in triggers.iter().take(rows) { (trigger_row(&request, trigger)) }
            }))
        }
    };
    Ok(HtmlPage::live(headline, body).respond(&request))
}

fn headline(alerts: &[AlertView], triggers: &[TriggerView]) -> String {
    let firing = alerts.iter().filter(|view| view.state == "firing").count();
    let failing = triggers.iter().filter(|view| view.state == "failing").count();
    match (firing, failing) {
        _ if triggers.is_empty() => "No triggers yet".to_owned(),
        (0, 0) => "Nothing is firing".to_owned(),
        (0, _) => format!("{} failing", count(failing, "trigger")),
        _ => format!("{} firing", count(firing, "alert")),
    }
}

fn problems(request: &PageRequest, report: &StatusReport) -> Markup {
    let failed: i64 = report.recipients.iter().map(|queue| queue.failed).sum();
    let deliveries = |status| request.href(Link::new("/deliveries").with("status", status));
    html! {
            (reload_notice(request))
            @for problem in &report.problems {
                @match problem {
                    // Failing triggers have a section of their own.
                    Problem::TriggerFailing { .. } => {},
                    Problem::DeliveryStuck { .. } | Problem::DeliveryFailed { .. } => p.notice.bad {
                        strong { "Notifications are stuck. " } (sentence(&problem.to_string())) " "
                        a href=(request.href("/deliveries")) { "See the attempts" }
                    },
                    Problem::Starting
                    | Problem::Storage(_)
                    | Problem::Stalled { .. }
                    | Problem::TaskCrashed { .. }
                    | Problem::FileReplaced { .. }
                    | Problem::CertificateInvalid { .. }
    | Problem::TriggersMissing { .. }
                    | Problem::LimitReached { .. }
                    | Problem::TriggerBehind { .. } => p.notice.bad { (sentence(&problem.to_string())) },
                }
            }
            @for warning in &report.warnings { p.notice.warn { (sentence(warning)) } }
            @if failed > 0 {
                p.notice.warn {
                    strong { (count(failed as usize, "notification")) " could not be delivered. " }
                    a href=(deliveries("failed")) { "See why" }
                }
            }
        }
}

/// Getting-started hints, shown until there are both data and triggers.
fn welcome(request: &PageRequest) -> Markup {
    let has_data = !request.app.store.datasets().is_empty() || !request.setup.config.sources.is_empty();
    let token = if request.has_tokens() { " -H \"Authorization: Bearer $INGEST_TOKEN\"" } else { "" };
    let command = format!("curl {}{token} -d '{{\"queue.depth\": 60}}'", request.setup.link("/1/events/app"));
    let others = [
        ("Prometheus remote write", request.setup.link("/api/v1/write")),
        ("OTLP over HTTP, Honeycomb's clients", request.setup.link("")),
        ("This machine's figures", "collect_host: true".to_owned()),
    ];
    html! {
        @if !has_data {
            section.card.padded {
                h2 { "No data has arrived yet" }
                p { "Send an event, or point a client at this service." }
                (copyable("first-event", &command))
                dl.facts.ways { @for (way, setting) in others { dt { (way) } dd { code { (setting) } } } }
            }
        } @else if request.setup.triggers.is_empty() {
            section.card.padded {
                h2 { "There is data to watch" }
                p { "Pick a column, see what a trigger on it would have sent, and save its YAML as a trigger file." }
                a.button.primary href=(request.href("/workbench")) { "Open the workbench" }
            }
        }
    }
}

fn alert_rows(request: &PageRequest, alerts: &AlertSection, max_per_trigger: usize) -> Markup {
    let last_rows: HashMap<&str, usize> = alerts.shown.iter().map(|view| &*view.trigger).zip(0..).collect();
    html! {
        @for (index, view) in alerts.shown.iter().enumerate() {
            (alert_row(request, view))
            @let total = alerts.counts[&*view.trigger];
            @if total > max_per_trigger && last_rows[&*view.trigger] == index {
                li.rest {
                    a href={ (request.href(Link::of_trigger(&view.trigger_id))) "#groups" } {
                        (view.trigger) " has " (total) " groups " (view.state)
                    }
                }
            }
        }
    }
}

fn alert_row(request: &PageRequest, view: &AlertView) -> Markup {
    let alert = &view.alert;
    html! {
        li class={ "alert " (alert_class(view)) @if view.silenced || view.held_by.is_some() { " muted" } } {
            a.what href=(request.href(Link::of_trigger(&view.trigger_id).with_group(&alert.group))) {
                strong { (view.trigger) } " " span.pairs { (labels(&alert.group)) }
            }
            div.when {
                (badge(alert_class(view))) " for " (roughly(request.now - alert.since))
                ", since " (timestamp(request, alert.since))
                @if view.acknowledged { " " (badge("acknowledged")) }
                (causes(&alert.causes[..alert.causes.len().min(1)])) (holder(request, view))
            }
            div.trend { (request.app.sparklines.draw(request, view)) }
            div.value { strong { (view.current_value) } " " span { (limits(alert)) } }
            div.act {
                @if !view.acknowledged { (acknowledge::button(request, view)) }
                @if view.silenced { (badge("silenced")) }
                @else { (silences::button(request, &view.trigger, &alert.group)) }
            }
        }
    }
}

fn trigger_row(request: &PageRequest, trigger: &TriggerView) -> Markup {
    let brief = request.setup.triggers.get(&trigger.id).and_then(|own| Some(own.promql()?.brief()));
    let summary = format!("{} {}", brief.as_ref().unwrap_or(&trigger.calculation), trigger.threshold);
    html! {
        li.trigger {
            a.what href=(request.href(Link::of_trigger(&trigger.id))) { strong { (trigger.name) } }
            span.hint { (summary) ", " (trigger.schedule) }
            @match &trigger.error {
                Some(error) => p.error { (message(error)) },
                None => @for warning in &trigger.warnings { p.caution { (message(warning)) } },
            }
        }
    }
}
