//! Loads a test file, and reports all of its errors.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::case::Case;
use super::raw::{Expected, RawTest};
use super::rows::{KeyError, TestSeries};
use crate::model::wording::{nearest, quote, suggest};
use crate::model::{Duration, Group, Limits, Time};
use crate::trigger::{self, Trigger};
use crate::yaml::{self, Content, File, Node, Report};

/// Midnight on a Monday, so that offsets from the start line up with days and weeks.
const DEFAULT_START: Time = Time::from_seconds(1_704_067_200);
/// The limit on ticks multiplied by series, per test.
const MAX_EVALUATIONS: usize = 2_000_000;

const REQUIRED: [(&str, &str); 4] = [
    ("trigger", "trigger: dropped-packets"),
    ("interval", "interval: 1m"),
    ("series", "series: [{values: 0+10x5}]"),
    ("expect", "expect: []"),
];

/// Returns the file's valid tests, and adds errors to `report`.
pub fn load_file(path: &Path, limits: &Limits, report: &mut Report) -> Vec<Case> {
    let Ok(file) = File::read(path, limits.yaml_bytes).map_err(|error| report.push(error)) else {
        return Vec::new();
    };
    let file = Arc::new(file);
    let Some(documents) = yaml::parse(&file, report) else { return Vec::new() };
    let nodes: Vec<&Node> = documents.iter().flat_map(Node::items).collect();
    if nodes.is_empty() {
        report.push(yaml::Diagnostic::plain(format!("{} holds no tests; write one, or remove the file", file.name)));
    }
    let mut loader = TestLoader { path, file, limits, report, trigger_files: HashMap::new() };
    nodes.into_iter().filter_map(|node| loader.case(node)).collect()
}

struct TestLoader<'a> {
    path: &'a Path,
    file: Arc<File>,
    limits: &'a Limits,
    report: &'a mut Report,
    /// The trigger files loaded so far. `None` for a file whose errors have already been reported.
    trigger_files: HashMap<PathBuf, Option<Vec<Trigger>>>,
}

