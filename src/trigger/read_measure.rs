//! Validates what a trigger calculates: one term, a formula over several, an objective, or PromQL.

use super::objective::{Objective, WINDOWS};
use super::raw::{RawObjective, RawTerm, RawTrigger};
use super::read_term::{MAX_GAP, distinct, positive, read_term};
use super::{Calculation, Combination, Formula, LOCAL_SOURCE, Measure, Promql, Term};
use crate::model::wording::{quote, suggest};
use crate::model::{ALL_LABELS, BySeries, Duration, Filter, METRICS_DATASET, Selection, is_all_labels};
use crate::yaml::{List, Parsed, Section};

const MAX_TERMS: usize = 100;
/// The keys of a trigger that describe its one calculation, and that the terms of a formula do not inherit.
const OWN_KEYS: [&str; 7] = ["compare", "per", "counter", "derivative", "starts_at_zero", "ahead", "histogram"];

/// What a trigger's terms have in common.
struct Shared<'a> {
    raw: &'a RawTrigger,
    group_by: Vec<String>,
    selection: Selection,
    duration: Duration,
}

/// `duration` is absent if the trigger has no valid one.
pub fn read_measure(yaml: &mut Section, raw: &RawTrigger, duration: Option<Duration>) -> Option<Measure> {
    let group_by = distinct(raw.group_by.0.clone());
    let selection = read_selection(yaml, raw, &group_by);
    let shared = Shared { raw, group_by, selection, duration: duration.unwrap_or(Duration::minutes(1)) };
    yaml.refuse_if(
        raw.default.is_some(),
        "default",
        "`default` belongs to a term; write `let: {x: {calculate: ..., default: 0}}` and `calculate: x`, or use `on_no_data`",
    );
    if yaml.node.get("slo").is_some() {
        return read_objective(yaml, &shared, raw.slo.as_ref()?);
    }
    let text = raw.calculate.as_deref()?.trim();
    let measure =
        if yaml.node.get("let").is_some() { read_formula(yaml, &shared, text) } else { read_sole(yaml, shared, text) };
    duration.and(measure)
}

pub fn read_promql(yaml: &mut Section, raw: &RawTrigger, text: &str, interval: Duration) -> Measure {
    let of_rows =
        ["dataset", "where", "where_any", "group_by", "without", "series_by", "across", "max_gap", "min_points"];
    let of_values = ["calculate", "duration", "let", "only_if", "default", "slo", "explain_by"];
    for key in of_rows.into_iter().chain(of_values).chain(OWN_KEYS) {
        let text = format!("`{key}` does not go with `promql`; remove it, and say that in the expression");
        yaml.refuse_if(yaml.node.get(key).is_some(), key, &text);
    }
    let has_threshold = yaml.node.get("threshold").is_some();
    for key in ["on_no_data", "forget_after"] {
        let text =
            format!("without a `threshold`, a series that is not there is not crossed; add one, or remove `{key}`");
        yaml.refuse_if(!has_threshold && yaml.node.get(key).is_some(), key, &text);
    }
    yaml.refuse_if(text.trim().is_empty(), "promql", "`promql` is empty; write an expression such as `up == 0`");
    let needs_source = "`promql` needs a `prometheus` source; add a line such as `source: prom`";
    yaml.refuse_if(raw.source.as_deref().is_none_or(|source| source == LOCAL_SOURCE), "promql", needs_source);
    Measure::of_promql(Promql { has_threshold, ..Promql::new(text, &raw.labels) }, interval)
}

