//! A store with little memory reads single points in several batches or passes. That must not change any result.

use super::*;
use crate::engine::{Budget, OverLimit, SeriesSink};
use crate::model::{Group, SeriesPoints, Window};

const HOSTS: usize = 12;
const SMALL_MEMORY: usize = 48 << 10;
const TICK: Time = Time(START.0 + Duration::seconds(SECONDS).0);

/// Events in the dataset `e`, and samples of a gauge and of a native histogram in `metrics`.
async fn filled(folder: &std::path::Path, seed: u64) {
    let options = Options { seal_samples: 2_000, seal_events: 500, ..Options::new(Limits::default(), 32 << 20) };
    let (store, mut rng) = (Store::open(folder, options).unwrap(), Rng::with_seed(seed));
    let mut counts = [[0.0; 4]; HOSTS];
    for start in (0..SECONDS).step_by(20) {
        let (mut events, mut samples) = (Events::default(), Samples::default());
        for (second, host) in (start..start + 20).flat_map(|second| (0..HOSTS).map(move |host| (second, host))) {
            let (time, name, zone) = (START + Duration::seconds(second), format!("h{host}"), ["a", "b"][host % 2]);
            let wide = (rng.f64() - 0.5) * 10_f64.powi(rng.i32(-300..300));
            let value = [wide, rng.f64(), 1.0 + f64::EPSILON * f64::from(rng.u8(..)), 0.0, -0.0][rng.usize(..5)];
            events.start_row(time, if rng.u8(..6) == 0 { rng.u32(2..50) } else { 1 });
            events.set("host", Value::Text(&name));
            events.set("zone", Value::Text(zone));
            events.set("v", Value::Number(value));
            events.set("n", Value::Number(rng.u16(..).into()));
            let id = rng.u16(..1_500);
            events.set("id", Value::from_spelling(&if id % 3 == 0 { id.to_string() } else { format!("id-{id}") }));

            samples.add("v", &mut [("host", &name), ("zone", zone)], time, value);
            samples.add("n", &mut [("host", &name), ("zone", zone)], time, rng.u16(..).into());
            // Halfway, the first two buckets merge into one.
            let own = &mut counts[host];
            own.iter_mut().for_each(|count| *count += f64::from(rng.u8(..5)));
            let fine = vec![("1..2", own[0]), ("2..4", own[1])];
            let first = if second < SECONDS - 30 { fine } else { vec![("1..4", own[0] + own[1])] };
            for (bound, count) in first.into_iter().chain([("4..8", own[2]), ("8..16", own[3])]) {
                samples.add("h", &mut [("host", &name), ("zone", zone), ("le", bound)], time, count);
            }
        }
        store.append("e", Rows::Events(events), START).await.unwrap();
        store.append("metrics", Rows::Samples(samples), START).await.unwrap();
    }
}

fn opened(folder: &std::path::Path, memory: usize) -> LocalSource {
    LocalSource::new(Arc::new(Store::open_to_read(folder, Options::new(Limits::default(), memory)).unwrap()))
}

fn trigger(measure: &str) -> Trigger {
    Trigger::from_yaml(&format!("name: t\nthreshold: {{above: 1}}\n{}", measure.replace("; ", "\n")))
}

/// The bits of each group's value at each tick, and its number of points.
async fn results(source: &dyn Source, trigger: &Trigger, ticks: &[Time]) -> BTreeMap<(Time, Group), (u64, u32)> {
    let (mut all, limits) = (BTreeMap::new(), Limits::default());
    let read = evaluate::values(source, trigger, ticks.iter().copied(), &limits, |readings| {
        for (tick, group) in (0..readings.ticks.len()).flat_map(|at| readings.groups.iter().map(move |it| (at, it))) {
            let reading = readings.explain(readings.place(group), tick)[0].reading;
            let found = reading.value.map(|value| (value.to_bits(), reading.latest.cell.points));
            all.extend(found.map(|found| ((readings.ticks[tick], group.clone()), found)));
        }
        Ok(())
    });
    read.await.unwrap();
    all
}

#[tokio::test]
async fn little_memory_gives_the_same_bits() {
    let of_both = [
        "P50(v)",
        "P99(v); group_by: zone",
        "P001(v); compare: {to: 30s}",
        "COUNT_DISTINCT(v); group_by: zone",
        "COUNT_DISTINCT(host)",
        "CHANGES(v); series_by: host",
        "P90(n); derivative: {counter: false}; series_by: host",
        "COUNT_DISTINCT(n); derivative: {}; series_by: host; group_by: zone",
    ];
    let of_events = ["COUNT_DISTINCT(id); group_by: zone", "INCREASE(n); series_by: [id]", "MAX(n); derivative: {}"];
    let of_samples = ["P50(h); histogram: true; group_by: zone", "P90(h); histogram: true; across: max"];
    let all = of_both.iter().chain(&of_events).map(|measure| ("e", measure));
    let all = all.chain(of_both.iter().chain(&of_samples).map(|measure| ("metrics", measure)));

    let folder = tempfile::tempdir().unwrap();
    filled(folder.path(), 1).await;
    let (small, large) = (opened(folder.path(), SMALL_MEMORY), opened(folder.path(), 32 << 20));
    for (dataset, measure) in all {
        let trigger = trigger(&format!("dataset: {dataset}; duration: 150s; calculate: {measure}"));
        let ticks = [TICK - Duration::seconds(7), TICK];
        let expected = results(&large, &trigger, &ticks).await;
        assert!(expected.values().any(|&(_, points)| points > 100), "{measure} of {dataset} has too few points");
        assert_eq!(results(&small, &trigger, &ticks).await, expected, "{measure} of {dataset}");
    }
}

struct BatchSizes {
    points: Vec<usize>,
    needs_whole_series: bool,
}

impl SeriesSink for BatchSizes {
    fn needs_whole_series(&self) -> bool {
        self.needs_whole_series
    }

    fn add(&mut self, batch: Vec<SeriesPoints>, _: bool) -> Result<(), OverLimit> {
        self.points.push(batch.iter().map(|series| series.times.len()).sum());
        Ok(())
    }
}

#[tokio::test]
async fn every_point_is_in_one_batch_and_each_batch_fits() {
    let folder = tempfile::tempdir().unwrap();
    filled(folder.path(), 2).await;
    let (source, budget) = (opened(folder.path(), SMALL_MEMORY), Budget::of_one_tick(&Limits::default()));
    let (by_host, by_id) = ("CHANGES(v); series_by: host", "CHANGES(v); series_by: id");
    for (dataset, measure) in [("metrics", by_host), ("e", by_host), ("e", by_id), ("e", "SLOPE(v)")] {
        let trigger = trigger(&format!("dataset: {dataset}; duration: 1m; calculate: {measure}"));
        let (term, ranges) = (&trigger.terms()[0], [Window { from: START, to: TICK }]);
        let mut sizes = BatchSizes { points: Vec::new(), needs_whole_series: term.steps.is_some() };
        source.points_into(&term.selection, term.points_by(), &ranges, budget, &mut sizes).await.unwrap();
        assert_eq!(sizes.points.iter().sum::<usize>(), HOSTS * SECONDS as usize);
        // Pieces are passed on between tables, so they may exceed their share by one table.
        let most = SMALL_MEMORY / 4 / 16 + if sizes.needs_whole_series { 0 } else { 500 };
        assert!(sizes.points.iter().all(|&points| points <= most), "{measure}: {:?}", sizes.points);
    }
}
