//! A reference evaluator: the manual's arithmetic, written as simply as possible and sharing no code with the engine.

use std::collections::{BTreeMap, BTreeSet};

use super::Row;
use crate::model::{Aggregate, Duration, Group, Time, Value, Window};
use crate::trigger::{Across, Change, Combination, Function, Measure, Steps, Term};

fn cell<'a>(row: &'a Row, column: &str) -> Option<Value<'a>> {
    match column {
        "host" => row.host.map(Value::Text),
        "zone" => Some(Value::Text(row.zone)),
        "le" => Some(Value::Text(row.bound())),
        _ => row.value.map(Value::Number),
    }
}

/// The name and the value of the labels that a term's series have.
fn labels(row: &Row, term: &Term) -> Vec<[String; 2]> {
    let names = ["host", "le", "zone"].into_iter().filter(|&name| !(term.is_histogram && name == "le"));
    names.filter_map(|name| Some([name.to_owned(), cell(row, name)?.text().into_owned()])).collect()
}

fn group_of(row: &Row, term: &Term) -> Group {
    let text = |column: &String| cell(row, column).map(|value| value.text().into_owned()).unwrap_or_default();
    Group::new(match &term.selection.by_series {
        Some(by) => labels(row, term).into_iter().filter(|[name, _]| !by.without.contains(name)).flatten().collect(),
        None => term.selection.group_by.iter().map(text).collect(),
    })
}

/// The matching rows, by time and then by value.
fn matching(rows: &[Row], term: &Term) -> Vec<Row> {
    let passes = |row: &&Row| {
        term.selection
            .clauses
            .iter()
            .all(|clause| clause.iter().any(|filter| filter.matches(cell(row, &filter.column))))
    };
    let mut rows = Vec::from_iter(rows.iter().filter(passes).cloned());
    rows.sort_by(|a, b| (a.time, a.value).partial_cmp(&(b.time, b.value)).unwrap());
    rows
}

/// Each of a trigger's groups, with the matching rows of each term.
pub fn groups(rows: &[Row], measure: &Measure) -> BTreeMap<Group, Vec<Vec<Row>>> {
    let own = measure.terms.iter().filter(|term| !term.is_shared);
    let all =
        BTreeSet::from_iter(own.flat_map(|term| matching(rows, term).into_iter().map(|row| group_of(&row, term))));
    let rows_of = |group: &Group, term: &Term| {
        let labels = group.labels(measure.group_by());
        let shared = term.selection.group_by.iter().map(|column| labels.get(column).cloned().unwrap_or_default());
        let wanted = if term.is_shared { Group::new(shared.collect()) } else { group.clone() };
        matching(rows, term).into_iter().filter(|row| group_of(row, term) == wanted).collect()
    };
    all.iter().map(|group| (group.clone(), measure.terms.iter().map(|term| rows_of(group, term)).collect())).collect()
}

/// The time, value and weight of each point of `window`, in order.
fn points(rows: &[Row], term: &Term, window: Window) -> Vec<(Time, f64, u32)> {
    let mut points = Vec::new();
    for (index, row) in rows.iter().enumerate().filter(|(_, row)| window.contains(row.time)) {
        let Some(new) = row.value else { continue };
        let Some(steps) = term.steps else {
            points.push((row.time, new, row.weight));
            continue;
        };
        let before =
            rows[..index].iter().rev().find(|old| (old.host, old.zone) == (row.host, row.zone) && old.value.is_some());
        let windows_back = |time: Time| (0..).find(|&back| window.from - window.length() * back <= time).unwrap();
        let step = before
            .map(|old| (old.time, old.value.unwrap(), windows_back(old.time)))
            .filter(|&(.., back)| back - 1 <= term.max_gap.into());
        let value = match (steps, step) {
            (Steps::Increase { .. }, Some((_, old, back))) => {
                Some((if new < old { new } else { new - old }) / back.max(1) as f64)
            }
            (Steps::Increase { starts_at_zero }, None) => Some(new).filter(|_| starts_at_zero && before.is_none()),
            (Steps::Derivative { counter: true, .. }, Some((_, old, _))) if new < old => None,
            (Steps::Derivative { per: None, .. }, Some((_, old, _))) => Some(new - old),
            (Steps::Derivative { per: Some(per), .. }, Some((time, old, _))) => {
                Some((new - old) / (row.time - time).0 as f64 * per.0 as f64).filter(|_| time < row.time)
            }
            (Steps::Changes, Some((_, old, _))) => Some(f64::from(new != old)),
            (Steps::Derivative { .. } | Steps::Changes, None) => None,
        };
        points.extend(value.map(|value| (row.time, value, 1)));
    }
    points.sort_by(|a, b| a.partial_cmp(b).unwrap());
    points
}

