//! From the outbox to the recipient: at least once, and in order for each alert.

mod aftermath;
mod attempt;
mod batches;
mod fallback;
mod order;
mod pacer;
mod refresh;
mod retry;
mod worker;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::{Id, JoinError, JoinSet};

use crate::clock::Clock;
use crate::cluster::Membership;
use crate::config::LiveSetup;
use crate::health::Health;
use crate::model::Duration;
use crate::state::{Queue, RecipientState, State};
use attempt::Sender;
use pacer::Pacer;
use retry::LONGEST_RETRY_AFTER;
use worker::DeliveryWorker;

/// The outbox is also polled, in case a wake-up signal was lost to an error.
const POLL: Duration = Duration::seconds(5);
/// Replicas poll faster, because they get no signal when another replica queues a notification.
const SHARED_POLL: Duration = Duration::millis(200);

#[derive(Clone)]
pub struct Dispatcher {
    pub clock: Clock,
    pub state: State,
    pub setup: LiveSetup,
    pub health: Arc<Health>,
    pub membership: Arc<Membership>,
}

/// What a queue's worker is woken for.
#[derive(Clone, Copy, PartialEq)]
struct Signal {
    newest_id: i64,
    /// Changes when its notifications are to be tried again at once: the counts of reloads and of requests for it.
    retries: (u64, i64),
}

/// What the queues of one recipient share.
struct RecipientSlot {
    pacer: Arc<Pacer>,
    fingerprint: String,
    wakeups: i64,
}

impl Dispatcher {
    /// Keeps one worker running for each queue that has an open notification.
    pub async fn run(self) {
        let (mut tasks, mut reloads, mut reload_count) = (JoinSet::new(), self.setup.subscribe(), 0);
        let mut workers: HashMap<Queue, (Id, watch::Sender<Signal>)> = HashMap::new();
        let mut slots: HashMap<String, RecipientSlot> = HashMap::new();
        let poll = if self.membership.is_shared() { SHARED_POLL } else { POLL };
        loop {
            let assignment = self.membership.assignment();
            slots.retain(|recipient, _| assignment.delivers_to(recipient));
            // The status reports errors of the alert state.
            let read = if self.membership.has_lease() { self.state.queues().await.ok() } else { None };
            let (queues, recipients) = read.unwrap_or_default();
            for (queue, newest_id) in queues.into_iter().filter(|(queue, _)| assignment.delivers_to(&queue.recipient)) {
                let slot = self.update_slot(&mut slots, &queue.recipient, recipients.get(&queue.recipient));
                let signal = Signal { newest_id, retries: (reload_count, slot.wakeups) };
                let (_, signals) = workers.entry(queue).or_insert_with_key(|queue| {
                    let sender = Sender { dispatcher: self.clone(), queue: queue.clone(), pacer: slot.pacer.clone() };
                    let (signals, receiver) = watch::channel(signal);
                    (tasks.spawn(DeliveryWorker::new(sender).drain(receiver)).id(), signals)
                });
                signals.send_if_modified(|known| std::mem::replace(known, signal) != signal);
            }
            let mut first = None;
            tokio::select! {
                biased;
                () = self.clock.stop.cancelled() => break,
                _ = reloads.changed() => reload_count += 1,
                Some(finished) = tasks.join_next_with_id() => first = Some(finished),
                () = self.state.outbox_changed.notified() => {}
                () = tokio::time::sleep(poll.to_std()) => {}
            }
            let (mut finished, mut crash) = (HashSet::new(), None);
            for task in first.into_iter().chain(std::iter::from_fn(|| tasks.try_join_next_with_id())) {
                finished.insert(task.as_ref().map_or_else(JoinError::id, |(id, ())| *id));
                crash = crash.or(task.err());
            }
            workers.retain(|_, (id, _)| !finished.contains(id));
            if let Some(crash) = crash {
                self.health.conditions.warn("delivery", &format!("a delivery crashed, and is started again: {crash}"));
                // One that crashes every time must not spin.
                self.clock.sleep(Duration::seconds(1)).await;
            }
        }
        while tasks.join_next().await.is_some() {}
    }

    /// Restores a `Retry-After` from before a restart or a takeover, and ends one when the recipient is changed or
    /// someone asks for that.
    fn update_slot<'a>(
        &self,
        slots: &'a mut HashMap<String, RecipientSlot>,
        name: &str,
        stored: Option<&RecipientState>,
    ) -> &'a RecipientSlot {
        let setup = self.setup.get();
        let fingerprint = setup.config.recipients.get(name).map_or("", |recipient| &recipient.fingerprint);
        let wakeups = stored.map_or(0, |stored| stored.wakeups);
        let slot = slots.entry(name.to_owned()).or_insert_with(|| {
            let pacer = Arc::<Pacer>::default();
            let not_before =
                stored.filter(|stored| stored.fingerprint == fingerprint).and_then(|stored| stored.not_before);
            // A longer wait can only come from a clock that was set back.
            let wait = not_before.map(|not_before| not_before - self.clock.now());
            wait.filter(|wait| (Duration::ZERO..=LONGEST_RETRY_AFTER).contains(wait)).inspect(|&wait| pacer.hold(wait));
            RecipientSlot { pacer, fingerprint: fingerprint.to_owned(), wakeups }
        });
        if (slot.fingerprint.as_str(), slot.wakeups) != (fingerprint, wakeups) {
            (slot.fingerprint, slot.wakeups) = (fingerprint.to_owned(), wakeups);
            slot.pacer.release();
        }
        slot
    }
}
