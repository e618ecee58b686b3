//! Turns the outcomes of ticks, or a review, into one commit: notifications, history entries and changed groups.

use std::collections::BTreeMap;
use std::mem::take;

use serde_json::value::to_raw_value;

use super::changes::{
    AlertChange, AlertChanges, Destination, NotificationContext, history_entry, outdated_severity, scope_of,
};
use super::inhibition::{Inhibitor, held_keys};
use super::open::{OpenAlert, OpenAlerts, review_after};
use super::routes::{Target, first_notice, targets};
use crate::config::{AlertLabels, Setup};
use crate::engine::{Incident, Outcome, Phase};
use crate::evaluate::Cause;
use crate::model::{Duration, Group, Time};
use crate::notify::{self, Alert, Scope};
use crate::state::{Commit, Notified, Silence, StoredDefinition, StoredGroup};
use crate::trigger::Trigger;

/// How long an alert waits for a possible cause that is slow to commit the same tick.
const LONGEST_WAIT: Duration = Duration::seconds(20);
/// While ticks are being caught up, alerts that are held already are reviewed only this often.
const REVIEW_OF_HELD: Duration = Duration::seconds(10);
/// An acknowledgement can be taken back at any time, and a review is how we learn of that.
const REVIEW_OF_ACKNOWLEDGED: Duration = Duration::minutes(1);

/// The values of the groups that are pending or firing.
type Values = Vec<(Group, Option<f64>)>;

/// The inputs shared by all triggers that are evaluated together.
#[derive(Clone, Copy)]
pub struct RoutingInput<'a> {
    pub setup: &'a Setup,
    pub silences: &'a [Silence],
    pub now: Time,
}

