//! Evaluations that fail or are slow.

use super::world::{World, at, started, trigger};
use crate::model::Duration;
use crate::source::SourceError;

async fn source_away(world: &World, from: i64, to: i64) {
    world.run_until(from).await;
    world.outside.lock().far_error = Some(SourceError::Unavailable("connection refused".to_owned()));
    world.run_until(to).await;
    world.outside.lock().far_error = None;
}

#[tokio::test(start_paused = true)]
async fn a_source_that_is_down_for_one_tick_changes_nothing() {
    let world = started("source: far, on_no_data: alert", 0..900);
    source_away(&world, 15, 29).await;
    world.run_until(100).await;
    assert_eq!(
        (world.heard("ops"), world.service().health.metrics.failed_evaluations.get()),
        (vec!["firing@10".to_owned()], 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_tick_is_tried_again_until_the_next_is_due() {
    let world = started("source: far", 10..20);
    source_away(&world, 15, 22).await;
    world.run_until(40).await;
    assert_eq!(world.heard("ops"), ["firing@23", "resolved@30"]);
}

#[tokio::test(start_paused = true)]
async fn one_source_that_stays_away_makes_one_notification_that_lists_its_triggers() {
    let triggers =
        ["name: a", "name: b", "name: quiet, on_error: ignore"].map(|keys| trigger(&format!("source: far, {keys}")));
    let mut world = World::new(&triggers.concat());
    world.start();
    source_away(&world, 5, 65).await;
    world.start();
    world.run_until(200).await;
    assert_eq!(world.heard("ops"), ["error@37", "recovered@65"]);
    let error = world.notifications("ops").remove(0);
    assert_eq!(
        (error.trigger.as_str(), Vec::from_iter(error.failures.iter().map(|failure| failure.trigger.as_str()))),
        ("source far", vec!["a", "b"])
    );
}

#[tokio::test(start_paused = true)]
async fn five_minutes_of_failing_are_notified_whatever_the_schedule() {
    let world = started("source: far, duration: 1h, every: 1h", 0..0);
    source_away(&world, 3_500, 4_000).await;
    world.run_until(4_100).await;
    let seconds = Vec::from_iter(
        world.notifications("ops").iter().map(|notification| notification.time.seconds() - at(0).seconds()),
    );
    assert!(matches!(seconds[..], [3_900..=3_906, 4_000..=4_031]), "{seconds:?}");
}

#[tokio::test(start_paused = true)]
async fn a_slow_source_holds_up_only_its_own_trigger_and_shows_its_lag() {
    let mut world = World::new(&(trigger("name: slow, source: far, notify: dev") + &trigger("")));
    world.feed("a", 900, 20..40);
    world.outside.lock().far_delay = Duration::seconds(35);
    world.start();
    world.run_until(85).await;
    assert_eq!(world.heard("ops"), ["firing@30", "resolved@50"]);
    assert_eq!(world.heard("dev"), ["firing@80"]);
    let lag = |name| world.service().health.read(name, |status| status.lag(at(85)).as_seconds().round());
    assert_eq!((lag("slow"), lag("t")), (60.0, 0.0));
}

#[tokio::test(start_paused = true)]
async fn too_many_groups_fail_one_trigger_and_leave_its_alerts_firing() {
    let mut world = World::new(&(trigger("group_by: host") + &trigger("name: other, notify: dev")));
    world.config += "limits: {groups: 2}";
    world.feed("a", 900, 0..50);
    ["b", "c"].iter().for_each(|host| world.feed_late(host, (20..900).step_by(10), 0, |_| 1.0));
    world.start();
    world.run_until(100).await;
    assert_eq!(
        (world.heard("ops"), world.heard("dev")),
        (vec!["firing@10".into(), "error@50".into()], vec!["firing@10".into(), "resolved@60".into()])
    );
    assert!(world.notifications("ops")[1].failures[0].error.contains("limits.groups"));
    assert_eq!(world.state().active_alerts(None).await.unwrap().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_was_itself_down_is_not_asked_for_the_ticks_of_its_outage() {
    // If it scraped all along, the gap is real. If not, the alert must neither end nor start again.
    for (gap, expected) in [(400..500, &["firing", "resolved", "firing"][..]), (100..600, &["firing"])] {
        let mut world =
            World::new("{name: t, source: far, promql: v, every: 10s, delay: 0s, notify: ops, on_error: ignore}");
        world.feed_late("a", (0..900).step_by(10).filter(|second| !gap.contains(second)), 0, |_| 1.0);
        world.start();
        world.run_until(95).await;
        world.outside.lock().far_error = Some(SourceError::Unavailable("refused".to_owned()));
        world.run_until(590).await;
        world.outside.lock().far_error = None;
        world.run_until(800).await;
        assert_eq!(Vec::from_iter(world.notifications("ops").iter().map(|it| it.status.name())), expected);
        assert_eq!(world.warnings().await.contains("did not scrape"), expected.len() == 1);
        assert_eq!(world.problems().await, "");
    }
}