fn line(term: &Term, points: &[(Time, f64, u32)], end: Time) -> Option<f64> {
    points.iter().find(|point| point.0 != points[0].0).filter(|_| points.len() >= term.min_points as usize)?;
    let mean = |of: &dyn Fn(f64, f64) -> f64| {
        points.iter().map(|&(time, value, _)| of((time - end).as_seconds(), value)).sum::<f64>() / points.len() as f64
    };
    let (time, value) = (mean(&|time, _| time), mean(&|_, value| value));
    let slope = mean(&|x, y| (x - time) * (y - value)) / mean(&|x, _| (x - time).powi(2));
    Some(match term.calculation.function {
        Function::Slope => slope * term.per.map_or(1.0, Duration::as_seconds),
        _ => value + slope * (term.ahead.as_seconds() - time),
    })
}

fn from_buckets(rows: &[Row], term: &Term, window: Window, thousandths: u16) -> Option<f64> {
    let mut buckets = vec![(0.0, 0.0)];
    for bound in ["0.5", "1", "2.5", "+Inf"] {
        let steps = points(&Vec::from_iter(rows.iter().filter(|row| row.bound() == bound).cloned()), term, window);
        let count = steps.iter().map(|step| step.1).sum::<f64>().max(buckets[buckets.len() - 1].1);
        buckets.extend((!steps.is_empty()).then(|| (bound.parse::<f64>().unwrap(), count)));
    }
    let (top, total) = buckets[buckets.len() - 1];
    if top.is_finite() || buckets.len() < 3 || total == 0.0 || total.ceil() < term.min_points.into() {
        return None;
    }
    let rank = total * f64::from(thousandths) / 1_000.0;
    let &[(low, below), (high, count)] = buckets.windows(2).find(|pair| pair[1].1 >= rank)? else { return None };
    Some(if high.is_finite() { low + (high - low) * (rank - below) / (count - below) } else { low })
}

fn aggregate(rows: &[Row], term: &Term, window: Window) -> Option<f64> {
    let points = points(rows, term, window);
    let mut values: Vec<f64> = points.iter().flat_map(|&(_, value, weight)| vec![value; weight as usize]).collect();
    values.sort_by(f64::total_cmp);
    match term.calculation.aggregate() {
        _ if term.calculation.is_line() => line(term, &points, window.to),
        Aggregate::Percentile(thousandths) if term.is_histogram => from_buckets(rows, term, window, thousandths),
        _ if points.len() < term.min_points as usize => None,
        Aggregate::Count => Some(values.len() as f64),
        Aggregate::CountDistinct => Some(values.chunk_by(|a, b| a == b).count() as f64),
        _ if values.is_empty() => None,
        Aggregate::Sum => Some(values.iter().sum()),
        Aggregate::Avg => Some(values.iter().sum::<f64>() / values.len() as f64),
        Aggregate::Min => values.first().copied(),
        Aggregate::Max => values.last().copied(),
        Aggregate::Last => points.last().map(|point| point.1),
        Aggregate::Percentile(thousandths) => (1..=values.len())
            .find(|rank| rank * 1_000 >= usize::from(thousandths) * values.len())
            .map(|rank| values[rank - 1]),
        Aggregate::IdleFor { .. } => unreachable!("no trigger can name it"),
    }
}

