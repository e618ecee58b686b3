//! The shapes that a webhook's body can take.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::notify::Notification;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// Everything that is known about the notification.
    #[default]
    Json,
}

impl Format {
    pub fn body(self, notification: &Notification) -> serde_json::Result<Vec<u8>> {
        match self {
            Format::Json => serde_json::to_vec(notification),
        }
    }
}
