//! From a trigger as it is written to one that can run.

use std::path::Path;
use std::sync::Arc;

use super::raw::RawTrigger;
use super::read_measure::{read_measure, read_promql};
use super::read_term::{distinct, positive};
use super::schedule::ScheduleKind;
use super::{
    AlertPolicy, Annotations, Combination, DEFAULT_DELAY, Hours, LOCAL_SOURCE, Measure, OnError, Origin, Schedule,
    Threshold, Trigger, lint,
};
use crate::model::{ALL_LABELS, Duration};
use crate::yaml::{self, Content, File, Node, Parsed, Report, Section};

const LONGEST_NAME: usize = 200;

const REQUIRED: [(&str, &str); 4] = [
    ("name", "name: dropped-packets"),
    ("calculate", "calculate: RATE_MAX(column)"),
    ("duration", "duration: 5m"),
    ("threshold", "threshold: {above: 100}"),
];

/// Reads one trigger, and reports all of its errors.
pub fn validate(file: &Arc<File>, node: &Node, report: &mut Report) -> Option<Trigger> {
    if !matches!(node.content, Content::Map(_)) {
        report.error(
            file,
            node.span.clone(),
            "this is not a trigger; start with a line such as `name: dropped-packets`",
        );
        return None;
    }
    let mut found = Report::default();
    let raw = yaml::read_each_key(file, node, &mut found);
    let mut section = Section::new(file, node, Path::new(""), &mut found);
    require_keys(&mut section);
    let trigger = read_trigger(&mut section, raw).filter(|_| found.errors() == 0);
    found.0.extend(trigger.iter().flat_map(lint::warnings));
    report.0.append(&mut found.0);
    trigger
}

fn require_keys(yaml: &mut Section) {
    let is_calculated = yaml.lacks("slo") && yaml.lacks("promql");
    for (key, example) in REQUIRED.into_iter().filter(|&(key, _)| key == "name" || is_calculated) {
        yaml.refuse_if(yaml.lacks(key), key, &format!("this trigger has no `{key}`; add a line such as `{example}`"));
    }
}

fn read_trigger(yaml: &mut Section, raw: RawTrigger) -> Option<Trigger> {
    if let Some(name) = &raw.name
        && (name.trim().is_empty() || name.chars().count() > LONGEST_NAME || name.contains(char::is_control))
    {
        yaml.error("name", format!("this name cannot be used; write one line of 1 to {LONGEST_NAME} characters"));
    }
    for (key, text) in [("source", &raw.source), ("dataset", &raw.dataset)] {
        let is_blank = text.as_ref().is_some_and(|text| text.trim().is_empty());
        yaml.refuse_if(is_blank, key, &format!("`{key}` is empty; name one, or leave the key out"));
    }
    let duration = positive(yaml, "duration", raw.duration);
    let schedule = read_schedule(yaml, &raw, duration);
    let measure = match &raw.promql {
        Some(text) => Some(read_promql(yaml, &raw, text, schedule.interval())),
        None => read_measure(yaml, &raw, duration),
    };
    let policy = read_policy(yaml, &raw, measure.as_ref());
    let annotations = measure.as_ref().map(|measure| Annotations::read(yaml, &raw, measure.group_by(), &measure.terms));
    let (notify, explain_by) = (raw.notify.map(|names| distinct(names.0)), distinct(raw.explain_by.0));
    let is_one_name = |column: &String| !column.trim().is_empty() && !column.contains(", ") && column != ALL_LABELS;
    let wrong = "each of these must name one column; write a list: `explain_by: [route, version]`";
    yaml.refuse_if(!explain_by.iter().all(is_one_name), "explain_by", wrong);
    let name = raw.name?.trim().to_owned();
    Some(Trigger {
        id: name.clone(),
        name,
        description: raw.description.unwrap_or_default().trim().to_owned(),
        runbook: raw.runbook,
        labels: raw.labels,
        annotations: annotations?,
        source: raw.source.unwrap_or(LOCAL_SOURCE.to_owned()),
        measure: measure?,
        schedule,
        delay: raw.delay.unwrap_or(DEFAULT_DELAY),
        policy: policy?,
        on_error: raw.on_error.unwrap_or(OnError::Alert),
        notify,
        explain_by,
        disabled: raw.disabled.unwrap_or(false),
        origin: Origin::new(yaml.file, yaml.node, yaml.node.to_yaml()),
    })
}

fn read_schedule(yaml: &mut Section, raw: &RawTrigger, duration: Option<Duration>) -> Schedule {
    const SECOND: Duration = Duration::seconds(1);
    const MINUTE: Duration = Duration::minutes(1);
    let zone = raw.zone().unwrap_or_default();
    yaml.refuse_if(
        raw.every.is_some() && raw.cron.is_some(),
        "cron",
        "`every` and `cron` are both set; keep one of them",
    );
    if raw.every.is_some_and(|every| every < SECOND) {
        yaml.error("every", "ticks cannot be less than a second apart; write `every: 1s` or more");
    }
    let pace = match &raw.cron {
        Some(Parsed(crontab)) => ScheduleKind::Cron(Box::new(crontab.clone()), zone),
        None => ScheduleKind::Every(raw.every.unwrap_or(duration.unwrap_or(MINUTE).clamp(SECOND, MINUTE))),
    };
    let active = raw.active.as_ref().and_then(|hours| yaml.check("active", Hours::new(hours, zone)));
    Schedule { pace, active }
}

fn read_policy(yaml: &mut Section, raw: &RawTrigger, measure: Option<&Measure>) -> Option<AlertPolicy> {
    let repeat = positive(yaml, "repeat", raw.repeat);
    let threshold = match measure.map(|measure| &measure.combination) {
        Some(Combination::Objective(objective)) => Ok(Threshold(vec![objective.level(0)])),
        Some(Combination::Promql(promql)) if !promql.has_threshold => Ok(promql.implied_threshold()),
        _ => Threshold::new(&raw.threshold.as_ref()?.0).map_err(|(index, error)| {
            let written = yaml.node.at(&["threshold"]);
            yaml.error_at(&written.items().get(index).unwrap_or(written).span, error);
        }),
    };
    let usual = AlertPolicy::new(threshold.ok()?);
    Some(AlertPolicy {
        pending_for: raw.r#for.unwrap_or(usual.pending_for),
        keep_firing_for: raw.keep_firing_for.unwrap_or(usual.keep_firing_for),
        repeat,
        on_no_data: raw.on_no_data.unwrap_or(usual.on_no_data),
        forget_after: raw.forget_after.unwrap_or(usual.forget_after),
        ..usual
    })
}
