//! Turns the outcomes of ticks into one commit: notifications, history entries and changed groups.

use std::collections::BTreeMap;
use std::mem::take;

use foldhash::HashMap;
use serde_json::value::to_raw_value;

use super::changes::{AlertChange, AlertChanges, NotificationContext, outdated_severity, scope_of};
use crate::config::Setup;
use crate::engine::{Notice, Outcome, Phase};
use crate::model::{Group, Time};
use crate::notify::{self, Alert, Notification, Scope};
use crate::state::{Commit, HistoryEntry, NewNotification, Notified, Queue, Silence, StoredDefinition, StoredGroup};
use crate::trigger::Trigger;

/// What is kept in memory of a group that is firing.
#[derive(Default)]
pub struct OpenAlert {
    notified: Vec<Notified>,
    /// As it is stored.
    alert: Option<Alert>,
}

pub type OpenAlerts = HashMap<Group, OpenAlert>;

impl OpenAlert {
    pub fn of(stored: &StoredGroup) -> Option<OpenAlert> {
        let alert = || serde_json::from_str(stored.alert.as_ref()?.get()).ok();
        let is_open = stored.state.phase.incident().is_some() || !stored.notified.is_empty();
        is_open.then(|| OpenAlert { notified: stored.notified.clone(), alert: alert() })
    }
}

/// The values of the groups that are pending or firing.
type Values = Vec<(Group, Option<f64>)>;

/// The inputs shared by all triggers that are evaluated together.
#[derive(Clone, Copy)]
pub struct RoutingInput<'a> {
    pub setup: &'a Setup,
    pub silences: &'a [Silence],
    pub now: Time,
}

pub struct Router<'a> {
    at: RoutingInput<'a>,
    trigger: &'a Trigger,
    open: &'a mut OpenAlerts,
    /// Writes each group, changed or not.
    writes_all: bool,
    commit: Commit,
    /// Each group's latest state, or None to forget it. A run of ticks may change a group several times.
    changes: BTreeMap<Group, Option<StoredGroup>>,
    /// The last tick that was applied, and its values.
    ended: Option<(Time, Values)>,
    /// These two belong to the tick that is being applied.
    by_recipient: BTreeMap<String, AlertChanges>,
    values: Values,
}

/// The result of routing a run of ticks.
pub struct Routed {
    pub commit: Commit,
    /// The last tick that was applied.
    pub last_seen: Option<Time>,
    /// The values of the groups that were pending or firing at that tick.
    pub values: Values,
}

