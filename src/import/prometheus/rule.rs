//! From one group of rules to triggers.

use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;

use super::RuleSettings;
use super::raw::{RawGroup, RawRule, Templates};
use crate::model::Duration;
use crate::model::wording::{one_line, quote};
use crate::promql::parse_duration;
use crate::promql::template::{ParseError, Template};
use crate::trigger::{AlertPolicy, Measure, Origin, Promql, RuleTemplates, Schedule, Trigger, promql_warnings};
use crate::yaml::{Content, Node, Section, Span};

const DEFAULT_INTERVAL: Duration = Duration::minutes(1);
const SHORTEST_INTERVAL: Duration = Duration::seconds(1);

/// What the rules of a group have in common.
struct RuleGroup<'a> {
    node: &'a Node,
    settings: &'a RuleSettings,
    interval: Duration,
    offset: Duration,
    limit: Option<usize>,
    labels: Templates,
    label_templates: IndexMap<String, Template>,
}

/// Returns the alerting rules that are valid, and the number of recording rules.
pub fn read_group(yaml: &mut Section, settings: &RuleSettings) -> (Vec<Trigger>, usize) {
    let (node, raw): (_, RawGroup) = (yaml.node, yaml.read());
    if raw.name.is_none() && yaml.is_sound() {
        yaml.error("name", "this group has no `name`; add one");
    }
    let interval =
        Some(duration(yaml, "interval", &raw.interval)).filter(|&it| it > Duration::ZERO).unwrap_or(DEFAULT_INTERVAL);
    if interval < SHORTEST_INTERVAL {
        yaml.warn("interval", "ticks cannot be less than a second apart; this group is evaluated every second");
    }
    let (offset, interval) = (duration(yaml, "query_offset", &raw.query_offset), interval.max(SHORTEST_INTERVAL));
    let limit = raw.limit.map(|limit| limit as usize).filter(|&limit| limit > 0);
    let rules = node.get("rules").into_iter().flat_map(super::written_items);
    let is_recording =
        |rule: &&Node| rule.get("alert").and_then(Node::text).is_none_or(str::is_empty) && rule.get("record").is_some();
    let (recording, alerting): (Vec<_>, Vec<_>) = rules.partition(is_recording);
    let label_templates = if alerting.is_empty() { IndexMap::new() } else { templates(yaml, "labels", &raw.labels) };
    let (group, is_sound) =
        (RuleGroup { node, settings, interval, offset, limit, labels: raw.labels, label_templates }, yaml.is_sound());
    let alerts = alerting.into_iter().filter_map(|rule| read_rule(&mut yaml.at(rule), &group));
    (alerts.filter(|_| is_sound).collect(), recording.len())
}

fn duration(yaml: &mut Section, key: &str, text: &Option<String>) -> Duration {
    text.as_ref().and_then(|text| yaml.check(key, parse_duration(text))).unwrap_or_default().min(Duration::LONGEST)
}

fn templates(yaml: &mut Section, key: &str, sources: &Templates) -> IndexMap<String, Template> {
    let compiled = sources.iter().filter_map(|(name, source)| {
        let (source, mut yaml) = (source.as_deref().unwrap_or_default(), yaml.at(yaml.node.at(&[key])));
        match Template::parse(source) {
            Ok(template) => {
                if let Some(cause) = &template.unsupported {
                    yaml.warn(name, &format!("{cause}; the alert goes out with that error as its {}", quote(name)));
                }
                Some((name.clone(), template))
            }
            Err(ParseError { cause, at }) => {
                let span = locate(&yaml, name, source, at).unwrap_or(yaml.node.at(&[name]).span.clone());
                yaml.error_at(&span, format!("the template of {} is wrong: {cause}", quote(name)));
                None
            }
        }
    });
    compiled.collect()
}

/// Where the byte `at` of the template under `key` is in the file. `None` if YAML has changed that line.
fn locate(yaml: &Section, key: &str, source: &str, at: usize) -> Option<Span> {
    let line_start = source[..at].rfind('\n').map_or(0, |end| end + 1);
    let (line, start) = (source[line_start..].lines().next()?, yaml.node.key_span(key).end);
    let lines = yaml.file.text[start..].split_inclusive('\n').take(source[..at].matches('\n').count() + 2);
    let found = start + yaml.file.text[start..][..lines.map(str::len).sum()].find(line)?;
    Some(found + (at - line_start).min(line.len())..found + line.len())
}

fn read_rule(yaml: &mut Section, group: &RuleGroup) -> Option<Trigger> {
    let raw: RawRule = yaml.read();
    let is_written = |text: &Option<String>| text.as_ref().is_some_and(|text| !text.trim().is_empty());
    for (key, text, example) in [("alert", &raw.alert, "InstanceDown"), ("expr", &raw.expr, "up == 0")] {
        let is_missing = !is_written(text) && (text.is_some() || yaml.lacks(key));
        yaml.refuse_if(is_missing, key, &format!("this rule has no `{key}`; add a line such as `{key}: {example}`"));
    }
    yaml.refuse_if(is_written(&raw.record), "record", "a rule has `alert` or `record`; remove one of them");
    let (pending_for, keep_firing_for) =
        (duration(yaml, "for", &raw.r#for), duration(yaml, "keep_firing_for", &raw.keep_firing_for));
    let mut label_templates = group.label_templates.clone();
    label_templates.extend(templates(yaml, "labels", &raw.labels));
    let annotations = templates(yaml, "annotations", &raw.annotations);
    let (name, text) = raw.alert.zip(raw.expr).filter(|_| yaml.is_sound())?;

    let constant = |template: &Template| template.constant().filter(|text| !text.is_empty()).map(str::to_owned);
    let labels =
        label_templates.iter().filter_map(|(name, template)| Some((name.clone(), constant(template)?))).collect();
    let runbook = annotations.get("runbook_url").and_then(constant);
    let rule =
        RuleTemplates { labels: label_templates.into_iter().collect(), annotations: annotations.into_iter().collect() };
    let promql =
        Promql { offset: group.offset, limit: group.limit, rule: Some(Arc::new(rule)), ..Promql::new(&text, &labels) };
    let RuleSettings { source, notify, delay, repeat, on_error } = group.settings.clone();
    let trigger = Trigger {
        // The id is made of this once all rules are known.
        id: serde_json::json!([name, source, BTreeMap::from_iter(group.labels.iter().chain(&raw.labels))]).to_string(),
        name: one_line(&name),
        description: String::new(),
        runbook,
        labels,
        annotations: Default::default(),
        source,
        policy: AlertPolicy { pending_for, keep_firing_for, repeat, ..AlertPolicy::new(promql.implied_threshold()) },
        measure: Measure::of_promql(promql, group.interval),
        schedule: Schedule::every(group.interval),
        delay,
        on_error,
        notify,
        explain_by: Vec::new(),
        disabled: false,
        origin: Origin::new(yaml.file, yaml.node, alone_in_group(yaml.node, group.node)),
    };
    yaml.report.0.extend(promql_warnings(&trigger));
    Some(trigger)
}

/// The YAML of the group, with `rule` as its only one.
fn alone_in_group(rule: &Node, group: &Node) -> String {
    let entries = group.entries().iter().map(|(key, value)| match key.text() {
        Some("rules") => (key.clone(), Node { span: value.span.clone(), content: Content::List(vec![rule.clone()]) }),
        _ => (key.clone(), value.clone()),
    });
    Node { span: group.span.clone(), content: Content::Map(entries.collect()) }.to_yaml()
}
