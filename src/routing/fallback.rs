//! Decides what a recipient's fallback is sent: alerts that are overdue, and then every later notice of them.

use super::changes::scope_of;
use super::queue::to_queue;
use crate::config::Setup;
use crate::model::{Duration, Reported, Time};
use crate::notify::{Alert, Notification, Scope, Status, Subject, Undelivered};
use crate::state::{FallbackProgress, FallbackQueue, NewNotification};

/// A little under a minute, so that the fallback has the copy within one.
pub const OVERDUE_AFTER: Duration = Duration::seconds(55);

/// Walks `found.next` as far as it can be decided. Returns the copies to queue, and the place reached with the
/// progress there. The second is None if there is nothing left to remember of this queue.
pub fn advance(
    setup: &Setup,
    found: &FallbackQueue,
    now: Time,
) -> (Vec<NewNotification>, Option<(i64, FallbackProgress)>) {
    let recipients = &setup.config.recipients;
    let start = found.first_open.map_or(0, |place| place - 1);
    let (mut reached, mut progress) = found.stored.clone().unwrap_or((start, FallbackProgress::default()));
    // A fallback that has heard of an alert stays in charge until it has heard of its end.
    if progress.firing.is_empty() || !recipients.contains_key(&progress.fallback) {
        let configured = recipients.get(&found.queue.recipient).and_then(|recipient| recipient.fallback.clone());
        let Some(fallback) = configured else { return (Vec::new(), None) };
        progress = FallbackProgress { fallback, ..Default::default() };
    }

    let mut copies = Vec::new();
    for parts in found.next.chunk_by(|a, b| a.place == b.place) {
        let read = parts.iter().filter_map(|part| Some((part, serde_json::from_str::<Notification>(&part.body).ok()?)));
        let read = Vec::from_iter(read);
        let is_known = |subject: &Subject| progress.firing.contains_key(&subject.key);
        let may_yet_arrive = read.iter().any(|(part, notification)| {
            part.is_open && now - part.queued < OVERDUE_AFTER && !notification.subjects().iter().all(is_known)
        });
        if may_yet_arrive {
            break;
        }
        let last = parts.len() - 1;
        for (index, (part, notification)) in read.into_iter().enumerate() {
            let error = match &found.error {
                _ if !part.is_open => "an earlier notice of this alert was not delivered in time",
                Some(error) => error,
                None => "it has not answered yet",
            };
            let undelivered = Undelivered { recipient: found.queue.recipient.clone(), error: error.to_owned() };
            let mut copy_of = |mut notification: Notification, is_whole: bool, progress: &mut FallbackProgress| {
                if is_whole {
                    name_unlisted_ends(&mut notification, progress);
                }
                let copy = copy(notification, part.is_open, undelivered.clone(), progress);
                let parts = copy.into_iter().flat_map(|copy| in_parts(copy, scope_of(setup, &progress.fallback)));
                copies.extend(parts.filter_map(|part| to_queue(progress.fallback.clone(), &part, now)));
            };
            match notification.batch {
                // The fallback has other sets, or none, so it gets the news of each trigger by itself.
                Some(batch) => batch.notifications.into_iter().for_each(|member| {
                    let id = member.rule.clone().unwrap_or(member.trigger.clone());
                    for_trigger(&mut progress, &id, |own| copy_of(member, true, own))
                }),
                None => {
                    // Rules that share a name share a queue, so the end of one's alerts says nothing of the other's.
                    let is_alone = notification.rule.is_none() || setup.named(&notification.trigger).nth(1).is_none();
                    let is_whole = index == last && is_alone && scope_of(setup, &found.queue.recipient) != Scope::Alert;
                    copy_of(notification, is_whole, &mut progress);
                }
            }
        }
        reached = parts[0].place;
    }
    let is_needed = !progress.firing.is_empty() || found.first_open.is_some_and(|place| place <= reached);
    (copies, is_needed.then_some((reached, progress)))
}

