//! A trigger as it is written. The comments on the fields are what editors show.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::crontab::Crontab;
use super::hours::RawHours;
use super::threshold::RawLevel;
use super::{Across, Calculation, Zone};
use crate::model::{Duration, Filter};
use crate::yaml::{List, Parsed};

/// A calculation over windows of rows, judged against a threshold on a schedule.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Trigger", extend("required" = ["name"]))]
#[schemars(extend("anyOf" = [{"required": ["calculate", "duration", "threshold"]}, {"required": ["slo"]}, {"required": ["promql"]}, {"required": ["<<"]}]))]
pub struct RawTrigger {
    /// Unique. The trigger's identity across reloads and restarts.
    pub name: Option<String>,
    /// Passed on in notifications.
    pub description: Option<String>,
    /// A link, passed on in notifications.
    pub runbook: Option<String>,
    /// Passed on in notifications; silences can match them.
    #[schemars(with = "std::collections::BTreeMap<String, serde_json::Value>")]
    pub labels: IndexMap<String, String>,
    /// Jinja templates over `group`, `labels`, `value`, `severity` and `terms`. Each alert carries their results.
    #[schemars(with = "std::collections::BTreeMap<String, serde_json::Value>")]
    pub annotations: IndexMap<String, String>,
    /// A source from the configuration. Default: `local`, the embedded store.
    pub source: Option<String>,
    /// The dataset, table or view. Default: `metrics`.
    pub dataset: Option<String>,
    /// A calculation such as `RATE_MAX(column)` or `COUNT`; with `let`, arithmetic over its names.
    pub calculate: Option<String>,
    /// Filters that must all hold, such as `status >= 500`.
    pub r#where: List<Parsed<Filter>>,
    /// Filters of which one must hold.
    pub where_any: List<Parsed<Filter>>,
    /// Columns, or `"*"` for all the labels of each series. Each group alerts by itself.
    pub group_by: List<String>,
    /// With `group_by: "*"`: the labels to leave out.
    pub without: List<String>,
    /// Calculates for each series, and then combines the series of a group.
    pub across: Option<Across>,
    /// For `FORECAST`: how far past the tick to look.
    pub ahead: Option<Duration>,
    /// For a percentile: the column is a histogram's bucket counter.
    pub histogram: Option<bool>,
    /// Read only to say where it belongs.
    #[schemars(skip)]
    pub default: Option<f64>,
    /// An objective, in place of `calculate`, `duration` and `threshold`.
    pub slo: Option<RawObjective>,
    /// An expression for a `prometheus` source, in place of `calculate` and `duration`. Each series is a group.
    pub promql: Option<String>,
    /// The length of a window.
    pub duration: Option<Duration>,
    /// Ticks at each multiple of this since the epoch. Default: `1m`, or the duration if shorter.
    pub every: Option<Duration>,
    /// Ticks as crontab would. Put it in quotes.
    pub cron: Option<Parsed<Crontab>>,
    /// The zone of `cron`, `active` and the days of `compare`, such as `Europe/Berlin`. Default: `UTC`.
    pub timezone: Option<Parsed<Zone>>,
    /// Only ticks on these days and at these hours are evaluated.
    pub active: Option<RawHours>,
    /// How long after a tick to wait for late rows. Default: `10s`.
    pub delay: Option<Duration>,
    /// Sets the calculation against the same one in an earlier window.
    pub compare: Option<RawCompare>,
    /// Scales the value by `per / duration`.
    pub per: Option<Duration>,
    /// Turns a negative rate into no data. Beside `derivative`, it counts as if written inside.
    pub counter: Option<bool>,
    /// How many empty windows a rate or a step may cross. Default: 5.
    pub max_gap: Option<u32>,
    /// No data unless each window used has this many points.
    pub min_points: Option<u32>,
    /// Replaces each series' points by the change from one to the next.
    pub derivative: Option<RawDerivative>,
    /// The columns that tell series of events apart. Default: all that hold text.
    pub series_by: Option<List<String>>,
    /// For `INCREASE`: a new counter's first point counts in full.
    pub starts_at_zero: Option<bool>,
    /// Named calculations, for a formula under `calculate`.
    #[schemars(with = "std::collections::BTreeMap<String, RawTerm>")]
    pub r#let: IndexMap<String, RawTerm>,
    /// A condition over the names of `let`. While it is false, the threshold is not crossed.
    pub only_if: Option<String>,
    /// A limit, a band, or a list of levels from the mildest on.
    pub threshold: Option<List<RawLevel>>,
    /// How long the threshold must stay crossed before the alert fires.
    pub r#for: Option<Duration>,
    /// How long it must stay uncrossed before the alert resolves.
    pub keep_firing_for: Option<Duration>,
    /// How often to notify again while firing. Default: never.
    pub repeat: Option<Duration>,
    /// What a tick without a value means.
    pub on_no_data: Option<OnNoData>,
    /// How long a group may be without rows before it is forgotten. Default: `24h`.
    pub forget_after: Option<Duration>,
    /// Whether failing evaluations are notified.
    pub on_error: Option<OnError>,
    /// Recipients from the configuration, besides those of its routes. Default: `console`, where no route matches.
    pub notify: Option<List<String>>,
    /// Columns. An alert names the values of them whose absence would bring it furthest back.
    pub explain_by: List<String>,
    /// A disabled trigger is checked but not run.
    pub disabled: Option<bool>,
}

