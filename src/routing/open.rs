//! A trigger's firing alerts, and when they must be looked at between its ticks.
//!
//! That is a *review*. An alert that an inhibition could hold is first stored, and reviewed once its possible causes
//! have committed the same tick. An escalation that falls between two ticks is a review too.

use std::collections::BTreeMap;

use super::routes::{first_notice, targets};
use crate::config::{AlertLabels, Setup};
use crate::engine::{GroupState, Incident};
use crate::model::{Duration, Group, Time};
use crate::notify::Alert;
use crate::state::{Notified, StoredGroup};
use crate::trigger::Trigger;

/// Reviews fall on multiples of this, so that those of many triggers share one read of the causes. They are shifted by
/// half of it, to keep clear of ticks, which fall on whole seconds.
const REVIEW_STEP: Duration = Duration::millis(250);

/// The first time for a review that is later than `time`.
pub(super) fn review_after(time: Time) -> Time {
    let shift = Duration(REVIEW_STEP.0 / 2);
    (time + shift).floor(REVIEW_STEP) + shift
}

#[derive(Default)]
pub(super) struct OpenAlert {
    /// Absent once the group is forgotten.
    pub state: Option<GroupState>,
    pub notified: Vec<Notified>,
    /// As of the last tick at which it was stored or might have been sent. Absent if the stored one was damaged.
    pub alert: Option<Alert>,
    /// The last review found it held.
    pub is_held: bool,
    /// Its cause has ended, and it is let go at this tick.
    pub held_until: Option<Time>,
}

impl OpenAlert {
    pub fn incident(&self) -> Option<&Incident> {
        self.state.as_ref()?.phase.incident()
    }
}

pub struct OpenAlerts {
    pub(super) by_group: BTreeMap<Group, OpenAlert>,
    /// A review that must come before the next tick, which could otherwise end an alert that nobody has heard of.
    pub(super) decision_at: Option<Time>,
    /// A review that a tick makes needless.
    pub(super) review_at: Option<Time>,
    /// When these were loaded, and last reviewed.
    pub(super) loaded_at: Time,
    pub(super) reviewed_at: Time,
}

impl OpenAlerts {
    pub fn new(setup: &Setup, trigger: &Trigger, stored: &[StoredGroup], now: Time) -> OpenAlerts {
        let open =
            stored.iter().filter(|it| it.state.phase.incident().is_some() || !it.notified.is_empty()).map(|stored| {
                let mut notified = stored.notified.clone();
                // If we no longer know who was told of an alert, assume that everyone was, and tell them again.
                if let Some(incident) =
                    stored.state.phase.incident().filter(|_| stored.is_damaged && notified.is_empty())
                {
                    let alert = AlertLabels { trigger, group: &stored.group, severity: incident.severity };
                    let told = targets(setup, alert).into_iter().filter(|target| target.after == Duration::ZERO);
                    notified.extend(told.map(|target| Notified {
                        needs_reminder: true,
                        ..first_notice(setup, target.recipient, alert)
                    }));
                }
                let alert = stored.alert.as_ref().and_then(|alert| serde_json::from_str(alert.get()).ok());
                (
                    stored.group.clone(),
                    OpenAlert { state: Some(stored.state.clone()), notified, alert, ..OpenAlert::default() },
                )
            });
        let mut all = OpenAlerts {
            by_group: open.collect(),
            decision_at: None,
            review_at: None,
            loaded_at: now,
            reviewed_at: now,
        };
        all.review_soon(setup, trigger, now);
        all
    }

    /// Call it when the routes or the causes may have changed without a tick.
    pub fn review_soon(&mut self, setup: &Setup, trigger: &Trigger, now: Time) {
        if !self.by_group.is_empty() && self.decision_at.is_none() {
            let reach = setup.reach(trigger);
            let escalates = reach.routes.iter().any(|&index| setup.config.routes[index].after > Duration::ZERO);
            self.decision_at = (escalates || !reach.held_by.is_empty()).then(|| review_after(now));
        }
    }

    /// When the next review is due, if that goes before the next tick.
    #[inline]
    pub fn next_review(&self, tick_due: Time) -> Option<Time> {
        self.decision_at.or(self.review_at.filter(|&at| at < tick_due))
    }

    pub fn incidents(&self) -> impl Iterator<Item = (Group, Incident)> {
        self.by_group.iter().filter_map(|(group, open)| Some((group.clone(), *open.incident()?)))
    }
}
