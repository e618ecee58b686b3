//! The state machine of one group's alert.

use serde::{Deserialize, Serialize};

use super::{Completeness, Reading};
use crate::model::Time;
use crate::trigger::{AlertPolicy, Direction, OnNoData, Severity};

/// Stored as JSON, so its field names are part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct GroupState {
    pub phase: Phase,
    /// The first of the consecutive ticks that found no row.
    pub absent_since: Option<Time>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    #[default]
    Ok,
    Pending {
        since: Time,
    },
    /// Boxed to keep the state small: nearly all groups are `Ok`, and every tick iterates over them.
    Firing(Box<Incident>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    /// The first tick at which the threshold was crossed.
    pub since: Time,
    pub severity: Severity,
    pub reason: Reason,
    /// Someone is on it, so it does not repeat or escalate. A rise of its severity ends that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_acknowledged: bool,
    /// The tick at which it began to fire. Format versions before 3 did not store it.
    #[serde(default)]
    fired_at: Option<Time>,
    notified_at: Time,
    /// The first of the consecutive ticks that did not cross the threshold.
    clear_since: Option<Time>,
    /// The first of the consecutive ticks without data.
    blank_since: Option<Time>,
    /// The first of the consecutive ticks that did not reach its severity.
    #[serde(default)]
    milder_since: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Threshold,
    NoData,
    Gone,
    Removed,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Reason::Threshold => "threshold",
            Reason::NoData => "no_data",
            Reason::Gone => "gone",
            Reason::Removed => "removed",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Notice {
    /// A new incident, or a change of its severity.
    Firing,
    Repeat,
    Resolved(Reason),
}

impl Notice {
    pub fn name(self) -> &'static str {
        match self {
            Notice::Firing => "firing",
            Notice::Repeat => "repeat",
            Notice::Resolved(_) => "resolved",
        }
    }
}

impl Phase {
    pub fn name(&self) -> &'static str {
        match self {
            Phase::Ok => "ok",
            Phase::Pending { .. } => "pending",
            Phase::Firing(_) => "firing",
        }
    }

    pub fn incident(&self) -> Option<&Incident> {
        if let Phase::Firing(incident) = self { Some(incident) } else { None }
    }

    pub fn since(&self) -> Option<Time> {
        match self {
            Phase::Ok => None,
            Phase::Pending { since } => Some(*since),
            Phase::Firing(incident) => Some(incident.since),
        }
    }
}

enum Verdict {
    Crossed(Severity, Reason),
    Clear(Reason),
    NoData,
}

impl GroupState {
    /// A group that has been firing since `since`, and of which nothing else is known.
    pub fn firing(since: Time, severity: Severity) -> GroupState {
        let incident = Incident::new(since, severity, Reason::Threshold, since);
        GroupState { phase: Phase::Firing(Box::new(incident)), absent_since: None }
    }

    /// Whether a reading that [is well](Reading::is_well) leaves the state as it is.
    #[inline]
    pub fn is_at_rest(&self) -> bool {
        matches!(self, GroupState { phase: Phase::Ok, absent_since: None })
    }

    /// Returns the state after `tick` (`None` if the group is forgotten) and any notice that is due.
    /// `has_ended` says whether the group's series have all ended. It is costly, so it is asked only if that matters.
    #[inline]
    pub fn step(
        &self,
        policy: &AlertPolicy,
        is_grouped: bool,
        reading: &Reading,
        tick: Time,
        has_ended: impl FnOnce() -> bool,
    ) -> (Option<GroupState>, Option<Notice>) {
        let firing = self.phase.incident().map(|incident| incident.severity);
        if !is_usable(policy, reading, firing) {
            return (Some(self.clone()), None);
        }
        // A group that alerts by being there is not missed when it goes, so only its alert keeps it known.
        let is_transient = reading.on_presence.is_some();
        let absent_since =
            (is_grouped && !reading.is_present && !is_transient).then(|| self.absent_since.unwrap_or(tick));
        if absent_since.is_some_and(|since| tick - since >= policy.forget_after) {
            return (None, firing.map(|_| Notice::Resolved(Reason::Gone)));
        }
        let (phase, notice) = match (&self.phase, judge(policy, reading, firing)) {
            (Phase::Firing(incident), verdict) => incident.step(policy, verdict, tick, has_ended),
            (Phase::Pending { .. }, Verdict::NoData) if has_ended() => (Phase::Ok, None),
            (phase, Verdict::NoData) => (phase.clone(), None),
            (_, Verdict::Clear(_)) => (Phase::Ok, None),
            (phase, Verdict::Crossed(severity, reason)) => match phase.since().unwrap_or(tick) {
                since if tick - since < policy.pending_for => (Phase::Pending { since }, None),
                since => {
                    let incident = Incident::new(since, severity, reason, tick);
                    (Phase::Firing(Box::new(incident)), Some(Notice::Firing))
                }
            },
        };
        ((!is_transient || phase != Phase::Ok).then_some(GroupState { phase, absent_since }), notice)
    }

