//! One recipient's alert changes at one tick, split into notifications as its format requires.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::batch;
use super::queue::to_queue;
use crate::config::Setup;
use crate::engine::{Notice, Phase};
use crate::model::{Group, Time};
use crate::notify::{Alert, Notification, Scope, Status};
use crate::state::{BatchValues, Commit, HistoryEntry, Notified, StoredDefinition};
use crate::trigger::Severity;

/// With [`Scope::Alert`], how many new alerts per tick are sent one by one. The rest share a summary.
const MAX_SINGLES: usize = 100;
const EXAMPLES_IN_SUMMARY: usize = 10;

/// Where the notices of an alert go: to a recipient, and perhaps into one of its batches.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    pub recipient: String,
    batch: Option<BatchValues>,
}

impl Destination {
    pub fn of(known: &Notified) -> Destination {
        Destination { recipient: known.recipient.clone(), batch: known.batch.clone() }
    }

    pub fn scope(&self, setup: &Setup) -> Scope {
        if self.batch.is_some() { Scope::Tick } else { scope_of(setup, &self.recipient) }
    }
}

#[derive(Default)]
pub struct AlertChanges {
    pub items: Vec<AlertChange>,
    /// How many groups the recipient was notified of that are still firing, with no notice at this tick.
    still_firing: usize,
    /// How many of those were sent only as part of a summary.
    still_in_summary: usize,
    /// The alerts of those unchanged groups, up to the limit on listed alerts. Only for [`Scope::Trigger`].
    pub ongoing: Vec<Alert>,
    /// The identity of an alert that the recipient already knows of, and of one that is in its summary.
    open_identity: Option<BTreeMap<String, String>>,
    summary_identity: Option<BTreeMap<String, String>>,
}

pub struct AlertChange {
    pub group: Group,
    pub alert: Alert,
    pub in_summary: bool,
}

/// What the notifications of one tick have in common.
pub struct NotificationContext<'a> {
    pub setup: &'a Setup,
    pub about: &'a StoredDefinition,
    pub time: Time,
}

pub fn scope_of(setup: &Setup, recipient: &str) -> Scope {
    setup.config.recipients.get(recipient).map_or(Scope::Tick, |recipient| recipient.scope)
}

/// The severity that a recipient knows an alert by, if it must be told that this one is over.
pub fn outdated_severity(setup: &Setup, known: &Notified, now: Severity) -> Option<Severity> {
    (known.severity != now && scope_of(setup, &known.recipient) == Scope::Every).then_some(known.severity)
}

impl AlertChanges {
    /// Counts an alert that the recipient knows of.
    pub fn note_open(&mut self, notified: &Notified, is_unchanged: bool) {
        self.still_firing += usize::from(is_unchanged);
        self.still_in_summary += usize::from(is_unchanged && notified.in_summary);
        self.open_identity.get_or_insert_with(|| notified.identity.clone());
        if notified.in_summary {
            self.summary_identity.get_or_insert_with(|| notified.identity.clone());
        }
    }

    /// Some receivers keep one incident for many alerts: for a whole trigger, or for the summary that takes a storm's
    /// least severe alerts. New alerts that join such an incident take its identity. Returns them.
    pub fn join_open_incidents(&mut self, scope: Scope) -> impl Iterator<Item = &AlertChange> {
        self.sort();
        let (singles, identity) = match scope {
            Scope::Tick | Scope::Every => (usize::MAX, &None),
            Scope::Trigger => (0, &self.open_identity),
            Scope::Alert => (MAX_SINGLES, &self.summary_identity),
        };
        self.items.iter_mut().filter(|item| item.alert.first).skip(singles).map(move |item| {
            item.in_summary = scope == Scope::Alert;
            identity.iter().for_each(|identity| item.alert.identity.clone_from(identity));
            &*item
        })
    }

    /// Firing alerts first, then by descending severity.
    fn sort(&mut self) {
        self.items.sort_by_key(|item| (item.alert.status != Status::Firing, Reverse(item.alert.severity)));
    }

    /// Adds them to `commit`. `items` must not be empty.
    pub fn queue(mut self, destination: Destination, context: &NotificationContext, commit: &mut Commit, now: Time) {
        let (scope, Destination { recipient, batch }) = (destination.scope(context.setup), destination);
        self.sort();
        let alerts = self.items.iter().map(|item| (&item.group, &item.alert));
        let batch = batch.map(|values| (values, batch::Changes::of(context.about, alerts)));
        let mut all = self.into_notifications(scope, context);
        // One team must not acknowledge the alerts of the same trigger that went to another.
        let own = url::form_urlencoded::Serializer::new(String::new()).append_pair("recipient", &recipient).finish();
        all.iter_mut().flat_map(|it| &mut it.acknowledge_url).for_each(|url| *url += &format!("&{own}"));
        match batch {
            Some((values, changes)) => {
                commit.batch_items.extend(all.pop().and_then(|news| batch::item(recipient, values, changes, news, now)))
            }
            None => commit.notifications.extend(all.iter().filter_map(|it| to_queue(recipient.clone(), it, now))),
        }
    }

