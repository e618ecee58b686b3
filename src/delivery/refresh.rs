//! Sends firing alerts to each Alertmanager again, before they lapse there.
//!
//! This works from the stored state and goes past the outbox, so it goes on while ticks fail or are silenced, and
//! nothing piles up while the Alertmanager is away. It also brings one that has restarted up to date.

use std::collections::{BTreeMap, HashMap};

use futures_util::future::join_all;

use super::Dispatcher;
use crate::config::Setup;
use crate::health::Problem;
use crate::model::Duration;
use crate::notify::{ForwardedAlert, Forwarder, Notification};
use crate::{routing, state};

const REFRESH_EVERY: Duration = Duration::seconds(30);
/// An end is sent for this long, for the members of a cluster that have missed it.
const END_REPEATED_FOR: Duration = Duration::minutes(15);
const MAX_ROUNDS: usize = 3;

/// By their labels.
type Alerts = BTreeMap<BTreeMap<String, String>, ForwardedAlert>;

/// What one recipient was sent.
#[derive(Default)]
struct Forwarded {
    firing: Alerts,
    /// Ends that some member may not have, with the time of each.
    ended: BTreeMap<BTreeMap<String, String>, (crate::model::Time, ForwardedAlert)>,
}

impl Dispatcher {
    pub async fn refresh_forwarded(self) {
        let mut all: HashMap<String, Forwarded> = HashMap::new();
        // Alerts may be about to lapse after a long stop, so the first refresh comes soon.
        let mut wait = Duration::seconds(1);
        while self.clock.sleep(std::mem::replace(&mut wait, REFRESH_EVERY)).await {
            let (setup, assignment) = (self.setup.get(), self.membership.assignment());
            let forwarder_of = |name: &str| {
                setup.config.recipients.get(name)?.forwarder.as_ref().filter(|_| assignment.delivers_to(name))
            };
            for (name, _) in all.extract_if(|name, _| forwarder_of(name).is_none()) {
                self.health.conditions.set(&format!("refresh {name}"), None);
            }
            for name in setup.config.recipients.keys().filter(|name| forwarder_of(name).is_some()) {
                all.entry(name.clone()).or_default();
            }
            let each =
                all.iter_mut().filter_map(|(name, sent)| Some(self.refresh(&setup, name, forwarder_of(name)?, sent)));
            self.clock.stop.run_until_cancelled(join_all(Vec::from_iter(each))).await;
        }
    }

    /// A refresh can overtake a `resolved` and revive its alert. So the state is read again after each, until what was
    /// sent is what is stored.
    async fn refresh(&self, setup: &Setup, name: &str, forwarder: &Forwarder, sent: &mut Forwarded) {
        let (conditions, key) = (&self.health.conditions, format!("refresh {name}"));
        for round in 0..MAX_ROUNDS {
            // Without the state, what fired last is the best guess. The status reports that error.
            let read = tokio::time::timeout(REFRESH_EVERY.to_std(), self.standing(setup, name)).await;
            let (firing, now) =
                (read.ok().and_then(Result::ok).unwrap_or_else(|| sent.firing.clone()), self.clock.now());
            if round > 0 && firing.keys().eq(sent.firing.keys()) {
                return;
            }
            let before = std::mem::replace(&mut sent.firing, firing);
            sent.ended.extend(before.into_iter().map(|(labels, alert)| (labels, (now, alert.ended(now)))));
            sent.ended.retain(|labels, (time, _)| !sent.firing.contains_key(labels) && now - *time < END_REPEATED_FOR);
            let alerts =
                Vec::from_iter(sent.firing.values().chain(sent.ended.values().map(|(_, alert)| alert)).cloned());
            let outcome = forwarder.post(&alerts, now).await;
            let error = outcome.as_ref().err().map(|error| format!("its alerts cannot be refreshed: {error}"));
            conditions.set(&key, error.map(|error| Problem::DeliveryFailed { recipient: name.to_owned(), error }));
            match outcome.as_deref() {
                Ok([]) => {
                    sent.ended.clear();
                    conditions.withdraw(&key);
                }
                Ok([(place, error), ..]) => {
                    conditions.warn(&key, &format!("URL {place} of the recipient {name} misses alerts: {error}"))
                }
                Err(_) => return,
            }
            if alerts.is_empty() {
                return;
            }
        }
    }

    async fn standing(&self, setup: &Setup, recipient: &str) -> state::Result<Alerts> {
        let mut all = routing::standing(setup, recipient, &self.state.notified_groups().await?, self.clock.now());
        let errors = self.state.failures().await?.1.into_iter().filter(|(queue, _)| queue.recipient == recipient);
        all.extend(errors.filter_map(|(_, body)| serde_json::from_str::<Notification>(&body).ok()));
        Ok(all.iter().flat_map(ForwardedAlert::all_of).map(|alert| (alert.labels.clone(), alert)).collect())
    }
}
