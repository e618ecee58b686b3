//! Receivers that fail.

use super::world::{Answer, World, at, started};
use crate::model::Duration;
use crate::notify::{SendError, Status};
use crate::state::Search;

fn waits(world: &World) -> Vec<f64> {
    world.outside.lock().attempts.windows(2).map(|pair| (pair[1].0 - pair[0].0).as_seconds()).collect()
}

#[tokio::test(start_paused = true)]
async fn an_alert_that_fires_and_clears_during_an_outage_and_a_crash_arrives_whole() {
    let mut world = started("", 10..30);
    world.answer("ops", Answer::down());
    world.run_until(100).await;
    world.start();
    world.run_until(120).await;
    world.answer("ops", Answer::Accept);
    world.run_until(200).await;
    let heard =
        Vec::from_iter(world.notifications("ops").iter().map(|notification| (notification.status, notification.time)));
    assert_eq!(heard, [(Status::Firing, at(20)), (Status::Resolved, at(40))]);
}

#[tokio::test(start_paused = true)]
async fn a_recipient_that_hangs_delays_no_other() {
    let world = started("notify: [dev, ops]", 10..30);
    world.answer("dev", Answer::Hang);
    world.run_until(60).await;
    assert_eq!(world.heard("ops"), ["firing@20", "resolved@40"]);
}

#[tokio::test(start_paused = true)]
async fn retries_double_up_to_a_minute_and_end_after_a_day() {
    let world = started("duration: 1m, cron: '1 0 1 1 *'", 0..900);
    world.answer("ops", Answer::down());
    world.run_until(25 * 3_600).await;
    let waits = waits(&world);
    for (wait, least) in waits.iter().zip([1.0, 2.0, 4.0, 8.0, 16.0, 32.0]) {
        assert!((least..least * 1.26).contains(wait), "{wait}");
    }
    assert!(waits[6..].iter().all(|wait| (50.0..60.01).contains(wait)));
    assert!((86_400.0..86_461.0).contains(&waits.iter().sum::<f64>()));
    assert_eq!(world.state().deliveries(Search::default()).await.unwrap()[0].status, "failed");
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_heeded_even_across_a_restart() {
    let mut world = started("", 0..900);
    world.answer(
        "ops",
        Answer::Fail(SendError::Retryable { cause: "429".to_owned(), retry_after: Some(Duration::seconds(20)) }),
    );
    world.run_until(35).await;
    world.start();
    world.run_until(55).await;
    assert_eq!(Vec::from_iter(waits(&world).iter().map(|wait| wait.round())), [20.0, 20.0]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_notification_holds_up_nothing_and_can_be_sent_again() {
    let world = started("", 10..30);
    world.answer("ops", Answer::Fail(SendError::Permanent { cause: "404".to_owned() }));
    world.run_until(25).await;
    world.answer("ops", Answer::Accept);
    world.run_until(45).await;
    let failed = world.state().deliveries(Search::default()).await.unwrap().remove(1);
    assert_eq!((failed.status.as_str(), failed.attempts[0].error.as_deref()), ("failed", Some("404")));
    assert!(world.state().retry(failed.id, at(45)).await.unwrap());
    world.run_until(60).await;
    assert_eq!(
        Vec::from_iter(world.notifications("ops").iter().map(|notification| notification.status)),
        [Status::Resolved, Status::Firing]
    );
}
