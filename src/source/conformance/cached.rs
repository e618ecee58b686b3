//! A store that lives on, with warm caches, must answer as the reference evaluator does, and bit for bit as a cold one.

use std::path::Path;

use regex::Regex;

use super::*;
use crate::engine::{Groups, Outcome, Outcomes};
use crate::model::{Cell, Group, SeriesKind};

/// Rows arrive on a clock of their own, long after their times. A row is kept through two changes of the day.
const FIRST_DAY: Time = Time(START.0 + Duration::days(30).0);
const RETENTION: Duration = Duration::hours(60);

fn trigger(measure: &str) -> Trigger {
    Trigger::from_yaml(&format!("name: t\nthreshold: {{above: 1}}\n{measure}"))
}

/// Every value at the last of `ticks`, with the cells that it was made of.
async fn values(source: &dyn Source, trigger: &Trigger, ticks: &[Time]) -> Vec<(Group, Option<f64>, Vec<Cell>)> {
    let (mut all, limits) = (Vec::new(), Limits::default());
    let read = evaluate::values(source, trigger, ticks.iter().copied(), &limits, |readings| {
        let tick = readings.ticks.len() - 1;
        let of_group = |group: &Group| {
            let cells = readings.explain(readings.place(group), tick).into_iter().map(|term| term.reading.latest.cell);
            (group.clone(), readings.reading(readings.place(group), tick).value, Vec::from_iter(cells))
        };
        all = Vec::from_iter(readings.groups.iter().map(of_group));
        Ok(())
    });
    read.await.unwrap();
    all.retain(|(.., cells)| cells.iter().any(|cell| cell.has_rows || cell.is_idle));
    all
}

/// The scheduler's two shortcuts: a read that is shared with `others`, and skipping the groups that are well.
async fn assert_shortcuts_change_nothing(source: &dyn Source, trigger: &Trigger, others: &[Trigger], tick: Time) {
    let (limits, mut others) = (Limits::default(), others.to_vec());
    others.iter_mut().for_each(|other| other.measure.terms[0].selection = trigger.terms()[0].selection.clone());
    let shared =
        evaluate::shared_selection(trigger).and_then(|_| evaluate::read_shared(source, others.iter(), tick, &limits));
    let mut all = Vec::new();
    for (shared, wanted) in [(None, Outcomes::All), (shared.as_ref(), Outcomes::Eventful)] {
        let mut runs = evaluate::Runs::new(source, &trigger.measure, [tick].into_iter(), &limits).sharing(shared);
        let readings = runs.next().await.unwrap().unwrap();
        let read = readings.groups.iter().map(|group| (group.clone(), readings.reading(readings.place(group), 0)));
        let read = read.filter(|(_, reading)| reading.is_present);
        let values = Vec::from_iter(read.map(|(group, reading)| (group, reading.value)));
        let mut groups = Groups::from_iter(values.iter().map(|(group, _)| (group.clone(), Default::default())));
        let mut notices = Vec::new();
        let mut see = |outcome: &Outcome| notices.extend(outcome.notice.map(|notice| (outcome.group.clone(), notice)));
        evaluate::apply(source, trigger, &mut groups, (&readings, 0), &limits, wanted, &mut see).unwrap();
        all.push((values, notices));
    }
    assert_eq!(all[0], all[1], "{}at {tick}", trigger.origin.yaml);
}

struct Running<'a> {
    folder: &'a Path,
    options: Options,
    store: Arc<Store>,
    today: Time,
    /// With the day on which each arrived.
    rows: Vec<(Time, Row)>,
}

impl<'a> Running<'a> {
    fn new(folder: &'a Path, options: Options) -> Running<'a> {
        let store = Arc::new(Store::open(folder, options).unwrap());
        Running { folder, options, store, today: FIRST_DAY, rows: Vec::new() }
    }

    /// Now and then the store restarts, or a day passes, which seals its head and expires rows.
    async fn disturb(mut self, rng: &mut Rng) -> Running<'a> {
        if rng.u8(..8) == 0 {
            drop(self.store);
            self.store = Arc::new(Store::open(self.folder, self.options).unwrap());
        }
        if rng.u8(..5) == 0 {
            self.today = self.today + Duration::days(1);
            self.store.maintain(self.today, RETENTION).await.unwrap();
            self.rows.retain(|(arrived, _)| self.today - *arrived < RETENTION);
        }
        self
    }