impl TestLoader<'_> {
    fn refuse<T>(&mut self, node: &Node, text: impl AsRef<str>) -> Option<T> {
        self.report.error(&self.file, node.span.clone(), text);
        None
    }

    fn read(&mut self, node: &Node) -> Option<RawTest> {
        if !matches!(node.content, Content::Map(_)) || node.get("calculate").is_some() {
            return self.refuse(node, "this is not a test; a test has `trigger`, `interval`, `series` and `expect`");
        }
        let mut found = Report::default();
        let raw = yaml::read_each_key(&self.file, node, &mut found);
        for (key, example) in REQUIRED {
            // A misspelling of the key has been reported already.
            let mut written = node.entries().iter().filter_map(|(name, _)| name.text());
            if node.get(key).is_none() && !written.any(|name| name != key && nearest(name, [key]).is_some()) {
                found.error(&self.file, node.key_span(key), format!("this test has no `{key}`; add `{example}`"));
            }
        }
        let is_valid = found.errors() == 0;
        self.report.0.append(&mut found.0);
        is_valid.then_some(raw)
    }

    fn case(&mut self, node: &Node) -> Option<Case> {
        let raw = self.read(node)?;
        let trigger = self.trigger(node, raw.file.as_deref())?;
        let interval = raw.interval?;
        if interval == Duration::ZERO {
            return self.refuse(node.at(&["interval"]), "`interval` cannot be zero; write a length such as `1m`");
        }
        let mut cells = 0;
        let mut series = Vec::new();
        for (raw, node) in raw.series.0.into_iter().zip(node.at(&["series"]).items()) {
            match TestSeries::new(raw, &trigger, &mut cells) {
                Ok(valid) => series.push(valid),
                Err((key, text)) => return self.refuse(node.at(&[key]), text),
            }
        }
        let start = raw.start.map_or(DEFAULT_START, |start| start.0);
        let steps = series.iter().map(|series| series.steps).max().unwrap_or(0) as i64;
        if steps > Duration::LONGEST.0 / interval.0 {
            return self.refuse(node.at(&["interval"]), "the series last more than ten years; shorten them");
        }
        let end = raw.until.map(|until| start + until).unwrap_or_else(|| {
            let after_last_step = trigger.schedule.next(start + interval * (steps - 1));
            after_last_step.unwrap_or(start).max(start + interval * steps)
        });
        if trigger.promql().is_some() {
            let text = "only a server can evaluate PromQL; try this trigger with `ratewatch backtest`";
            return self.refuse(node.at(&["trigger"]), text);
        }
        let max_ticks = MAX_EVALUATIONS / series.len().max(1);
        let name = raw.name.unwrap_or(trigger.name.clone());
        let place = format!("{}:{}", self.file.name, self.file.line_at(node.span.start).0);
        let case = Case { name, place, trigger, start, end, interval, series, expected: raw.expect.0 };
        if case.ticks().nth(max_ticks).is_some() {
            let text = format!("the test has more than {MAX_EVALUATIONS} ticks times series; shorten it");
            return self.refuse(node.at(&["until"]), text);
        }
        if !case.ticks().any(|tick| case.trigger.schedule.is_active(tick)) {
            let text = "the trigger is never evaluated in this test; lengthen it with `until`, or set `start`";
            return self.refuse(node.at(&["until"]), text);
        }
        let mut is_valid = true;
        for (expected, node) in case.expected.iter().zip(node.at(&["expect"]).items()) {
            if let Err((key, text)) = check_possible(&case, expected) {
                self.report.error(&self.file, node.at(&[key]).span.clone(), text);
                is_valid = false;
            }
        }
        is_valid.then_some(case)
    }

    fn trigger(&mut self, test: &Node, file: Option<&Path>) -> Option<Trigger> {
        let node = test.get("trigger")?;
        let Some(name) = node.text() else {
            if file.is_some() {
                return self.refuse(test.at(&["file"]), "the trigger is written here; remove `file`");
            }
            return trigger::validate(&self.file, node, self.report);
        };
        let path = file.map_or_else(|| sibling(self.path), |file| self.path.with_file_name("").join(file));
        if !path.is_file() || path == self.path {
            let text = format!("there is no trigger file {}; name one with `file`", path.display());
            return self.refuse(test.get("file").unwrap_or(node), text);
        }
        let triggers = self.trigger_files.entry(path.clone()).or_insert_with(|| {
            let errors = self.report.errors();
            let triggers = trigger::load_files(std::slice::from_ref(&path), self.limits.yaml_bytes, self.report);
            (self.report.errors() == errors).then_some(triggers)
        });
        let triggers = triggers.as_ref()?;
        if let Some(trigger) = triggers.iter().find(|trigger| trigger.name == name) {
            return Some(trigger.clone());
        }
        let hint = suggest(name, triggers.iter().map(|trigger| trigger.name.as_str()));
        self.refuse(node, format!("{} has no trigger {}; {hint}", path.display(), quote(name)))
    }
}

/// `x.yaml` or `x.yml` for `x.test.yaml`.
fn sibling(test: &Path) -> PathBuf {
    let [yaml, yml] = ["yaml", "yml"].map(|extension| test.with_extension("").with_extension(extension));
    if !yaml.exists() && yml.exists() { yml } else { yaml }
}

fn check_possible(case: &Case, expected: &Expected) -> Result<(), KeyError> {
    let (at, schedule) = (expected.at, &case.trigger.schedule);
    let time = case.start + at;
    if time > case.end {
        return Err((
            "at",
            format!("the test ends at {}; lengthen the series, or set `until: {at}`", case.end - case.start),
        ));
    }
    let next = schedule.next((time - Duration(1)).max(case.start));
    if next != Some(time) {
        let hint = next.map_or(String::new(), |next| format!(", next at {}", next - case.start));
        return Err(("at", format!("there is no tick at {at}; the trigger ticks {schedule}{hint}")));
    }
    let columns = case.trigger.group_by();
    match &expected.group {
        Some(group) if Group::with_labels(columns, group).is_none() => {
            let columns = columns.join(", ");
            Err(("group", format!("the trigger groups by [{columns}]; name exactly those, or leave `group` out")))
        }
        _ => Ok(()),
    }
}
