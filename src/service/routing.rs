//! Who is told what: from the outcomes of ticks to the notifications, history and groups of one commit.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde_json::value::to_raw_value;

use super::Setup;
use super::news::{Heading, Item, News, scope_of};
use crate::engine::{Notice, Outcome, Phase, Reason};
use crate::model::{Group, Reported, Time};
use crate::notify::{self, Alert, Notification, Scope, Status};
use crate::state::{Commit, HistoryEntry, Outgoing, Queue, Registration, Silence, StoredGroup, StoredTrigger, Told};
use crate::trigger::Trigger;

/// For each firing group, the recipients that know of it.
pub type Audience = HashMap<Group, Vec<Told>>;

/// What is the same for all triggers that are evaluated together.
#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    pub setup: &'a Setup,
    pub silences: &'a [Silence],
    pub now: Time,
}

pub struct Router<'a> {
    at: Circumstances<'a>,
    trigger: &'a Trigger,
    audience: &'a mut Audience,
    /// Writes each group, changed or not.
    writes_all: bool,
    commit: Commit,
    /// The last change of each group, where a run of ticks makes several.
    changes: BTreeMap<Group, Option<StoredGroup>>,
    /// The tick that `news` and `values` are of.
    tick: Option<Time>,
    news: BTreeMap<String, News>,
    values: Vec<(Group, Option<f64>)>,
}

/// The result of routing a run of ticks.
pub struct Routed {
    pub commit: Commit,
    /// The last tick at which a group was seen.
    pub last_seen: Option<Time>,
    /// The values of the groups that were pending or firing at that tick.
    pub values: Vec<(Group, Option<f64>)>,
}

impl<'a> Router<'a> {
    pub fn new(
        at: Circumstances<'a>,
        trigger: &'a Trigger,
        audience: &'a mut Audience,
        commit: Commit,
        writes_all: bool,
    ) -> Router<'a> {
        let (changes, news, values) = Default::default();
        Router { at, trigger, audience, writes_all, commit, changes, tick: None, news, values }
    }

    #[inline]
    pub fn see(&mut self, outcome: &Outcome) {
        if self.tick != Some(outcome.tick) {
            self.send_news();
            self.values.clear();
            self.tick = Some(outcome.tick);
        }
        if self.writes_all || outcome.before != outcome.after || *outcome.phase() != Phase::Ok {
            self.see_eventful(outcome);
        }
    }

    fn see_eventful(&mut self, outcome: &Outcome) {
        let (group, phase) = (outcome.group, outcome.phase());
        if *phase != Phase::Ok {
            self.values.push((group.clone(), outcome.reading.value));
        }
        let mut told = self.audience.remove(group).unwrap_or_default();
        let knew = told.len();
        let summarized = Vec::from_iter(told.iter().filter(|told| told.in_summary).map(|told| told.recipient.clone()));
        let hearers = self.choose_hearers(outcome, &mut told);
        for silent in told.iter().filter(|told| !hearers.contains(&told.recipient)) {
            let (setup, news) = (self.at.setup, self.news.entry(silent.recipient.clone()).or_default());
            news.still_firing += 1;
            news.still_in_summary += usize::from(silent.in_summary);
            if news.standing.len() < setup.config.limits.alerts_listed
                && scope_of(setup, &silent.recipient) == Scope::Trigger
            {
                news.standing.push(Alert { repeat: false, ..notify::explain::alert(self.trigger, outcome) });
            }
        }

        let is_noteworthy =
            outcome.notice.is_some() || outcome.before.map_or("ok", |state| state.phase.name()) != phase.name();
        if self.writes_all || outcome.before != outcome.after || !hearers.is_empty() {
            let alert = (is_noteworthy || *phase != Phase::Ok).then(|| notify::explain::alert(self.trigger, outcome));
            let shown = alert.as_ref().filter(|_| *phase != Phase::Ok).and_then(|alert| to_raw_value(alert).ok());
            let stored = outcome.after.map(|state| StoredGroup {
                group: group.clone(),
                state: state.clone(),
                told: told.clone(),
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
                for name in hearers {
                    let first = told.iter().skip(knew).any(|told| told.recipient == name);
                    let alert = Alert { first, repeat: alert.repeat && !first, ..alert.clone() };
                    let item = Item { group: group.clone(), alert, in_summary: summarized.contains(&name) };
                    self.news.entry(name).or_default().items.push(item);
                }
            }
        }
        if !told.is_empty() {
            self.audience.insert(group.clone(), told);
        }
    }

    /// The recipients that hear of this outcome. Brings `told` up to date.
    ///
    /// A `resolved` goes to exactly those who got the `firing`. A `firing` that a silence or quiet
    /// hours held back goes out at the first tick after them.
    fn choose_hearers(&self, outcome: &Outcome, told: &mut Vec<Told>) -> Vec<String> {
        let Circumstances { setup, silences, now } = self.at;
        let Some(incident) = outcome.phase().incident() else {
            return told.drain(..).map(|told| told.recipient).collect();
        };
        if silences.iter().any(|silence| silence.covers(self.trigger, outcome.group, now)) {
            return Vec::new();
        }
        let mut hearers = Vec::new();
        for name in &self.trigger.notify {
            let is_listening = setup
                .config
                .recipients
                .get(name)
                .is_some_and(|recipient| recipient.is_listening(incident.severity, now));
            match told.iter_mut().find(|told| told.recipient == *name) {
                _ if !is_listening => continue,
                Some(told) if told.severity == incident.severity && outcome.notice.is_none() => continue,
                Some(told) => told.severity = incident.severity,
                None => told.push(Told { recipient: name.clone(), severity: incident.severity, in_summary: false }),
            }
            hearers.push(name.clone());
        }
        hearers
    }

    fn send_news(&mut self) {
        let Circumstances { setup, now, .. } = self.at;
        for (recipient, mut news) in
            std::mem::take(&mut self.news).into_iter().filter(|(_, news)| !news.items.is_empty())
        {
            let scope = scope_of(setup, &recipient);
            if scope == Scope::Alert {
                news.summarize_storm().for_each(|group| self.mark_as_summarized(group, &recipient));
            }
            let heading = Heading { setup, about: &Registration::of(self.trigger), time: self.tick.unwrap_or(now) };
            for notification in news.into_notifications(scope, &heading) {
                self.commit.outgoing.extend(outgoing(recipient.clone(), &notification, now));
            }
        }
    }

    fn mark_as_summarized(&mut self, group: &Group, recipient: &str) {
        let stored = self.changes.get_mut(group).and_then(Option::as_mut).map(|stored| &mut stored.told);
        let copies = self.audience.get_mut(group).into_iter().chain(stored).flatten();
        copies.filter(|told| told.recipient == recipient).for_each(|told| told.in_summary = true);
    }

    pub fn finish(mut self) -> Routed {
        self.send_news();
        for (group, stored) in self.changes {
            match stored {
                Some(stored) => self.commit.changed.push(stored),
                None => self.commit.forgotten.push(group),
            }
        }
        Routed { commit: self.commit, last_seen: self.tick, values: self.values }
    }
}