    /// Clamps the timers to `now`. Needed after the system clock was set far back.
    pub fn rewind(&mut self, now: Time) {
        let timers = match &mut self.phase {
            Phase::Ok => Vec::new(),
            Phase::Pending { since } => vec![since],
            Phase::Firing(incident) => {
                let Incident { fired_at, notified_at, clear_since, blank_since, milder_since, .. } = &mut **incident;
                [notified_at]
                    .into_iter()
                    .chain(fired_at)
                    .chain(clear_since)
                    .chain(blank_since)
                    .chain(milder_since)
                    .collect()
            }
        };
        timers.into_iter().chain(&mut self.absent_since).for_each(|timer| *timer = now.min(*timer));
    }
}

impl Incident {
    fn new(since: Time, severity: Severity, reason: Reason, notified_at: Time) -> Incident {
        let fired_at = Some(notified_at);
        Incident {
            since,
            severity,
            reason,
            is_acknowledged: false,
            fired_at,
            notified_at,
            clear_since: None,
            blank_since: None,
            milder_since: None,
        }
    }

    /// The first of the consecutive ticks that had no value, if it is only kept for want of one.
    pub fn blank_since(&self) -> Option<Time> {
        self.blank_since
    }

    /// The tick at which it began to fire, once `for` was over.
    pub fn fired_at(&self) -> Time {
        self.fired_at.unwrap_or(self.since)
    }

    fn step(
        mut self,
        policy: &AlertPolicy,
        verdict: Verdict,
        tick: Time,
        has_ended: impl FnOnce() -> bool,
    ) -> (Phase, Option<Notice>) {
        let resolved = |reason| (Phase::Ok, Some(Notice::Resolved(reason)));
        let has_lasted = |since: Time| tick - since >= policy.keep_firing_for;
        let mut notice = None;
        match verdict {
            Verdict::Crossed(severity, reason) => {
                // A severity is held like the alert itself, so a value that hovers between two levels pages once.
                if severity >= self.severity || has_lasted(*self.milder_since.get_or_insert(tick)) {
                    notice = (severity != self.severity).then_some(Notice::Firing);
                    self.is_acknowledged &= severity <= self.severity;
                    (self.severity, self.milder_since) = (severity, None);
                }
                self = Incident { reason, clear_since: None, blank_since: None, ..self };
            }
            Verdict::Clear(reason) => {
                self.blank_since = None;
                self.milder_since.get_or_insert(tick);
                if has_lasted(*self.clear_since.get_or_insert(tick)) {
                    return resolved(reason);
                }
            }
            Verdict::NoData => {
                let blank_since = *self.blank_since.get_or_insert(tick);
                if tick - blank_since >= policy.forget_after
                    || (has_lasted(self.clear_since.unwrap_or(blank_since)) && has_ended())
                {
                    return resolved(Reason::Gone);
                }
            }
        }
        let is_repeat_due =
            !self.is_acknowledged && policy.repeat.is_some_and(|repeat| tick - self.notified_at >= repeat);
        let notice = notice.or(is_repeat_due.then_some(Notice::Repeat));
        if notice.is_some() {
            self.notified_at = tick;
        }
        (Phase::Firing(Box::new(self)), notice)
    }
}

#[inline]
fn judge(policy: &AlertPolicy, reading: &Reading, firing: Option<Severity>) -> Verdict {
    match (reading.value, policy.on_no_data) {
        _ if reading.is_exempt => Verdict::Clear(Reason::Threshold),
        (value, _) if value.is_some() || reading.on_presence.is_some() => {
            match reading.severity(&policy.threshold, firing) {
                Some(severity) => Verdict::Crossed(severity, Reason::Threshold),
                None => Verdict::Clear(Reason::Threshold),
            }
        }
        (_, OnNoData::Keep) => Verdict::NoData,
        (_, OnNoData::Ok) => Verdict::Clear(Reason::NoData),
        (_, OnNoData::Alert) => Verdict::Crossed(firing.unwrap_or(policy.threshold.worst().severity), Reason::NoData),
    }
}

/// Whether a reading may change the alert. A count with rows missing can only prove that an upper limit was crossed.
#[inline]
fn is_usable(policy: &AlertPolicy, reading: &Reading, firing: Option<Severity>) -> bool {
    match (reading.completeness, reading.value) {
        (Completeness::Complete | Completeness::Partial, _) => true,
        (Completeness::LowerBound, Some(value)) => policy.threshold.judge(value, None).is_some_and(|severity| {
            let bound = policy.threshold.level(severity).crossed_bound(value);
            Some(severity) >= firing && bound.is_some_and(|bound| bound.direction() == Some(Direction::Up))
        }),
        _ => false,
    }
}
