//! The bounds past which input is refused.

use schemars::JsonSchema;
use serde::Deserialize;

use super::Duration;

/// The `limits` section of the configuration. Every refusal names the key that raises it.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Bytes of one request body, after decompression.
    pub request_bytes: usize,
    /// Bytes of one event, or of the name and labels of one series.
    pub event_bytes: usize,
    /// Fields of one event, after flattening.
    pub event_fields: usize,
    /// Levels of nested objects in one event.
    pub event_depth: usize,
    /// Metric series within the retention.
    pub series: usize,
    /// Datasets in the embedded store.
    pub datasets: usize,
    /// How far in the future a row may be dated.
    pub future: Duration,
    /// Bytes of one trigger file.
    pub yaml_bytes: usize,
    /// Groups of one trigger.
    pub groups: usize,
    /// Alerts listed in one notification.
    pub alerts_listed: usize,
    /// Buckets of one query.
    pub buckets: usize,
    /// Single points read from a source for one evaluation.
    pub points: usize,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            request_bytes: 32 << 20,
            event_bytes: 1_000_000,
            event_fields: 2_000,
            event_depth: 32,
            series: 2_000_000,
            datasets: 1_000,
            future: Duration::hours(1),
            yaml_bytes: 16 << 20,
            groups: 100_000,
            alerts_listed: 1_000,
            buckets: 1_000_000,
            points: 20_000_000,
        }
    }
}
