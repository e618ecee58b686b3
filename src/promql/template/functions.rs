//! The functions of Go's templates, and those that Prometheus adds.

use std::cmp::Ordering;
use std::net::IpAddr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::humanize;
use super::pattern::{regex, replace_all};
use super::printf::{bounded, join, print, printf};
use super::value::{Input, Value};
use crate::promql::duration::parse_duration;

#[rustfmt::skip]
pub const FUNCTIONS: [&str; 42] = [
    "and", "or", "not", "len", "index", "slice", "print", "printf", "println", "eq", "ne", "lt", "le", "gt", "ge", "html",
    "urlquery", "query", "first", "label", "value", "strvalue", "sortByLabel", "args", "humanize", "humanize1024",
    "humanizeDuration", "humanizePercentage", "humanizeTimestamp", "title", "toUpper", "toLower", "stripPort",
    "stripDomain", "match", "reReplaceAll", "graphLink", "tableLink", "parseDuration", "safeHtml", "externalURL",
    "pathPrefix",
];
/// Prometheus has these too, in some of its versions.
pub const UNSUPPORTED: [&str; 6] = ["call", "js", "now", "toDuration", "toTime", "urlQueryEscape"];

/// The steps that a call takes, besides those for the length of its arguments.
pub fn cost(name: &str) -> usize {
    if ["match", "reReplaceAll", "query", "sortByLabel"].contains(&name) { 200 } else { 1 }
}

pub fn call(name: &str, arguments: &[Value], input: Input) -> Result<Value, String> {
    use Value::{Bool, Float, Int, Sample, Samples, Text};
    let label = |sample: &super::value::Sample, name: &str| sample.labels.get(name).cloned().unwrap_or_default();
    Ok(match (name, arguments) {
        ("and" | "or", [.., last]) => last.clone(),
        ("not", [value]) => Bool(!value.is_true()),
        ("len", [value]) => Int(value.len().ok_or_else(|| format!("len of type {}", value.type_name()))? as i64),
        ("index", [value, keys @ ..]) => keys.iter().try_fold(value.clone(), index)?,
        ("slice", [value, bounds @ ..]) => slice(value, bounds)?,
        ("print", _) => print_all(arguments)?.into(),
        ("println", _) => (join(arguments.iter().map(print), " ")? + "\n").into(),
        ("printf", [format, rest @ ..]) => printf(format.text()?, rest)?.into(),
        ("eq", [first, rest @ ..]) if !rest.is_empty() => {
            Bool(rest.iter().try_fold(false, |found, other| if found { Ok(true) } else { equals(first, other) })?)
        }
        ("ne", [left, right]) => Bool(!equals(left, right)?),
        ("lt", [left, right]) => Bool(compare(left, right)?.is_some_and(Ordering::is_lt)),
        ("le", [left, right]) => Bool(compare(left, right)?.is_some_and(Ordering::is_le)),
        // Go negates the two above, so NaN is greater than anything.
        ("gt", [left, right]) => Bool(compare(left, right)?.is_none_or(Ordering::is_gt)),
        ("ge", [left, right]) => Bool(compare(left, right)?.is_none_or(Ordering::is_ge)),
        ("html", _) => {
            let signs = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&#34;"), ('\'', "&#39;")];
            bounded(signs.iter().fold(print_all(arguments)?, |text, (sign, escaped)| text.replace(*sign, escaped)))?
                .into()
        }
        ("urlquery", _) => bounded(escape_query(&print_all(arguments)?))?.into(),
        ("query", [text]) => Samples((input.query)(text.text()?)?),
        ("first", [Samples(all)]) => Sample(all.first().ok_or("first() called on vector with no elements")?.clone()),
        ("label", [Text(name), Sample(sample)]) => label(sample, name).into(),
        ("value", [Sample(sample)]) => Float(sample.value),
        ("strvalue", [Sample(sample)]) => label(sample, "__value__").into(),
        ("sortByLabel", [Text(name), Samples(all)]) => {
            let mut sorted = all.to_vec();
            sorted.sort_by_cached_key(|sample| label(sample, name));
            Samples(sorted.into())
        }
        // Maps inside maps could grow without bound.
        ("args", _) if !arguments.iter().any(|it| matches!(it, Value::Arguments(_))) => {
            Value::Arguments(arguments.into())
        }
        ("humanize", [value]) => humanize::decimal(number(value)?).into(),
        ("humanize1024", [value]) => humanize::binary(number(value)?).into(),
        ("humanizeDuration", [value]) => humanize::duration(number(value)?).into(),
        ("humanizePercentage", [value]) => humanize::percentage(number(value)?).into(),
        ("humanizeTimestamp", [value]) => humanize::timestamp(number(value)?)?.into(),
        ("title", [Text(text)]) => title(text).into(),
        ("toUpper", [Text(text)]) => text.to_uppercase().into(),
        ("toLower", [Text(text)]) => text.to_lowercase().into(),
        ("safeHtml", [text @ Text(_)]) => text.clone(),
        ("stripPort", [Text(address)]) => split_port(address).map_or(&**address, |(host, _)| host).into(),
        ("stripDomain", [Text(address)]) => strip_domain(address).into(),
        ("match", [Text(pattern), Text(text)]) => Bool(regex(pattern)?.is_match(text)),
        ("reReplaceAll", [Text(pattern), Text(new), Text(text)]) => replace_all(&*regex(pattern)?, new, text)?.into(),
        ("graphLink", [Text(text)]) => bounded(format!("/graph?g0.expr={}&g0.tab=0", escape_query(text)))?.into(),
        ("tableLink", [Text(text)]) => bounded(format!("/graph?g0.expr={}&g0.tab=1", escape_query(text)))?.into(),
        ("parseDuration", [Text(text)]) => match text.strip_prefix('-') {
            Some(length) => Float(-parse_duration(length)?.as_seconds()),
            None => Float(parse_duration(text)?.as_seconds()),
        },
        ("externalURL", []) => input.external_url.into(),
        ("pathPrefix", []) => {
            url::Url::parse(input.external_url).as_ref().map_or("", |url| url.path().trim_end_matches('/')).into()
        }
        _ => {
            let types = Vec::from_iter(arguments.iter().take(10).map(Value::type_name));
            return Err(format!("wrong number or types of arguments: ({})", types.join(", ")));
        }
    })
}