fn read_selection(yaml: &mut Section, raw: &RawTrigger, group_by: &[String]) -> Selection {
    yaml.refuse_if(
        group_by.iter().any(|column| column.contains(", ")),
        "group_by",
        "this reads as one column with a comma in its name; write a list: `group_by: [host, device]`",
    );
    if group_by.len() > 1 && group_by.iter().any(|column| column == ALL_LABELS) {
        yaml.warn(
            "group_by",
            "beside other columns, `*` is just a name; for every label, write `group_by: \"*\"` alone",
        );
    }
    let mut without = distinct(raw.without.0.clone());
    without.sort();
    yaml.refuse_if(
        !without.is_empty() && !is_all_labels(group_by),
        "without",
        "`without` leaves labels out of all of them; write `group_by: \"*\"` beside it",
    );
    yaml.refuse_if(
        without.iter().any(|column| column.contains(", ")),
        "without",
        "this reads as one label with a comma in its name; write a list: `without: [cpu, mode]`",
    );
    let series_by = raw.series_by.clone().map(|columns| columns.0);
    let by_series = is_all_labels(group_by).then_some(BySeries { series_by, without });
    Selection {
        dataset: raw.dataset.as_deref().unwrap_or(METRICS_DATASET).trim().to_owned(),
        column: None,
        clauses: clauses(&raw.r#where, &raw.where_any),
        group_by: if by_series.is_some() { Vec::new() } else { group_by.to_vec() },
        by_series,
    }
}

fn read_sole(yaml: &mut Section, Shared { raw, selection, duration, .. }: Shared, text: &str) -> Option<Measure> {
    yaml.refuse_if(
        raw.only_if.is_some(),
        "only_if",
        "`only_if` is a condition over the names of `let`; add `let`, or use `min_points`",
    );
    let options = RawTerm {
        calculate: Some(Parsed(yaml.check("calculate", text.parse::<Calculation>())?)),
        compare: raw.compare.clone(),
        per: raw.per,
        counter: raw.counter,
        max_gap: raw.max_gap,
        min_points: raw.min_points,
        derivative: raw.derivative.clone(),
        series_by: raw.series_by.clone(),
        starts_at_zero: raw.starts_at_zero,
        across: raw.across,
        ahead: raw.ahead,
        histogram: raw.histogram,
        ..RawTerm::default()
    };
    Some(Measure::of(read_term(yaml, &options, selection, duration, raw.zone())?, duration))
}

fn read_formula(yaml: &mut Section, shared: &Shared, text: &str) -> Option<Measure> {
    let raw = shared.raw;
    for key in OWN_KEYS {
        let text = format!("`{key}` does not apply to a formula; move it to one of the calculations under `let`");
        yaml.refuse_if(yaml.node.get(key).is_some(), key, &text);
    }
    if raw.r#let.is_empty() || raw.r#let.len() > MAX_TERMS {
        // Otherwise an error inside it has been reported already.
        let is_unreported = yaml.node.at(&["let"]).entries().len() == raw.r#let.len();
        yaml.refuse_if(
            is_unreported,
            "let",
            &format!("`let` needs 1 to {MAX_TERMS} calculations; write `let: {{errors: {{calculate: COUNT}}}}`"),
        );
        return None;
    }
    let mut terms = Vec::new();
    for (name, options) in &raw.r#let {
        let mut inner = yaml.at(yaml.node.at(&["let"]));
        inner.refuse_if(
            !Formula::is_name(name),
            name,
            &format!("{} cannot stand in a formula; use letters, digits and `_`", quote(name)),
        );
        terms.push(read_named(&mut inner, shared, name, options));
    }
    yaml.refuse_if(
        !shared.group_by.is_empty() && raw.r#let.values().all(|options| options.group_by.is_some()),
        "let",
        "every term has a `group_by` of its own, so none finds the trigger's groups; remove it from one of them",
    );
    let names: Vec<&str> = raw.r#let.keys().map(String::as_str).collect();
    let formula = yaml.check("calculate", Formula::arithmetic(text, &names));
    let only_if = raw.only_if.as_ref().and_then(|text| yaml.check("only_if", Formula::condition(text, &names)));
    Some(Measure {
        text: text.to_owned(),
        duration: shared.duration,
        group_by: shared.group_by.clone(),
        terms: terms.into_iter().collect::<Option<_>>()?,
        combination: Combination::Formula { formula: formula?, only_if },
    })
}

