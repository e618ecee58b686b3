//! The wording of a batch: what its alerts share, a count for each trigger, and which alerts to list.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::{Alert, Batch, Notification, Status};
use crate::model::wording::{count, shorten};

const MAX_LISTED: usize = 12;
const MAX_TRIGGERS_COUNTED: usize = 20;

fn pairs<'a>(labels: impl IntoIterator<Item = (&'a String, &'a String)>) -> String {
    let all = labels.into_iter().map(|(name, value)| {
        if value.is_empty() { format!("no {name}") } else { format!("{name}={}", shorten(value, 100)) }
    });
    Vec::from_iter(all).join(", ")
}

/// `rack=a: 120 alerts of 12 triggers, critical`.
pub fn title(batch: &Batch) -> String {
    let is_over = batch.counts.values().all(|(firing, _)| *firing == 0);
    let counts = Vec::from_iter(
        batch.counts.values().map(|&(firing, resolved)| if is_over { resolved } else { firing }).filter(|&it| it > 0),
    );
    let what = match is_over {
        true if counts.is_empty() => "nothing fires any more".to_owned(),
        true => format!("{} of {}", count(counts.iter().sum(), "alert"), count(counts.len(), "trigger")),
        false => format!(
            "{} of {}, {}",
            count(counts.iter().sum(), "alert"),
            count(counts.len(), "trigger"),
            batch.severity.name()
        ),
    };
    if batch.values.is_empty() { what } else { format!("{}: {what}", pairs(&batch.values)) }
}

/// A line for what the alerts share, and one for each trigger.
pub fn lead(batch: &Batch) -> String {
    let mut counts = Vec::from_iter(&batch.counts);
    counts.sort_by_key(|(_, counts)| Reverse(**counts));
    let mut lines = Vec::from_iter((!batch.shared.is_empty()).then(|| format!("In common: {}", pairs(&batch.shared))));
    lines.extend(counts.iter().take(MAX_TRIGGERS_COUNTED).map(|(trigger, (firing, resolved))| {
        let parts = [(firing, "firing"), (resolved, "resolved")].into_iter().filter(|(count, _)| **count > 0);
        format!("{trigger}: {}", Vec::from_iter(parts.map(|(count, state)| format!("{count} {state}"))).join(", "))
    }));
    lines.extend(
        counts
            .len()
            .checked_sub(MAX_TRIGGERS_COUNTED + 1)
            .map(|more| format!("and {}", count(more + 1, "more trigger"))),
    );
    lines.join("\n")
}

/// Up to `most` alerts with their triggers, and how many are left out. Each trigger gets its turn before any gets a
/// second. Within a turn, firing goes before resolved, the worse before the milder, and one with causes before one
/// without.
pub fn listed(message: &Notification, most: usize) -> (Vec<(&str, &Alert)>, usize) {
    let mut all = Vec::from_iter(
        message.members().iter().flat_map(|member| member.alerts.iter().map(|alert| (member.trigger.as_str(), alert))),
    );
    all.sort_by_key(|(_, alert)| (alert.status != Status::Firing, Reverse(alert.severity), alert.causes.is_empty()));
    let mut turns: HashMap<(&str, &str), usize> = HashMap::new();
    all.sort_by_cached_key(|(trigger, alert)| {
        *turns.entry((trigger, alert.status.name())).and_modify(|turn| *turn += 1).or_default()
    });
    all.truncate(most.min(MAX_LISTED));
    let left_out = message.alert_count() - all.len();
    (all, left_out)
}
