//! Filters over alerts, as routes and inhibitions have them.

use crate::model::wording::quote;
use crate::model::{Filter, Group, Operator, Value, is_all_labels};
use crate::trigger::{Severity, Trigger};

const TRIGGER: &str = "trigger";
const SEVERITY: &str = "severity";
/// Before a name, it means the label even where that is called `trigger` or `severity`.
const LABEL_PREFIX: &str = "labels.";

/// What a match can ask of an alert.
#[derive(Clone, Copy)]
pub struct AlertLabels<'a> {
    pub trigger: &'a Trigger,
    pub group: &'a Group,
    pub severity: Severity,
}

impl<'a> AlertLabels<'a> {
    /// Never empty. The group's labels go before the trigger's, which include the configuration's.
    pub fn get(&self, name: &str) -> Option<&'a str> {
        let name = match name {
            TRIGGER => return Some(&self.trigger.name),
            SEVERITY => return Some(self.severity.name()),
            _ => name.strip_prefix(LABEL_PREFIX).unwrap_or(name),
        };
        let of_group = self.group.pairs(self.trigger.group_by()).find(|(own, value)| *own == name && !value.is_empty());
        of_group
            .map(|(_, value)| value)
            .or_else(|| self.trigger.label(name))
            .map(String::as_str)
            .filter(|it| !it.is_empty())
    }
}

/// Whether the rows decide the value of `name`, so that it can be anything.
fn comes_from_rows(trigger: &Trigger, name: &str) -> bool {
    let label = name.strip_prefix(LABEL_PREFIX).unwrap_or(name);
    match trigger.group_by() {
        _ if [TRIGGER, SEVERITY].contains(&name) => false,
        _ if trigger.is_rule() && label == "alertname" => false,
        // A rule's own labels replace those of its series.
        columns if is_all_labels(columns) => !trigger.promql().is_some_and(|it| it.has_constant_label(label)),
        columns => columns.iter().any(|column| column == label),
    }
}

/// Whether some alert of `trigger` could have a value for `name`.
pub fn may_have(trigger: &Trigger, name: &str) -> bool {
    comes_from_rows(trigger, name)
        || AlertLabels { trigger, group: &Group::default(), severity: Severity::Info }.get(name).is_some()
}

/// Filters that must all hold. None at all match every alert.
#[derive(Clone, Debug, Default)]
pub struct Match(pub Vec<Filter>);

fn holds(filter: &Filter, value: Option<&str>) -> bool {
    // Severities are ordered by their rank, and not by their spelling.
    let ranks = || Some((Severity::named(value?)?, Severity::named(&filter.operands.first()?.text)?));
    match (filter.operator, (filter.column == SEVERITY).then(ranks).flatten()) {
        (Operator::Above, Some((own, limit))) => own > limit,
        (Operator::AtLeast, Some((own, limit))) => own >= limit,
        (Operator::Below, Some((own, limit))) => own < limit,
        (Operator::AtMost, Some((own, limit))) => own <= limit,
        _ => filter.matches(value.map(Value::Text)),
    }
}

/// The values that a filter compares with as a whole.
fn whole_values(filter: &Filter) -> impl Iterator<Item = &str> {
    use Operator::*;
    let is_whole = matches!(filter.operator, Equals | In | Above | AtLeast | Below | AtMost);
    filter.operands.iter().filter(move |_| is_whole).map(|operand| operand.text.as_str())
}

impl Match {
    fn values_of<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |filter| filter.column == name).flat_map(whole_values)
    }

    /// A slip in a negative filter makes it match everything, so these are not left to the warnings of dead routes.
    pub fn errors(&self) -> impl Iterator<Item = String> {
        let unknown = self.values_of(SEVERITY).filter(|name| Severity::named(name).is_none());
        let advice = "write info, warning, error or critical, or `labels.severity` for the label";
        let joined = self.0.iter().flat_map(whole_values).filter(|value| value.contains(", ") && value.contains("= "));
        let joined = joined
            .map(|value| format!("{} is read as one value; write the filters as a list in `[...]`", quote(value)));
        unknown.map(move |name| format!("{} is not a severity; {advice}", quote(name))).chain(joined)
    }

    pub fn labels(&self) -> impl Iterator<Item = &String> {
        self.0.iter().map(|filter| &filter.column)
    }

    pub fn trigger_names(&self) -> impl Iterator<Item = &str> {
        self.values_of(TRIGGER)
    }

    pub fn holds_for(&self, alert: AlertLabels) -> bool {
        self.0.iter().all(|filter| holds(filter, alert.get(&filter.column)))
    }

    /// False only if no alert of `trigger` can match, whatever its rows.
    pub fn may_hold_for(&self, trigger: &Trigger) -> bool {
        let (open, fixed): (Vec<&Filter>, Vec<&Filter>) =
            self.0.iter().partition(|filter| comes_from_rows(trigger, &filter.column));
        // A label has one value, so `team = a` and `team = b` exclude each other.
        let can_be_met = |filter: &&Filter| {
            let passes_all =
                |value: &str| open.iter().filter(|it| it.column == filter.column).all(|it| holds(it, Some(value)));
            let names_values = matches!(filter.operator, Operator::Equals | Operator::In) && !filter.negated;
            !names_values || filter.operands.iter().any(|operand| passes_all(&operand.text))
        };
        let group = &Group::default();
        let fits = |severity| {
            fixed.iter().all(|filter| holds(filter, AlertLabels { trigger, group, severity }.get(&filter.column)))
        };
        open.iter().all(can_be_met) && trigger.severities().into_iter().any(fits)
    }
}