impl<'a> Router<'a> {
    pub fn new(
        at: RoutingInput<'a>,
        trigger: &'a Trigger,
        open: &'a mut OpenAlerts,
        commit: Commit,
        writes_all: bool,
    ) -> Router<'a> {
        let (changes, by_recipient, values) = Default::default();
        Router { at, trigger, open, writes_all, commit, changes, ended: None, by_recipient, values }
    }

    #[inline(always)]
    pub fn see(&mut self, outcome: &Outcome) {
        if self.writes_all || !matches!(outcome.phase(), Phase::Ok) || outcome.before != outcome.after {
            self.see_eventful(outcome);
        }
    }

    #[inline(never)]
    fn see_eventful(&mut self, outcome: &Outcome) {
        let (group, phase) = (outcome.group, outcome.phase());
        if *phase != Phase::Ok {
            self.values.push((group.clone(), outcome.reading.value));
        }
        let OpenAlert { mut notified, alert: mut last } = self.open.remove(group).unwrap_or_default();

        let before = notified.clone();
        for known in &before {
            self.by_recipient.entry(known.recipient.clone()).or_default().note_open(known);
        }
        let recipients = self.choose_recipients(outcome, &mut notified);
        for unchanged in notified.iter().filter(|notified| !recipients.contains(&notified.recipient)) {
            let (setup, alerts) = (self.at.setup, self.by_recipient.entry(unchanged.recipient.clone()).or_default());
            alerts.still_firing += 1;
            alerts.still_in_summary += usize::from(unchanged.in_summary);
            if alerts.ongoing.len() < setup.config.limits.alerts_listed
                && scope_of(setup, &unchanged.recipient) == Scope::Trigger
            {
                alerts
                    .ongoing
                    .push(Alert { repeat: false, ..notify::explain::alert(self.trigger, outcome, last.as_ref()) });
            }
        }

        let is_noteworthy =
            outcome.notice.is_some() || outcome.before.map_or("ok", |state| state.phase.name()) != phase.name();
        // A rule's annotations follow its value, and those of the last tick are what a refresh and its end carry.
        let is_outdated = last.as_ref().is_some_and(|last| {
            outcome.rule_annotations().is_some_and(|now| self.trigger.is_rule() && now != last.annotations)
        });
        if self.writes_all || outcome.before != outcome.after || !recipients.is_empty() || is_outdated {
            let alert = (is_noteworthy || *phase != Phase::Ok)
                .then(|| notify::explain::alert(self.trigger, outcome, last.as_ref()));
            let shown = alert.as_ref().filter(|_| *phase != Phase::Ok).and_then(|alert| to_raw_value(alert).ok());
            let stored = outcome.after.map(|state| StoredGroup {
                group: group.clone(),
                state: state.clone(),
                notified: notified.clone(),
                is_damaged: false,
                alert: shown,
            });
            self.changes.insert(group.clone(), stored);
            if let Some(alert) = alert {
                if is_noteworthy {
                    self.commit.history.push(history_entry(
                        &self.trigger.name,
                        outcome.tick,
                        phase,
                        outcome.notice,
                        &alert,
                    ));
                }
                for name in recipients {
                    let known = before.iter().find(|known| known.recipient == name);
                    let (first, identity) =
                        (known.is_none(), known.map_or(&self.at.setup.config.labels, |known| &known.identity).clone());
                    let previous_severity =
                        known.and_then(|known| outdated_severity(self.at.setup, known, alert.severity));
                    let alert =
                        Alert { first, repeat: alert.repeat && !first, identity, previous_severity, ..alert.clone() };
                    let item = AlertChange {
                        group: group.clone(),
                        alert,
                        in_summary: known.is_some_and(|known| known.in_summary),
                    };
                    self.by_recipient.entry(name).or_default().items.push(item);
                }
                last = Some(alert);
            }
        }
        if phase.incident().is_some() {
            self.open.insert(group.clone(), OpenAlert { notified, alert: last });
        }
    }

    /// Returns the recipients to notify of this outcome, and updates `notified`.
    ///
    /// A `resolved` goes to exactly those who got the `firing`. A `firing` that was held back by a silence or quiet
    /// hours goes out at the first tick after they end.
    fn choose_recipients(&self, outcome: &Outcome, notified: &mut Vec<Notified>) -> Vec<String> {
        let RoutingInput { setup, silences, now } = self.at;
        let Some(incident) = outcome.phase().incident() else {
            return notified.drain(..).map(|notified| notified.recipient).collect();
        };
        if silences.iter().any(|silence| silence.covers(self.trigger, outcome.group, now)) {
            return Vec::new();
        }
        let mut recipients = Vec::new();
        for name in &self.trigger.notify {
            let is_listening = setup
                .config
                .recipients
                .get(name)
                .is_some_and(|recipient| recipient.is_listening(incident.severity, now));
            match notified.iter_mut().find(|notified| notified.recipient == *name) {
                _ if !is_listening => continue,
                Some(known)
                    if known.severity == incident.severity && outcome.notice.is_none() && !known.needs_reminder =>
                {
                    continue;
                }
                Some(known) => (known.severity, known.needs_reminder) = (incident.severity, false),
                None => notified.push(Notified::new(name, incident.severity, setup.config.labels.clone())),
            }
            recipients.push(name.clone());
        }
        recipients
    }

    /// Call it after the outcomes of each tick.
    pub fn end_tick(&mut self, tick: Time) {
        self.ended = Some((tick, take(&mut self.values)));
        let RoutingInput { setup, now, .. } = self.at;
        for (recipient, mut alerts) in take(&mut self.by_recipient).into_iter().filter(|(_, to)| !to.items.is_empty()) {
            let scope = scope_of(setup, &recipient);
            alerts.join_open_incidents(scope).for_each(|change| self.update_notified(change, &recipient));
            let about = &StoredDefinition::of(self.trigger);
            let context = NotificationContext { setup, about, time: tick };
            for notification in alerts.into_notifications(scope, &context) {
                self.commit.notifications.extend(to_queue(recipient.clone(), &notification, now));
            }
        }
    }

    fn update_notified(&mut self, AlertChange { group, alert, in_summary }: &AlertChange, recipient: &str) {
        let stored = self.changes.get_mut(group).and_then(Option::as_mut).map(|stored| &mut stored.notified);
        let copies = self.open.get_mut(group).map(|open| &mut open.notified).into_iter().chain(stored).flatten();
        for notified in copies.filter(|notified| notified.recipient == recipient) {
            (notified.in_summary, notified.identity) = (*in_summary, alert.identity.clone());
        }
    }

    pub fn finish(mut self) -> Routed {
        for (group, stored) in self.changes {
            match stored {
                Some(stored) => self.commit.changed.push(stored),
                None => self.commit.forgotten.push(group),
            }
        }
        let (last_seen, values) = self.ended.unzip();
        Routed { commit: self.commit, last_seen, values: values.unwrap_or_default() }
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

pub fn to_queue(recipient: String, notification: &Notification, now: Time) -> Option<NewNotification> {
    let body = serde_json::to_string(notification).ok()?;
    Some(NewNotification { queue: Queue { recipient, trigger: notification.trigger.clone() }, queued: now, body })
}
