//! A measure that the server evaluates: a PromQL expression, and for a Prometheus rule its templates.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;

use super::threshold::{Bound, Level, Relation, Severity, Threshold};
use crate::model::wording::shorten;
use crate::model::{Duration, Group};
use crate::promql::template::{Input, Labels, Query, Sample, Template};
use crate::promql::{Comparison, Expression};

#[derive(Clone, Debug)]
pub struct Promql {
    pub expression: Arc<Expression>,
    /// How long before the tick it is evaluated.
    pub offset: Duration,
    /// A tick with more series than this fails.
    pub limit: Option<usize>,
    /// Without a threshold, a series that is there is crossed.
    pub has_threshold: bool,
    /// That of an alert without the label `severity`.
    pub severity: Severity,
    /// Present if it comes from a rule file.
    pub rule: Option<Arc<RuleTemplates>>,
    /// What templates know as `$externalLabels` and `$externalURL`.
    pub external: (Labels, String),
}

#[derive(Debug)]
pub struct RuleTemplates {
    pub labels: Vec<(String, Template)>,
    pub annotations: Vec<(String, Template)>,
}

impl Severity {
    /// What the label `severity` of a rule means here. `None` for a value that we do not know.
    pub fn of_label(value: &str) -> Option<Severity> {
        match value.to_lowercase().as_str() {
            "none" | "info" => Some(Severity::Info),
            "warn" | "ticket" | "warning" => Some(Severity::Warning),
            "error" => Some(Severity::Error),
            "critical" => Some(Severity::Critical),
            _ => None,
        }
    }
}

impl Promql {
    /// `labels` are those of the trigger that are the same for every alert.
    pub fn new(text: &str, labels: &IndexMap<String, String>) -> Promql {
        let severity = labels.get("severity").and_then(|label| Severity::of_label(label)).unwrap_or(Severity::Critical);
        let (expression, offset, external) = (Arc::new(Expression::new(text)), Duration::ZERO, Default::default());
        Promql { expression, offset, limit: None, has_threshold: false, severity, rule: None, external }
    }

    /// What stands for the threshold of a trigger that has none: its last comparison, or else one that all values cross.
    pub fn implied_threshold(&self) -> Threshold {
        let bound =
            self.expression.comparison.as_ref().map_or(Bound::ANY, |&Comparison { operator, number, .. }| {
                use Relation::*;
                let relations = [(">", Above), (">=", AtLeast), ("<", Below), ("<=", AtMost), ("==", Equal)];
                let relation = relations.into_iter().find(|(sign, _)| *sign == operator).map_or(NotEqual, |(_, it)| it);
                Bound { relation, limit: number }
            });
        Threshold(vec![Level { bounds: vec![bound], recover: None, severity: self.severity }])
    }

    /// The left side of the last comparison, to be judged against [`Promql::implied_threshold`].
    pub(super) fn left_side(&self) -> Option<Promql> {
        let comparison = self.expression.comparison.as_ref().filter(|_| !self.has_threshold)?;
        let expression = Arc::new(Expression::new(&comparison.left_side));
        Some(Promql { expression, has_threshold: true, limit: None, ..self.clone() })
    }

    /// The expression on one line, and without the comparison that stands for its threshold.
    pub fn brief(&self) -> String {
        let comparison = self.expression.comparison.as_ref().filter(|_| !self.has_threshold);
        let text = comparison.map_or(&self.expression.text, |comparison| &comparison.left_side);
        shorten(&Vec::from_iter(text.split_whitespace()).join(" "), 120)
    }

    fn label_templates(&self) -> impl Iterator<Item = &(String, Template)> {
        self.rule.iter().flat_map(|rule| &rule.labels)
    }

    pub fn has_constant_label(&self, name: &str) -> bool {
        self.label_templates().any(|(own, template)| own == name && template.constant().is_some())
    }

    /// Whether one series may be different alerts at different ticks.
    pub fn has_changing_labels(&self) -> bool {
        self.label_templates().any(|(_, template)| template.reads_value || template.has_query)
    }

    pub fn has_querying_labels(&self) -> bool {
        self.label_templates().any(|(_, template)| template.has_query)
    }

    /// The templates that ask the server.
    pub fn querying_templates(&self) -> impl Iterator<Item = &Template> {
        let all = self.rule.iter().flat_map(|rule| rule.labels.iter().chain(&rule.annotations));
        all.map(|(_, template)| template).filter(|template| template.has_query)
    }

    pub fn expand(&self, template: &Template, sample: &Sample, query: Query) -> String {
        template.expand(Input { sample, external_labels: &self.external.0, external_url: &self.external.1, query })
    }

    /// The series' labels with the rule's over them, and the severity that those call for.
    pub fn group_of(&self, sample: &Sample, query: Query) -> (Group, Severity) {
        let mut labels = BTreeMap::clone(&sample.labels);
        labels.remove("__name__");
        labels.extend(
            self.label_templates().map(|(name, template)| (name.clone(), self.expand(template, sample, query))),
        );
        // Prometheus puts the rule's name there, whatever the series has.
        labels.retain(|name, value| !value.is_empty() && (self.rule.is_none() || name != "alertname"));
        let severity = labels.get("severity").map(|label| Severity::of_label(label).unwrap_or(Severity::Critical));
        (
            Group::new(labels.into_iter().flat_map(|(name, value)| [name, value]).collect()),
            severity.unwrap_or(self.severity),
        )
    }

    pub fn annotations(&self, sample: &Sample, query: Query) -> IndexMap<String, String> {
        let templates = self.rule.iter().flat_map(|rule| &rule.annotations);
        templates.map(|(name, template)| (name.clone(), self.expand(template, sample, query))).collect()
    }
}
