//! Keeps a recipient's view of its alerts right when a notification is lost, given up on, or delivered out of order.

use std::collections::HashSet;

use super::attempt::Sender;
use crate::model::Time;
use crate::notify::{Alert, Notification, Scope, Status, Subject};
use crate::routing::batch;
use crate::state::{self, Attempt, AttemptRecord, OutboxStatus, Queue, QueuedNotification, RecipientUpdate, Split};

/// The incidents of one trigger that are firing now.
pub struct Firing(HashSet<(String, Option<Time>)>);

impl Firing {
    pub async fn read(sender: &Sender) -> state::Result<Firing> {
        Firing::of(sender, &sender.queue.trigger).await
    }

    async fn of(sender: &Sender, trigger: &str) -> state::Result<Firing> {
        let active = sender.dispatcher.state.active_alerts(Some(trigger.to_owned())).await?;
        let firing = active.iter().filter(|active| active.group.state.phase.incident().is_some());
        let alerts = firing.filter_map(|active| serde_json::from_str::<Alert>(active.group.alert.as_ref()?.get()).ok());
        Ok(Firing(alerts.map(|alert| Subject::of(&alert)).map(|subject| (subject.key, subject.since)).collect()))
    }

    fn has_any_of(&self, notification: &Notification) -> bool {
        let has_unlisted = notification.omitted > 0 || notification.is_summary;
        (has_unlisted && !self.0.is_empty()) || notification.subjects().iter().any(|it| !it.ends && self.contains(it))
    }

    pub fn contains(&self, subject: &Subject) -> bool {
        self.0.contains(&(subject.key.clone(), subject.since))
    }
}

/// Takes the alerts whose key `is_taken` out of a notification. Alerts that are only counted go with them.
pub fn split(
    id: i64,
    before: String,
    notification: &Notification,
    is_taken: impl Fn(&String) -> bool,
) -> state::Result<Split> {
    if notification.subjects().iter().all(|subject| is_taken(&subject.key)) {
        return Ok(Split { id, taken: before.clone(), before, rest: None });
    }
    let taken = notification.part(|alert| is_taken(&Subject::of(alert).key));
    let rest = Notification { omitted: 0, ..notification.part(|alert| !is_taken(&Subject::of(alert).key)) };
    Ok(Split { id, before, taken: serde_json::to_string(&taken)?, rest: Some(serde_json::to_string(&rest)?) })
}

/// The body of `later`, as text and parsed, if it is still open and for the same address as `queued`.
async fn read_later(
    sender: &Sender,
    queued: &QueuedNotification,
    later: &QueuedNotification,
) -> state::Result<Option<(String, Notification)>> {
    if later.address != queued.address {
        return Ok(None);
    }
    let body = sender.dispatcher.state.open_body(later.id).await?;
    Ok(body.and_then(|body| serde_json::from_str(&body).ok().map(|notification| (body, notification))))
}

/// Returns None if what `notification` reports is still going on, so that it must not be given up on. Otherwise
/// returns the later notices of the incidents that it opens: a `resolved` must not arrive without its `firing`.
pub async fn of_giving_up(
    sender: &Sender,
    queued: &QueuedNotification,
    notification: &Notification,
) -> state::Result<Option<Vec<Split>>> {
    let subjects = notification.subjects();
    let is_going_on = match notification.status {
        Status::Resolved | Status::Recovered => false,
        Status::Error => {
            sender.dispatcher.state.failures().await?.1.iter().any(|(queue, _)| queue.trigger == notification.trigger)
        }
        Status::Firing => {
            let mut is_going_on = false;
            for member in notification.members() {
                is_going_on |= Firing::of(sender, &member.trigger).await?.has_any_of(member);
            }
            is_going_on
        }
    };
    if is_going_on {
        return Ok(None);
    }

    // Later messages of a set have other alerts too, and may have gone ahead, so its end must still follow.
    let mut opened = Vec::from_iter(subjects.into_iter().filter(|it| it.opens && notification.batch.is_none()));
    let mut splits = Vec::new();
    // Read only now: the commit that ended the incident may have queued its `resolved` during the attempt.
    let open = sender.dispatcher.state.open_notifications(sender.queue.clone()).await?;
    for later in open.iter().skip_while(|open| open.id != queued.id).skip(1) {
        if opened.is_empty() {
            break;
        }
        let Some((body, notification)) = read_later(sender, queued, later).await? else { continue };
        let mut same = notification.subjects();
        same.retain(|subject| opened.iter().any(|own| (&own.key, own.since) == (&subject.key, subject.since)));
        if !same.is_empty() {
            splits.push(split(later.id, body, &notification, |key| same.iter().any(|subject| subject.key == *key))?);
            opened.retain(|own| !same.iter().any(|subject| subject.ends && subject.key == own.key));
        }
    }
    Ok(Some(splits))
}

