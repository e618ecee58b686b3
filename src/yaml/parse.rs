//! Parses text into [`Node`]s.
//!
//! We want each scalar's original text, but `serde_yaml` only returns it if we ask for a string, and that fails on a
//! list or map. So we parse twice: once to learn each node's shape, and once to read the scalars as strings. Those are
//! borrowed from the input, so their addresses tell us their positions.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::Arc;
use std::{fmt, iter};

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, IgnoredAny, MapAccess, SeqAccess, Visitor,
};

use super::{Content, Diagnostic, File, Node, Report, Span, pasted};
use crate::model::wording::quote;

/// How much aliases may expand a file. A node costs 1, and so does every 32 bytes of text.
const ALIAS_ALLOWANCE: usize = 500_000;
/// The scanner's time is quadratic in the depth of brackets, so we check the depth before running it.
const DEEPEST_BRACKETS: usize = 200;

/// Returns the file's non-empty documents, or None after a syntax error.
pub fn parse(file: &Arc<File>, report: &mut Report) -> Option<Vec<Node>> {
    if let Some(offset) = too_deep(&file.text) {
        report.error(file, offset..offset + 1, format!("brackets nest deeper than {DEEPEST_BRACKETS} levels"));
        return None;
    }
    let budget = Cell::new(ALIAS_ALLOWANCE + 4 * file.text.len());
    let passes = serde_yaml::Deserializer::from_str(&file.text).zip(serde_yaml::Deserializer::from_str(&file.text));
    let mut documents = Vec::new();
    for (first, second) in passes {
        let document = ShapeReader { budget: &budget }
            .deserialize(first)
            .and_then(|shape| NodeReader { shape: &shape, text: &file.text, fallback_span: 0..0 }.deserialize(second));
        match document {
            Ok(Node { content: Content::Null, .. }) => {}
            Ok(mut node) => {
                pasted::clean_up(&mut node, file, report);
                resolve_keys(&mut node, file, report);
                documents.push(node);
            }
            Err(error) => {
                report.push(explain_syntax(file, &error));
                return None;
            }
        }
    }
    Some(documents)
}

/// Go's YAML takes `\'` in double quotes for `'`. Only the parser knows where that is, so each costs a pass.
pub fn without_escaped_apostrophes(mut file: File) -> File {
    const MOST_PASSES: usize = 100;
    for _ in 0..if file.text.contains("\\'") && too_deep(&file.text).is_none() { MOST_PASSES } else { 0 } {
        let error = serde_yaml::Deserializer::from_str(&file.text).find_map(|it| IgnoredAny::deserialize(it).err());
        let offset = error.and_then(|error| Some(error.location()?.index()));
        let Some(offset) = offset.filter(|&at| file.text.get(at..at + 2) == Some("\\'")) else { break };
        file.text.remove(offset);
        file = File::new(file.name, file.text);
    }
    file
}

fn too_deep(text: &str) -> Option<usize> {
    let mut depth = 0usize;
    let mut offset = 0;
    for line in text.split_inclusive('\n') {
        if !line.trim_start().starts_with('#') {
            for (index, byte) in line.bytes().enumerate() {
                match byte {
                    b'[' | b'{' if depth == DEEPEST_BRACKETS => return Some(offset + index),
                    b'[' | b'{' => depth += 1,
                    b']' | b'}' => depth = depth.saturating_sub(1),
                    _ => {}
                }
            }
        }
        offset += line.len();
    }
    None
}

/// Turns the parser's error into a diagnostic, with a hint at what the user most likely meant.
fn explain_syntax(file: &Arc<File>, error: &serde_yaml::Error) -> Diagnostic {
    let offset = file.text.floor_char_boundary(error.location().map_or(0, |location| location.index()));
    if let Some(diagnostic) = pasted::explain(file, offset) {
        return diagnostic;
    }
    let line = &file.text[file.line_at(offset).1];
    let (key, value) = line.split_once(':').unwrap_or((line, ""));
    let (key, value) = (key.trim_start_matches([' ', '-']), value.trim());
    let comparison = [(">=", "at_least"), (">", "above")]
        .iter()
        .find_map(|(symbol, word)| Some((word, value.strip_prefix(symbol)?.trim())));
    let cause = error.to_string();
    let cause = cause.split(" at line ").next().unwrap_or_default();
    let hint = match comparison {
        _ if cause.contains("repetition limit") || cause.contains(TOO_MANY_ALIASES) => {
            return Diagnostic::error(file, offset..offset, format!("{TOO_MANY_ALIASES}; nest fewer of them"));
        }
        Some((word, limit)) if key == "threshold" => format!("write `threshold: {{{word}: {limit}}}`"),
        _ if line.trim_start_matches(' ').starts_with('\t') => "indent with spaces, not tabs".to_owned(),
        _ if line.contains('\u{a0}') => pasted::RETYPE.to_owned(),
        _ if file.may_hold_secrets => {
            "check the indentation, and put values with `{`, `: ` or `#` in quotes".to_owned()
        }
        _ if value.starts_with(['*', '@', '%', '`']) || value.contains(": ") && !value.starts_with(['{', '[']) => {
            format!("put it in quotes: `{key}: \"{value}\"`")
        }
        _ if line.trim_start_matches([' ', '-']).starts_with('"') => "put the whole value in single quotes".to_owned(),
        _ => "check the indentation, brackets and quotes here and just above".to_owned(),
    };
    let end = file.text.ceil_char_boundary(offset + 1);
    Diagnostic::error(file, offset..end, format!("invalid YAML: {cause}; {hint}"))
}

