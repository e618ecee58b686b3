//! Assembles the status of the service, its triggers and its alerts, for both people and programs.

mod report;

use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

pub use report::StatusReport;

use crate::clock::Clock;
use crate::cluster::Membership;
use crate::config::{AlertLabels, LiveSetup};
use crate::health::{Evaluation, Health};
use crate::model::{Reported, Time};
use crate::notify::Alert;
use crate::routing::{Inhibitor, batch};
use crate::state::{self, BatchKey, State};

#[derive(Debug, Serialize, Deserialize)]
pub struct AlertView {
    pub trigger: String,
    /// The same as `trigger`, except for a Prometheus rule.
    #[serde(default)]
    pub trigger_id: String,
    /// `pending` or `firing`.
    pub state: String,
    pub silenced: bool,
    #[serde(default)]
    pub acknowledged: bool,
    /// The cause that holds it back, if one does.
    #[serde(default)]
    pub held_by: Option<Holder>,
    /// For each recipient that has it in a batch, the id of the set.
    #[serde(skip)]
    pub batches: Vec<BatchKey>,
    /// Those who were told of it.
    #[serde(skip)]
    pub recipients: Vec<String>,
    /// The value at the latest tick. `alert.value` is the one at the alert's last change.
    pub current_value: Reported,
    #[serde(flatten)]
    pub alert: Alert,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Holder {
    pub trigger: String,
    pub group: IndexMap<String, String>,
}

#[derive(Debug, Serialize)]
pub struct TriggerView {
    /// The same as `name`, except for a Prometheus rule.
    pub id: String,
    pub name: String,
    /// `disabled`, `failing`, `firing`, `pending` or `ok`: the first that applies.
    pub state: &'static str,
    pub description: String,
    pub labels: IndexMap<String, String>,
    pub source: String,
    pub dataset: String,
    pub calculation: String,
    pub threshold: String,
    pub schedule: String,
    pub file: String,
    pub firing: usize,
    pub pending: usize,
    /// With shared state, the replica that evaluates it. Only that one knows its ticks, lag, warnings and evaluations.
    pub replica: Option<String>,
    pub next_tick: Option<Time>,
    pub lag_seconds: f64,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    pub last_evaluation: Option<Evaluation>,
}

#[derive(Clone)]
pub struct StatusReader {
    pub clock: Clock,
    pub state: State,
    pub setup: LiveSetup,
    pub health: Arc<Health>,
    pub membership: Arc<Membership>,
}

impl StatusReader {
    /// The groups that are firing, and then those that are pending; the most severe first.
    pub async fn alerts(&self, trigger: Option<&str>) -> state::Result<Vec<AlertView>> {
        let (setup, now) = (self.setup.get(), self.clock.now());
        let silences = self.state.silences(now).await?;
        let causes = if setup.config.inhibitions.is_empty() {
            Vec::new()
        } else {
            self.state.firing_triggers(setup.possible_causes()).await?
        };
        let inhibitor = Inhibitor::new(&setup, &causes, |_| false, self.health.started, now);
        let views = self.state.active_alerts(trigger.map(str::to_owned)).await?.into_iter().filter_map(|active| {
            let (stored, trigger) = (&active.group, setup.triggers.get(&active.trigger_id));
            let alert: Alert = serde_json::from_str(stored.alert.as_ref()?.get()).ok()?;
            let current = self.health.read(&active.trigger_id, |status| {
                status
                    .values
                    .binary_search_by(|(group, _)| group.cmp(&stored.group))
                    .ok()
                    .map(|place| status.values[place].1)
            });
            let incident = stored.state.phase.incident();
            let labels = trigger.zip(incident).map(|(trigger, incident)| AlertLabels {
                trigger,
                group: &stored.group,
                severity: incident.severity,
            });
            let holder = labels.and_then(|labels| inhibitor.holder(&setup, labels, Time::MAX));
            Some(AlertView {
                acknowledged: incident.is_some_and(|incident| incident.is_acknowledged),
                held_by: holder.map(|(cause, group)| Holder {
                    trigger: cause.name.clone(),
                    group: group.labels(cause.group_by()),
                }),
                batches: stored.notified.iter().filter_map(batch::key_of).collect(),
                recipients: stored.notified.iter().map(|known| known.recipient.clone()).collect(),
                state: stored.state.phase.name().to_owned(),
                silenced: trigger
                    .is_some_and(|trigger| silences.iter().any(|silence| silence.covers(trigger, &stored.group, now))),
                current_value: current.map_or(alert.value, Reported),
                trigger: active.trigger,
                trigger_id: active.trigger_id,
                alert,
            })
        });
        let mut views: Vec<AlertView> = views.collect();
        views.sort_by_key(|view| (view.state != "firing", std::cmp::Reverse(view.alert.severity)));
        Ok(views)
    }

    /// Every trigger, in the order of the files. `alerts` are those of [`StatusReader::alerts`].
    pub async fn triggers(&self, alerts: &[AlertView]) -> state::Result<Vec<TriggerView>> {
        let (setup, now) = (self.setup.get(), self.clock.now());
        let failing: IndexMap<String, String> = self
            .state
            .failures()
            .await?
            .0
            .into_iter()
            .map(|failing| (failing.trigger_id, failing.failure.error))
            .collect();
        let mut counts: IndexMap<(&str, &str), usize> = IndexMap::new();
        alerts.iter().for_each(|view| *counts.entry((&view.trigger_id, &view.state)).or_default() += 1);
        let assignment = self.membership.assignment();
        let views = setup.triggers.values().map(|trigger| {
            let [firing, pending] =
                ["firing", "pending"].map(|state| counts.get(&(trigger.id.as_str(), state)).copied().unwrap_or(0));
            let error = failing.get(&trigger.id).cloned();
            let states = [
                (trigger.disabled, "disabled"),
                (error.is_some(), "failing"),
                (firing > 0, "firing"),
                (pending > 0, "pending"),
            ];
            self.health.read(&trigger.id, |status| TriggerView {
                id: trigger.id.clone(),
                name: trigger.name.clone(),
                state: states.iter().find(|(applies, _)| *applies).map_or("ok", |(_, state)| state),
                description: trigger.description.clone(),
                labels: trigger.labels.clone(),
                source: trigger.source.clone(),
                dataset: trigger.dataset().to_owned(),
                calculation: trigger.calculation().to_owned(),
                threshold: trigger.policy.threshold.to_string(),
                schedule: trigger.schedule.to_string(),
                file: trigger.origin.place(),
                firing,
                pending,
                replica: assignment
                    .runner(&setup, trigger)
                    .filter(|_| !trigger.disabled)
                    .map(|member| member.name.clone()),
                next_tick: status.next_tick,
                lag_seconds: status.lag(now).as_seconds(),
                error,
                warnings: status.warnings.clone(),
                last_evaluation: status.evaluations.front().cloned(),
            })
        });
        Ok(views.collect())
    }
}