/// Go puts a space between two values unless one of them is text.
fn print_all(values: &[Value]) -> Result<String, String> {
    let is_text = |index: usize| matches!(values[index], Value::Text(_));
    let gap = |index: usize| if index == 0 || is_text(index - 1) || is_text(index) { "" } else { " " };
    join(values.iter().enumerate().map(|(index, value)| Ok(gap(index).to_owned() + &print(value)?)), "")
}

fn number(value: &Value) -> Result<f64, String> {
    match value {
        Value::Float(number) => Ok(*number),
        Value::Int(number) => Ok(*number as f64),
        Value::Text(text) => {
            text.parse().map_err(|_| format!("{:?} is not a number", crate::model::wording::shorten(text, 100)))
        }
        _ => Err(format!("can't convert {} to float", value.type_name())),
    }
}

/// As in Go, a whole number cannot be compared with a float: `gt $value 1` fails, and `gt $value 1.0` works.
fn compare(left: &Value, right: &Value) -> Result<Option<Ordering>, String> {
    match (left, right) {
        (Value::Int(left), Value::Int(right)) => Ok(left.partial_cmp(right)),
        (Value::Float(left), Value::Float(right)) => Ok(left.partial_cmp(right)),
        (Value::Text(left), Value::Text(right)) => Ok(left.partial_cmp(right)),
        _ => Err(format!("incompatible types for comparison: {} and {}", left.type_name(), right.type_name())),
    }
}

fn equals(left: &Value, right: &Value) -> Result<bool, String> {
    match (left, right) {
        (Value::Bool(left), Value::Bool(right)) => Ok(left == right),
        (Value::Nil, other) | (other, Value::Nil) => Ok(matches!(other, Value::Nil)),
        _ => Ok(compare(left, right)? == Some(Ordering::Equal)),
    }
}

fn position(value: &Value) -> Result<usize, String> {
    let Value::Int(position) = value else { return Err(value.mismatch("int")) };
    usize::try_from(*position).map_err(|_| format!("index out of range: {position}"))
}

fn index(of: Value, key: &Value) -> Result<Value, String> {
    let found = match &of {
        Value::Samples(all) => all.get(position(key)?).cloned().map(Value::Sample),
        Value::Text(text) => text.as_bytes().get(position(key)?).map(|&byte| Value::Int(byte.into())),
        _ => return of.entry(key.text()?).ok_or_else(|| format!("can't index item of type {}", of.type_name())),
    };
    found.ok_or_else(|| "index out of range".to_owned())
}

fn slice(of: &Value, bounds: &[Value]) -> Result<Value, String> {
    let (from, to) = match bounds {
        [] => (0, of.len().unwrap_or(0)),
        [from] => (position(from)?, of.len().unwrap_or(0)),
        [from, to, ..] => (position(from)?, position(to)?),
    };
    let part = match of {
        Value::Samples(all) => all.get(from..to).map(|part| Value::Samples(part.into())),
        Value::Text(text) => text.as_bytes().get(from..to).map(|part| (*String::from_utf8_lossy(part)).into()),
        _ => return Err(format!("can't slice item of type {}", of.type_name())),
    };
    part.ok_or_else(|| "index out of range".to_owned())
}

fn escape_query(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b' ');
    utf8_percent_encode(text, ESCAPED).to_string().replace(' ', "+")
}

/// Makes a capital of the first letter of each word. One `.`, `:` or `'` between letters does not end a word.
fn title(text: &str) -> String {
    let (mut output, mut is_in_word, mut was_joiner) = (String::new(), false, false);
    for character in text.chars() {
        let is_joiner = ".:'\u{2019}".contains(character);
        if character.is_alphabetic() && !is_in_word {
            output.extend(character.to_uppercase())
        } else {
            output.push(character)
        }
        let goes_on = character.is_numeric() || character == '_' || (is_joiner && !was_joiner);
        (is_in_word, was_joiner) = (character.is_alphabetic() || (is_in_word && goes_on), is_joiner);
    }
    output
}

fn split_port(address: &str) -> Option<(&str, &str)> {
    let (host, port) = address.rsplit_once(':')?;
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    bracketed.or((!host.contains([':', '[', ']'])).then_some(host)).map(|host| (host, port))
}

fn strip_domain(address: &str) -> String {
    let (host, port) = split_port(address).unwrap_or((address, ""));
    match host.split('.').next().unwrap_or_default() {
        _ if host.parse::<IpAddr>().is_ok() => address.to_owned(),
        name if port.is_empty() => name.to_owned(),
        name => format!("{name}:{port}"),
    }
}
