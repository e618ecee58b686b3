//! A notification as the outbox takes it.

use crate::model::Time;
use crate::notify::Notification;
use crate::state::{NewNotification, Queue};

pub fn to_queue(recipient: String, notification: &Notification, now: Time) -> Option<NewNotification> {
    let body = serde_json::to_string(notification).ok()?;
    Some(NewNotification { queue: Queue { recipient, trigger: notification.trigger.clone() }, queued: now, body })
}
