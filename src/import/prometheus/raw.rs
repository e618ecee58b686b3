//! A rule file as it is written.

use indexmap::IndexMap;
use serde::Deserialize;
use serde::de::IgnoredAny;

/// Null is the empty text, as in Prometheus.
pub type Templates = IndexMap<String, Option<String>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RawFile {
    #[serde(rename = "groups")]
    _groups: Option<Vec<IgnoredAny>>,
    /// Mimir's.
    #[serde(rename = "namespace")]
    _namespace: Option<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RawGroup {
    pub name: Option<String>,
    pub interval: Option<String>,
    pub query_offset: Option<String>,
    pub limit: Option<f64>,
    pub labels: Templates,
    #[serde(rename = "rules")]
    _rules: Option<Vec<IgnoredAny>>,
    /// Thanos's. A partial answer always fails here.
    #[serde(rename = "partial_response_strategy")]
    _partial_response_strategy: Option<IgnoredAny>,
    /// vmalert's. The source's `max_requests` does that here.
    #[serde(rename = "concurrency")]
    _concurrency: Option<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RawRule {
    pub alert: Option<String>,
    pub record: Option<String>,
    pub expr: Option<String>,
    pub r#for: Option<String>,
    pub keep_firing_for: Option<String>,
    pub labels: Templates,
    pub annotations: Templates,
}