/// One group in the tick or the review that is being routed.
struct Step {
    group: Group,
    open: OpenAlert,
    /// The recipients to notify of it.
    due: Vec<String>,
    is_changed: bool,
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
    /// The rest belongs to the tick that is being applied. The steps ascend by group.
    steps: Vec<Step>,
    values: Values,
    starting: Vec<(Group, f64)>,
    review_at: Option<Time>,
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
        let (changes, ended, steps, values, starting, review_at) = Default::default();
        Router { at, trigger, open, writes_all, commit, changes, ended, steps, values, starting, review_at }
    }

    /// Takes the outcomes of a tick, ascending by group.
    #[inline(always)]
    pub fn see(&mut self, outcome: &Outcome) {
        if self.writes_all || !matches!(outcome.phase(), Phase::Ok) || outcome.before != outcome.after {
            self.see_eventful(outcome);
        }
    }

    #[inline(never)]
    fn see_eventful(&mut self, outcome: &Outcome) {
        let (group, phase, trigger) = (outcome.group, outcome.phase(), self.trigger);
        if *phase != Phase::Ok {
            self.values.push((group.clone(), outcome.reading.value));
        }
        if let Some(value) = outcome.reading.value.filter(|_| outcome.starts_firing() && !trigger.explain_by.is_empty())
        {
            self.starting.push((group.clone(), value));
        }
        let open = OpenAlert { state: outcome.after.cloned(), ..self.open.by_group.remove(group).unwrap_or_default() };
        let mut step = Step {
            group: group.clone(),
            open,
            due: Vec::new(),
            is_changed: self.writes_all || outcome.before != outcome.after,
        };
        step.due = match phase.incident() {
            Some(incident) => self.due(&step, incident, outcome.notice.is_some(), outcome.tick),
            // A `resolved` goes to exactly those who got the `firing`.
            None => step.open.notified.iter().map(|known| known.recipient.clone()).collect(),
        };
        // A rule's annotations follow its value, and those of the last tick are what a refresh and its end carry.
        let last = step.open.alert.as_ref().filter(|_| trigger.is_rule());
        step.is_changed |=
            last.is_some_and(|last| outcome.rule_annotations().is_some_and(|now| now != last.annotations));
        let is_noteworthy =
            outcome.notice.is_some() || outcome.before.map_or("ok", |state| state.phase.name()) != phase.name();
        // It may also be sent without news: among a trigger's other firing alerts, or by a review.
        let is_listed = |known: &Notified| scope_of(self.at.setup, &known.recipient) == Scope::Trigger;
        let is_needed = !step.due.is_empty()
            || (phase.incident().is_some() && self.review_at.is_some())
            || step.open.notified.iter().any(is_listed);
        if is_noteworthy || is_needed || (*phase != Phase::Ok && step.is_changed) {
            let alert = notify::explain::alert(trigger, outcome, step.open.alert.as_ref());
            self.commit.history.extend(
                is_noteworthy.then(|| history_entry(&trigger.name, outcome.tick, phase, outcome.notice, &alert)),
            );
            step.open.alert = Some(alert);
        }
        let labels = phase.incident().map(|incident| AlertLabels { trigger, group, severity: incident.severity });
        if !step.due.is_empty() && labels.is_some_and(|labels| held_keys(self.at.setup, labels).next().is_some()) {
            self.leave_to_review(&mut step, outcome.notice.is_some());
        }
        self.steps.push(step);
    }

    /// The recipients who should be told that an alert fires, and have not been. Escalations go by `time`.
    ///
    /// A `firing` that was held back by a silence or quiet hours goes out at the first tick after they end.
    fn due(
        &mut self,
        Step { group, open, .. }: &Step,
        incident: &Incident,
        has_notice: bool,
        time: Time,
    ) -> Vec<String> {
        let (RoutingInput { setup, silences, now }, trigger, severity) = (self.at, self.trigger, incident.severity);
        let mut due = Vec::new();
        for Target { recipient, after, .. } in targets(setup, AlertLabels { trigger, group, severity }) {
            let known = open.notified.iter().find(|known| known.recipient == recipient);
            let escalates_at = incident.fired_at() + after;
            if after > Duration::ZERO && (incident.is_acknowledged || time < escalates_at) {
                let earliest = if incident.is_acknowledged { now + REVIEW_OF_ACKNOWLEDGED } else { now };
                if known.is_none() {
                    self.review_by(earliest.max(escalates_at + trigger.delay));
                }
                continue;
            }
            let is_informed =
                known.is_some_and(|known| known.severity == severity && !has_notice && !known.needs_reminder);
            if !is_informed && setup.config.recipients.get(recipient).is_some_and(|it| it.is_listening(severity, now)) {
                due.push(recipient.to_owned());
            }
        }
        if !due.is_empty() && silences.iter().any(|silence| silence.covers(trigger, group, now)) {
            Vec::new()
        } else {
            due
        }
    }

    fn review_by(&mut self, time: Time) {
        let time = review_after(time);
        self.review_at = Some(self.review_at.map_or(time, |planned| planned.min(time)));
    }

    /// Sends nothing yet, since a cause may have fired at the same tick.
    fn leave_to_review(&mut self, step: &mut Step, has_notice: bool) {
        let (due, now) = (take(&mut step.due), self.at.now);
        for known in step.open.notified.iter_mut().filter(|known| has_notice && due.contains(&known.recipient)) {
            (known.needs_reminder, step.is_changed) = (true, true);
        }
        if step.open.is_held && !has_notice && (Duration::ZERO..REVIEW_OF_HELD).contains(&(now - self.open.reviewed_at))
        {
            self.review_by(now);
        } else {
            self.open.decision_at = Some(review_after(now));
        }
    }

    /// The groups that begin to fire at this tick, with their values, if the trigger has `explain_by`.
    pub fn starting(&self) -> &[(Group, f64)] {
        &self.starting
    }

    /// `causes` has a list for each of [`Router::starting`].
    pub fn explain(&mut self, causes: Vec<Vec<Cause>>) {
        for ((group, _), causes) in self.starting.iter().zip(causes) {
            let found = self.steps.binary_search_by(|step| step.group.cmp(group)).ok();
            found
                .and_then(|place| self.steps[place].open.alert.as_mut())
                .into_iter()
                .for_each(|alert| alert.causes.clone_from(&causes));
        }
    }

    /// Call it after the outcomes of each tick. Returns false if a review must come before the next one.
    pub fn end_tick(&mut self, tick: Time) -> bool {
        self.ended = Some((tick, take(&mut self.values)));
        self.starting.clear();
        self.finish_steps(tick);
        self.open.decision_at.is_none()
    }

    /// Sends what has become due since `last_tick` was applied. `next_tick` is absent if none can be had.
    pub fn review(mut self, inhibitor: &Inhibitor, (last_tick, next_tick): (Time, Option<Time>)) -> Commit {
        let (RoutingInput { setup, now, .. }, trigger) = (self.at, self.trigger);
        // An alert must not escalate past a tick that may yet end it.
        let time = next_tick.map_or(Time::MAX, |next| next - Duration(1)).min(now - trigger.delay);
        let waited = now - (last_tick.max(self.open.loaded_at) + trigger.delay);
        (self.open.decision_at, self.open.reviewed_at) = (None, now);
        for (group, open) in take(&mut self.open.by_group) {
            let mut step = Step { group, open, due: Vec::new(), is_changed: false };
            if let Some(&incident) = step.open.incident().filter(|_| step.open.alert.is_some()) {
                let due = self.due(&step, &incident, false, time);
                let labels = AlertLabels { trigger, group: &step.group, severity: incident.severity };
                // When ticks are caught up, a cause may lie in this alert's future.
                let has_cause = inhibitor.holder(setup, labels, next_tick.unwrap_or(Time::MAX)).is_some();
                // With a longer `delay` than its cause, it has yet to see the tick at which both may have ended.
                let end_of_cause = || inhibitor.last_tick(setup, labels).min(last_tick + trigger.delay);
                step.open.held_until = (step.open.is_held && !has_cause && next_tick.is_some())
                    .then(|| step.open.held_until.unwrap_or_else(end_of_cause));
                step.open.is_held = !due.is_empty() && (has_cause || step.open.held_until > Some(last_tick));
                let is_free = !due.is_empty() && !step.open.is_held;
                if is_free && waited < LONGEST_WAIT && inhibitor.is_waiting(setup, labels, last_tick) {
                    self.open.decision_at = Some(review_after(now + Duration(waited.0.max(0) / 8)));
                } else if is_free {
                    step.due = due;
                }
            }
            self.steps.push(step);
        }
        self.finish_steps(last_tick);
        self.finish().commit
    }

    fn finish_steps(&mut self, tick: Time) {
        self.open.review_at = self.review_at.take();
        if self.steps.iter().any(|step| !step.due.is_empty()) {
            self.queue_notifications(tick);
        }
        for Step { group, mut open, due, is_changed } in self.steps.drain(..) {
            let is_firing = open.incident().is_some();
            open.notified.retain(|_| is_firing);
            if is_changed || !due.is_empty() {
                let stored = open.state.clone().map(|state| {
                    let alert = open
                        .alert
                        .as_ref()
                        .filter(|_| state.phase != Phase::Ok)
                        .and_then(|alert| to_raw_value(alert).ok());
                    StoredGroup {
                        group: group.clone(),
                        state,
                        notified: open.notified.clone(),
                        alert,
                        is_damaged: false,
                    }
                });
                self.changes.insert(group.clone(), stored);
            }
            if is_firing {
                self.open.by_group.insert(group, open);
            }
        }
    }

    fn queue_notifications(&mut self, tick: Time) {
        let (RoutingInput { setup, now, .. }, trigger) = (self.at, self.trigger);
        let mut by_destination: BTreeMap<Destination, AlertChanges> = BTreeMap::new();
        for Step { group, open: OpenAlert { notified, alert, .. }, due, .. } in &mut self.steps {
            for known in &*notified {
                let (destination, is_unchanged) = (Destination::of(known), !due.contains(&known.recipient));
                let is_listed = destination.scope(setup) == Scope::Trigger;
                let changes = by_destination.entry(destination).or_default();
                changes.note_open(known, is_unchanged);
                if is_unchanged && is_listed && changes.ongoing.len() < setup.config.limits.alerts_listed {
                    changes.ongoing.extend(alert.iter().map(|alert| Alert { repeat: false, ..alert.clone() }));
                }
            }
            let Some(alert) = alert else { continue };
            for name in &*due {
                let place = notified.iter().position(|known| known.recipient == *name);
                let (first, severity) = (place.is_none(), alert.severity);
                notified.extend(first.then(|| first_notice(setup, name, AlertLabels { trigger, group, severity })));
                let place = place.unwrap_or(notified.len() - 1);
                let known = &mut notified[place];
                let (identity, previous_severity) = (known.identity.clone(), outdated_severity(setup, known, severity));
                (known.severity, known.needs_reminder) = (severity, false);
                let alert =
                    Alert { first, repeat: alert.repeat && !first, identity, previous_severity, ..alert.clone() };
                let item = AlertChange { group: group.clone(), alert, in_summary: known.in_summary };
                by_destination.entry(Destination::of(known)).or_default().items.push(item);
            }
        }
        let context = NotificationContext { setup, about: &StoredDefinition::of(trigger), time: tick };
        for (destination, mut changes) in by_destination.into_iter().filter(|(_, changes)| !changes.items.is_empty()) {
            for AlertChange { group, alert, in_summary } in changes.join_open_incidents(destination.scope(setup)) {
                let Ok(place) = self.steps.binary_search_by(|step| step.group.cmp(group)) else { continue };
                for known in
                    self.steps[place].open.notified.iter_mut().filter(|known| known.recipient == destination.recipient)
                {
                    (known.in_summary, known.identity) = (*in_summary, alert.identity.clone());
                }
            }
            changes.queue(destination, &context, &mut self.commit, now);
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