/// Some formats also list the trigger's other firing alerts. If later notifications have gone ahead, one of those may
/// have been resolved at the receiver, and listing it would open it again for good.
pub async fn drop_ended(
    sender: &Sender,
    queued: &QueuedNotification,
    notification: &mut Notification,
) -> state::Result<()> {
    if !notification.ongoing.is_empty() && sender.dispatcher.state.was_overtaken(queued.id).await? {
        let (firing, listed) = (Firing::read(sender).await?, notification.ongoing.len());
        notification.ongoing.retain(|alert| firing.contains(&Subject::of(alert)));
        notification.still_firing = notification.still_firing.saturating_sub(listed - notification.ongoing.len());
    }
    Ok(())
}

/// A `resolved` that arrives after a newer `firing` ends, at the receiver, an alert that is still firing. This has
/// the recipient told of that alert again.
pub async fn of_late_delivery(
    sender: &Sender,
    queued: &QueuedNotification,
    notification: &Notification,
    later: &[QueuedNotification],
) -> state::Result<()> {
    let (state, setup) = (&sender.dispatcher.state, sender.dispatcher.setup.get());
    if notification.batch.is_some() && notification.is_all_over() && state.was_overtaken(queued.id).await? {
        return remind_of_all(sender).await;
    }
    let mut ended = Vec::from_iter(notification.alerts.iter().filter(|alert| alert.status == Status::Resolved));
    if ended.is_empty() || !state.was_overtaken(queued.id).await? {
        return Ok(());
    }
    let scope = setup.config.recipients.get(&sender.queue.recipient).map(|recipient| recipient.scope);
    let mut ends_trigger = scope == Some(Scope::Trigger) && notification.is_all_over();
    // What is still to be sent will put the receiver right by itself.
    for later in later {
        if ended.is_empty() {
            break;
        } else if let Some((_, notification)) = read_later(sender, queued, later).await? {
            ends_trigger = false;
            ended.retain(|ended| notification.alerts.iter().all(|alert| alert.group != ended.group));
        }
    }
    let groups: HashSet<Vec<String>> = ended.iter().map(|alert| alert.group.values().cloned().collect()).collect();
    if groups.is_empty() {
        return Ok(());
    }
    state.remind(sender.queue.clone(), move |group| ends_trigger || groups.contains(group.values())).await
}

/// Has the recipient told again of all that is firing: of the queue's trigger, or for a queue of batches, of any.
async fn remind_of_all(sender: &Sender) -> state::Result<()> {
    let (state, mut triggers) = (&sender.dispatcher.state, vec![sender.queue.trigger.clone()]);
    if sender.queue.trigger.starts_with(batch::NAME_PREFIX) {
        triggers = state.notified_groups().await?.into_iter().map(|trigger| trigger.definition.name).collect();
    }
    for trigger in triggers {
        state.remind(Queue { trigger, ..sender.queue.clone() }, |_| true).await?;
    }
    Ok(())
}

/// A body that cannot be read is lost, so the recipient is told again of whatever the trigger has firing. Returns
/// false if the service stops first.
pub async fn of_damage(sender: &Sender, queued: &QueuedNotification, error: &serde_json::Error) -> state::Result<bool> {
    remind_of_all(sender).await?;
    let (setup, name) = (sender.dispatcher.setup.get(), sender.queue.recipient.clone());
    let fingerprint = setup.config.recipients.get(&name).map(|recipient| recipient.fingerprint.clone());
    let error = Some(format!("the stored notification is damaged: {error}"));
    let record = AttemptRecord {
        id: queued.id,
        attempt: Attempt { time: sender.dispatcher.clock.now(), error },
        status: OutboxStatus::Failed,
        recipient: fingerprint.map(|fingerprint| RecipientUpdate {
            name,
            fingerprint,
            not_before: None,
            warning: None,
        }),
        deferred: Vec::new(),
        dropped: Vec::new(),
    };
    Ok(sender.record(record).await)
}