/// Reads the term under the key `name` of `yaml`.
fn read_named(yaml: &mut Section, shared: &Shared, name: &str, options: &RawTerm) -> Option<Term> {
    let (raw, mut selection) = (shared.raw, shared.selection.clone());
    let lacks_calculation = format!("{} has no `calculate`; add one, such as `calculate: COUNT`", quote(name));
    yaml.refuse_if(options.calculate.is_none(), name, &lacks_calculation);
    let yaml = &mut yaml.at(yaml.node.at(&[name]));
    selection.clauses.extend(clauses(&options.r#where, &options.where_any));
    let series_by = options.series_by.as_ref().or(raw.series_by.as_ref()).map(|columns| columns.0.clone());
    selection.by_series.iter_mut().for_each(|by| by.series_by.clone_from(&series_by));
    if let Some(own) = &options.group_by {
        let is_known = |column: &&String| match &selection.by_series {
            Some(by) => *column != ALL_LABELS && !by.without.contains(column),
            None => selection.group_by.contains(column) && *column != ALL_LABELS,
        };
        if let Some(column) = own.0.iter().find(|column| !is_known(column)) {
            let hint = match selection.group_by.as_slice() {
                [] => "name labels that they have, or write `[]`".to_owned(),
                columns => suggest(column, columns.iter().map(String::as_str)),
            };
            yaml.error("group_by", format!("the trigger's groups have no {}; {hint}", quote(column)));
        }
        (selection.group_by, selection.by_series) = (distinct(own.0.clone()), None);
    }
    let duration = positive(yaml, "duration", options.duration);
    let options = &RawTerm { across: options.across.or(raw.across), ..options.clone() };
    let term = read_term(yaml, options, selection, duration.unwrap_or(shared.duration), raw.zone())?;
    Some(Term {
        name: name.to_owned(),
        max_gap: options.max_gap.or(raw.max_gap).unwrap_or(term.max_gap).min(MAX_GAP),
        min_points: options.min_points.or(raw.min_points).unwrap_or(0),
        series_by,
        duration,
        is_shared: options.group_by.is_some() && !shared.group_by.is_empty(),
        default: options.default,
        ..term
    })
}

fn read_objective(yaml: &mut Section, shared: &Shared, raw: &RawObjective) -> Option<Measure> {
    for key in ["calculate", "duration", "threshold", "let"] {
        let text = format!("`slo` takes the place of `{key}`; remove one of them");
        yaml.refuse_if(yaml.node.get(key).is_some(), key, &text);
    }
    for key in ["only_if", "min_points"] {
        yaml.refuse_if(
            yaml.node.get(key).is_some(),
            key,
            &format!("`{key}` does not go with `slo`; write `min_total: 100` under it"),
        );
    }
    for key in OWN_KEYS {
        let text = format!("`{key}` does not apply to `slo`; remove it, or move it to `bad` and `total`");
        yaml.refuse_if(yaml.node.get(key).is_some(), key, &text);
    }
    let yaml = &mut yaml.at(yaml.node.at(&["slo"]));
    for (key, example) in
        [("target", "99.9"), ("bad", "{calculate: COUNT, where: status >= 500}"), ("total", "{calculate: COUNT}")]
    {
        yaml.refuse_if(yaml.lacks(key), key, &format!("`slo` has no `{key}`; add `{key}: {example}`"));
    }
    let (period, min_total) = (raw.period.unwrap_or(Duration::days(30)), raw.min_total.unwrap_or(0.0));
    for (is_wrong, key, text) in [
        (
            raw.target.is_some_and(|target| target <= 1.0 || target >= 100.0),
            "target",
            "a percentage between 1 and 100; write `target: 99.9`",
        ),
        (period < Duration::days(7), "period", "at least `7d`, since the longest window is `3d`; write `period: 30d`"),
        (min_total < 0.0, "min_total", "never negative; write `min_total: 100`"),
    ] {
        if is_wrong {
            yaml.error(key, format!("`{key}` is {text}"));
        }
    }
    let [bad, total] = [("bad", &raw.bad), ("total", &raw.total)].map(|(name, options)| {
        let mut inner = yaml.at(yaml.node.at(&[name]));
        for key in ["duration", "group_by", "compare", "per"] {
            let text = format!("an objective sets the windows and groups of {} itself; remove `{key}`", quote(name));
            inner.refuse_if(options.is_some() && inner.node.get(key).is_some(), key, &text);
        }
        let options = options.as_ref()?;
        Some((read_named(yaml, shared, name, options)?, options.max_gap.or(shared.raw.max_gap).is_some()))
    });
    let (mut bad, total) = (bad?, total?);
    bad.0.default.get_or_insert(0.0);
    let terms = WINDOWS.iter().flat_map(|&duration| {
        [&bad, &total].map(|(term, has_max_gap)| Term {
            name: format!("{}_{duration}", term.name),
            duration: Some(duration),
            // Five more windows of three days would keep every row for three weeks.
            max_gap: if duration > WINDOWS[0] && !has_max_gap { 0 } else { term.max_gap },
            ..term.clone()
        })
    });
    let objective = Objective { target: raw.target?, period, min_total, is_tuned: false };
    Some(Measure {
        text: format!("burn rate of {}% in {period}", objective.target),
        duration: WINDOWS[0],
        group_by: shared.group_by.clone(),
        terms: terms.collect(),
        combination: Combination::Objective(objective),
    })
}

fn clauses(all: &List<Parsed<Filter>>, any: &List<Parsed<Filter>>) -> Vec<Vec<Filter>> {
    let alternatives: Vec<Filter> = any.0.iter().map(|filter| filter.0.clone()).collect();
    let clauses = all.0.iter().map(|filter| vec![filter.0.clone()]).chain([alternatives]);
    clauses.filter(|clause| !clause.is_empty()).collect()
}