impl RawTrigger {
    pub(super) fn zone(&self) -> Option<Zone> {
        self.timezone.as_ref().map(|zone| zone.0)
    }
}

/// One named calculation. Its keys mean what they mean on a trigger.
#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Term")]
pub struct RawTerm {
    pub calculate: Option<Parsed<Calculation>>,
    pub r#where: List<Parsed<Filter>>,
    pub where_any: List<Parsed<Filter>>,
    pub compare: Option<RawCompare>,
    pub per: Option<Duration>,
    pub counter: Option<bool>,
    pub max_gap: Option<u32>,
    pub min_points: Option<u32>,
    pub derivative: Option<RawDerivative>,
    pub series_by: Option<List<String>>,
    pub starts_at_zero: Option<bool>,
    pub across: Option<Across>,
    pub ahead: Option<Duration>,
    pub histogram: Option<bool>,
    /// The length of its own window, which ends at the same tick.
    pub duration: Option<Duration>,
    /// Some of the trigger's columns, or `[]`. Its value serves every group that agrees on them.
    pub group_by: Option<List<String>>,
    /// Its value when it has no data.
    pub default: Option<f64>,
}

/// Alerts when bad events use up an objective's budget too fast.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Objective", extend("required" = ["target", "bad", "total"]))]
pub struct RawObjective {
    /// The percentage that should be good, such as 99.9.
    pub target: Option<f64>,
    /// The time that the budget is for. Default: `30d`.
    pub period: Option<Duration>,
    pub bad: Option<RawTerm>,
    pub total: Option<RawTerm>,
    /// A long window whose total is below this raises no alert.
    pub min_total: Option<f64>,
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Compare")]
pub struct RawCompare {
    /// `previous` (the default), or an offset such as `1d` or `7d`.
    pub to: Option<String>,
    pub r#as: Option<CompareAs>,
    /// Compares with the median of the windows 1, 2 and up to this many offsets back. At most 12.
    pub periods: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CompareAs {
    Difference,
    Percent,
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Derivative")]
pub struct RawDerivative {
    /// Gives the change per this much time, not per step.
    pub per: Option<Duration>,
    /// Drops negative steps. Default: true.
    pub counter: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnNoData {
    /// Change nothing.
    Keep,
    /// Count as not crossed.
    Ok,
    /// Count as crossed.
    Alert,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnError {
    Alert,
    Ignore,
}
