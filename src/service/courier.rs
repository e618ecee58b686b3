//! Delivery from the outbox: at least once, and in order for each recipient and trigger.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::{Id, JoinSet};
use tokio::time::Instant;

use super::Context;
use crate::model::wording::{one_line, quote};
use crate::model::{Duration, Time};
use crate::notify::{Notification, SendError};
use crate::state::{Attempt, DeliveryStatus, Letter, Queue};

const FIRST_WAIT: Duration = Duration::seconds(1);
const LONGEST_WAIT: Duration = Duration::minutes(1);
const GIVE_UP_AFTER: Duration = Duration::hours(24);
/// Neither our own downtime nor a jump of the clock may use up a notification's day, so its queue
/// must also have been failing for this long while we watched.
const LEAST_EFFORT: Duration = Duration::hours(1);
/// Attempts in flight to one recipient.
const LANES: usize = 16;
/// The longest that one `Retry-After` holds up a recipient's other queues, or any after a restart.
const LONGEST_HOLD: Duration = Duration::hours(1);
/// The outbox is also read without being told to, in case a signal was lost with an error.
const POLL: Duration = Duration::seconds(5);
/// Nothing tells a replica of what the others put in the outbox.
const SHARED_POLL: Duration = Duration::millis(200);

/// Keeps one task running for each queue that has something waiting.
pub async fn run(context: Arc<Context>) {
    let mut tasks = JoinSet::new();
    let mut running: HashMap<Queue, Id> = HashMap::new();
    let mut gates: HashMap<String, Arc<Gate>> = HashMap::new();
    let poll = if context.team.is_shared() { SHARED_POLL } else { POLL };
    loop {
        let roster = context.team.roster();
        gates.retain(|recipient, _| roster.delivers_to(recipient));
        let can_read = context.team.has_lease();
        let mut queues = if can_read { context.state.queues().await.unwrap_or_default() } else { Vec::new() };
        queues.retain(|queue| roster.delivers_to(&queue.recipient));
        // What a receiver asked for before a restart or a takeover must be known before any of its queues starts.
        for queue in Vec::from_iter(queues.iter().filter(|queue| !gates.contains_key(&queue.recipient))) {
            if let Ok(Some(letter)) = context.state.next_letter(queue.clone()).await {
                gates.entry(queue.recipient.clone()).or_default().hold(letter.not_before - context.clock.now());
            }
        }
        for queue in queues {
            running.entry(queue).or_insert_with_key(|queue| {
                let gate = gates.entry(queue.recipient.clone()).or_default().clone();
                tasks.spawn(Courier { context: context.clone(), queue: queue.clone(), gate }.drain()).id()
            });
        }
        let first = tokio::select! {
            biased;
            () = context.stop.cancelled() => break,
            Some(finished) = tasks.join_next_with_id() => Some(finished),
            () = context.outbox_changed.notified() => None,
            () = tokio::time::sleep(poll.to_std()) => None,
        };
        let finished = first.into_iter().chain(std::iter::from_fn(|| tasks.try_join_next_with_id()));
        let finished: Vec<Id> = finished.map(|task| task.map_or_else(|error| error.id(), |(id, ())| id)).collect();
        running.retain(|_, id| !finished.contains(id));
    }
    while tasks.join_next().await.is_some() {}
}

/// When attempts to one recipient may start, whichever queue they are from.
struct Gate {
    lanes: Semaphore,
    /// Is given in the order of asking, so that no queue starves.
    turn: tokio::sync::Mutex<()>,
    opens: Mutex<Instant>,
}

impl Default for Gate {
    fn default() -> Gate {
        Gate { lanes: Semaphore::new(LANES), turn: Default::default(), opens: Mutex::new(Instant::now()) }
    }
}

impl Gate {
    fn hold(&self, length: Duration) {
        let mut opens = self.opens.lock();
        *opens = (*opens).max(Instant::now() + length.clamp(Duration::ZERO, LONGEST_HOLD).to_std());
    }

    /// Waits until an attempt may start, and keeps the next one `pace` behind it.
    async fn pass(&self, pace: Duration) -> Option<SemaphorePermit<'_>> {
        let lane = self.lanes.acquire().await.ok()?;
        let _turn = self.turn.lock().await;
        loop {
            // A reply that comes during the wait may lengthen it.
            let opens = *self.opens.lock();
            if opens <= Instant::now() {
                self.hold(pace);
                return Some(lane);
            }
            tokio::time::sleep_until(opens).await;
        }
    }
}

struct Courier {
    context: Arc<Context>,
    queue: Queue,
    gate: Arc<Gate>,
}

