//! One suite for every source: on random rows and triggers, it must agree with the reference evaluator in `plain`.

#[cfg(unix)]
mod awkward;
mod bare;
mod bounded;
mod cached;
#[cfg(unix)]
#[path = "../../../tests/product/support/engines.rs"]
mod engines;
#[cfg(unix)]
mod failures;
mod plain;
#[cfg(unix)]
mod remote;

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

pub use bare::BareSource;

use super::{FileSource, LocalSource, Source};
use crate::evaluate;
use crate::model::{Duration, Events, Limits, Samples, Time, Value};
use crate::store::{Options, Rows, Store};
use crate::trigger::Trigger;

pub const START: Time = Time::from_seconds(1_704_067_200);
const SECONDS: i64 = 200;

#[derive(Clone, Debug)]
pub struct Row {
    pub time: Time,
    pub host: Option<&'static str>,
    pub zone: &'static str,
    /// The column `v`.
    pub value: Option<f64>,
    pub weight: u32,
}

impl Row {
    /// The column `le`, so that the rows can be read as the buckets of histograms.
    pub fn bound(&self) -> &'static str {
        match (self.host, self.zone) {
            (Some("a"), "east") => "1",
            (Some("500"), _) => "2.5",
            (None, _) => "0.5",
            _ => "+Inf",
        }
    }
}

/// A host named `500` is a number, and so by default tells no series of events apart.
pub const SERIES_BY: &str = "series_by: [host, le, zone]";

/// `measure` with [`SERIES_BY`], if it needs that.
pub fn with_series_by(measure: &str) -> String {
    let needs_series =
        ["INCREASE", "CHANGES", "derivative", "across", "histogram"].iter().any(|key| measure.contains(key));
    format!("{measure}{}\n", if needs_series && !measure.contains(SERIES_BY) { SERIES_BY } else { "" })
}

/// Counters with restarts, gaps, rows on boundaries and rows at one time, in no order.
pub fn random_rows(rng: &mut Rng, as_events: bool) -> Vec<Row> {
    let mut rows = Vec::new();
    for (host, zone) in
        [(Some("a"), "east"), (Some("a"), "west"), (Some("b"), "east"), (Some("500"), "west"), (None, "east")]
    {
        let (mut millis, mut level) = (rng.i64(0..60) * 1_000, rng.i32(0..1_000));
        while millis < SECONDS * 1_000 {
            level = if rng.u8(..20) == 0 { rng.i32(0..5) } else { level + rng.i32(0..30) };
            let value = Some(f64::from(level) / 4.0).filter(|_| !as_events || rng.u8(..10) > 0);
            let weight = if as_events && rng.u8(..6) == 0 { rng.u32(2..20) } else { 1 };
            rows.push(Row { time: START + Duration::millis(millis), host, zone, value, weight });
            millis += [0, 1, 999, 1_000, 2_000, 2_000, 3_000, 5_000, 5_000, rng.i64(0..45) * 1_000][rng.usize(..10)];
        }
    }
    rng.shuffle(&mut rows);
    rows
}

/// The YAML of a random trigger, without its name and threshold.
pub fn random_measure(rng: &mut Rng) -> String {
    let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
    let name = pick(&[
        "COUNT",
        "COUNT_DISTINCT",
        "SUM",
        "AVG",
        "MIN",
        "MAX",
        "LAST",
        "P50",
        "P99",
        "P05",
        "RATE_SUM",
        "RATE_AVG",
        "RATE_MAX",
        "RATE_MIN",
        "RATE_MAX",
        "INCREASE",
        "INCREASE",
        "CHANGES",
        "SLOPE",
        "FORECAST",
        "P75",
        "P75",
    ]);
    let lines = [
        match name {
            "INCREASE" => pick(&["", "starts_at_zero: true", "per: 1s"]),
            "CHANGES" | "SLOPE" => pick(&["", "per: 1m"]),
            "FORECAST" => "ahead: 30s",
            "P75" => "histogram: true",
            _ => pick(&["", "", "", "derivative: {}", "derivative: {per: 1s, counter: false}"]),
        },
        if name.starts_with("RATE") {
            pick(&["", "counter: true", "per: 1m"])
        } else {
            pick(&["", "", "", "compare: {}", "compare: {to: 35s}", "compare: {to: 20s, periods: 4}"])
        },
        pick(&["", "", "", "", "", "", "across: sum", "across: avg", "across: min", "across: max", "across: count"]),
    ];
    let group_by = pick(&["[]", "host", "[zone, host]", "'*'", "'*'\nwithout: [host, le]"]);
    let shared = [
        pick(&[
            "",
            "",
            "where: host != b",
            "where: v >= 50",
            "where_any: [host = 500.0, zone starts-with ea]",
            "where: ['host in a, b', zone matches e.*]",
            "where_any: [v < 40, host does-not-exist]",
        ]),
        pick(&["duration: 5s", "duration: 10s", "duration: 7s", "duration: 1m"]),
        pick(&["every: 5s", "every: 3s", "every: 20s"]),
        pick(&["", "max_gap: 0", "max_gap: 1", "max_gap: 30"]),
        pick(&["", "", "min_points: 2"]),
    ];
    let series_by = if group_by.contains('*') { SERIES_BY } else { "" };
    let (own, shared) = (format!("calculate: {name}(v)\n{}", lines.join("\n")), shared.join("\n"));
    let calculate = match (pick(&["", "", "", "formula"]), group_by) {
        ("", _) => own,
        (_, group_by) => {
            let part =
                if group_by.contains("zone") || group_by.contains('*') { "group_by: zone" } else { "group_by: []" };
            let other = pick(&["duration: 13s", "default: 7", part]);
            let own = own.replace('\n', "\n    ");
            format!(
                "calculate: max(a, 3) - b + time() / 1e9\nlet:\n  a:\n    {own}\n  b: {{calculate: AVG(v), {other}}}"
            )
        }
    };
    format!("{calculate}\ngroup_by: {group_by}\n{series_by}\n{shared}\n")
}

