//! Routes, batches, inhibition and acknowledging, case by case.

use super::outside::refusal;
use super::world::{Answer, World, trigger};
use crate::model::Duration;
use crate::source::SourceError;

/// `ops` has the further keys in `of_ops`.
fn world(of_ops: &str, config: &str, triggers: &[&str]) -> World {
    let mut world = World::new(&String::from_iter(triggers.iter().map(|keys| trigger(keys))));
    let hook = "webhook: {url: 'http://localhost'}";
    world.config = format!("recipients: {{ops: {{{hook}, {of_ops}}}, dev: {{{hook}}}}}\n{config}");
    world.start();
    world
}

/// What `ops` has heard of one trigger.
fn heard_of(world: &World, trigger: &str) -> Vec<String> {
    let all = world.notifications("ops").into_iter().zip(world.heard("ops"));
    all.filter(|(notification, _)| notification.trigger == trigger).map(|(_, heard)| heard).collect()
}

const ESCALATION: &str = "routes: [{after: 25s, notify: [dev]}]";

#[tokio::test(start_paused = true)]
async fn an_alert_escalates_between_ticks_and_only_if_it_lasts() {
    for (high, expected) in [(0..60, &["firing@35", "resolved@70"][..]), (0..20, &[])] {
        let world = world("", ESCALATION, &["name: t"]);
        world.feed("a", 900, high);
        world.run_until(100).await;
        assert_eq!(world.heard("dev"), expected);
        assert_eq!(world.heard("ops").len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn an_acknowledgement_stops_repeats_and_escalation_until_the_severity_rises_or_it_is_undone() {
    let levels = "repeat: 20s, threshold: [{above: 5, severity: warning}, {above: 50}]";
    for is_undone in [false, true] {
        let mut world = world("", ESCALATION, &[levels]);
        world.feed_late("a", (0..900).step_by(10), 0, |second| if second < 100 || is_undone { 9.0 } else { 99.0 });
        world.run_until(15).await;
        assert_eq!(world.acknowledge("t", true).await, 1);
        world.run_until(50).await;
        world.start();
        world.run_until(105).await;
        assert_eq!((world.heard("ops"), world.heard("dev").len()), (vec!["firing@10".to_owned()], 0));
        if is_undone {
            world.acknowledge("t", false).await;
        }
        world.run_until(115).await;
        assert_eq!(world.heard("ops").len(), 2);
        assert!(world.heard("dev")[0].starts_with("firing@11"));
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_goes_to_everyone_whom_a_route_could_reach_at_once() {
    let routes = "routes: [{match: [host = z], notify: [ops]}, {after: 1s, notify: [dev]}]\n\
        inhibit: [{when: [trigger = cause], hold: [trigger = t]}]";
    let world = world("", routes, &["source: far, group_by: host, notify: []", "name: cause, notify: []"]);
    world.feed("a", 900, 0..900);
    world.outside.lock().far_error = Some(SourceError::Rejected("no".to_owned()));
    world.run_until(200).await;
    assert!(heard_of(&world, "t")[0].starts_with("error"));
    assert!(world.notifications("dev").iter().all(|notification| notification.trigger == "cause"));
}

#[tokio::test(start_paused = true)]
async fn a_batch_keeps_its_interval_unless_it_gets_worse_or_is_over() {
    let triggers = ["group_by: host, threshold: {above: 5, severity: warning}", "name: worse, where: host = c"];
    let world = world("batch: {wait: 5s, interval: 1m}", "", &triggers);
    for (host, high) in [("a", 0..110), ("b", 20..30), ("c", 90..100)] {
        world.feed(host, 900, high);
    }
    world.run_until(400).await;
    assert_eq!(world.heard("ops"), ["firing@15", "firing@75", "firing@105", "resolved@121"]);
    // `b` fired and resolved within one interval, and is there with both.
    let second = &world.notifications("ops")[1];
    assert_eq!(Vec::from_iter(second.members().iter().map(|it| it.status.name())), ["firing", "resolved"]);
}

const INHIBIT: &str = "inhibit: [{when: [trigger = cause], hold: [trigger != cause], same: [host]}]";

#[tokio::test(start_paused = true)]
async fn effects_are_held_while_their_cause_fires_whichever_is_evaluated_first() {
    for cause in ["source: local", "source: far", "delay: 4s"] {
        let cause = format!("name: cause, group_by: host, threshold: {{above: 50}}, {cause}");
        let world = world("", INHIBIT, &["group_by: host", &cause]);
        world.outside.lock().far_delay = Duration::seconds(3);
        // `outlasts` fires for longer than its cause, `ends` does not, and `alone` has none.
        for (host, cause_ends, own_ends) in [("outlasts", 30, 60), ("ends", 30, 30), ("alone", 0, 20)] {
            let value = |second| if second < cause_ends { 99.0 } else { f64::from(second < own_ends) * 9.0 };
            world.feed_late(host, (0..900).step_by(10), 0, value);
        }
        world.run_until(19).await;
        let alerts = world.service().status.alerts(Some("t")).await.unwrap();
        assert_eq!(alerts.iter().filter(|view| view.held_by.is_some()).count(), 2);
        world.run_until(100).await;
        let own = world.notifications("ops").into_iter().filter(|it| it.trigger == "t").flat_map(|it| it.alerts);
        let own = Vec::from_iter(own.map(|alert| format!("{} {}", alert.group["host"], alert.status.name())));
        assert_eq!(own, ["alone firing", "alone resolved", "outlasts firing", "outlasts resolved"], "{cause}");
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_held_by_itself_by_a_ring_or_without_the_labels_of_same() {
    let pair = |when, hold| format!("{{when: [trigger = {when}], hold: [trigger = {hold}]}}");
    for (inhibit, expected) in [
        ("{when: [severity = critical], hold: [severity = critical]}".to_owned(), 3),
        ([pair("a", "b"), pair("b", "c"), pair("c", "a")].join(", "), 3),
        ([pair("a", "b"), pair("b", "a"), pair("b", "c")].join(", "), 2),
        ("{when: [trigger = a], hold: [trigger = b], same: [rack]}".to_owned(), 3),
    ] {
        let world = world("", &format!("inhibit: [{inhibit}]"), &["name: a", "name: b", "name: c"]);
        world.feed("a", 900, 0..900);
        world.run_until(11).await;
        assert_eq!(world.heard("ops").len(), expected, "{inhibit}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cause_that_fails_hangs_or_has_no_data_holds_nothing() {
    let inhibit = "inhibit: [{when: [trigger = cause], hold: [trigger = t]}]";
    let triggers = ["where: host = effect", "name: cause, source: far, where: host = cause, on_error: ignore"];
    for (fault, expected) in [("fails", 30..41), ("no data", 70..71), ("hangs", 120..141), ("never answers", 30..34)] {
        let world = world("", inhibit, &triggers);
        world.feed("effect", 900, 0..900);
        world.feed("cause", if fault == "no data" { 20 } else { 900 }, 0..900);
        world.run_until(if fault == "never answers" { 1 } else { 25 }).await;
        match fault {
            "fails" => world.outside.lock().far_error = Some(SourceError::Unavailable("down".to_owned())),
            "no data" => {}
            _ => world.outside.lock().far_delay = Duration::hours(1),
        }
        world.run_until(200).await;
        let heard = heard_of(&world, "t");
        assert!(expected.clone().any(|second| heard == [format!("firing@{second}")]), "{fault}: {heard:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn whoever_got_a_firing_gets_its_end_after_the_route_or_the_batch_is_gone() {
    let mut world = world("batch: {wait: 5s}", "routes: [{notify: [dev]}]", &["name: t"]);
    world.feed("a", 900, 0..50);
    world.run_until(20).await;
    world.config = World::new("").config;
    world.reload(&trigger("name: t"));
    world.run_until(100).await;
    assert_eq!(world.heard("ops"), ["firing@15", "resolved@60"]);
    assert_eq!(world.heard("dev"), ["firing@10", "resolved@60"]);
}

#[tokio::test(start_paused = true)]
async fn a_later_cause_does_not_hold_an_alert_that_is_caught_up() {
    let inhibit = "inhibit: [{when: [trigger = cause], hold: [trigger = t]}]";
    let mut world = world("", inhibit, &["where: host = effect", "name: cause, where: host = cause"]);
    world.feed("effect", 900, 20..40);
    world.feed("cause", 900, 60..900);
    world.run_until(5).await;
    world.kill();
    world.run_until(101).await;
    world.start();
    world.run_until(105).await;
    assert_eq!(heard_of(&world, "t"), ["firing@101", "resolved@101"]);
}

#[tokio::test(start_paused = true)]
async fn an_effect_with_a_longer_delay_is_not_sent_if_it_ends_with_its_cause() {
    for (end, expected) in [(100, &[][..]), (120, &["firing@140", "resolved@160"])] {
        let inhibit = "inhibit: [{when: [trigger = cause], hold: [trigger = t]}]";
        let world = world("", inhibit, &["where: host = effect, delay: 30s", "name: cause, where: host = cause"]);
        world.feed("effect", 900, 0..end);
        world.feed("cause", 900, 0..100);
        world.run_until(300).await;
        assert_eq!(heard_of(&world, "t"), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn new_alerts_go_ahead_of_a_batch_that_is_refused() {
    let world = world("batch: {wait: 2s, interval: 10s}", "", &["group_by: host"]);
    world.answer("ops", Answer::FailOn("poison", refusal()));
    for (host, high) in [("poison", 0..100), ("during", 30..50), ("later", 200..220)] {
        world.feed(host, 900, high);
    }
    world.run_until(300).await;
    assert_eq!(world.heard("ops"), ["firing@42", "firing@212", "resolved@232"]);
    let shared = Vec::from_iter(world.notifications("ops").into_iter().map(|it| it.batch.unwrap().shared.len()));
    assert_eq!(shared, [0, 1, 1]);
    world.answer("ops", Answer::Accept);
    world.run_until(900).await;
    assert!(world.heard("ops").len() == 6 && world.heard("ops")[5].starts_with("resolved"));
}

#[tokio::test(start_paused = true)]
async fn a_fallback_gets_the_alerts_of_a_batch_and_their_ends_trigger_by_trigger() {
    let triggers = ["name: short, group_by: host, threshold: {above: 50}", "name: long, group_by: host"];
    let world = world("batch: {wait: 2s, interval: 10s}, fallback: dev", "", &triggers);
    world.answer("ops", Answer::down());
    world.feed_late("a", (0..900).step_by(10), 0, |second| [99.0, 9.0, 1.0][second.min(200) as usize / 100]);
    world.run_until(400).await;
    let mut heard =
        Vec::from_iter(world.notifications("dev").iter().map(|it| format!("{} {}", it.trigger, it.status.name())));
    heard[..2].sort();
    assert_eq!(heard, ["long firing", "short firing", "short resolved", "long resolved"]);
}
