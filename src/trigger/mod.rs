//! The trigger language: parses YAML into a validated [`Trigger`], or into diagnostics.

mod annotations;
mod calculation;
mod crontab;
mod formula;
mod hours;
mod lint;
mod load;
mod objective;
mod promql;
pub mod raw;
mod read_measure;
mod read_term;
mod schedule;
mod term;
#[cfg(test)]
mod tests;
mod threshold;
mod validate;

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;

pub use annotations::{AnnotationInput, Annotations};
pub use calculation::{Calculation, Function};
#[cfg(any(test, fuzzing))]
pub use crontab::Crontab;
pub use formula::Formula;
pub use hours::{Day, Hours, RawHours, TimeOfDay, Zone};
pub use lint::promql_warnings;
pub use load::{find_files, find_rule_files, is_rule_file, is_test_file, load_files, load_text};
pub use objective::Objective;
pub use promql::{Promql, RuleTemplates};
pub use raw::{OnError, OnNoData};
pub use schedule::Schedule;
pub use term::{Across, Change, Steps, Term};
pub use threshold::{Bound, Direction, Level, Relation, Severity, Threshold};
pub use validate::validate;

use crate::model::{ALL_LABELS, BySeries, Duration, Filter, Group, Selection};
use crate::yaml::{Diagnostic, File, Node, Span};

/// The name of the embedded store as a source.
pub const LOCAL_SOURCE: &str = "local";
/// The recipient that needs no configuration.
pub const CONSOLE: &str = "console";
pub const DEFAULT_DELAY: Duration = Duration::seconds(10);

/// A validated trigger: what to calculate for each group, on what schedule, and when to alert.
#[derive(Clone, Debug)]
pub struct Trigger {
    /// Unique, and the same across reloads. It is the name, except for Prometheus rules, which may share theirs.
    pub id: String,
    pub name: String,
    pub description: String,
    pub runbook: Option<String>,
    pub labels: IndexMap<String, String>,
    pub annotations: Annotations,
    pub source: String,
    /// Only the engine, `evaluate` and the code that words alerts read this directly. Everything else uses the methods
    /// below, so that it need not change for a new kind of trigger.
    pub measure: Measure,
    pub schedule: Schedule,
    pub delay: Duration,
    pub policy: AlertPolicy,
    pub on_error: OnError,
    /// Absent if the key is not written. Routes add to it.
    pub notify: Option<Vec<String>>,
    /// The columns in which to look for the cause of an alert.
    pub explain_by: Vec<String>,
    pub disabled: bool,
    pub origin: Origin,
}

impl Trigger {
    /// The text of `calculate`.
    pub fn calculation(&self) -> &str {
        &self.measure.text
    }

    pub fn dataset(&self) -> &str {
        self.measure.dataset()
    }

    /// The columns whose values make up a group.
    pub fn group_by(&self) -> &[String] {
        self.measure.group_by()
    }

    /// The length of the latest window.
    pub fn duration(&self) -> Duration {
        self.measure.duration
    }

    /// The calculations, for code that displays or checks the underlying rows.
    pub fn terms(&self) -> &[Term] {
        &self.measure.terms
    }

    /// The terms that read different rows, or in a different way. An objective has two.
    pub fn distinct_terms(&self) -> impl Iterator<Item = &Term> {
        self.terms().iter().take(if self.objective().is_some() { 2 } else { usize::MAX })
    }

    /// The first term's selection. It stands in for the whole trigger when looking for where the data begins.
    pub fn selection(&self) -> Option<&Selection> {
        self.terms().first().map(|term| &term.selection)
    }

    pub fn promql(&self) -> Option<&Promql> {
        self.measure.promql()
    }

    /// Whether it comes from one of Prometheus's rule files.
    pub fn is_rule(&self) -> bool {
        self.promql().is_some_and(|promql| promql.rule.is_some())
    }

    /// As in Prometheus, a rule also has its name as the label `alertname`.
    pub fn label(&self, name: &str) -> Option<&String> {
        if name == "alertname" && self.is_rule() { Some(&self.name) } else { self.labels.get(name) }
    }

    /// Whether a group alerts by being in an expression's result, whatever its value.
    pub fn alerts_on_presence(&self) -> bool {
        self.promql().is_some_and(|promql| !promql.has_threshold)
    }

    /// `RATE_MAX(dropped) over 5m`, or the expression.
    pub fn describe(&self) -> String {
        match self.promql() {
            Some(promql) => promql.brief(),
            None => format!("{} over {}", self.calculation(), self.duration()),
        }
    }

