//! Keeps the store's heartbeat and retention going, and reports what is wrong with the store.

use std::sync::Arc;

use super::Service;
use crate::cluster::ID_FILE;
use crate::health::{Health, Problem};
use crate::model::Time;
use crate::model::wording::quote;
use crate::state::Sqlite;
use crate::store::{FullLimit, HEARTBEAT, OpenFiles, Retention, Store, StoreError, sqlite};

const MAX_DAMAGE_SHOWN: usize = 10;

pub async fn maintain_store(service: Arc<Service>, store: Arc<Store>) {
    let state_files = match service.membership.is_shared() {
        true => vec![store.folder().join(ID_FILE)],
        false => sqlite::files(&Sqlite::path(store.folder())).to_vec(),
    };
    let files = Arc::new(OpenFiles::new(store.files().into_iter().chain(state_files)));
    let mut reloads = service.setup.subscribe();
    let mut retention = service.setup.get().retention();
    loop {
        report_damage(&store, &service.health);
        // Write one last heartbeat at shutdown: it marks the start of the downtime.
        let is_running = service.clock.sleep(HEARTBEAT).await;
        if reloads.has_changed().unwrap_or(false) {
            retention = reloads.borrow_and_update().retention();
        }
        maintain(&store, &service.health, service.clock.now(), retention.clone()).await;
        if !is_running {
            return;
        }
        check_files(files.clone(), &service.health).await;
    }
}

async fn maintain(store: &Store, health: &Health, now: Time, retention: impl Into<Retention>) {
    let outcome = health.conditions.watch("writing rows", store.maintain(now, retention)).await;
    health.store.record("write rows", &outcome);
    if let Err(error @ StoreError::WriterCrashed) = outcome {
        health.fail(format!("{error}; start ratewatch again, and please report this bug"));
    }
    if let Some(column) = store.take_short_of_memory() {
        let advice = "raise memory_mib, or use a shorter duration or more filters";
        let text =
            format!("{} is read again and again to keep within memory_mib, which is slow; {advice}", quote(&column));
        health.conditions.warn("memory_mib", &text);
    }
    let full = store.full_limits();
    for (limit, key) in [(FullLimit::Series, "series"), (FullLimit::Datasets, "datasets")] {
        let problem = || Problem::LimitReached { key, effect: format!("rows of new {key} are refused") };
        health.conditions.set(&format!("limits.{key}"), full.contains(&limit).then(problem));
    }
}

fn report_damage(store: &Store, health: &Health) {
    for (index, damage) in store.damage().iter().rev().take(MAX_DAMAGE_SHOWN).enumerate() {
        health.conditions.warn(&format!("damage {index}"), &damage.to_string());
    }
}

async fn check_files(files: Arc<OpenFiles>, health: &Health) {
    let check = tokio::task::spawn_blocking(move || files.replaced().map(|path| path.display().to_string()));
    if let Ok(replaced) = health.conditions.watch("checking the data folder", check).await {
        health.conditions.set("data folder", replaced.map(|path| Problem::FileReplaced { path }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Budget;
    use crate::model::{Aggregate, Duration, Limits, Samples, Selection, Window};
    use crate::source::{LocalSource, Source};
    use crate::store::{Options, Rows};

    const NOON: Time = Time::from_seconds(1_704_110_400);
    const HOUR: Duration = Duration::hours(1);

    fn start(limits: Limits) -> (Store, Health, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        (Store::open(folder.path(), Options::new(limits, 32 << 20)).unwrap(), Health::new(NOON), folder)
    }

    #[tokio::test]
    async fn a_full_limit_is_a_problem_until_there_is_room_or_nothing_is_refused() {
        let (store, health, _folder) = start(Limits { series: 1, datasets: 1, ..Limits::default() });
        let at = |minute| NOON + Duration::minutes(minute);
        let send = async |dataset, host, minute| {
            let mut samples = Samples::default();
            samples.add("v", &mut [("host", host)], at(minute), 1.0);
            store.append(dataset, Rows::Samples(samples), at(minute)).await.is_ok_and(|refusals| refusals.count == 0)
        };
        let problems = async |minute| {
            maintain(&store, &health, at(minute), HOUR).await;
            Vec::from_iter(health.conditions.problems().iter().map(Problem::subject))
        };
        assert!(send("metrics", "a", 0).await && problems(0).await.is_empty());
        assert!(!send("metrics", "b", 1).await);
        assert_eq!(problems(10).await, ["limits.series"]);
        assert!(problems(30).await.is_empty());

        assert!(!send("metrics", "b", 59).await && !send("other", "b", 59).await);
        assert!(problems(61).await.is_empty(), "the first series has expired");
        assert!(send("other", "b", 61).await && !send("metrics", "a", 61).await);
        assert_eq!(problems(62).await, ["limits.datasets"]);
    }

    #[tokio::test]
    async fn a_read_that_takes_many_passes_is_a_warning() {
        let (folder, health) = (tempfile::tempdir().unwrap(), Health::new(NOON));
        let store = Arc::new(Store::open(folder.path(), Options::new(Limits::default(), 8 << 10)).unwrap());
        let mut samples = Samples::default();
        (0..20_000).for_each(|index| samples.add("v", &mut [], NOON + Duration::millis(index), index as f64));
        store.append("metrics", Rows::Samples(samples), NOON).await.unwrap();
        let warnings = async |millis| {
            let selection = Selection { dataset: "metrics".into(), column: Some("v".into()), ..Selection::default() };
            let (source, budget) = (LocalSource::new(store.clone()), Budget::of_one_tick(&Limits::default()));
            let windows = [Window { from: NOON, to: NOON + Duration::millis(millis) }];
            let grid = source.aggregate(&selection, Aggregate::CountDistinct, &windows, budget).await.unwrap();
            assert_eq!(grid.cells[0].value, millis as f64);
            maintain(&store, &health, NOON, HOUR).await;
            health.conditions.warnings().concat()
        };
        assert_eq!(warnings(100).await, "");
        assert!(warnings(5_000).await.contains("is read again and again to keep within memory_mib"));
    }

    #[tokio::test]
    async fn a_crashed_writer_ends_the_process() {
        let (store, health, _folder) = start(Limits::default());
        maintain(&store, &health, NOON, HOUR).await;
        assert_eq!(health.fatal.get(), None);
        store.run_on_writer(|| panic!("a simulated bug"));
        maintain(&store, &health, NOON, HOUR).await;
        assert!(health.fatal.get().unwrap().starts_with("the store's writer has crashed"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_hung_writer_is_a_problem_until_it_goes_on() {
        let (store, health, _folder) = start(Limits::default());
        let (release, released) = std::sync::mpsc::channel::<()>();
        store.run_on_writer(move || _ = released.recv());
        let (_, during) = tokio::join!(maintain(&store, &health, NOON, HOUR), async {
            tokio::time::sleep(Duration::seconds(61).to_std()).await;
            let problems = health.conditions.problems();
            drop(release);
            problems
        });
        assert_eq!(during, [Problem::Stalled { doing: "writing rows" }]);
        assert_eq!(health.conditions.problems(), []);
    }
}
