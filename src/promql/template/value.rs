//! The values that a template works on, with Go's types.

use std::collections::BTreeMap;
use std::sync::Arc;

pub type Labels = Arc<BTreeMap<String, String>>;

/// One series of a query's result.
#[derive(Clone, Debug)]
pub struct Sample {
    pub labels: Labels,
    pub value: f64,
}

#[derive(Clone, Debug)]
pub enum Value {
    Nil,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Arc<str>),
    Labels(Labels),
    Sample(Sample),
    Samples(Arc<[Sample]>),
    /// What `args` makes: a map with the keys `arg0`, `arg1` and so on.
    Arguments(Arc<[Value]>),
    /// What `.` is at first: it has the fields `Labels`, `Value`, `ExternalLabels` and `ExternalURL`.
    Alert,
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        Value::Text(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Value {
        Value::Text(text.into())
    }
}

impl Value {
    pub fn type_name(&self) -> &'static str {
        match self {
            Value::Nil => "<nil>",
            Value::Bool(_) => "bool",
            Value::Int(_) => "int",
            Value::Float(_) => "float64",
            Value::Text(_) => "string",
            Value::Labels(_) => "map[string]string",
            Value::Sample(_) => "*template.sample",
            Value::Samples(_) => "template.queryResult",
            Value::Arguments(_) => "map[string]interface {}",
            Value::Alert => "struct",
        }
    }

    pub fn is_true(&self) -> bool {
        match self {
            Value::Nil => false,
            Value::Bool(flag) => *flag,
            Value::Int(number) => *number != 0,
            Value::Float(number) => *number != 0.0,
            Value::Sample(_) | Value::Alert => true,
            Value::Text(_) | Value::Labels(_) | Value::Samples(_) | Value::Arguments(_) => self.len() != Some(0),
        }
    }

    pub fn len(&self) -> Option<usize> {
        match self {
            Value::Text(text) => Some(text.len()),
            Value::Labels(labels) => Some(labels.len()),
            Value::Samples(samples) => Some(samples.len()),
            Value::Arguments(arguments) => Some(arguments.len()),
            Value::Nil | Value::Bool(_) | Value::Int(_) | Value::Float(_) | Value::Sample(_) | Value::Alert => None,
        }
    }

    /// The entry of a map. A missing label is empty.
    pub fn entry(&self, key: &str) -> Option<Value> {
        match self {
            Value::Labels(labels) => Some(labels.get(key).map_or("", String::as_str).into()),
            Value::Arguments(all) => {
                let index = key.strip_prefix("arg").and_then(|index| index.parse::<usize>().ok());
                Some(index.and_then(|index| all.get(index)).cloned().unwrap_or(Value::Nil))
            }
            _ => None,
        }
    }

    pub fn text(&self) -> Result<&str, String> {
        if let Value::Text(text) = self { Ok(text) } else { Err(self.mismatch("string")) }
    }

    pub fn mismatch(&self, expected: &str) -> String {
        format!("wrong type for value; expected {expected}; got {}", self.type_name())
    }
}

/// Answers the `query` of a template.
pub type Query<'a> = &'a dyn Fn(&str) -> Result<Arc<[Sample]>, String>;

/// What a template knows of its alert.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub sample: &'a Sample,
    pub external_labels: &'a Labels,
    pub external_url: &'a str,
    pub query: Query<'a>,
}
