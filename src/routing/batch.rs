//! Gathers a recipient's news from all triggers into one message for each set of alerts, and decides when that goes out.

use std::collections::{BTreeMap, HashSet};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::queue::to_queue;
use crate::config::Setup;
use crate::model::wording::{one_line, shorten};
use crate::model::{Duration, Group, Time};
use crate::notify::{Alert, Batch, Batching, Notification, Status};
use crate::state::{BatchKey, BatchUpdate, BatchValues, NewBatchItem, Notified, StoredBatch, StoredDefinition};
use crate::trigger::Severity;

/// What a batch has in place of a trigger's name starts with this.
pub const NAME_PREFIX: &str = "batch: ";
/// Even news that must not wait gives the other triggers of its tick this long to join it.
const SETTLING: Duration = Duration::seconds(1);
pub const SHORTEST_WAIT: Duration = Duration::millis(100);
/// A stored time that lies further ahead than this is from before the clock was set back.
const TOLERATED_SETBACK: Duration = Duration::minutes(1);

fn digest(about: impl Serialize) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(serde_json::json!(about).to_string())[..12])
}

pub fn id_of_set(values: &BatchValues) -> String {
    digest(values)
}

/// The set that a recipient has an alert in.
pub fn key_of(known: &Notified) -> Option<BatchKey> {
    Some(BatchKey { recipient: known.recipient.clone(), batch: id_of_set(known.batch.as_ref()?) })
}

/// Replicas may each have the same alert on their own rows, and `since` tells those apart.
pub fn id_of_alert(trigger_id: &str, group: &Group, since: Time) -> String {
    digest((trigger_id, group, since))
}

/// What a set must know of one tick's news. Unlike the notification, it covers the alerts that are not listed.
#[derive(Serialize, Deserialize)]
pub(super) struct Changes {
    /// Each alert's id, with its severity, and whether it still fires.
    alerts: Vec<(String, Severity, bool)>,
    /// The labels that all of them have.
    shared: IndexMap<String, String>,
}

impl Changes {
    pub fn of<'a>(about: &StoredDefinition, alerts: impl Iterator<Item = (&'a Group, &'a Alert)> + Clone) -> Changes {
        let labels = |(_, alert): (_, &Alert)| {
            IndexMap::from_iter(
                about.labels.iter().chain(&alert.group).map(|(name, value)| (name.clone(), value.clone())),
            )
        };
        let shared = in_common(alerts.clone().map(labels));
        let alerts = alerts.map(|(group, alert)| {
            (id_of_alert(about.id(), group, alert.since), alert.severity, alert.status == Status::Firing)
        });
        Changes { alerts: alerts.collect(), shared }
    }
}

fn in_common(all: impl Iterator<Item = IndexMap<String, String>>) -> IndexMap<String, String> {
    let common = all.reduce(|mut common, labels| {
        common.retain(|name, value| labels.get(name) == Some(value));
        common
    });
    common.into_iter().flatten().filter(|(_, value)| !value.is_empty()).collect()
}

/// Stored as JSON.
#[derive(Serialize, Deserialize)]
struct Item {
    values: BatchValues,
    changes: Changes,
    notification: Notification,
}

pub(super) fn item(
    recipient: String,
    values: BatchValues,
    changes: Changes,
    notification: Notification,
    now: Time,
) -> Option<NewBatchItem> {
    let key = BatchKey { recipient, batch: id_of_set(&values) };
    Some(NewBatchItem { key, queued: now, body: serde_json::to_string(&Item { values, changes, notification }).ok()? })
}

/// What a recipient knows of a set. Stored as JSON.
#[derive(Clone, Serialize, Deserialize)]
struct KnownSet {
    values: BatchValues,
    since: Time,
    /// The configuration's `labels` at its first message.
    identity: IndexMap<String, String>,
    /// The labels that all of its alerts so far have.
    shared: IndexMap<String, String>,
    /// Absent before the first message.
    sent_at: Option<Time>,
    /// The trigger and the severity of each alert that still fires, by its id.
    firing: BTreeMap<String, (String, Severity)>,
}