    /// Takes in the configuration's `labels`, and the address at which people reach the service.
    pub fn inherit(&mut self, labels: &BTreeMap<String, String>, url: &str) {
        for (name, value) in labels {
            self.labels.entry(name.clone()).or_insert_with(|| value.clone());
        }
        if let Combination::Promql(promql) = &mut self.measure.combination {
            promql.external = (Arc::new(labels.clone()), url.to_owned());
        }
    }

    /// Where an expression ends in a comparison with a number: a trigger that alerts at the same ticks, and has the
    /// left side as its value. So it has a value at quiet ticks too.
    pub fn left_side(&self) -> Option<Trigger> {
        let measure = Measure::of_promql(self.promql()?.left_side()?, self.duration());
        Some(Trigger {
            measure,
            policy: AlertPolicy { on_no_data: OnNoData::Ok, ..self.policy.clone() },
            ..self.clone()
        })
    }

    /// The YAML key under which its calculations are written.
    pub fn calculation_key(&self) -> &'static str {
        match self.measure.combination {
            Combination::Sole => "calculate",
            Combination::Formula { .. } => "let",
            Combination::Objective(_) => "slo",
            Combination::Promql(_) if self.is_rule() => "expr",
            Combination::Promql(_) => "promql",
        }
    }

    /// The labels that `group_by: "*"` leaves out.
    pub fn without(&self) -> &[String] {
        self.by_series().map_or(&[], |by| &by.without)
    }

    /// With `group_by: "*"`, how labels make a group.
    pub fn by_series(&self) -> Option<&BySeries> {
        self.terms().iter().find_map(|term| term.selection.by_series.as_ref())
    }

    pub fn objective(&self) -> Option<&Objective> {
        if let Combination::Objective(objective) = &self.measure.combination { Some(objective) } else { None }
    }

    /// A trigger that alerts at the same ticks, and has a limit to move. `None` if it tests for equality.
    ///
    /// For an objective, that limit is the percentage that may be bad.
    pub fn with_limit(&self) -> Option<Trigger> {
        let mut trigger = if self.alerts_on_presence() { self.left_side()? } else { self.clone() };
        if let Combination::Objective(objective) = &mut trigger.measure.combination {
            objective.is_tuned = true;
            trigger.policy.threshold = Threshold(vec![Level::above(objective.allowed_percent(), Severity::Critical)]);
        }
        trigger.policy.threshold.mildest().bounds[0].direction().map(|_| trigger)
    }

    /// The severities that its alerts can have.
    pub fn severities(&self) -> Vec<Severity> {
        match self.promql().filter(|promql| !promql.has_threshold) {
            Some(promql) if promql.has_constant_label("severity") => vec![promql.severity],
            Some(_) => Severity::ALL.to_vec(),
            None if self.objective().is_some() => Objective::severities().collect(),
            None => self.policy.threshold.0.iter().map(|level| level.severity).collect(),
        }
    }

    /// A copy that skips the rows whose `column` has this value.
    pub fn excluding(&self, column: &str, value: &str) -> Option<Trigger> {
        let (filter, mut copy) = (Filter::written(column, "!=", vec![(value.to_owned(), true)]).ok()?, self.clone());
        copy.measure.terms.iter_mut().for_each(|term| term.selection.clauses.push(vec![filter.clone()]));
        Some(copy)
    }

    /// Errors that let the trigger load, and make each of its evaluations fail.
    pub fn evaluation_errors(&self) -> impl Iterator<Item = Diagnostic> {
        let causes = self.terms().iter().filter_map(|term| term.calculation.check().err());
        causes.map(|cause| self.origin.error(self.calculation_key(), cause))
    }

    /// A copy with filters that skip most rows of other groups. Some still pass, since a filter takes `007` for `7`.
    pub fn narrowed_to(&self, group: &Group) -> Trigger {
        // An empty value may stand for a missing column, which no filter can equal.
        let pairs = || group.pairs(self.group_by()).filter(|(_, value)| !value.is_empty());
        let mut narrowed = self.clone();
        for Term { selection, is_shared, .. } in &mut narrowed.measure.terms {
            let pairs = pairs().filter(|(column, _)| !*is_shared || selection.group_by.contains(column));
            let filters = pairs.filter_map(|(column, value)| Filter::new(column, "=", vec![value.clone()]).ok());
            selection.clauses.extend(filters.map(|filter| vec![filter]));
        }
        narrowed
    }
}

