//! Generates starter trigger YAML, and edits it without disturbing the rest of the text.

use super::tune::roundest;
use crate::model::Duration;
use crate::model::wording::{one_line, shorten};
use crate::trigger::{Calculation, LOCAL_SOURCE, Trigger};

/// A first trigger on one column.
pub struct Draft<'a> {
    pub source: &'a str,
    pub dataset: &'a str,
    /// A column of numbers. Without one, rows are counted.
    pub column: Option<&'a str>,
    pub group_by: Vec<String>,
    /// How much time the rows cover, and how often they come, where that is known.
    pub extent: Option<Duration>,
    pub cadence: Option<Duration>,
}

impl Draft<'_> {
    /// The threshold is a placeholder, to be replaced by [`fitted_threshold`].
    pub fn yaml(&self) -> String {
        let function = match self.column {
            None => "COUNT",
            Some(column) if column.ends_with("_total") => "INCREASE",
            Some(_) => "RATE_MAX",
        };
        let calculation = Calculation::new(function, self.column.map(str::to_owned));
        let usual = Duration::minutes(5);
        let fitting = self.extent.map_or(usual, |extent| Duration(extent.0 / 20).clamp(Duration::seconds(10), usual));
        let duration = fitting.max(self.cadence.unwrap_or_default() * 2).round_up();
        let name = one_line(&format!("{}-{}", self.dataset, self.column.unwrap_or("count")));
        let columns: Vec<String> = self.group_by.iter().map(|column| scalar(column)).collect();
        let lines = [
            Some(format!("name: {}", scalar(&shorten(&name, 100)))),
            (self.source != LOCAL_SOURCE).then(|| format!("source: {}", scalar(self.source))),
            Some(format!("dataset: {}", scalar(self.dataset))),
            calculation.ok().map(|calculation| format!("calculate: {}", scalar(&calculation.to_string()))),
            (!columns.is_empty()).then(|| format!("group_by: [{}]", columns.join(", "))),
            Some(format!("duration: {duration}")),
            (duration > usual).then(|| format!("every: {duration}")),
            Some("threshold: {above: 0}".to_owned()),
        ];
        lines.into_iter().flatten().map(|line| line + "\n").collect()
    }
}

/// YAML that can be edited and tried. A Prometheus rule becomes a `promql` trigger, without its templates.
pub fn editable(trigger: &Trigger) -> String {
    if !trigger.is_rule() {
        return trigger.origin.yaml.clone();
    }
    let split = trigger.left_side();
    let limits = split.iter().flat_map(|split| split.policy.threshold.mildest().limits());
    let waits = [("for", trigger.policy.pending_for), ("keep_firing_for", trigger.policy.keep_firing_for)];
    let mut lines = vec![
        format!("name: {}", scalar(&trigger.name)),
        format!("source: {}", scalar(&trigger.source)),
        "promql: |".to_owned(),
    ];
    lines.extend(split.as_ref().unwrap_or(trigger).calculation().lines().map(|line| format!("  {line}")));
    lines.push(format!("every: {}", trigger.schedule.interval()));
    lines.extend(waits.iter().filter(|(_, wait)| *wait > Duration::ZERO).map(|(key, wait)| format!("{key}: {wait}")));
    lines.extend(limits.map(|(key, limit)| format!("on_no_data: ok\nthreshold: {{{key}: {limit}}}")));
    lines.join("\n") + "\n"
}

/// A round limit a little under `largest`, so that the first backtest shows the largest change and few others.
pub fn fitted_threshold(largest: f64) -> Option<String> {
    roundest(largest * 0.6, largest * 0.95).map(|limit| format!("{{above: {limit}}}"))
}

/// Replaces the threshold in `text`, which is the YAML of `trigger`.
pub fn with_threshold(text: &str, trigger: &Trigger, threshold: &str) -> String {
    let is_key = |line: &&str| line.starts_with("threshold:");
    // If no line starts with the key, as in flow style, edit the trigger's normalised YAML instead.
    let text = if text.lines().any(|line| is_key(&line)) { text } else { &trigger.origin.yaml };
    let before = text.lines().take_while(|line| !is_key(line));
    let rest: Vec<&str> = text.lines().skip_while(|line| !is_key(line)).skip(1).collect();
    let is_blank_or_comment = |line: &str| line.trim().is_empty() || line.starts_with('#');
    let is_inside = |line: &str| line.starts_with([' ', ']', '}']) || line.starts_with("- ");
    let block = &rest[..rest.iter().take_while(|line| is_blank_or_comment(line) || is_inside(line)).count()];
    let after = &rest[block.iter().rposition(|line| !is_blank_or_comment(line)).map_or(0, |last| last + 1)..];
    let own = format!("threshold: {threshold}");
    before.chain([own.as_str()]).chain(after.iter().copied()).flat_map(|line| [line, "\n"]).collect()
}

/// Quotes `text` as a JSON string, which is valid YAML too, unless it is safe unquoted in any context.
fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(char::is_alphabetic)
        && text.chars().all(|character| character.is_alphanumeric() || "_-./()".contains(character))
        && !text.eq_ignore_ascii_case("null");
    if is_plain { text.to_owned() } else { serde_json::Value::from(text).to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trigger::load_text;

    fn load(yaml: &str) -> Trigger {
        let mut report = Default::default();
        load_text("t", yaml, &mut report).pop().unwrap_or_else(|| panic!("{report}"))
    }

    #[test]
    fn a_draft_keeps_awkward_names() {
        for name in ["null", "a: b [c] #d", "x(\"y\\\")", "two\nlines 🔥", "*"] {
            let group_by = vec![format!("{name}2")];
            let draft =
                Draft { source: name, dataset: name, column: Some(name), group_by, extent: None, cadence: None };
            let trigger = load(&draft.yaml());
            let selection = trigger.selection().unwrap();
            assert_eq!((trigger.source.as_str(), selection.column.as_deref()), (name, Some(name)));
            assert_eq!(selection.group_by, draft.group_by);
        }
    }

    #[test]
    fn only_the_threshold_is_replaced() {
        let around = |threshold| format!("# mine\nname: t\ncalculate: COUNT\n{threshold}\n\n# why\nduration: 1m\n");
        for written in
            ["threshold: {above: 1}", "threshold:\n  above: 1", "threshold:\n\n- above: 1\n# c\n  recover: 0"]
        {
            let text = around(written);
            assert_eq!(with_threshold(&text, &load(&text), "{above: 2}"), around("threshold: {above: 2}"));
        }
        let flow = "- {name: t, calculate: COUNT, threshold: {above: 1}, duration: 1m}";
        assert_eq!(load(&with_threshold(flow, &load(flow), "{above: 2}")).policy.threshold.to_string(), "above 2");
    }
}