impl Courier {
    async fn drain(self) {
        let context = &self.context;
        let mut wait = FIRST_WAIT;
        let mut failing_since: Option<Instant> = None;
        while context.team.roster().delivers_to(&self.queue.recipient) {
            let letter = match context.state.next_letter(self.queue.clone()).await {
                Ok(Some(letter)) => letter,
                Ok(None) => return,
                Err(_) if context.pause(FIRST_WAIT).await => continue,
                Err(_) => return,
            };
            let Some(outcome) = self.attempt(&letter).await else {
                context.pause(SHARED_POLL).await;
                return;
            };
            let now = context.clock.now();
            let (status, asked) = match &outcome {
                Ok(()) => {
                    (wait, failing_since) = (FIRST_WAIT, None);
                    (DeliveryStatus::Delivered, None)
                }
                Err(SendError::Permanent { .. }) => (DeliveryStatus::Failed, None),
                Err(SendError::Retryable { retry_after, .. }) => {
                    let effort = failing_since.get_or_insert_with(Instant::now).elapsed();
                    let is_too_old = now - letter.queued >= GIVE_UP_AFTER && effort >= LEAST_EFFORT.to_std();
                    (
                        if is_too_old { DeliveryStatus::Failed } else { DeliveryStatus::Pending },
                        retry_after.map(|asked| asked.clamp(FIRST_WAIT, GIVE_UP_AFTER)),
                    )
                }
            };
            self.gate.hold(asked.unwrap_or(Duration::ZERO));
            let attempt = Attempt { time: now, error: outcome.err().map(|error| one_line(&error.to_string())) };
            if !self.record(&letter, attempt, status, asked.map_or(Time(0), |asked| now + asked)).await {
                return;
            }
            if status == DeliveryStatus::Pending {
                let jittered = (wait + Duration(fastrand::i64(0..=wait.0 / 4))).min(LONGEST_WAIT);
                if !context.pause(asked.unwrap_or(jittered)).await {
                    return;
                }
                wait = (wait * 2).min(LONGEST_WAIT - Duration::seconds(10));
            }
        }
    }

    /// One try at sending. None if the service is stopping, or the notification is with another replica.
    async fn attempt(&self, letter: &Letter) -> Option<Result<(), SendError>> {
        let pace = self.context.setup().config.recipients.get(&self.queue.recipient).map(|recipient| recipient.pace);
        let _lane = self.context.stop.run_until_cancelled(self.gate.pass(pace.unwrap_or(Duration::ZERO))).await??;
        let Context { team, state, clock, .. } = &*self.context;
        if !team.is_shared() {
            return Some(self.send(letter).await);
        }
        // Failing for want of the recipient takes a fresh roster: another replica may just have loaded it.
        let is_known = self.context.setup().config.recipients.contains_key(&self.queue.recipient);
        let roster = if is_known { team.roster() } else { self.context.renew().await.ok()? };
        if !team.has_lease() || !roster.delivers_to(&self.queue.recipient) {
            return None;
        }
        // After any doubt an attempt is recorded, because that is what lets go of the notification.
        let doubt = |cause| Some(Err(SendError::Retryable { cause, retry_after: None }));
        let send = team.while_leased(self.send(letter));
        match state.hold_letter(letter.id, clock.now()).await {
            Ok(true) => send.await.or_else(|| doubt("the replica that was sending it lost its lease".to_owned())),
            Ok(false) => None,
            Err(error) => doubt(error.to_string()),
        }
    }

    async fn send(&self, letter: &Letter) -> Result<(), SendError> {
        let setup = self.context.setup();
        let Some(recipient) = setup.config.recipients.get(&self.queue.recipient) else {
            let cause = format!("the configuration no longer has the recipient {}", quote(&self.queue.recipient));
            return Err(SendError::Permanent { cause });
        };
        let notification = serde_json::from_str::<Notification>(&letter.body)
            .map_err(|error| SendError::Permanent { cause: format!("the stored notification is damaged: {error}") })?;
        recipient.channel.send(&notification, self.context.clock.now()).await
    }

    /// Insists on recording, since going on without it would send the notification again.
    /// False if the service stops first.
    async fn record(&self, letter: &Letter, attempt: Attempt, status: DeliveryStatus, not_before: Time) -> bool {
        let (context, Queue { recipient, trigger }) = (&self.context, &self.queue);
        let error = attempt.error.as_deref().unwrap_or_default();
        match status {
            DeliveryStatus::Delivered => tracing::debug!(recipient, trigger, delivery = letter.id, "delivered"),
            DeliveryStatus::Pending => {
                tracing::warn!(recipient, trigger, delivery = letter.id, "delivery will be tried again: {error}")
            }
            DeliveryStatus::Failed => {
                tracing::error!(recipient, trigger, delivery = letter.id, "delivery failed for good: {error}")
            }
        }
        let outcome = if status == DeliveryStatus::Pending { "retried" } else { status.name() };
        context
            .metrics
            .delivery_attempts
            .get_or_create(&[("recipient", recipient.clone()), ("outcome", outcome.to_owned())])
            .inc();
        while context.state.record_attempt(letter.id, attempt.clone(), status, not_before).await.is_err() {
            if !context.pause(FIRST_WAIT).await {
                return false;
            }
        }
        true
    }
}