    async fn append(&mut self, rows: &[Row], batch: Rows) {
        assert_eq!(self.store.append("metrics", batch, self.today).await.unwrap().count, 0);
        self.rows.extend(rows.iter().map(|row| (self.today, row.clone())));
    }

    async fn assert_right(&self, rows: &[Row], triggers: &[Trigger], tick: Time) {
        let warm = LocalSource::new(self.store.clone());
        let cold = LocalSource::new(Arc::new(Store::open_to_read(self.folder, self.options).unwrap()));
        for trigger in triggers {
            assert_run_conforms(&warm, rows, trigger, &[tick]).await;
            let both = (values(&warm, trigger, &[tick]).await, values(&cold, trigger, &[tick]).await);
            assert_eq!(both.0, both.1, "{}at {tick}", trigger.origin.yaml);
            assert_shortcuts_change_nothing(&warm, trigger, triggers, tick).await;
        }
    }
}

#[tokio::test]
async fn samples_that_are_late_replaced_or_expired_are_read_right_through_reloads_and_restarts() {
    // Seconds become minutes, so that series are silent for long enough to become dormant.
    let seconds = Regex::new(r"(\d)s\b").unwrap();
    let slow_trigger =
        |rng: &mut Rng| trigger(&seconds.replace_all(&random_measure(rng).replace(": 1m", ": 1h"), "${1}m"));
    for seed in 0..12 {
        let (mut rng, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let mut waiting = random_rows(&mut rng, false);
        waiting.iter_mut().for_each(|row| row.time = START + (row.time - START) * 60);
        let delay = |rng: &mut Rng| Duration::minutes(if rng.u8(..30) == 0 { rng.i64(0..150) } else { 0 });
        waiting.sort_by_cached_key(|row| row.time + delay(&mut rng));
        // The smallest cache holds hardly a block.
        let memory = [8 << 10, 32 << 20][usize::from(seed % 4 > 0)];
        let options = Options { seal_samples: rng.usize(8..60), ..Options::new(Limits::default(), memory) };
        let (mut running, mut triggers) =
            (Running::new(folder.path(), options), [(); 5].map(|()| slow_trigger(&mut rng)));
        for batch in waiting.chunks(8) {
            let replaced = rng.choice(&running.rows).filter(|_| rng.u8(..4) == 0);
            let replaced = replaced.map(|(_, row)| Row { value: Some(rng.i32(0..400).into()), ..row.clone() });
            let batch = Vec::from_iter(batch.iter().cloned().chain(replaced));
            running.append(&batch, Rows::Samples(samples_of(&batch))).await;
            running = running.disturb(&mut rng).await;
            if rng.u8(..3) == 0 {
                triggers[rng.usize(..5)] = slow_trigger(&mut rng);
            }
            let rows = without_replaced(&Vec::from_iter(running.rows.iter().map(|(_, row)| row.clone())));
            running
                .assert_right(&rows, &triggers, batch[rng.usize(..batch.len())].time + Duration(rng.i64(0..2)))
                .await;
        }
    }
}

#[tokio::test]
async fn events_that_are_late_or_expired_are_read_right_through_reloads_and_restarts() {
    let random_trigger = |rng: &mut Rng| {
        let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
        let name = pick(&["COUNT", "SUM", "AVG", "MIN", "MAX", "LAST", "RATE_MAX"]);
        let (group_by, filter) = (pick(&["[]", "zone", "host"]), pick(&["[]", "host != b", "v >= 50"]));
        let duration = pick(&["7s", "20s", "2m"]);
        trigger(&format!("calculate: {name}(v)\ngroup_by: {group_by}\nwhere: {filter}\nduration: {duration}\n"))
    };
    for seed in 0..2 {
        let (mut rng, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        // Enough for closed segments of the head, and for blocks that are summarised in pieces.
        let mut waiting = Vec::from_iter((0..70).flat_map(|_| random_rows(&mut rng, true)));
        waiting.iter_mut().for_each(|row| row.value = row.value.map(|value| value * 1.1));
        waiting.sort_by_cached_key(|row| row.time + Duration::seconds(if rng.u16(..2_000) == 0 { 60 } else { 0 }));
        let options = Options { seal_events: 5_000, ..Options::new(Limits::default(), 32 << 20) };
        let (mut running, mut triggers) =
            (Running::new(folder.path(), options), [(); 3].map(|()| random_trigger(&mut rng)));
        for (step, batch) in waiting.chunks(700).enumerate() {
            running.append(batch, Rows::Events(events_of(batch))).await;
            if step > 8 {
                running = running.disturb(&mut rng).await;
                triggers[step % 3] = random_trigger(&mut rng);
            }
            let rows = Vec::from_iter(running.rows.iter().map(|(_, row)| row.clone()));
            running.assert_right(&rows, &triggers, batch[rng.usize(..batch.len())].time).await;
        }
    }
}

/// One export of a process with a counter or a delta on two routes. `counter` is their start and their totals.
fn export(rng: &mut Rng, pod: usize, counter: &mut (Time, [f64; 2]), time: Time, batches: &mut [Samples; 2]) {
    if rng.u8(..12) == 0 {
        *counter = (time - Duration::seconds(rng.i64(1..200)), [0.0; 2]);
    }
    let (is_delta, says_start) = (pod.is_multiple_of(2), pod != 1);
    let steps = [0, 1].map(|route| (rng.u8(..[2, 25][route]) == 0).then(|| rng.f64() * 10_f64.powi(rng.i32(0..6))));
    counter.1.iter_mut().zip(steps).for_each(|(total, step)| *total += step.unwrap_or(0.0));
    for batch in batches {
        batch.start_process(&mut [("pod", &pod.to_string())]);
        for ((route, step), total) in ["a", "b"].into_iter().zip(steps).zip(counter.1) {
            if let Some(value) = if is_delta { step } else { Some(total).filter(|&total| total > 0.0) } {
                let kind = if is_delta { SeriesKind::Delta } else { SeriesKind::Plain };
                batch.start_series(kind, "v", &mut [("route", route)]);
                batch.push(time, value);
                if says_start && !is_delta {
                    batch.note_start(Some(counter.0), time);
                }
            }
        }
        let process = batch.process().unwrap();
        process.hear(time);
        process.has_metrics = true;
    }
}

#[tokio::test]
async fn an_increase_from_summaries_has_the_same_bits_as_one_from_every_point() {
    for seed in 0..6 {
        let (mut rng, folders) = (Rng::with_seed(seed), [(); 2].map(|()| tempfile::tempdir().unwrap()));
        let usual = Options::new(Limits::default(), 32 << 20);
        let sealing =
            Arc::new(Store::open(folders[0].path(), Options { seal_samples: rng.usize(10..90), ..usual }).unwrap());
        let unsealed = Arc::new(Store::open(folders[1].path(), usual).unwrap());
        let sources = (
            LocalSource::new(sealing.clone()),
            BareSource { rows: LocalSource::new(unsealed.clone()), uses_summaries: false },
        );
        let triggers =
            ["duration: 10m", "duration: 3h", "duration: 20m\nstarts_at_zero: true\nmax_gap: 0"].map(|keys| {
                format!("calculate: INCREASE(v)\n{keys}\ngroup_by: {}\n", ["route", "[pod, route]"][rng.usize(..2)])
            });
        let triggers = triggers.map(|measure| trigger(&measure));
        let (mut counters, mut silent_until) = ([(START, [0.0; 2]); 5], [START; 5]);
        for time in (1..150).map(|step| START + Duration::minutes(5 * step)) {
            let mut batches = <[Samples; 2]>::default();
            for pod in 0..5 {
                if rng.u8(..30) == 0 {
                    silent_until[pod] = time + Duration::minutes(rng.i64(0..300));
                }
                if time > silent_until[pod] {
                    export(&mut rng, pod, &mut counters[pod], time, &mut batches);
                }
            }
            for (store, batch) in [&sealing, &unsealed].into_iter().zip(batches) {
                store.append("metrics", Rows::Samples(batch), time).await.unwrap();
            }
            let tick = time + Duration::seconds([1, 0, -rng.i64(0..20_000)][rng.usize(..3)]);
            for trigger in &triggers {
                let both = (values(&sources.0, trigger, &[tick]).await, values(&sources.1, trigger, &[tick]).await);
                assert_eq!(both.0, both.1, "seed {seed}: {}at {tick}", trigger.origin.yaml);
            }
        }
    }
}
