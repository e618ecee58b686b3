//! The rest of a trigger's page: its groups, history, evaluations, deliveries and definition.

use std::collections::HashSet;

use maud::{Markup, html};

use super::{PageParams, Records, Replayed};
use crate::model::wording::shorten;
use crate::model::{Duration, Group, Reported};
use crate::state::HistoryEntry;
use crate::trigger::Trigger;
use crate::web::page::parts::{
    alert_class, badge, copyable, group_of, labels, message, roughly, timestamp, without_group,
};
use crate::web::page::request::Link;
use crate::web::page::{PageRequest, deliveries};

/// Rows visible in each list. The rest are collapsed.
const ROWS_SHOWN: usize = 6;
const MAX_GROUPS: usize = 200;

fn list(id: &str, rows: Vec<Markup>, if_empty: &str) -> Markup {
    let (shown, folded) = rows.split_at(rows.len().min(ROWS_SHOWN));
    html! {
        div.card {
            @if rows.is_empty() { p.empty { (if_empty) } } @else { ul.rows { @for row in shown { (row) } } }
            @if !folded.is_empty() {
                details.folded id={ "more-" (id) } {
                    summary { (folded.len()) " more" }
                    ul.rows { @for row in folded { (row) } }
                }
            }
        }
    }
}

/// Lists the groups with an alert, then the others, nearest to firing first.
pub fn groups(request: &PageRequest, params: &PageParams, records: &Records, replayed: Option<&Replayed>) -> Markup {
    let alerting = records
        .alerts
        .iter()
        .map(|view| (group_of(&params.trigger, &view.alert.group), alert_class(view), view.current_value));
    let mut groups: Vec<(Group, &str, Reported)> = alerting.collect();
    let known: HashSet<Group> = groups.iter().map(|(group, ..)| group.clone()).collect();
    let values = replayed.and_then(|replayed| replayed.values.as_ref().ok());
    let quiet = values.into_iter().flatten().filter(|(group, _)| !known.contains(group));
    groups.extend(quiet.map(|(group, value)| (group.clone(), "ok", Reported(*value))));
    let rows = groups.iter().take(MAX_GROUPS).map(|(group, state, value)| {
        let link = PageParams { at: None, group: Some(group.clone()), ..params.clone() }.link();
        html! {
            li.group aria-current=[(params.group.as_ref() == Some(group)).then_some("true")] {
                a.what href=(request.href(link)) { (labels(&group.labels(params.trigger.group_by()))) }
                strong { (value) } (badge(state))
            }
        }
    });
    let if_empty = if values.is_some() { "No group has rows at the latest tick." } else { "No group has an alert." };
    html! {
        h2 { "Groups now " span.count { (groups.len()) } }
        (list("groups", rows.collect(), if_empty))
        @if groups.len() > MAX_GROUPS {
            p.more { (groups.len() - MAX_GROUPS) " not shown. The overview's search finds any that has an alert." }
        }
    }
}

pub fn history(request: &PageRequest, records: &Records) -> Markup {
    let row = |entry: &HistoryEntry| {
        let link = Link::of_trigger(&entry.trigger).with("at", entry.time.seconds());
        let link = link.with_group(&entry.group);
        html! {
            li.entry {
                div {
                    (badge(entry.notice.as_deref().unwrap_or(&entry.state))) " "
                    a href=(request.href(link)) { (timestamp(request, entry.time)) }
                    " " (labels(&entry.group))
                    p.text.hint { (shorten(without_group(&entry.summary, &entry.group), 400)) }
                }
            }
        }
    };
    html! { h2 { "History" } (list("history", records.history.iter().map(row).collect(), "Nothing has happened yet.")) }
}

pub fn deliveries(request: &PageRequest, name: &str, records: &Records) -> Markup {
    let rows = records.deliveries.iter().map(|sent| deliveries::row(request, sent, false));
    html! {
        h2 { "Deliveries " a href=(request.href(Link::new("/deliveries").with("trigger", name))) { "See all" } }
        (list("deliveries", rows.collect(), "Nothing has been sent yet."))
    }
}

/// Only the replica that runs the trigger has its recent evaluations, so the next tick is computed from the schedule.
pub fn evaluations(request: &PageRequest, params: &PageParams) -> Markup {
    let trigger = &params.trigger;
    let evaluations = request.service().health.read(&trigger.id, |status| status.evaluations.clone());
    let mut upcoming = trigger.schedule.ticks(request.now - trigger.delay).take(10_000).filter(|_| !trigger.disabled);
    let assignment = request.service().membership.assignment();
    let elsewhere = assignment.runner(&request.setup, trigger).filter(|replica| !assignment.is_own(replica));
    let millis = |length: Duration| format!("{:.0} ms", length.as_seconds().max(0.0) * 1e3);
    html! {
        h2 { "Evaluations" }
        div.card {
            p.padded {
                @if let Some(next) = upcoming.find(|&tick| trigger.schedule.is_active(tick)) {
                    "The next tick is " strong { (timestamp(request, next)) } ", evaluated in "
                    (roughly(next + trigger.delay - request.now)) "."
                } @else {
                    "No tick is coming up."
                }
                @if let Some(replica) = elsewhere {
                    span.hint { " The replica " (replica.name) " runs it, and has its recent evaluations." }
                } @else if evaluations.is_empty() {
                    span.hint { " This process has evaluated none since it started." }
                }
            }
            @if !evaluations.is_empty() {
                table.evaluations {
                    tr { @for name in ["Tick", "Groups", "Pending", "Firing", "Took", "Lag"] { th { (name) } } }
                    @for evaluation in &evaluations {
                        @let link = PageParams { at: Some(evaluation.time), ..params.clone() }.link();
                        tr {
                            td { a href=(request.href(link)) { (timestamp(request, evaluation.time)) } }
                            @if let Some(error) = &evaluation.error {
                                td.error colspan="5" { (message(error)) }
                            } @else {
                                td { (evaluation.groups) } td { (evaluation.pending) } td { (evaluation.firing) }
                                td { (millis(evaluation.took)) } td { (millis(evaluation.lag)) }
                            }
                        }
                    }
                }
            }
        }
    }
}

pub fn definition(request: &PageRequest, trigger: &Trigger, replayed: Option<&Replayed>) -> Markup {
    let queries = replayed.map_or(&[][..], |replayed| &replayed.queries);
    let workbench = Link::new("/workbench").with("trigger", &trigger.id);
    html! {
        h2 { "Definition " a href=(request.href(workbench)) { "Open in the workbench" } }
        div.card.padded {
            p.hint { (trigger.origin.place()) }
            (copyable("yaml", &trigger.origin.yaml))
            @if !queries.is_empty() { p.hint { "What " (trigger.source) " is asked at this tick" } }
            @for (index, query) in queries.iter().enumerate() { (copyable(&format!("query-{index}"), query)) }
        }
    }
}