/// Reports duplicate keys, and applies merge keys (`<<`), innermost first.
fn resolve_keys(node: &mut Node, file: &Arc<File>, report: &mut Report) {
    let entries = match &mut node.content {
        Content::Null | Content::Scalar(_) => return,
        Content::List(items) => return items.iter_mut().for_each(|item| resolve_keys(item, file, report)),
        Content::Map(entries) => entries,
    };
    let mut seen = HashSet::new();
    let mut merged = Vec::new();
    for (key, mut value) in std::mem::take(entries) {
        resolve_keys(&mut value, file, report);
        match key.text() {
            Some("<<") if value.items().iter().all(|item| matches!(item.content, Content::Map(_))) => {
                merged.extend(value.items().iter().flat_map(Node::entries).cloned());
            }
            Some("<<") => report.error(file, key.span, "`<<` merges only maps; write `<<: *anchor`"),
            Some(name) if seen.insert(name.to_owned()) => entries.push((key, value)),
            Some(name) => {
                let text =
                    format!("repeated key {}; remove one of the two, or put `---` between documents", quote(name));
                report.error(file, key.span.clone(), text);
            }
            None => {
                report.error(file, key.span, "a key must be plain text; put a value that starts with `{` in quotes")
            }
        }
    }
    entries.extend(merged.into_iter().filter(|(key, _)| key.text().is_some_and(|name| seen.insert(name.to_owned()))));
}

const TOO_MANY_ALIASES: &str = "aliases expand to far more than the file holds";

enum NodeShape {
    Null,
    Scalar,
    List(Vec<NodeShape>),
    Map(Vec<(NodeShape, NodeShape)>),
}

#[derive(Clone, Copy)]
struct ShapeReader<'a> {
    budget: &'a Cell<usize>,
}

impl ShapeReader<'_> {
    fn spend<E: Error>(self, cost: usize) -> Result<(), E> {
        let left = self.budget.get().checked_sub(cost).ok_or_else(|| E::custom(TOO_MANY_ALIASES))?;
        self.budget.set(left);
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for ShapeReader<'_> {
    type Value = NodeShape;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<NodeShape, D::Error> {
        self.spend(1)?;
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E: Error>(self, _: $type) -> Result<NodeShape, E> {
            Ok(NodeShape::Scalar)
        })*
    };
}

impl<'de> Visitor<'de> for ShapeReader<'_> {
    type Value = NodeShape;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("YAML")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);

    fn visit_str<E: Error>(self, text: &str) -> Result<NodeShape, E> {
        self.spend(text.len() / 32).map(|()| NodeShape::Scalar)
    }

    fn visit_unit<E: Error>(self) -> Result<NodeShape, E> {
        Ok(NodeShape::Null)
    }

    fn visit_none<E: Error>(self) -> Result<NodeShape, E> {
        Ok(NodeShape::Null)
    }

    fn visit_enum<A: EnumAccess<'de>>(self, _: A) -> Result<NodeShape, A::Error> {
        Err(Error::custom("a value that starts with `!` must be in quotes"))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<NodeShape, A::Error> {
        iter::from_fn(|| access.next_element_seed(self).transpose()).collect::<Result<_, _>>().map(NodeShape::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<NodeShape, A::Error> {
        iter::from_fn(|| access.next_entry_seed(self, self).transpose()).collect::<Result<_, _>>().map(NodeShape::Map)
    }
}

struct NodeReader<'a> {
    shape: &'a NodeShape,
    text: &'a str,
    /// The fallback span for a node that has no position of its own: that of its key.
    fallback_span: Span,
}

impl<'a> NodeReader<'a> {
    fn child(&self, shape: &'a NodeShape, fallback_span: &Span) -> NodeReader<'a> {
        NodeReader { shape, text: self.text, fallback_span: fallback_span.clone() }
    }
}

impl<'de> DeserializeSeed<'de> for NodeReader<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        match self.shape {
            NodeShape::Null => deserializer
                .deserialize_ignored_any(IgnoredAny)
                .map(|_| Node { span: self.fallback_span, content: Content::Null }),
            NodeShape::Scalar => deserializer.deserialize_str(self),
            NodeShape::List(_) => deserializer.deserialize_seq(self),
            NodeShape::Map(_) => deserializer.deserialize_map(self),
        }
    }
}

impl<'de> Visitor<'de> for NodeReader<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("YAML")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Node, E> {
        let start = text.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        let is_borrowed = start < self.text.len() && start + text.len() <= self.text.len();
        let span = if is_borrowed { start..start + text.len() } else { self.fallback_span };
        Ok(Node { span, content: Content::Scalar(text.to_owned()) })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        if let NodeShape::List(shapes) = self.shape {
            for shape in shapes {
                items.extend(access.next_element_seed(self.child(shape, &self.fallback_span))?);
            }
        }
        let span = items.first().map_or(self.fallback_span, |first| first.span.clone());
        Ok(Node { span, content: Content::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut entries = Vec::new();
        if let NodeShape::Map(shapes) = self.shape {
            for (key_shape, value_shape) in shapes {
                if let Some(key) = access.next_key_seed(self.child(key_shape, &self.fallback_span))? {
                    let value = access.next_value_seed(self.child(value_shape, &key.span))?;
                    entries.push((key, value));
                }
            }
        }
        let span = entries.first().map_or(self.fallback_span, |(key, _)| key.span.clone());
        Ok(Node { span, content: Content::Map(entries) })
    }
}
