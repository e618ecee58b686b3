//! What a recipient believes to be firing, for one that must be told again and again.

use super::changes::NotificationContext;
use crate::config::Setup;
use crate::model::Time;
use crate::notify::{Alert, Notification};
use crate::state::{NotifiedTrigger, StoredGroup};

/// A notification for each trigger, with every alert whose `firing` `recipient` was given and whose `resolved` it was
/// not. Each is as the recipient knows it, whatever a silence has held back since.
pub fn standing(setup: &Setup, recipient: &str, triggers: &[NotifiedTrigger], time: Time) -> Vec<Notification> {
    let as_known = |stored: &StoredGroup| {
        let known = stored.notified.iter().find(|notified| notified.recipient == recipient)?;
        let alert = serde_json::from_str(stored.alert.as_ref()?.get()).ok()?;
        Some(Alert { severity: known.severity, identity: known.identity.clone(), ..alert })
    };
    let all = triggers.iter().filter_map(|NotifiedTrigger { definition: about, groups }| {
        let alerts = Vec::from_iter(groups.iter().filter_map(as_known));
        (!alerts.is_empty()).then(|| NotificationContext { setup, about, time }.build(alerts, usize::MAX))
    });
    all.collect()
}
