//! Moves batches into the outbox when they are due. It works from the stored state alone, so a crash or a takeover at
//! any point loses nothing.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::Dispatcher;
use crate::model::{Duration, Time};
use crate::routing::batch;
use crate::state::{self, BatchKey, WaitingItems};

/// In case a signal was lost, or the clock has jumped.
const POLL: Duration = Duration::seconds(5);
/// Replicas get no signal when another adds news.
const SHARED_POLL: Duration = Duration::millis(500);
/// In a storm every commit signals, and each look at a set reads all of its items.
const PAUSE: Duration = Duration::millis(100);
const SEARCH_FOR_LOST_EVERY: Duration = Duration::minutes(10);

/// For each set that has been looked at: the items that it had then, and when its message is due.
type DueTimes = BTreeMap<BatchKey, (WaitingItems, Time)>;

impl Dispatcher {
    pub async fn flush_batches(self) {
        let (mut reloads, mut due_times, mut searched) =
            (self.setup.subscribe(), DueTimes::new(), tokio::time::Instant::now());
        loop {
            // An error here is one of the alert state, which the status reports.
            let next = self.flush_due(&mut due_times).await.unwrap_or(Some(self.clock.now() + Duration::seconds(1)));
            if searched.elapsed() >= SEARCH_FOR_LOST_EVERY.to_std() && self.drop_lost().await.is_ok() {
                searched = tokio::time::Instant::now();
            }
            let has_batches =
                next.is_some() || self.setup.get().config.recipients.values().any(|it| it.batching.is_some());
            let poll = match (has_batches, self.membership.is_shared()) {
                (true, true) => SHARED_POLL,
                (true, false) | (false, true) => POLL,
                (false, false) => SEARCH_FOR_LOST_EVERY,
            };
            let wait = next.map_or(poll, |next| poll.min(next - self.clock.now()));
            let signalled = async {
                self.state.batches_changed.notified().await;
                self.clock.sleep(PAUSE).await
            };
            tokio::select! {
                is_running = self.clock.sleep(wait) => if !is_running { return },
                _ = signalled => {}
                _ = reloads.changed() => due_times.clear(),
            }
        }
    }

    /// Returns when the next message may be due.
    async fn flush_due(&self, due_times: &mut DueTimes) -> state::Result<Option<Time>> {
        let (setup, assignment, known) = (self.setup.get(), self.membership.assignment(), std::mem::take(due_times));
        let mut times = Vec::new();
        for (key, items) in
            self.state.waiting_batches().await?.into_iter().filter(|(key, _)| assignment.delivers_to(&key.recipient))
        {
            let (now, setup) = (self.clock.now(), setup.clone());
            // After the clock was set far back, a time that was worked out before lies too far ahead.
            let earliest = batch::earliest(&setup, &key.recipient, items.oldest, now);
            let due = match known.get(&key) {
                _ if now < earliest => Some(earliest),
                Some(&(before, due)) if before == items && now < due && items.oldest <= now => Some(due),
                _ => {
                    self.state
                        .update_batch(key.clone(), move |key, stored| batch::flush(&setup, key, stored, now))
                        .await?
                }
            };
            // A message may have left news behind.
            times.push(due.unwrap_or(now));
            due_times.extend(due.filter(|_| now >= earliest).map(|due| (key, (items, due))));
        }
        Ok(times.into_iter().min())
    }

    async fn drop_lost(&self) -> state::Result<()> {
        let (assignment, mut sets) = (self.membership.assignment(), self.state.open_batches().await?);
        sets.retain(|key| assignment.delivers_to(&key.recipient));
        if sets.is_empty() {
            return Ok(());
        }
        let (read_at, triggers) = (self.clock.now(), self.state.notified_groups().await?);
        let groups = triggers
            .iter()
            .flat_map(|trigger| trigger.groups.iter().map(move |stored| (trigger.definition.id(), stored)));
        let ids =
            groups.filter_map(|(id, stored)| Some(batch::id_of_alert(id, &stored.group, stored.state.phase.since()?)));
        let firing = Arc::new(HashSet::<String>::from_iter(ids));
        for key in sets {
            let (setup, firing, now) = (self.setup.get(), firing.clone(), self.clock.now());
            let decide = move |key: &BatchKey, stored: &_| {
                (batch::drop_lost(&setup, key, stored, |id| firing.contains(id), (read_at, now)), ())
            };
            self.state.update_batch(key, decide).await?;
        }
        Ok(())
    }
}
