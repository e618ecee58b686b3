//! Faults inside the service: panics, limits and damaged rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::outside::crash;
use super::world::{Answer, World, at, started, trigger};
use crate::model::Duration;
use crate::source::SourceError;

#[tokio::test(start_paused = true)]
async fn a_panic_anywhere_delays_an_alert_by_seconds_at_most() {
    // Every reading of the clock is tried, up to the last tick that another follows.
    let counted = started("", 10..20);
    counted.outside.lock().panic_after = Some(u32::MAX);
    counted.run_until(39).await;
    let count = u32::MAX - counted.outside.lock().panic_after.unwrap();
    assert!(count > 50, "{count}");
    drop(counted);
    for readings in 0..count {
        let world = started("", 10..20);
        world.outside.lock().panic_after = Some(readings);
        world.run_until(45).await;
        assert_eq!(world.outside.lock().panic_after, None);
        let mut heard = world.notifications("ops");
        heard.dedup();
        let statuses = Vec::from_iter(heard.iter().map(|heard| heard.status.name()));
        // A panic inside an evaluation fails that one tick, and the trigger says so.
        let was_failed = world.service().health.metrics.failed_evaluations.get() == 1;
        assert!(statuses == ["firing", "resolved"] || (was_failed && statuses.is_empty()), "{readings}: {statuses:?}");
        assert_eq!(world.problems().await, "", "{readings}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_task_that_keeps_crashing_is_a_problem_until_it_has_run_for_a_minute() {
    let (world, starts) = (started("", 0..0), Arc::new(AtomicU32::new(0)));
    tokio::spawn(world.service().supervise("the task", starts.clone(), |starts: Arc<AtomicU32>| async move {
        tokio::time::sleep(Duration::seconds(2).to_std()).await;
        match starts.fetch_add(1, Ordering::SeqCst) {
            0..3 => crash(),
            3 => {}
            _ => std::future::pending().await,
        }
    }));
    for second in (10..80).step_by(3) {
        world.run_until(second).await;
        assert!(world.service().health.readiness_problem().unwrap().to_string().starts_with("the task crashed"));
    }
    world.run_until(90).await;
    assert_eq!((starts.load(Ordering::SeqCst), world.problems().await), (5, String::new()));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_an_evaluation_fails_that_trigger_alone() {
    let mut world = World::new(&(trigger("name: bug, calculate: COUNT(host), notify: dev") + &trigger("")));
    world.feed("a", 900, 10..30);
    world.outside.lock().crashing_column = Some("host");
    world.start();
    world.run_until(45).await;
    assert_eq!(world.heard("ops"), ["firing@20", "resolved@40"]);
    assert!(world.problems().await.starts_with("the trigger bug fails: its evaluation crashed: a simulated bug"));
    world.outside.lock().crashing_column = None;
    world.run_until(55).await;
    assert_eq!(world.heard("dev"), ["error@30", "recovered@50"]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_sending_is_a_refusal() {
    let world = started("", 10..900);
    world.answer("ops", Answer::Panic);
    world.run_until(25).await;
    assert!(world.problems().await.contains("sending it crashed"));
    world.answer("ops", Answer::Accept);
    world.run_until(50).await;
    assert_eq!(world.heard("ops").len(), 1);
}

/// Six pods report until second 30, of which `firing` are high. Then six others do, of which the first is high.
async fn replace_pods(changes: &str, firing: usize) -> World {
    let mut world = World::new(&trigger(&format!("group_by: host, {changes}")));
    world.config += "limits: {groups: 10}";
    for pod in 0..6 {
        world.feed_late(&format!("old{pod}"), [0, 10, 20], 0, |_| if pod < firing { 9.0 } else { 1.0 });
        world.feed_late(&format!("new{pod}"), (30..900).step_by(10), 0, |_| if pod == 0 { 9.0 } else { 1.0 });
    }
    world.start();
    world.run_until(100).await;
    world
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_silent_groups_make_room_and_those_that_fire_go_last() {
    let world = replace_pods("", 4).await;
    assert_eq!(world.notices("ops")[4..], ["new0 firing"]);
    assert!(world.problems().await.is_empty() && world.warnings().await.contains("limits.groups"));

    let world = replace_pods("", 5).await;
    assert_eq!(world.notices("ops")[5..], ["new0 firing", "old0 resolved"]);
    assert!(world.notifications("ops")[1].alerts[1].summary.contains("limits.groups"));
}

#[tokio::test(start_paused = true)]
async fn forgetting_a_group_whose_silence_should_alert_is_a_problem() {
    let world = replace_pods("on_no_data: alert", 0).await;
    assert!(world.problems().await.starts_with("limits.groups is reached"));
    world.run_until(700).await;
    assert_eq!(world.problems().await, "");
}

#[tokio::test(start_paused = true)]
async fn a_damaged_row_stops_nothing_and_its_alert_still_ends() {
    for (damage, is_told_again) in [
        ("UPDATE alert_groups SET state = 'x' WHERE trigger_key = 't'", true),
        ("UPDATE alert_groups SET told = '[{' WHERE trigger_key = 't'", true),
        ("UPDATE alert_groups SET alert = '{}' WHERE trigger_key = 't'", true),
        ("UPDATE alert_groups SET labels = '[\"b\"]' WHERE trigger_key = 't'", true),
        ("UPDATE alert_groups SET state = '', alert = x'ff' WHERE trigger_key = 't'", true),
        ("UPDATE triggers SET registration = 'x', failure = 'x', revision = 'x' WHERE key = 't'", false),
        ("INSERT INTO alert_groups VALUES ('t', 'x', 'x', 'x', 'x', 'x')", false),
        ("INSERT INTO silences VALUES ('s', 9000000000000000000, 'x')", false),
    ] {
        let mut world = World::new(&(trigger("group_by: host") + &trigger("name: other, notify: dev")));
        world.feed("a", 900, 10..50);
        world.start();
        world.run_until(25).await;
        world.sql(damage);
        world.start();
        world.run_until(45).await;
        assert_eq!(world.service().status.alerts(None).await.unwrap().len(), 2, "{damage}");
        assert!(world.problems().await.is_empty() && world.warnings().await.contains("damaged"), "{damage}");
        world.run_until(70).await;
        let heard =
            if is_told_again { &["firing@20", "firing@30", "resolved@60"][..] } else { &["firing@20", "resolved@60"] };
        assert_eq!(world.heard("ops"), heard, "{damage}");
        assert_eq!(world.heard("dev"), ["firing@20", "resolved@60"], "{damage}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_alert_whose_stored_notification_is_damaged_is_sent_anew() {
    let world = started("", 10..900);
    world.answer("ops", Answer::down());
    world.run_until(25).await;
    world.sql("UPDATE outbox SET body = 'x'");
    world.answer("ops", Answer::Accept);
    world.run_until(29).await;
    assert!(world.problems().await.contains("damaged"));
    world.run_until(45).await;
    assert_eq!((world.notifications("ops")[0].alerts[0].since, world.problems().await), (at(20), String::new()));
}

#[tokio::test(start_paused = true)]
async fn a_notification_whose_status_is_damaged_is_sent_after_all() {
    let world = started("", 10..900);
    world.answer("ops", Answer::down());
    world.run_until(25).await;
    world.sql("UPDATE outbox SET status = 'pendinf'");
    world.answer("ops", Answer::Accept);
    world.state().expire(at(0)).await.unwrap();
    world.run_until(45).await;
    assert_eq!(world.notifications("ops").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn ticks_missed_during_a_restart_wait_for_a_source_that_is_briefly_away() {
    let mut world = started("source: far", 30..50);
    world.run_until(5).await;
    world.kill();
    world.run_until(65).await;
    world.outside.lock().far_error = Some(SourceError::Unavailable("connection refused".to_owned()));
    world.start();
    world.run_until(66).await;
    world.outside.lock().far_error = None;
    world.run_until(200).await;
    let heard = Vec::from_iter(world.notifications("ops").iter().map(|heard| (heard.status.name(), heard.time)));
    assert_eq!(heard, [("firing", at(40)), ("resolved", at(60))]);
}

#[tokio::test(start_paused = true)]
async fn one_tick_that_always_times_out_is_skipped_once_later_ones_can_be_read() {
    let world = started("source: far, on_error: ignore", 40..900);
    world.outside.lock().far_times_out_at = Some(at(15));
    world.run_until(100).await;
    assert_eq!((world.notifications("ops")[0].time, world.problems().await), (at(50), String::new()));
}

#[tokio::test(start_paused = true)]
async fn a_replica_reports_the_failing_triggers_of_the_others() {
    let world = World::new(&trigger("source: far"));
    let mut replicas = ["a", "b"].map(|id| world.replica(id));
    replicas.iter_mut().for_each(World::start);
    world.outside.lock().far_error = Some(SourceError::Rejected("no such table".to_owned()));
    world.run_until(15).await;
    for replica in &replicas {
        assert!(replica.problems().await.contains("the trigger t fails: no such table"));
    }
}
