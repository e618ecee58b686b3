//! The deliveries page: lists notifications with their attempts, and retries failed ones.

use std::sync::Arc;

use maud::{Markup, html};

use super::frame::HtmlPage;
use super::parts::{ago, badge, message, timestamp};
use super::request::Link;
use super::{PageRequest, PageResult};
use crate::model::wording::{count, shorten};
use crate::notify::Notification;
use crate::state::{DeliveryRecord, DeliveryStatus, RecordFilter};
use crate::web::HttpError;
use crate::web::access::Role;

const ROWS: u32 = 30;
const STATUSES: [DeliveryStatus; 3] = [DeliveryStatus::Failed, DeliveryStatus::Pending, DeliveryStatus::Delivered];

/// A delivery and its notification, which is `None` if another version stored it in a format that we cannot parse.
pub type ParsedDelivery = (DeliveryRecord, Option<Notification>);

pub async fn load(request: &PageRequest, filter: RecordFilter) -> Result<Vec<ParsedDelivery>, HttpError> {
    let deliveries = request.service().state.deliveries(filter).await?;
    let notifications =
        Vec::from_iter(deliveries.iter().map(|sent| serde_json::from_str(sent.notification.as_ref()?.get()).ok()));
    Ok(deliveries.into_iter().zip(notifications).collect())
}

pub async fn list(request: Arc<PageRequest>) -> PageResult {
    let status = STATUSES.into_iter().find(|status| request.field("status") == Some(status.name()));
    let trigger = request.field("trigger");
    let filter = RecordFilter {
        trigger: trigger.map(str::to_owned),
        status,
        before: request.parsed("before")?,
        limit: Some(ROWS),
    };
    let deliveries = load(&request, filter).await?;
    let link = |status: Option<DeliveryStatus>| {
        Link::new("/deliveries").with_each("trigger", trigger).with_each("status", status.map(DeliveryStatus::name))
    };
    let body = html! {
        div.heading {
            h1 { "Deliveries" @if let Some(trigger) = trigger { " of " (trigger) } }
            nav.tabs aria-label="Status" {
                @for choice in [None].into_iter().chain(STATUSES.map(Some)) {
                    a href=(request.href(link(choice))) aria-current=[(choice == status).then_some("true")] {
                        (choice.map_or("all", DeliveryStatus::name))
                    }
                }
            }
        }
        div #deliveries data-live {
            @if deliveries.is_empty() {
                p.card.empty { "There are no " (status.map_or("", DeliveryStatus::name)) " notifications." }
            } @else {
                ul.card.rows { @for sent in &deliveries { (row(&request, sent, trigger.is_none())) } }
            }
            @if let Some((last, _)) = deliveries.get(ROWS as usize - 1) {
                p.more { a href=(request.href(link(status).with("before", last.id))) { "Older ones" } }
            }
        }
    };
    Ok(HtmlPage::live("Deliveries", body).respond(&request))
}

pub async fn retry(request: Arc<PageRequest>) -> PageResult {
    request.app.retry(request.field("id").unwrap_or_default()).await?;
    Ok(request.redirect(request.next()))
}

pub fn row(request: &PageRequest, (delivery, notification): &ParsedDelivery, show_trigger: bool) -> Markup {
    let retry = Link::new("/deliveries/retry").with("id", delivery.id).with("next", request.here());
    let error = delivery.attempts.first().and_then(|attempt| attempt.error.as_ref());
    html! {
        li.entry.delivery {
            div {
                (badge(&delivery.status)) " to " strong { (delivery.queue.recipient) } " "
                @if let Some(address) = &delivery.address { "at " (address) " " }
                span.hint { (timestamp(request, delivery.queued)) ", " (ago(request, delivery.queued)) }
                @if let Some(notification) = notification { (summary_line(request, notification, show_trigger)) }
                @if let Some(error) = error { p.error { (error) } }
                @if delivery.retrying && error.is_some() { p.hint { "It will be tried again." } }
                @if delivery.attempt_count > 0 {
                    details id={ "attempts-" (delivery.id) } {
                        summary { (count(delivery.attempt_count as usize, "attempt")) }
                        dl.facts {
                            @for attempt in &delivery.attempts {
                                dt { (timestamp(request, attempt.time)) }
                                dd { (attempt.error.as_deref().unwrap_or("accepted")) }
                            }
                        }
                    }
                }
            }
            @if delivery.status != DeliveryStatus::Delivered.name() && request.may(Role::Admin) {
                form method="post" action=(request.href(retry)) { button { "Send again" } }
            }
        }
    }
}

fn summary_line(request: &PageRequest, notification: &Notification, show_trigger: bool) -> Markup {
    // A batch is shown by its first notification.
    let Notification { trigger, time, alerts, failures, .. } = notification.members().first().unwrap_or(notification);
    let (name, status) = (&notification.trigger, notification.status);
    let heading = if show_trigger { format!("{name} {}", status.name()) } else { status.name().to_owned() };
    let others = notification.alert_count().saturating_sub(1);
    html! {
        p.text {
            @if let Some(first) = alerts.first() {
                @let link = Link::of_trigger(trigger).with("at", time.seconds());
                a href=(request.href(link.with_group(&first.group))) { (heading) }
                ": " (shorten(&first.summary, 400))
                @if others > 0 { ", and " (others) " more" }
            } @else {
                (heading) @if let Some(failure) = failures.first() { ": " (message(&failure.error)) }
            }
        }
    }
}
