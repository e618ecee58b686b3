//! Ends the alerts of a trigger that no longer watches their groups.

use std::collections::BTreeMap;

use super::changes::{AlertChange, AlertChanges, Destination, NotificationContext, history_entry, outdated_severity};
use crate::config::Setup;
use crate::engine::{Notice, Phase, Reason};
use crate::model::{Reported, Time};
use crate::notify::{Alert, Status};
use crate::state::{Commit, StoredTrigger};

/// Builds the commit that resolves and forgets all groups of a trigger that was deleted, disabled or regrouped.
pub fn removal(setup: &Setup, stored: &StoredTrigger, now: Time) -> Commit {
    let mut commit = Commit::new(stored.key.clone(), stored.revision, now);
    let name = &stored.definition.name;
    let mut by_destination: BTreeMap<Destination, AlertChanges> = BTreeMap::new();
    for group in &stored.groups {
        let Some(incident) = group.state.phase.incident() else { continue };
        let last = group.alert.as_ref().and_then(|alert| serde_json::from_str::<Alert>(alert.get()).ok());
        let of_rule = last.as_ref().filter(|_| stored.definition.rule.is_some());
        let place = group.group.describe(&stored.definition.group_by);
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
            periods: Vec::new(),
            annotations: of_rule.map(|last| last.annotations.clone()).unwrap_or_default(),
            fired_at: of_rule.and_then(|last| last.fired_at),
            previous_severity: None,
            causes: Vec::new(),
            terms: Default::default(),
            partial: false,
            first: false,
            repeat: false,
            severity: incident.severity,
            group: group.group.labels(&stored.definition.group_by),
            threshold: last.map(|last| last.threshold).unwrap_or_default(),
            since: incident.since,
            identity: Default::default(),
        };
        commit.history.push(history_entry(name, now, &Phase::Ok, Some(Notice::Resolved(Reason::Removed)), &alert));
        for notified in &group.notified {
            let previous_severity = outdated_severity(setup, notified, alert.severity);
            let alert = Alert { identity: notified.identity.clone(), previous_severity, ..alert.clone() };
            let item = AlertChange { group: group.group.clone(), alert, in_summary: notified.in_summary };
            by_destination.entry(Destination::of(notified)).or_default().items.push(item);
        }
    }
    let context = NotificationContext { setup, about: &stored.definition, time: now };
    for (destination, changes) in by_destination {
        changes.queue(destination, &context, &mut commit, now);
    }
    commit.forgotten = stored.groups.iter().map(|stored| stored.group.clone()).collect();
    commit
}
