//! Acknowledging firing alerts, and taking that back.

use serde::Deserialize;

use super::replicas::id_in;
use super::{HistoryEntry, Result, State, StoredGroup, groups, history};
use crate::engine::Phase;
use crate::model::{Reported, Time};

/// What a line of history takes from a stored alert.
#[derive(Deserialize)]
struct AlertOutline {
    group: indexmap::IndexMap<String, String>,
    reason: String,
    value: Reported,
}

impl State {
    /// Sets whether the firing alerts that are wanted are acknowledged, among those of the triggers with these `names`.
    /// `is_wanted` gets a trigger's id. Returns how many were wanted, also if they were so already.
    pub async fn acknowledge(
        &self,
        mut names: Vec<String>,
        is_wanted: impl Fn(&str, &StoredGroup) -> bool + Send + 'static,
        (is_acknowledged, comment): (bool, String),
        now: Time,
    ) -> Result<usize> {
        names.sort();
        names.dedup();
        let notice = if is_acknowledged { "acknowledged" } else { "unacknowledged" };
        self.transact(move |sql| {
            let (mut count, mut entries) = (0, Vec::new());
            for name in names {
                for (key, mut firing) in groups::lock_active(sql, &name)? {
                    firing.retain_mut(|stored| {
                        let is_wanted = is_wanted(id_in(&key), stored);
                        let Phase::Firing(incident) = &mut stored.state.phase else { return false };
                        count += usize::from(is_wanted);
                        is_wanted
                            && std::mem::replace(&mut incident.is_acknowledged, is_acknowledged) != is_acknowledged
                    });
                    groups::write(sql, &key, &firing, &[])?;
                    entries.extend(firing.iter().filter_map(|stored| {
                        let AlertOutline { group, reason, value } =
                            serde_json::from_str(stored.alert.as_ref()?.get()).ok()?;
                        let (trigger, severity, state) =
                            (name.clone(), stored.state.phase.incident()?.severity, "firing".to_owned());
                        let (notice, summary) = (Some(notice.to_owned()), comment.clone());
                        Some(HistoryEntry {
                            id: 0,
                            trigger,
                            time: now,
                            group,
                            state,
                            notice,
                            reason,
                            severity,
                            value,
                            summary,
                        })
                    }));
                }
            }
            history::insert(sql, entries.iter()).map(|()| count)
        })
        .await
    }
}