/// The value of a term for `rows` together, and whether any of its windows has one of them.
fn pooled(dataset: &[Row], rows: &[Row], term: &Term, latest: Window) -> (Option<f64>, bool) {
    let (tick, duration) = (latest.to, latest.length());
    let window = |offset: Duration| Window::ending(tick - offset, duration);
    let back = |offset: Duration| aggregate(rows, term, window(offset));
    let value = back(Duration::ZERO).and_then(|latest| match term.change {
        Change::None => Some(latest),
        Change::Rate { counter } => {
            let has_points = |windows: &i64| !points(rows, term, window(duration * *windows)).is_empty();
            let windows = (1..=i64::from(term.max_gap) + 1).find(has_points)?;
            Some((latest - back(duration * windows)?) / windows as f64).filter(|&rate| !counter || rate >= 0.0)
        }
        Change::Compare { offset, periods, .. } => {
            let offsets = (1..=i64::from(periods)).map(|period| offset * period);
            let whole = offsets.filter(|&offset| dataset.iter().any(|row| row.time <= window(offset).from));
            let mut earlier = Vec::from_iter(whole.filter_map(back));
            earlier.sort_by(f64::total_cmp);
            let count = Some(earlier.len()).filter(|count| 2 * count >= periods as usize)?;
            Some(latest - (earlier[(count - 1) / 2] + earlier[count / 2]) / 2.0)
        }
    });
    let per = term.per.filter(|_| !term.calculation.is_line());
    let mut windows = (0..=term.change.periods()).map(|period| window(term.change.offset(duration) * period.into()));
    let has_rows = windows.any(|window| rows.iter().any(|row| window.contains(row.time)));
    (value.map(|value| value * per.map_or(1.0, |per| per.as_seconds() / duration.as_seconds())), has_rows)
}

fn value(dataset: &[Row], rows: &[Row], term: &Term, latest: Window) -> Option<f64> {
    let Some(across) = term.across else { return pooled(dataset, rows, term, latest).0 };
    let mut series: BTreeMap<_, Vec<Row>> = BTreeMap::new();
    rows.iter().for_each(|row| series.entry(labels(row, term)).or_default().push(row.clone()));
    let each = series.values().map(|rows| pooled(dataset, rows, term, latest));
    let values = Vec::from_iter(each.filter_map(|(value, has_rows)| value.filter(|_| has_rows)));
    let sum = values.iter().copied().reduce(|sum, value| sum + value);
    match across {
        Across::Sum => sum,
        Across::Avg => sum.map(|sum| sum / values.len() as f64),
        Across::Min => values.into_iter().reduce(f64::min),
        Across::Max => values.into_iter().reduce(f64::max),
        Across::Count => Some(values.len() as f64),
    }
}

/// A group's value at `tick`, given its `rows` for each term, and whether a latest window has a row of its own.
pub fn reading(dataset: &[Row], rows: &[Vec<Row>], measure: &Measure, tick: Time) -> (Option<f64>, bool) {
    let latest = |term: &Term| Window::ending(tick, term.duration.unwrap_or(measure.duration));
    let terms = || measure.terms.iter().zip(rows);
    let values = Vec::from_iter(terms().map(|(term, rows)| value(dataset, rows, term, latest(term)).or(term.default)));
    let value = match &measure.combination {
        Combination::Sole => values[0],
        Combination::Formula { formula, .. } => formula.evaluate(tick, |index| values[index]),
        Combination::Promql(_) => unreachable!("the server evaluates PromQL"),
        Combination::Objective(_) => {
            unreachable!("an objective's terms are ordinary ones, and its table has its own tests")
        }
    };
    (value, terms().any(|(term, rows)| !term.is_shared && rows.iter().any(|row| latest(term).contains(row.time))))
}