/// How rows become one value for each group at a tick.
#[derive(Clone, Debug)]
pub struct Measure {
    /// As written under `calculate`.
    pub text: String,
    pub duration: Duration,
    /// As written. A term has the same columns, unless it is shared.
    group_by: Vec<String>,
    /// At least one, except with PromQL. All have the same dataset.
    pub terms: Vec<Term>,
    pub combination: Combination,
}

/// How the values of a measure's terms become one.
#[derive(Clone, Debug)]
pub enum Combination {
    /// There is only one term.
    Sole,
    Formula {
        formula: Formula,
        only_if: Option<Formula>,
    },
    Objective(Objective),
    /// There are no terms: the server works out the value.
    Promql(Box<Promql>),
}

impl Measure {
    pub fn of(term: Term, duration: Duration) -> Measure {
        let Selection { group_by, by_series, .. } = &term.selection;
        let group_by = if by_series.is_some() { vec![ALL_LABELS.to_owned()] } else { group_by.clone() };
        let text = match term.across {
            Some(across) => format!("{} of {}", across.name(), term.calculation),
            None => term.calculation.to_string(),
        };
        Measure { text, duration, group_by, terms: vec![term], combination: Combination::Sole }
    }

    /// `interval` is the time between ticks, which stands in for the length of a window.
    pub fn of_promql(promql: Promql, interval: Duration) -> Measure {
        let (text, group_by) = (promql.expression.text.clone(), vec![ALL_LABELS.to_owned()]);
        Measure {
            text,
            duration: interval,
            group_by,
            terms: Vec::new(),
            combination: Combination::Promql(Box::new(promql)),
        }
    }

    pub fn promql(&self) -> Option<&Promql> {
        if let Combination::Promql(promql) = &self.combination { Some(promql) } else { None }
    }

    pub fn dataset(&self) -> &str {
        self.terms.first().map_or("", |term| &term.selection.dataset)
    }

    pub fn group_by(&self) -> &[String] {
        &self.group_by
    }

    /// The only term, or `None` for a formula, an objective or PromQL.
    pub fn sole_term(&self) -> Option<&Term> {
        matches!(self.combination, Combination::Sole).then(|| &self.terms[0])
    }

    /// How far back from a tick an evaluation may read rows.
    pub fn look_back(&self) -> Duration {
        self.terms.iter().map(|term| term.look_back(self.duration)).max().unwrap_or_default()
    }
}

/// How values become alert states.
#[derive(Clone, Debug)]
pub struct AlertPolicy {
    pub threshold: Threshold,
    pub pending_for: Duration,
    pub keep_firing_for: Duration,
    pub repeat: Option<Duration>,
    pub on_no_data: OnNoData,
    pub forget_after: Duration,
}

impl AlertPolicy {
    /// With every other key at its default.
    pub fn new(threshold: Threshold) -> AlertPolicy {
        let (pending_for, keep_firing_for, forget_after) = (Duration::ZERO, Duration::ZERO, Duration::hours(24));
        AlertPolicy { threshold, pending_for, keep_firing_for, repeat: None, on_no_data: OnNoData::Keep, forget_after }
    }
}

/// Where a trigger is defined, for diagnostics.
#[derive(Clone, Debug)]
pub struct Origin {
    pub file: Arc<File>,
    /// The trigger as self-contained YAML.
    pub yaml: String,
    keys: Vec<(Box<str>, Span)>,
}

impl Origin {
    /// `node` is the map that defines the trigger.
    pub fn new(file: &Arc<File>, node: &Node, yaml: String) -> Origin {
        let keys = node.entries().iter().filter_map(|(key, value)| Some((key.text()?.into(), value.span.clone())));
        Origin { file: file.clone(), yaml, keys: keys.collect() }
    }

    fn span(&self, key: &str) -> Span {
        let find = |wanted: &str| self.keys.iter().find(|(key, _)| **key == *wanted);
        [key, "name", "alert"].into_iter().find_map(find).map_or(0..0, |(_, span)| span.clone())
    }

    /// An error at the value of `key`, or at the name if the key is not written.
    pub fn error(&self, key: &str, text: impl AsRef<str>) -> Diagnostic {
        Diagnostic::error(&self.file, self.span(key), text)
    }

    pub fn warning(&self, key: &str, text: impl AsRef<str>) -> Diagnostic {
        Diagnostic::warning(&self.file, self.span(key), text)
    }

    /// The file and line, such as `triggers/network.yaml:7`.
    pub fn place(&self) -> String {
        self.place_of("name")
    }

    pub fn place_of(&self, key: &str) -> String {
        format!("{}:{}", self.file.name, self.file.line_at(self.span(key).start).0)
    }
}