fn history_entry(trigger: &str, time: Time, phase: &Phase, notice: Option<Notice>, alert: &Alert) -> HistoryEntry {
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

pub fn outgoing(recipient: String, notification: &Notification, now: Time) -> Option<Outgoing> {
    let body = serde_json::to_string(notification).ok()?;
    Some(Outgoing { queue: Queue { recipient, trigger: notification.trigger.clone() }, queued: now, body })
}

/// Forgets every group of a trigger that is deleted, disabled or now means other groups, resolving those that fire.
pub fn removal(setup: &Setup, stored: &StoredTrigger, now: Time) -> Commit {
    let mut commit = Commit::new(stored.key.clone(), stored.revision, now);
    let name = &stored.registration.name;
    let mut news: BTreeMap<&str, News> = BTreeMap::new();
    for group in stored.groups.iter().filter(|group| group.state.phase.incident().is_some()) {
        let Some(last) = group.alert.as_ref().and_then(|alert| serde_json::from_str::<Alert>(alert.get()).ok()) else {
            continue;
        };
        let place = group.group.describe(&stored.registration.group_by);
        let alert = Alert {
            status: Status::Resolved,
            reason: Reason::Removed.name().to_owned(),
            value: Reported(None),
            summary: format!(
                "{name} was changed or removed, and no longer watches {}",
                if place.is_empty() { "this" } else { &place }
            ),
            arithmetic: String::new(),
            latest: None,
            preceding: None,
            terms: Default::default(),
            partial: false,
            first: false,
            repeat: false,
            ..last
        };
        commit.history.push(history_entry(name, now, &Phase::Ok, Some(Notice::Resolved(Reason::Removed)), &alert));
        for told in &group.told {
            let item = Item { group: group.group.clone(), alert: alert.clone(), in_summary: told.in_summary };
            news.entry(&told.recipient).or_default().items.push(item);
        }
    }
    let heading = Heading { setup, about: &stored.registration, time: now };
    for (recipient, news) in news {
        for notification in news.into_notifications(scope_of(setup, recipient), &heading) {
            commit.outgoing.extend(outgoing(recipient.to_owned(), &notification, now));
        }
    }
    commit.forgotten = stored.groups.iter().map(|stored| stored.group.clone()).collect();
    commit
}