    /// `items` must be sorted.
    fn into_notifications(mut self, scope: Scope, context: &NotificationContext) -> Vec<Notification> {
        if scope == Scope::Alert {
            return self.one_by_one(context);
        }
        let most = context.setup.config.limits.alerts_listed;
        let alerts = Vec::from_iter(self.items.into_iter().map(|item| item.alert));
        if scope == Scope::Every {
            let part = |alerts: &[Alert]| Notification {
                still_firing: self.still_firing,
                ..context.build(alerts.to_vec(), most)
            };
            return alerts.chunks(most.max(1)).map(part).collect();
        }
        let firing = alerts.iter().filter(|alert| alert.status == Status::Firing).count();
        self.ongoing.truncate(most.saturating_sub(firing));
        vec![Notification { still_firing: self.still_firing, ongoing: self.ongoing, ..context.build(alerts, most) }]
    }

    fn one_by_one(self, context: &NotificationContext) -> Vec<Notification> {
        let (summarized, singles): (Vec<_>, Vec<_>) = self.items.into_iter().partition(|item| item.in_summary);
        let (firing, resolved): (Vec<_>, Vec<_>) =
            summarized.into_iter().map(|item| item.alert).partition(|alert| alert.status == Status::Firing);
        let is_summary_over = firing.is_empty() && self.still_in_summary == 0;
        let summary = Some(if is_summary_over { resolved } else { firing }).filter(|alerts| !alerts.is_empty());
        let summary = summary.map(|alerts| Notification {
            is_summary: true,
            still_firing: self.still_in_summary,
            ..context.build(alerts, EXAMPLES_IN_SUMMARY)
        });
        summary.into_iter().chain(singles.into_iter().map(|item| context.build(vec![item.alert], 1))).collect()
    }
}

impl NotificationContext<'_> {
    /// Builds a notification that lists the first `most` of `alerts`, which must not be empty.
    pub fn build(&self, mut alerts: Vec<Alert>, most: usize) -> Notification {
        let NotificationContext { setup, about, time } = *self;
        let (status, omitted) = (alerts[0].status, alerts.len().saturating_sub(most));
        let mut place = url::form_urlencoded::Serializer::new(String::new());
        place.append_pair("at", &time.seconds().to_string());
        let group = Group::with_labels(&about.group_by, &alerts[0].group).unwrap_or_default();
        group.values().iter().for_each(|value| _ = place.append_pair("group", value));
        // Receivers of set-ups that use no routes, batches or `explain_by` must get no field that they do not expect.
        let trigger = setup.triggers.get(about.id());
        let offers_button = !setup.config.routes.is_empty()
            || setup.config.recipients.values().any(|it| it.batching.is_some())
            || trigger.is_some_and(|trigger| !trigger.explain_by.is_empty());
        let mut subject = url::form_urlencoded::Serializer::new(String::new());
        subject.append_pair("trigger", about.id());
        if let [only] = &alerts[..] {
            only.group
                .iter()
                .for_each(|(name, value)| _ = subject.append_pair("column", name).append_pair("group", value));
        }
        alerts.truncate(most);
        Notification {
            description: about.description.clone(),
            runbook: about.runbook.clone(),
            labels: about.labels.clone(),
            url: setup.link(&format!("{}?{}", Setup::page_of(about.id()), place.finish())),
            calculation: about.calculation.clone(),
            rule: about.rule.clone(),
            acknowledge_url: (offers_button && status == Status::Firing)
                .then(|| setup.link(&format!("/acknowledge?{}", subject.finish()))),
            omitted,
            alerts,
            ..Notification::new(&about.name, status, time)
        }
    }
}

pub fn history_entry(trigger: &str, time: Time, phase: &Phase, notice: Option<Notice>, alert: &Alert) -> HistoryEntry {
    HistoryEntry {
        id: 0,
        trigger: trigger.to_owned(),
        time,
        group: alert.group.clone(),
        state: phase.name().to_owned(),
        notice: notice.map(|notice| notice.name().to_owned()),
        reason: alert.reason.clone(),
        severity: alert.severity,
        value: alert.value,
        summary: alert.summary.clone(),
    }
}
