//! Periodic tasks: the history's retention, and warnings about triggers.

use std::sync::Arc;

use super::Service;
use crate::backtest::advice::Advisor;
use crate::model::{Duration, Window};

pub async fn expire_history(service: Arc<Service>) {
    loop {
        let retention = service.setup.get().config.history_retention;
        if let Err(error) = service.state.expire(service.clock.now() - retention).await {
            service.health.conditions.warn("history", &format!("cannot drop old history: {error}"));
        }
        if !service.clock.sleep(Duration(retention.0 / 4).clamp(Duration::seconds(1), Duration::hours(1))).await {
            return;
        }
    }
}

/// Checks each trigger's recent rows for warnings: soon after a start or a reload, then at growing intervals.
pub async fn advise(service: Arc<Service>) {
    const FIRST_CHECK: Duration = Duration::seconds(10);
    let mut reloads = service.setup.subscribe();
    let mut wait = FIRST_CHECK;
    loop {
        tokio::select! {
            is_running = service.clock.sleep(wait) => if !is_running { return },
            _ = reloads.changed() => {
                wait = FIRST_CHECK;
                continue;
            }
        }
        let (shared, runtime) = (service.clone(), tokio::runtime::Handle::current());
        let check = tokio::task::spawn_blocking(move || {
            runtime.block_on(shared.clock.stop.run_until_cancelled(update_warnings(&shared)))
        });
        // Check again sooner after a warning: it may only mean that the first rows have not arrived yet.
        let has_warnings = check.await.ok().flatten().unwrap_or(false);
        wait = if has_warnings { (wait * 3).min(Duration::minutes(5)) } else { (wait * 30).min(Duration::hours(1)) };
    }
}

/// Updates each trigger's warnings, and returns whether there are any.
async fn update_warnings(service: &Service) -> bool {
    let setup = service.setup.get();
    let mut advisor = Advisor::new(setup.config.limits);
    let mut has_warnings = false;
    let assignment = service.membership.assignment();
    for trigger in setup.enabled().filter(|trigger| assignment.runs(&setup, trigger)) {
        let recent = Window::ending(service.clock.now(), trigger.duration() * 2);
        let found = advisor.warnings(&**setup.source(&trigger.source), trigger, recent).await;
        let warnings: Vec<String> = found.iter().map(|warning| warning.brief()).collect();
        has_warnings |= !warnings.is_empty();
        let known = std::mem::replace(&mut service.health.entry(&trigger.id).lock().warnings, warnings.clone());
        warnings
            .iter()
            .filter(|warning| !known.contains(warning))
            .for_each(|warning| tracing::warn!(trigger = trigger.name, "{warning}"));
    }
    has_warnings
}
