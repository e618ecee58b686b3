use super::*;
use crate::model::Value;

const NOON: Time = Time::from_seconds(1_704_110_400);
const WEEK: Duration = Duration::days(7);

fn options() -> Options {
    Options::new(Limits::default(), 32 << 20)
}

fn sample(host: &str, time: Time) -> Rows {
    let mut samples = Samples::default();
    samples.add("v", &mut [("host", host)], time, 1.0);
    Rows::Samples(samples)
}

fn event(time: Time) -> Rows {
    let mut events = Events::default();
    events.start_row(time, 1);
    events.set("status", Value::Number(200.0));
    Rows::Events(events)
}

#[tokio::test]
async fn retention_counts_from_arrival_and_frees_series_and_datasets() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), options()).unwrap();
    let long_ago = NOON - Duration::days(1_000);
    store.append("Old", event(long_ago), NOON).await.unwrap();
    store.append("metrics", sample("gone", long_ago), NOON).await.unwrap();
    store.maintain(NOON + Duration::days(6), WEEK).await.unwrap();
    assert_eq!(
        (store.datasets(), store.event_columns("old")),
        (vec!["metrics".into(), "old".into()], vec!["status".into()])
    );

    store.append("metrics", sample("kept", NOON), NOON + Duration::days(6)).await.unwrap();
    store.maintain(NOON + Duration::days(8), WEEK).await.unwrap();
    store.append("metrics", sample("kept", NOON + Duration(1)), NOON + Duration::days(8)).await.unwrap();
    for store in [Store::open_to_read(folder.path(), options()).unwrap(), store] {
        let snapshot = store.snapshot("metrics", Some("v"));
        let hosts: Vec<_> = snapshot
            .metric
            .iter()
            .flat_map(|metric| &metric.series)
            .map(|series| series.key.label("host").unwrap())
            .collect();
        assert_eq!((store.datasets(), hosts), (vec!["metrics".into()], vec!["kept"]));
        assert_eq!(snapshot.span, Some(Window::spanning(NOON, NOON + Duration(1))));
    }
}

#[tokio::test]
async fn limits_refuse_only_what_is_past_them() {
    let folder = tempfile::tempdir().unwrap();
    let store =
        Store::open(folder.path(), Options::new(Limits { series: 1, datasets: 1, ..Limits::default() }, 32 << 20))
            .unwrap();
    let refusal = async |rows| store.append("metrics", rows, NOON).await.unwrap().cause.unwrap_or_default();
    assert_eq!(refusal(sample("a", NOON)).await, "");
    assert!(refusal(sample("b", NOON)).await.contains("limits.series"));
    assert!(refusal(sample("a", NOON + Duration::hours(2))).await.contains("limits.future"));
    assert!(store.append("other", event(NOON), NOON).await.unwrap_err().to_string().contains("limits.datasets"));
    assert_eq!(refusal(sample("a", NOON + Duration::minutes(59))).await, "");
}

#[tokio::test]
async fn downtime_is_the_time_between_runs_and_any_pause_within_one() {
    let folder = tempfile::tempdir().unwrap();
    let at = |seconds| NOON + Duration::seconds(seconds);
    for run in [[0, 5, 10], [12, 17, 100]] {
        let store = Store::open(folder.path(), options()).unwrap();
        for seconds in run {
            store.maintain(at(seconds), WEEK).await.unwrap();
        }
    }
    let downtime = Store::open_to_read(folder.path(), options()).unwrap().downtime(Window::ALL);
    assert_eq!(downtime.0, [Window { from: at(10), to: at(12) }, Window { from: at(17), to: at(100) }]);
}

#[test]
fn a_damaged_blob_is_an_error_and_no_panic() {
    let Rows::Events(mut events) = event(NOON) else { unreachable!() };
    events.set("name", Value::Text("größe"));
    let points = catalog::Points { times: vec![1, 5, 9], values: vec![1.0, 2.0, 3.0] };
    let mut rng = fastrand::Rng::with_seed(1);
    for sound in [format::write_event_batch(&events), format::write_sample_block(&[(7, &points)])] {
        let mut refused = 0;
        for _ in 0..2_000 {
            let mut bytes = sound[..rng.usize(1..=sound.len())].to_vec();
            let place = rng.usize(..bytes.len());
            bytes[place] = rng.u8(..);
            let (events, block) = (format::read_event_batch(&bytes), format::read_sample_block(&bytes));
            refused += usize::from(events.map(|events| events.rows().len()).is_none() && block.is_none());
        }
        assert!(refused > 1_000);
    }
}
