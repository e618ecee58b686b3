//! Notifications with their attempts, and sending a failed one again.

use std::sync::Arc;

use maud::{Markup, html};

use super::frame::Page;
use super::parts::{ago, badge, clock, message};
use super::visit::Place;
use super::{Answer, Visit};
use crate::model::wording::{count, shorten};
use crate::notify::Notification;
use crate::state::{Delivery, DeliveryStatus, Search};
use crate::web::Problem;
use crate::web::access::Role;

const ROWS: u32 = 30;
const STATUSES: [DeliveryStatus; 3] = [DeliveryStatus::Failed, DeliveryStatus::Pending, DeliveryStatus::Delivered];

/// A delivery with its notification, unless another version of the program stored that in another shape.
pub type Sent = (Delivery, Option<Notification>);

pub async fn load(visit: &Visit, search: Search) -> Result<Vec<Sent>, Problem> {
    let deliveries = visit.context().state.deliveries(search).await?;
    let notifications =
        Vec::from_iter(deliveries.iter().map(|sent| serde_json::from_str(sent.notification.get()).ok()));
    Ok(deliveries.into_iter().zip(notifications).collect())
}

pub async fn list(visit: Arc<Visit>) -> Answer {
    let status = STATUSES.into_iter().find(|status| visit.field("status") == Some(status.name()));
    let trigger = visit.field("trigger");
    let search =
        Search { trigger: trigger.map(str::to_owned), status, before: visit.parsed("before")?, limit: Some(ROWS) };
    let deliveries = load(&visit, search).await?;
    let place = |status: Option<DeliveryStatus>| {
        Place::new("/deliveries").with_each("trigger", trigger).with_each("status", status.map(DeliveryStatus::name))
    };
    let body = html! {
        div.heading {
            h1 { "Deliveries" @if let Some(trigger) = trigger { " of " (trigger) } }
            nav.tabs aria-label="Status" {
                @for choice in [None].into_iter().chain(STATUSES.map(Some)) {
                    a href=(visit.href(place(choice))) aria-current=[(choice == status).then_some("true")] {
                        (choice.map_or("all", DeliveryStatus::name))
                    }
                }
            }
        }
        div #deliveries data-live {
            @if deliveries.is_empty() {
                p.card.empty { "There are no " (status.map_or("", DeliveryStatus::name)) " notifications." }
            } @else {
                ul.card.rows { @for sent in &deliveries { (row(&visit, sent, trigger.is_none())) } }
            }
            @if let Some((last, _)) = deliveries.get(ROWS as usize - 1) {
                p.more { a href=(visit.href(place(status).with("before", last.id))) { "Older ones" } }
            }
        }
    };
    Ok(Page::live("Deliveries", body).respond(&visit))
}

pub async fn retry(visit: Arc<Visit>) -> Answer {
    visit.app.retry(visit.field("id").unwrap_or_default()).await?;
    Ok(visit.redirect(visit.next()))
}

pub fn row(visit: &Visit, (delivery, notification): &Sent, names_trigger: bool) -> Markup {
    let retry = Place::new("/deliveries/retry").with("id", delivery.id).with("next", visit.here());
    let error = delivery.attempts.first().and_then(|attempt| attempt.error.as_ref());
    html! {
        li.entry.delivery {
            div {
                (badge(&delivery.status)) " to " strong { (delivery.queue.recipient) } " "
                span.hint { (clock(visit, delivery.queued)) ", " (ago(visit, delivery.queued)) }
                @if let Some(notification) = notification { (news(visit, notification, names_trigger)) }
                @if let Some(error) = error { p.error { (error) } }
                @if delivery.attempt_count > 0 {
                    details id={ "attempts-" (delivery.id) } {
                        summary { (count(delivery.attempt_count as usize, "attempt")) }
                        dl.facts {
                            @for attempt in &delivery.attempts {
                                dt { (clock(visit, attempt.time)) }
                                dd { (attempt.error.as_deref().unwrap_or("accepted")) }
                            }
                        }
                    }
                }
            }
            @if delivery.status == DeliveryStatus::Failed.name() && visit.may(Role::Admin) {
                form method="post" action=(visit.href(retry)) { button { "Send again" } }
            }
        }
    }
}

fn news(visit: &Visit, notification: &Notification, names_trigger: bool) -> Markup {
    let Notification { trigger, status, time, alerts, failures, omitted, .. } = notification;
    let heading = if names_trigger { format!("{trigger} {}", status.name()) } else { status.name().to_owned() };
    let others = (alerts.len() + omitted).saturating_sub(1);
    html! {
        p.text {
            @if let Some(first) = alerts.first() {
                @let place = Place::of_trigger(trigger).with("at", time.seconds());
                a href=(visit.href(place.with_each("group", first.group.values()))) { (heading) }
                ": " (shorten(&first.summary, 400))
                @if others > 0 { ", and " (others) " more" }
            } @else {
                (heading) @if let Some(failure) = failures.first() { ": " (message(&failure.error)) }
            }
        }
    }
}