/// A queue of batches has the groups of many triggers. This shows `work` only those of one.
fn for_trigger(progress: &mut FallbackProgress, id: &str, work: impl FnOnce(&mut FallbackProgress)) {
    let prefix = format!("{id}\n");
    let firing = progress.firing.extract_if(.., |key, _| key.starts_with(&prefix));
    let firing = firing.map(|(key, since)| (key[prefix.len()..].to_owned(), since)).collect();
    let mut own = FallbackProgress { fallback: progress.fallback.clone(), firing };
    work(&mut own);
    progress.firing.extend(own.firing.into_iter().map(|(key, since)| (format!("{prefix}{key}"), since)));
}

/// An alert can end while it is only counted, and not listed. Once nothing fires, this lists those that the fallback
/// knows of.
fn name_unlisted_ends(notification: &mut Notification, progress: &FallbackProgress) {
    let is_over = notification.is_all_over() && !notification.is_summary;
    let Some(example) = notification.alerts.first().filter(|_| is_over).cloned() else { return };
    let mut unlisted = progress.firing.clone();
    notification.subjects().iter().for_each(|subject| _ = unlisted.remove(&subject.key));
    let ended = unlisted.into_iter().filter_map(|(key, since)| {
        let summary = format!("{} no longer fires on {key}", notification.trigger);
        let (arithmetic, latest, preceding, terms) = Default::default();
        let (group, since, status, value) =
            (serde_json::from_str(&key).ok()?, since?, Status::Resolved, Reported(None));
        Some(Alert { status, group, since, value, summary, arithmetic, latest, preceding, terms, ..example.clone() })
    });
    let ended = Vec::from_iter(ended);
    notification.omitted = notification.omitted.saturating_sub(ended.len());
    notification.alerts.extend(ended);
}

/// A receiver that takes one alert a request gets one notification for each, so that a retry repeats none of the others.
fn in_parts(mut copy: Notification, scope: Scope) -> Vec<Notification> {
    if scope != Scope::Alert || copy.is_summary || copy.alerts.len() < 2 {
        return vec![copy];
    }
    let single = |alert: Alert, rest: &Notification| Notification {
        status: alert.status,
        alerts: vec![alert],
        omitted: 0,
        ..rest.part(|_| true)
    };
    std::mem::take(&mut copy.alerts).into_iter().map(|alert| single(alert, &copy)).collect()
}

/// The part of `notification` that the fallback should get, if any. It never gets a `resolved` without its `firing`.
fn copy(
    notification: Notification,
    is_open: bool,
    undelivered: Undelivered,
    progress: &mut FallbackProgress,
) -> Option<Notification> {
    let FallbackProgress { fallback, firing } = progress;
    // Two recipients may be each other's fallback.
    if notification.fallback_for.iter().any(|earlier| earlier.recipient == *fallback) {
        return None;
    }
    let is_wanted = |subject: &Subject| firing.contains_key(&subject.key) || (is_open && !subject.ends);
    if !notification.subjects().iter().any(is_wanted) {
        return None;
    }
    let is_whole = notification.is_summary;
    let mut copy = notification.part(|alert: &Alert| is_whole || is_wanted(&Subject::of(alert)));
    for alert in copy.alerts.iter_mut().filter(|_| !is_whole) {
        alert.first = !firing.contains_key(&Subject::of(alert).key);
        alert.repeat &= !alert.first;
    }
    let copied = copy.subjects();
    copied.iter().for_each(|subject| _ = firing.remove(&subject.key));
    if !is_whole && !copy.is_about_failures() {
        (copy.still_firing, copy.ongoing) = (firing.len(), Vec::new());
    }
    firing.extend(copied.into_iter().filter(|subject| !subject.ends).map(|subject| (subject.key, subject.since)));

    let Undelivered { recipient, error } = &undelivered;
    copy.description =
        format!("You get this as the fallback of {recipient}: {error}\n{}", copy.description).trim_end().to_owned();
    copy.fallback_for.push(undelivered);
    Some(copy)
}
