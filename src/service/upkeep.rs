//! Chores that recur: the store's heartbeat and retention, the history's retention, and advice on triggers.

use std::sync::Arc;

use super::Context;
use crate::model::{Duration, Window};
use crate::query::advice::Advisor;
use crate::store::{HEARTBEAT, Store};

pub async fn keep_store(context: Arc<Context>, store: Arc<Store>) {
    let mut reloads = context.setup.subscribe();
    let mut retention = context.setup().retention();
    loop {
        // The last heartbeat, on the way out, is where the downtime begins.
        let goes_on = context.pause(HEARTBEAT).await;
        if reloads.has_changed().unwrap_or(false) {
            retention = reloads.borrow_and_update().retention();
        }
        context.board.store.note("write rows", &store.maintain(context.clock.now(), retention).await);
        if !goes_on {
            return;
        }
    }
}

pub async fn expire_history(context: Arc<Context>) {
    loop {
        let retention = context.setup().config.history_retention;
        if let Err(error) = context.state.expire(context.clock.now() - retention).await {
            tracing::warn!(%error, "cannot drop old history");
        }
        if !context.pause(Duration(retention.0 / 4).clamp(Duration::seconds(1), Duration::hours(1))).await {
            return;
        }
    }
}

/// Looks at each trigger's recent rows for what would make it mislead: soon after a start or a reload, then ever more
/// rarely.
pub async fn advise(context: Arc<Context>) {
    const FIRST_LOOK: Duration = Duration::seconds(10);
    let mut reloads = context.setup.subscribe();
    let mut wait = FIRST_LOOK;
    loop {
        tokio::select! {
            goes_on = context.pause(wait) => if !goes_on { return },
            _ = reloads.changed() => {
                wait = FIRST_LOOK;
                continue;
            }
        }
        let (shared, runtime) = (context.clone(), tokio::runtime::Handle::current());
        let look = tokio::task::spawn_blocking(move || {
            runtime.block_on(shared.stop.run_until_cancelled(look_at_triggers(&shared)))
        });
        // A warning may only mean that the first rows are still to come.
        let has_warnings = look.await.ok().flatten().unwrap_or(false);
        wait = if has_warnings { (wait * 3).min(Duration::minutes(5)) } else { (wait * 30).min(Duration::hours(1)) };
    }
}

/// True if there is any warning.
async fn look_at_triggers(context: &Context) -> bool {
    let setup = context.setup();
    let mut advisor = Advisor::new(setup.config.limits);
    let mut has_warnings = false;
    let roster = context.team.roster();
    for trigger in setup.enabled().filter(|trigger| roster.runs(trigger)) {
        let recent = Window::ending(context.clock.now(), trigger.measure.duration * 2);
        let found = advisor.warnings(&*context.source(&setup, &trigger.source), trigger, recent).await;
        let warnings: Vec<String> = found.iter().map(|warning| warning.brief()).collect();
        has_warnings |= !warnings.is_empty();
        let known = std::mem::replace(&mut context.board.entry(&trigger.name).lock().warnings, warnings.clone());
        warnings
            .iter()
            .filter(|warning| !known.contains(warning))
            .for_each(|warning| tracing::warn!(trigger = trigger.name, "{warning}"));
    }
    has_warnings
}
