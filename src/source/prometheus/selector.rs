//! A selection as a series selector, and the filters that are left to apply here.

use std::collections::BTreeMap;

use crate::model::wording::quote;
use crate::model::{Filter, Group, Operator, Selection, Value};
use crate::source::remote::pattern;

const NAME: &str = "__name__";

pub struct Selector<'a> {
    pub metric: &'a str,
    /// Such as `{__name__="up", job="node"}`.
    pub text: String,
    /// The clauses that `text` does not settle.
    open: Vec<&'a [Filter]>,
    group_by: &'a [String],
}

impl<'a> Selector<'a> {
    pub fn new(selection: &'a Selection) -> Result<Selector<'a>, String> {
        let Some(metric) = &selection.column else {
            return Err("a bare COUNT does not say which metric to count; write `COUNT(metric)`".to_owned());
        };
        if selection.group_by.contains(metric) {
            return Err(format!("{} is a metric; group by one of its labels", quote(metric)));
        }
        if selection.label_columns().any(|column| column == NAME) {
            return Err(format!("`{NAME}` is no column; a calculation reads the one metric that it names"));
        }
        let (mut matchers, mut open) = (vec![format!("{NAME}={}", string(metric))], Vec::new());
        for clause in &selection.clauses {
            match clause.as_slice() {
                [filter] if filter.column != *metric && is_plain(&filter.column) => match exact_matcher(filter) {
                    Some(matcher) => matchers.push(matcher),
                    None => {
                        matchers.extend(loose_matcher(filter));
                        open.push(clause.as_slice());
                    }
                },
                clause => open.push(clause),
            }
        }
        Ok(Selector { metric, text: format!("{{{}}}", matchers.join(", ")), open, group_by: &selection.group_by })
    }

    fn open_columns(&self) -> impl Iterator<Item = &str> {
        self.open.iter().copied().flatten().map(|filter| filter.column.as_str())
    }

    pub fn filters_values(&self) -> bool {
        self.open_columns().any(|column| column == self.metric)
    }

    /// The labels that an aggregate has to keep, unless the name of one cannot be written in every dialect.
    pub fn kept_labels(&self) -> Option<Vec<&str>> {
        let mut labels: Vec<&str> = self.group_by.iter().map(String::as_str).chain(self.open_columns()).collect();
        labels.sort_unstable();
        labels.dedup();
        labels.iter().all(|label| is_plain(label)).then_some(labels)
    }

    /// Whether a sample that `text` selects passes the other filters too.
    pub fn admits(&self, labels: &BTreeMap<String, String>, value: Option<f64>) -> bool {
        let cell = |column: &String| match labels.get(column) {
            _ if column == self.metric => value.map(Value::Number),
            label => label.filter(|text| !text.is_empty()).map(|text| Value::Text(text)),
        };
        self.open.iter().all(|clause| clause.iter().any(|filter| filter.matches(cell(&filter.column))))
    }

    pub fn group(&self, labels: &BTreeMap<String, String>) -> Group {
        Group::new(self.group_by.iter().map(|column| labels.get(column).cloned().unwrap_or_default()).collect())
    }
}

fn is_plain(label: &str) -> bool {
    label.starts_with(|c: char| !c.is_ascii_digit())
        && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        // Parsers take these for numbers or keywords even in a list of labels.
        && !["inf", "nan", "without", "with"].contains(&label.to_lowercase().as_str())
}

/// JSON's escapes are all among Go's.
fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// A matcher takes a missing label for an empty one, so it is exact only for a filter that empty text does not meet.
fn exact_matcher(filter: &Filter) -> Option<String> {
    const ANY: &str = "(?s:.*)";
    let (label, sign) = (&filter.column, if filter.negated { '!' } else { '=' });
    let texts = || filter.operands.iter().map(|operand| operand.text.as_str());
    let is_text = filter.operands.iter().all(|operand| operand.number.is_none());
    let literals = Vec::from_iter(texts().map(pattern::literal)).join("|");
    let pattern = match filter.operator {
        Operator::Exists => return Some(format!("{label}{}\"\"", if filter.negated { "=" } else { "!=" })),
        _ if filter.matches(Some(Value::Text(""))) != filter.negated => return None,
        Operator::Equals if is_text => {
            return Some(format!("{label}{}{}", if filter.negated { "!=" } else { "=" }, string(texts().next()?)));
        }
        Operator::In if is_text => literals,
        Operator::StartsWith => format!("{literals}{ANY}"),
        Operator::EndsWith => format!("{ANY}{literals}"),
        Operator::Contains => format!("{ANY}{literals}{ANY}"),
        Operator::Matches => format!("(?s:{})", texts().find(|text| pattern::is_portable(text))?),
        _ => return None,
    };
    Some(format!("{label}{sign}~{}", string(&pattern)))
}

/// A number has many spellings. This keeps out the other whole numbers, as they are usually written.
fn loose_matcher(filter: &Filter) -> Option<String> {
    if filter.negated || !matches!(filter.operator, Operator::Equals | Operator::In) {
        return None;
    }
    let usual = filter.operands.iter().map(|operand| match operand.number {
        Some(number) => (number.abs() < 1e15).then(|| pattern::literal(&number.to_string())),
        None => Some(pattern::literal(&operand.text)),
    });
    let usual = usual.collect::<Option<Vec<_>>>()?.join("|");
    Some(format!("{}=~{}", filter.column, string(&format!("(?:{usual}|[-+0].*|.*[.eE].*)"))))
}