impl KnownSet {
    fn severity(&self) -> Option<Severity> {
        self.firing.values().map(|(_, severity)| *severity).max()
    }

    fn apply(&mut self, item: &Item) {
        self.shared.retain(|name, value| item.changes.shared.get(name) == Some(value));
        for (id, severity, is_firing) in &item.changes.alerts {
            if *is_firing {
                self.firing.insert(id.clone(), (item.notification.trigger.clone(), *severity))
            } else {
                self.firing.remove(id)
            };
        }
    }

    /// The update that sends `items`, which have been applied.
    fn message(
        mut self,
        setup: &Setup,
        key: &BatchKey,
        items: Vec<Item>,
        taken: usize,
        (time, now): (Time, Time),
    ) -> BatchUpdate {
        let (mut counts, mut seen) = (BTreeMap::<String, (usize, usize)>::new(), HashSet::new());
        self.firing.values().for_each(|(trigger, _)| counts.entry(trigger.clone()).or_default().0 += 1);
        for (item, (id, ..)) in items.iter().flat_map(|item| item.changes.alerts.iter().map(move |alert| (item, alert)))
        {
            if seen.insert(id) && !self.firing.contains_key(id) {
                counts.entry(item.notification.trigger.clone()).or_default().1 += 1;
            }
        }
        let still_firing = self.firing.keys().filter(|id| !seen.contains(id)).count();
        let had = items.iter().flat_map(|item| &item.changes.alerts).map(|(_, severity, _)| *severity).max();
        let batch = Batch {
            recipient: key.recipient.clone(),
            values: self.values.iter().cloned().collect(),
            since: self.since,
            opens: self.sent_at.replace(time).is_none(),
            severity: self.severity().or(had).unwrap_or(Severity::Info),
            shared: self.shared.clone(),
            counts,
            notifications: within_limit(
                items.into_iter().map(|item| item.notification).collect(),
                setup.config.limits.alerts_listed,
            ),
        };
        let name = Vec::from_iter(self.values.iter().map(|(name, value)| format!("{name}={value}"))).join(", ");
        let name = format!(
            "{NAME_PREFIX}{}",
            if name.is_empty() { "all alerts".to_owned() } else { shorten(&one_line(&name), 200) }
        );
        let mut page = url::form_urlencoded::Serializer::new(String::new());
        let page = page.append_pair("recipient", &key.recipient).append_pair("batch", &key.batch).finish();
        let message = Notification {
            labels: self.identity.clone(),
            url: setup.link("/"),
            acknowledge_url: Some(setup.link(&format!("/acknowledge?{page}"))),
            still_firing,
            batch: Some(Box::new(batch)),
            ..Notification::new(&name, if self.firing.is_empty() { Status::Resolved } else { Status::Firing }, time)
        };
        let known = serde_json::to_string(&self).ok().filter(|_| !self.firing.is_empty());
        BatchUpdate { taken, known, message: to_queue(key.recipient.clone(), &message, now) }
    }
}

/// Shares `most` listed alerts among the notifications. Each keeps at least one.
fn within_limit(mut all: Vec<Notification>, most: usize) -> Vec<Notification> {
    let (mut by_length, mut room) = (Vec::from_iter(all.iter_mut()), most);
    by_length.sort_by_key(|notification| notification.alerts.len());
    for (left, notification) in (1..=by_length.len()).rev().zip(by_length) {
        let kept = notification.alerts.len().min((room / left).max(1));
        notification.omitted += notification.alerts.len() - kept;
        notification.alerts.truncate(kept);
        room = room.saturating_sub(kept);
    }
    all
}

/// A recipient that no longer takes batches gets what is left of them at once.
fn batching_of(setup: &Setup, recipient: &str) -> Batching {
    let batching = setup.config.recipients.get(recipient).and_then(|it| it.batching.clone()).unwrap_or_default();
    Batching { wait: batching.wait.max(SHORTEST_WAIT), ..batching }
}