pub fn events_of(rows: &[Row]) -> Events {
    let mut events = Events::default();
    for row in rows {
        events.start_row(row.time, row.weight);
        events.set("zone", Value::Text(row.zone));
        events.set("le", Value::from_spelling(row.bound()));
        row.host.into_iter().for_each(|host| events.set("host", Value::from_spelling(host)));
        row.value.into_iter().for_each(|value| events.set("v", Value::Number(value)));
    }
    events
}

pub fn samples_of(rows: &[Row]) -> Samples {
    let mut samples = Samples::default();
    for row in rows {
        samples.add(
            "v",
            &mut [("zone", row.zone), ("le", row.bound()), ("host", row.host.unwrap_or_default())],
            row.time,
            row.value.unwrap(),
        );
    }
    samples
}

/// Keeps only the last sample to arrive for each series and time.
pub fn without_replaced(rows: &[Row]) -> Vec<Row> {
    rows.iter()
        .map(|row| ((row.host, row.zone, row.time), row.clone()))
        .collect::<BTreeMap<_, _>>()
        .into_values()
        .collect()
}

/// Checks `source` against the reference evaluator, for a whole run of ticks and for single ticks.
pub async fn assert_conforms(source: &dyn Source, rows: &[Row], trigger: &Trigger) {
    let ticks: Vec<Time> =
        trigger.schedule.ticks(START).take_while(|&tick| tick <= START + Duration::seconds(SECONDS + 20)).collect();
    for run in [&ticks[..]].into_iter().chain(ticks.chunks(1).skip(3).step_by(ticks.len() / 4)) {
        assert_run_conforms(source, rows, trigger, run).await;
    }
}

async fn assert_run_conforms(source: &dyn Source, rows: &[Row], trigger: &Trigger, run: &[Time]) {
    let (measure, limits) = (&trigger.measure, Limits::default());
    let checked = evaluate::read_in_runs(source, measure, run.iter().copied(), &limits, |readings| {
        for (group, rows_of_group) in plain::groups(rows, measure) {
            for (index, &tick) in readings.ticks.iter().enumerate() {
                let actual = readings.reading(readings.place(&group), index);
                let (value, is_present) = plain::reading(rows, &rows_of_group, measure, tick);
                let agrees = actual
                    .value
                    .zip(value)
                    .map_or(actual.value == value, |(a, b)| a == b || (a - b).abs() <= 1e-9 * b.abs().max(1.0));
                assert!(
                    agrees && actual.is_present == is_present,
                    "{}{group:?} at {tick}: {actual:?}, not {value:?} and {is_present}",
                    trigger.origin.yaml
                );
            }
        }
        Ok(())
    });
    checked.await.unwrap_or_else(|error| panic!("{}{error}", trigger.origin.yaml));
}

async fn assert_random_triggers_conform(rng: &mut Rng, source: &dyn Source, rows: &[Row], names_series: bool) {
    for _ in 0..16 {
        let measure = random_measure(rng);
        let measure = if names_series { with_series_by(&measure) } else { measure };
        assert_conforms(source, rows, &Trigger::from_yaml(&format!("name: t\nthreshold: {{above: 1}}\n{measure}")))
            .await;
    }
}

/// A store that received `rows` in batches, sealed some of them, and may have been reopened.
async fn stored(rng: &mut Rng, folder: &std::path::Path, rows: &[Row], batch: fn(&[Row]) -> Rows) -> LocalSource {
    let options = Options {
        seal_samples: rng.usize(20..400),
        seal_events: rng.usize(20..400),
        // With little memory, single points are read in several batches or passes.
        ..Options::new(Limits::default(), [2 << 10, 12 << 10, 32 << 20][rng.usize(..3)])
    };
    let mut store = Store::open(folder, options).unwrap();
    for rows in rows.chunks(rng.usize(15..120)) {
        store.append("metrics", batch(rows), START).await.unwrap();
    }
    if rng.bool() {
        store = Store::open_to_read(folder, options).unwrap();
    }
    LocalSource::new(Arc::new(store))
}

#[tokio::test]
async fn stored_samples_conform_with_late_and_replaced_ones() {
    for seed in 0..25 {
        let (mut rng, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let mut rows = random_rows(&mut rng, false);
        if rng.bool() {
            rows.sort_by_key(|row| row.time);
        }
        let source = stored(&mut rng, folder.path(), &rows, |rows| Rows::Samples(samples_of(rows))).await;
        assert_random_triggers_conform(&mut rng, &source, &without_replaced(&rows), false).await;
    }
}

#[tokio::test]
async fn stored_events_conform() {
    for seed in 100..120 {
        let (mut rng, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let rows = random_rows(&mut rng, true);
        let source = stored(&mut rng, folder.path(), &rows, |rows| Rows::Events(events_of(rows))).await;
        assert_random_triggers_conform(&mut rng, &source, &rows, true).await;
    }
}

#[tokio::test]
async fn files_conform_and_tell_series_apart_by_their_text() {
    for seed in 200..215 {
        let mut rng = Rng::with_seed(seed);
        let rows = random_rows(&mut rng, true);
        let mut source = FileSource::default();
        rows.chunks(rng.usize(30..400)).for_each(|rows| source.add(events_of(rows)));
        assert_random_triggers_conform(&mut rng, &source, &rows, false).await;
    }
}
