//! The page that messages link to: what is firing, and one button that acknowledges it.

use std::sync::Arc;

use maud::{Markup, html};

use super::frame::HtmlPage;
use super::parts::{alert_class, badge, causes, holder, labels, roughly, without_group};
use super::request::Link;
use super::{PageRequest, PageResult};
use crate::model::wording::count;
use crate::state::BatchKey;
use crate::status::AlertView;
use crate::web::access::Role;
use crate::web::acknowledgements::Subject;

const MAX_TRIGGERS: usize = 50;
const ALERTS_OF_TRIGGER: usize = 3;

fn subject(request: &PageRequest) -> Subject {
    let text = |name| request.field(name).unwrap_or_default().to_owned();
    match request.field("batch") {
        Some(_) => Subject::Batch(BatchKey { recipient: text("recipient"), batch: text("batch") }),
        None => {
            let group = request.fields("column").zip(request.fields("group"));
            Subject::Trigger(
                text("trigger"),
                group.map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
                request.field("recipient").map(str::to_owned),
            )
        }
    }
}

fn link(subject: &Subject) -> Link {
    match subject {
        Subject::Trigger(trigger, group, recipient) => {
            Link::new("/acknowledge").with("trigger", trigger).with_group(group).with_each("recipient", recipient)
        }
        Subject::Batch(key) => Link::new("/acknowledge").with("recipient", &key.recipient).with("batch", &key.batch),
    }
}

fn covers(subject: &Subject, view: &AlertView) -> bool {
    match subject {
        Subject::Trigger(name, group, recipient) => {
            recipient.iter().all(|name| view.recipients.contains(name))
                && [&view.trigger, &view.trigger_id].contains(&name)
                && group.iter().all(|(name, value)| view.alert.group.get(name) == Some(value))
        }
        Subject::Batch(key) => view.batches.contains(key),
    }
}

/// Someone with a read token gets a link, and is asked for an admin token first.
fn form(request: &PageRequest, subject: &Subject, is_undo: bool, text: &str, more: Markup) -> Markup {
    let action = link(subject).with_each("undo", is_undo.then_some(1)).with("next", request.here());
    html! {
        @if request.may(Role::Admin) {
            form.acknowledge method="post" action=(request.href(action)) { (more) button.primary[!is_undo] { (text) } }
        } @else {
            a.button href=(request.href(Link::new("/sign-in").with("next", request.here()))) { (text) }
        }
    }
}

/// The button of one alert.
pub fn button(request: &PageRequest, view: &AlertView) -> Markup {
    let subject = Subject::Trigger(view.trigger_id.clone(), view.alert.group.clone(), None);
    let text = if view.acknowledged { "Take back" } else { "Acknowledge" };
    html! { @if view.state == "firing" { (form(request, &subject, view.acknowledged, text, html! {})) } }
}

pub async fn show(request: Arc<PageRequest>) -> PageResult {
    let (subject, mut alerts) = (subject(&request), request.service().status.alerts(None).await?);
    alerts.retain(|view| view.state == "firing" && covers(&subject, view));
    let mut by_trigger = indexmap::IndexMap::<&str, Vec<&AlertView>>::new();
    alerts.iter().for_each(|view| by_trigger.entry(&view.trigger_id).or_default().push(view));
    by_trigger.values_mut().for_each(|views| views.sort_by_key(|view| view.alert.causes.is_empty()));
    let mut shared = alerts.first().map(|view| view.alert.group.clone()).unwrap_or_default();
    shared.retain(|name, value| alerts.iter().all(|view| view.alert.group.get(name) == Some(value)));
    let is_done = alerts.iter().all(|view| view.acknowledged);
    let headline = if alerts.is_empty() {
        "All of it has resolved".to_owned()
    } else {
        format!("{} firing", count(alerts.len(), "alert"))
    };
    let comment = html! { input name="comment" maxlength="1000" placeholder="Comment" aria-label="Comment"; };
    let body = html! {
        div.heading { div {
            h1 { (headline) }
            @if let Some(worst) = alerts.first() {
                p { (badge(alert_class(worst))) " " (labels(&shared)) @if is_done { (badge("acknowledged")) } }
            }
        } }
        @if alerts.is_empty() {
            p.card.empty { "There is nothing left to acknowledge. " a href=(request.href("/")) { "See all alerts" } }
        } @else {
            section.card.padded {
                @if is_done { (form(&request, &subject, true, "Take back", html! {})) } @else { (form(&request, &subject, false, "Acknowledge", comment)) }
                p.hint { "An acknowledged alert does not repeat or escalate, until it resolves or gets worse." }
            }
            section { ul.card.rows { @for views in by_trigger.values().take(MAX_TRIGGERS) { (trigger_row(&request, views)) } } }
            @if by_trigger.len() > MAX_TRIGGERS { p.more { (by_trigger.len() - MAX_TRIGGERS) " more triggers are not shown." } }
        }
    };
    Ok(HtmlPage::new(headline, body).respond(&request))
}

/// `views` are of one trigger, and not empty.
fn trigger_row(request: &PageRequest, views: &[&AlertView]) -> Markup {
    let (first, page) = (views[0], Link::of_trigger(&views[0].trigger_id));
    html! {
        li.entry { div {
            (badge(alert_class(first))) " "
            a href=(request.href(page.clone().with_group(&first.alert.group))) { strong { (first.trigger) } } " "
            span.hint { (count(views.len(), "alert")) ", for " (roughly(request.now - first.alert.since)) }
            @for view in views.iter().take(ALERTS_OF_TRIGGER) {
                p.text { (labels(&view.alert.group)) (without_group(&view.alert.summary, &view.alert.group)) }
                (causes(&view.alert.causes)) (holder(request, view))
            }
            @if views.len() > ALERTS_OF_TRIGGER {
                p { a href={ (request.href(page)) "#groups" } { (views.len() - ALERTS_OF_TRIGGER) " more" } }
            }
        } }
    }
}

pub async fn submit(request: Arc<PageRequest>) -> PageResult {
    let comment = request.field("comment").unwrap_or_default().to_owned();
    request.app.acknowledge(subject(&request), request.field("undo").is_none(), comment).await?;
    Ok(request.redirect(request.next()))
}