fn plausible(stored: Time, now: Time) -> Time {
    if stored - now > TOLERATED_SETBACK { Time(0) } else { stored }
}

/// No message is due before this, given when a set's oldest item was queued.
pub fn earliest(setup: &Setup, recipient: &str, oldest: Time, now: Time) -> Time {
    plausible(oldest, now) + batching_of(setup, recipient).wait
}

/// The set's next message if that is due. Otherwise the time at which it will be, unless more news comes first.
pub fn flush(setup: &Setup, key: &BatchKey, stored: &StoredBatch, now: Time) -> (Option<BatchUpdate>, Option<Time>) {
    let read = stored.items.iter().enumerate();
    let mut items = read
        .filter_map(|(place, (queued, body))| Some((place, *queued, serde_json::from_str::<Item>(body).ok()?)))
        .peekable();
    let Some((_, oldest, first)) = items.peek() else {
        let damaged = BatchUpdate { taken: stored.items.len(), known: stored.known.clone(), message: None };
        return (Some(damaged), None);
    };
    let mut set = stored.known.as_ref().and_then(|known| serde_json::from_str(known).ok()).unwrap_or_else(|| {
        let (values, identity) = (first.values.clone(), setup.config.labels.clone().into_iter().collect());
        KnownSet {
            values,
            since: *oldest,
            identity,
            shared: first.changes.shared.clone(),
            sent_at: None,
            firing: BTreeMap::new(),
        }
    });
    let (Batching { wait, interval, .. }, severity) = (batching_of(setup, &key.recipient), set.severity());
    let soonest = earliest(setup, &key.recipient, *oldest, now);
    let usual = set.sent_at.map_or(soonest, |sent_at| soonest.max(plausible(sent_at, now) + interval));
    let (mut due, mut has_risen, mut taken, mut news) = (usual, false, 0, Vec::new());
    // Only news from before a message was due is in it, so that a backtest gives the same. After downtime, all is.
    while let Some((place, queued, item)) =
        items.next_if(|(_, queued, _)| news.is_empty() || plausible(*queued, now) < due.max(now - SETTLING))
    {
        set.apply(&item);
        if !has_risen {
            has_risen = item.changes.alerts.iter().any(|&(_, own, is_firing)| is_firing && Some(own) > severity);
            let is_urgent = has_risen || set.firing.is_empty();
            due = if is_urgent { usual.min(soonest.max(plausible(queued, now) + wait.min(SETTLING))) } else { usual };
        }
        taken = place + 1;
        news.push(item);
    }
    if now < due {
        return (None, Some(due));
    }
    let time = if now - due < SETTLING { due } else { now };
    (Some(set.message(setup, key, news, taken, (time, now))), None)
}

/// Drops the alerts from a set whose end it has missed, as after damage to a row, and ends the set if none is left.
/// `is_firing` goes by a reading of the alerts from before `read_at`.
pub fn drop_lost(
    setup: &Setup,
    key: &BatchKey,
    stored: &StoredBatch,
    is_firing: impl Fn(&str) -> bool,
    (read_at, now): (Time, Time),
) -> Option<BatchUpdate> {
    // With news waiting, or a message since the reading, the two may differ for a good reason.
    let known = stored.known.as_ref().filter(|_| stored.items.is_empty())?;
    let Ok(mut set) = serde_json::from_str::<KnownSet>(known) else {
        return Some(BatchUpdate { taken: 0, known: None, message: None });
    };
    let count = set.firing.len();
    set.firing.retain(|id, _| is_firing(id));
    match set.firing.len() {
        _ if set.sent_at.is_some_and(|sent_at| plausible(sent_at, now) > read_at - TOLERATED_SETBACK) => None,
        left if left == count => None,
        0 => Some(set.message(setup, key, Vec::new(), 0, (now, now))),
        _ => Some(BatchUpdate { taken: 0, known: serde_json::to_string(&set).ok(), message: None }),
    }
}
