//! What is firing, pending, failing and quiet, and whatever keeps the service from doing its job.

use std::collections::HashMap;
use std::sync::Arc;

use maud::{Markup, html};

use super::frame::Page;
use super::parts::{badge, clock, copyable, labels, limits, message, reload_notice, roughly, sentence, tone};
use super::visit::Place;
use super::{Answer, Visit, silences};
use crate::model::wording::count;
use crate::service::{AlertView, Health, TriggerView};

/// Of each section, until more are asked for.
const ROWS: usize = 50;
const MOST_ROWS: usize = 10_000;
/// One trigger gets this share of a section's rows, so that its storm hides no other.
const SHARE_OF_ONE: usize = 10;

/// Words that must all occur, in any case.
struct Search(Vec<String>);

impl Search {
    fn finds(&self, trigger: &TriggerView, alert: Option<&AlertView>) -> bool {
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
struct Alerts<'a> {
    total: usize,
    shown: Vec<&'a AlertView>,
    /// How many each trigger has.
    counts: HashMap<&'a str, usize>,
}

impl<'a> Alerts<'a> {
    fn pick(alerts: impl Iterator<Item = &'a AlertView>, rows: usize) -> Alerts<'a> {
        let mut picked = Alerts::default();
        for view in alerts {
            let count = picked.counts.entry(&view.trigger).or_default();
            (*count, picked.total) = (*count + 1, picked.total + 1);
            if *count <= rows / SHARE_OF_ONE && picked.shown.len() < rows {
                picked.shown.push(view);
            }
        }
        picked
    }
}

pub async fn show(visit: Arc<Visit>) -> Answer {
    let (context, query) = (visit.context(), visit.field("q").unwrap_or_default());
    let rows = visit.parsed("rows")?.unwrap_or(ROWS).clamp(ROWS, MOST_ROWS);
    let search = Search(query.split_whitespace().take(20).map(str::to_lowercase).collect());
    let mut alerts = context.alerts().await?;
    alerts.sort_by_key(|view| view.silenced);
    let (triggers, health) = (context.triggers(&alerts).await?, context.health().await);

    let by_name: HashMap<&str, &TriggerView> = triggers.iter().map(|view| (view.name.as_str(), view)).collect();
    let is_found = |view: &&AlertView| by_name.get(&*view.trigger).is_some_and(|own| search.finds(own, Some(view)));
    let [firing, pending] = ["firing", "pending"]
        .map(|state| Alerts::pick(alerts.iter().filter(|view| view.state == state).filter(is_found), rows));
    let [failing, quiet, disabled] = ["failing", "ok", "disabled"]
        .map(|state| Vec::from_iter(triggers.iter().filter(|view| view.state == state && search.finds(view, None))));
    visit.app.sparklines.prepare(&visit, firing.shown.iter().chain(&pending.shown).copied()).await;

    let more = Place::new("/").with_each("q", visit.field("q")).with("rows", rows * 5);
    let section = |name: &str, total: usize, shown: usize, items: Markup| {
        html! {
            section id=(name.to_lowercase()) data-live hidden[total == 0] {
                h2 { (name) " " span.count { (total) } }
                ul.card.rows { (items) }
                @if total > shown {
                    p.more {
                        (total - shown) " not shown. "
                        @if rows < MOST_ROWS { a href=(visit.href(&more)) { "Show more" } }
                    }
                }
            }
        }
    };
    let headline = headline(&alerts, &triggers);
    let is_all_hidden = firing.total + pending.total + failing.len() + quiet.len() + disabled.len() == 0;
    let body = html! {
        div #troubles data-live { (troubles(&visit, &health, &triggers)) }
        div.heading {
            h1 #headline data-live { (headline) }
            form role="search" action=(visit.href("/")) {
                input type="search" name="q" value=(query) aria-label="Search" placeholder="Search triggers and groups";
            }
        }
        div #welcome data-live {
            (welcome(&visit))
            @if is_all_hidden && !triggers.is_empty() { p.card.empty { "No trigger or alert matches." } }
        }
        @for (name, alerts) in [("Firing", &firing), ("Pending", &pending)] {
            (section(name, alerts.total, alerts.shown.len(), alert_rows(&visit, alerts, rows / SHARE_OF_ONE)))
        }
        @for (name, triggers) in [("Failing", &failing), ("Quiet", &quiet), ("Disabled", &disabled)] {
            (section(name, triggers.len(), rows, html! {
                @for trigger in triggers.iter().take(rows) { (trigger_row(&visit, trigger)) }
            }))
        }
    };
    Ok(Page::live(headline, body).respond(&visit))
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

fn troubles(visit: &Visit, health: &Health, triggers: &[TriggerView]) -> Markup {
    // Failing triggers have a section of their own.
    let errors = || triggers.iter().filter_map(|view| view.error.as_deref());
    let is_listed =
        |problem: &str| problem.starts_with("the trigger") && errors().any(|error| problem.ends_with(error));
    let failed: i64 = health.recipients.iter().map(|queue| queue.failed).sum();
    let deliveries = |status| visit.href(Place::new("/deliveries").with("status", status));
    html! {
        (reload_notice(visit))
        @for problem in health.problems.iter().filter(|problem| !is_listed(problem)) {
            p.notice.bad {
                @if problem.starts_with("the recipient") {
                    strong { "Notifications are stuck. " } (sentence(problem)) " "
                    a href=(deliveries("pending")) { "See the attempts" }
                } @else {
                    (sentence(problem))
                }
            }
        }
        @if failed > 0 {
            p.notice.warn {
                strong { (count(failed as usize, "notification")) " could not be delivered. " }
                a href=(deliveries("failed")) { "See why" }
            }
        }
    }
}

/// The first steps, until they are taken.
fn welcome(visit: &Visit) -> Markup {
    let has_data = !visit.app.store.datasets().is_empty() || !visit.setup.config.sources.is_empty();
    let token = if visit.has_tokens() { " -H \"Authorization: Bearer $INGEST_TOKEN\"" } else { "" };
    let command = format!("curl {}{token} -d '{{\"queue.depth\": 60}}'", visit.setup.link("/1/events/app"));
    let others = [
        ("Prometheus remote write", visit.setup.link("/api/v1/write")),
        ("OTLP over HTTP, Honeycomb's clients", visit.setup.link("")),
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
        } @else if visit.setup.triggers.is_empty() {
            section.card.padded {
                h2 { "There is data to watch" }
                p { "Pick a column, see what a trigger on it would have sent, and save its YAML as a trigger file." }
                a.button.primary href=(visit.href("/workbench")) { "Open the workbench" }
            }
        }
    }
}

fn alert_rows(visit: &Visit, alerts: &Alerts, most_of_one: usize) -> Markup {
    let last_rows: HashMap<&str, usize> = alerts.shown.iter().map(|view| &*view.trigger).zip(0..).collect();
    html! {
        @for (place, view) in alerts.shown.iter().enumerate() {
            (alert_row(visit, view))
            @let total = alerts.counts[&*view.trigger];
            @if total > most_of_one && last_rows[&*view.trigger] == place {
                li.rest {
                    a href={ (visit.href(Place::of_trigger(&view.trigger))) "#groups" } {
                        (view.trigger) " has " (total) " groups " (view.state)
                    }
                }
            }
        }
    }
}

fn alert_row(visit: &Visit, view: &AlertView) -> Markup {
    let alert = &view.alert;
    html! {
        li class={ "alert " (tone(view)) @if view.silenced { " muted" } } {
            a.what href=(visit.href(Place::of_trigger(&view.trigger).with_each("group", alert.group.values()))) {
                strong { (view.trigger) } " " span.pairs { (labels(&alert.group)) }
            }
            div.when {
                (badge(tone(view))) " for " (roughly(visit.now - alert.since)) ", since " (clock(visit, alert.since))
            }
            div.trend { (visit.app.sparklines.draw(visit, view)) }
            div.value { strong { (view.current_value) } " " span { (limits(alert)) } }
            div.act {
                @if view.silenced { (badge("silenced")) }
                @else { (silences::button(visit, &view.trigger, &alert.group)) }
            }
        }
    }
}

fn trigger_row(visit: &Visit, trigger: &TriggerView) -> Markup {
    html! {
        li.trigger {
            a.what href=(visit.href(Place::of_trigger(&trigger.name))) { strong { (trigger.name) } }
            span.hint { (trigger.calculation) " " (trigger.threshold) ", " (trigger.schedule) }
            @match &trigger.error {
                Some(error) => p.error { (message(error)) },
                None => @for warning in &trigger.warnings { p.caution { (message(warning)) } },
            }
        }
    }
}
