//! Copies overdue notifications to their recipients' fallbacks.

use super::Dispatcher;
use crate::model::Duration;
use crate::routing::fallback::{OVERDUE_AFTER, advance};
use crate::state;

const POLL: Duration = Duration::seconds(2);

impl Dispatcher {
    /// Works from the stored state alone, so a crash or a takeover at any point loses nothing.
    pub async fn serve_fallbacks(self) {
        let mut reloads = self.setup.subscribe();
        loop {
            reloads.mark_unchanged();
            // An error here is one of the alert state, which the status reports.
            let is_needed = self.copy_overdue().await.unwrap_or(true);
            let wait = if is_needed { POLL } else { Duration::hours(1) };
            if !self.clock.sleep_until_change(wait, &mut reloads).await {
                return;
            }
        }
    }

    /// Returns whether there is, or can be, anything to copy.
    async fn copy_overdue(&self) -> state::Result<bool> {
        let (setup, now, assignment) = (self.setup.get(), self.clock.now(), self.membership.assignment());
        let with_fallback = setup.config.recipients.values().filter(|recipient| recipient.fallback.is_some());
        let names = Vec::from_iter(with_fallback.map(|recipient| recipient.name.clone()));
        let queues = self.state.fallback_queues(names.clone(), now - OVERDUE_AFTER).await?;
        for found in queues.iter().filter(|found| assignment.delivers_to(&found.queue.recipient)) {
            let (copies, progress) = advance(&setup, found, now);
            if progress != found.stored || !copies.is_empty() {
                let from = found.stored.as_ref().map(|(place, _)| *place);
                self.state.advance_fallback(found.queue.clone(), from, progress, copies).await?;
            }
        }
        Ok(!names.is_empty() || !queues.is_empty())
    }
}
