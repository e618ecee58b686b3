//! Seeded runs with random routes, batches and inhibitions: against the backtest, through crashes, and on replicas.

use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;

use super::agreement::{backtested, notified, random_policy};
use super::world::{Answer, START, World, at};
use crate::backtest::Backtest;
use crate::backtest::notifications::replay;
use crate::model::{Duration, Time};
use crate::notify::{Notification, Status};
use crate::query::Period;

/// `ops` takes batches, and hears of everything that is not held. `boss` hears only by escalation.
const RECIPIENTS: [&str; 3] = ["ops", "dev", "boss"];
const END: i64 = 150;

/// No inhibition holds `t0` unless `has_rings`.
fn random_config(rng: &mut Rng, has_rings: bool) -> String {
    let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
    let batches =
        ["wait: 3s", "wait: 15s, interval: 25s", "wait: 0s, by: [host], interval: 20s", "wait: 4s, by: [severity]"];
    let hook = "webhook: {url: 'http://localhost'}";
    format!(
        "recipients: {{ops: {{{hook}, batch: {{{}}}}}, dev: {{{hook}}}, boss: {{{hook}, {}}}}}\n\
         routes: [{{notify: [ops]}}, {{match: [{}], notify: [dev]}}, {{after: {}, notify: [boss]}}]\n\
         inhibit: [{}{}]\n",
        pick(&batches),
        pick(&["", "batch: {wait: 2s}"]),
        pick(&["host = a", "severity = critical", "trigger != t1"]),
        pick(&["5s", "10s", "25s"]),
        pick(&[
            "",
            "{when: [trigger = t0], hold: [trigger != t0], same: [host]},",
            "{when: [trigger = t1], hold: [trigger = t2]}, {when: [host = a], hold: [trigger = t1, host = b]},",
        ]),
        if has_rings { pick(&["", "{when: [trigger = t2], hold: [severity != critical], same: [host]}"]) } else { "" },
    )
}

fn random_trigger(rng: &mut Rng, name: &str, source: &str) -> String {
    let (every, delay) = (["10s", "10s", "20s"][rng.usize(..3)], ["2s", "2s", "5s"][rng.usize(..3)]);
    let keys = format!("calculate: MAX(v)\ngroup_by: host\nduration: 10s\nevery: {every}\ndelay: {delay}");
    format!("---\nname: {name}\nsource: {source}\n{keys}\n{}", random_policy(rng))
}

fn random_world(rng: &mut Rng, source: &str, has_rings: bool) -> (World, String) {
    let triggers = String::from_iter(["t0", "t1", "t2"].map(|name| random_trigger(rng, name, source)));
    let mut world = World::new(&triggers);
    world.config = random_config(rng, has_rings);
    for host in ["a", "b"] {
        let values: Vec<f64> = (0..END).map(|_| rng.u8(..11).into()).collect();
        let seconds = (0..END).step_by(10).filter(|_| rng.u8(..6) > 0);
        world.feed_late(host, seconds, 0, |second| values[second as usize / 20]);
    }
    (world, triggers)
}

/// A message without its random ids, and without the order in which triggers of one tick happened to commit.
fn outline(time: Time, recipient: &str, message: &Notification) -> (i64, String, Vec<String>) {
    let mut members = Vec::from_iter(message.members().iter().map(|member| {
        let Notification { trigger, time, alerts, still_firing, .. } = member;
        format!("{trigger} {time} {still_firing} {}", serde_json::json!(alerts))
    }));
    members.sort();
    (time.seconds(), format!("{recipient} {} {}", message.trigger, message.status.name()), members)
}

#[tokio::test(start_paused = true)]
async fn the_service_sends_the_messages_that_a_backtest_shows() {
    let mut counts = BTreeMap::<String, usize>::new();
    for seed in 0..80 {
        let (mut world, triggers) = random_world(&mut Rng::with_seed(seed), "local", true);
        world.start();
        world.run_until(END).await;
        let (setup, source) = (world.service().setup.get(), world.outside.lock().source(Time::MAX));
        let (period, mut backtests) = (Period { from: Some(START + Duration(1)), to: Some(at(END)) }, Vec::new());
        for trigger in setup.enabled() {
            backtests.push(Backtest::new(&source, trigger, period, &setup.config.limits).await.unwrap());
        }
        let mut expected = Vec::new();
        let errors =
            replay(&setup, &backtests, |it| expected.push(outline(it.time, &it.recipient, &it.notification)), |_| {})
                .await;
        assert!(errors.is_empty());
        let delivered = world.outside.lock().delivered.clone();
        let mut sent = Vec::from_iter(delivered.iter().map(|(time, to, message)| outline(*time, to, message)));
        for messages in [&mut expected, &mut sent] {
            messages.retain(|(second, ..)| *second < at(END).seconds());
            messages.sort();
        }
        let first_difference =
            (0..sent.len().max(expected.len())).find(|&index| sent.get(index) != expected.get(index));
        let pair = first_difference.map(|index| (sent.get(index), expected.get(index)));
        assert_eq!(pair, None, "seed {seed}:\n{}{triggers}", world.config);
        delivered.into_iter().for_each(|(_, recipient, _)| *counts.entry(recipient).or_default() += 1);
    }
    assert!(RECIPIENTS.iter().all(|&recipient| counts[recipient] > 200), "{counts:?}");
}

/// An alert's trigger, host and start, and the time at which it was acknowledged.
type Acknowledged = ((String, String, Time), Time);

/// Acknowledges the alerts of one trigger. Returns those that stay so to their end, since their severity cannot rise.
async fn acknowledge_one(world: &World, triggers: &str, rng: &mut Rng) -> Vec<Acknowledged> {
    let index = rng.usize(..3);
    let (name, has_levels) = (format!("t{index}"), triggers.split("---").nth(index + 1).unwrap().contains("severity"));
    world.acknowledge(&name, true).await;
    let (now, triggers) = (world.clock.now(), world.state().notified_groups().await.unwrap());
    let groups = triggers.iter().filter(|it| it.definition.name == name).flat_map(|it| &it.groups);
    let incidents = groups.filter_map(|stored| Some((&stored.group.values()[0], stored.state.phase.incident()?)));
    let own = incidents.filter(|(_, incident)| incident.is_acknowledged && !has_levels);
    own.map(|(host, incident)| ((name.clone(), host.clone(), incident.since), now)).collect()
}

/// Each firing alert has been sent to `ops`, or is held. Call it once no batch is waiting.
async fn assert_nothing_is_stuck(world: &World, seed: u64) {
    let mut last = HashMap::new();
    for member in world.notifications("ops").iter().flat_map(Notification::members) {
        last.extend(
            member
                .alerts
                .iter()
                .map(|alert| ((member.trigger.clone(), alert.group["host"].clone(), alert.since), alert.status)),
        );
    }
    for view in world.service().status.alerts(None).await.unwrap() {
        let is_known = last.get(&(view.trigger.clone(), view.alert.group["host"].clone(), view.alert.since))
            == Some(&Status::Firing);
        assert!(view.state != "firing" || is_known || view.held_by.is_some(), "seed {seed}: {view:?} is stuck");
    }
}

/// Call it once every trigger has been removed. Returns the number of messages.
async fn assert_nothing_is_lost_or_sent_twice(world: &World, acknowledged: &[Acknowledged], seed: u64) -> usize {
    let deliveries = world.deliveries().await;
    let mut count = 0;
    for recipient in RECIPIENTS {
        let own = deliveries.iter().rev().filter(|delivery| delivery.queue.recipient == recipient);
        let queued: Vec<(Time, Notification)> =
            own.map(|it| (it.queued, serde_json::from_str(it.notification.as_ref().unwrap().get()).unwrap())).collect();
        let heard = world.notifications(recipient);
        assert!(queued.iter().all(|(_, message)| heard.contains(message)), "seed {seed}: lost");
        // An alert, by its set, trigger, host and start, with whether it fires. And the same of each set.
        let (mut alerts, mut sets, mut ids) = (HashMap::new(), HashMap::new(), Vec::new());
        for (queued, message) in &queued {
            sets.extend(message.batch.as_ref().map(|_| (&message.trigger, message.status)));
            ids.extend(message.members().iter().map(|member| &member.id));
            for (member, alert) in
                message.members().iter().flat_map(|it| it.alerts.iter().map(move |alert| (it, alert)))
            {
                let key = (&message.trigger, &member.trigger, &alert.group["host"], alert.since);
                let was_firing = alerts.insert(key, alert.status) == Some(Status::Firing);
                assert_eq!(was_firing, !alert.first, "seed {seed}: twice, or an end without a start: {key:?}");
                // In a batch, the time at which it was queued is not known here.
                let was_acknowledged = |((name, host, since), time): &Acknowledged| {
                    (name, host, *since) == (key.1, key.2, key.3) && time < queued
                };
                let is_stopped = alert.repeat || (recipient == "boss" && alert.first);
                let is_checked = is_stopped && message.batch.is_none();
                assert!(!(is_checked && acknowledged.iter().any(was_acknowledged)), "seed {seed}: despite {key:?}");
            }
        }
        assert!(alerts.values().chain(sets.values()).all(|&it| it == Status::Resolved), "seed {seed}: left firing");
        ids.sort();
        assert!(ids.windows(2).all(|pair| pair[0] != pair[1]), "seed {seed}: in two batches");
        count += queued.len();
    }
    count
}

/// `t0` is never held, so `ops` gets all that a backtest shows. An acknowledgement stops the repeats.
async fn assert_batches_have_every_notice(world: &World, seed: u64) {
    let (setup, source) = (world.service().setup.get(), world.outside.lock().source(Time::MAX));
    let mut expected = backtested(&source, &setup.triggers["t0"], at(END)).await;
    let mut members = Vec::from_iter(world.notifications("ops").iter().flat_map(Notification::members).cloned());
    members.retain(|member| member.trigger == "t0");
    members.sort_by(|a, b| a.id.cmp(&b.id));
    members.dedup();
    let mut heard = notified(&members, at(END));
    [&mut heard, &mut expected].into_iter().for_each(|notices| notices.retain(|notice| notice.2 != "repeat"));
    assert_eq!(heard, expected, "seed {seed}");
}

#[tokio::test(start_paused = true)]
async fn through_crashes_and_reloads_nothing_is_lost_or_sent_twice() {
    let (mut crashes, mut messages, mut acknowledgements) = (0, 0, 0);
    for seed in 0..80 {
        let mut rng = Rng::with_seed(seed);
        let ((mut world, triggers), mut acknowledged) = (random_world(&mut rng, "local", false), Vec::new());
        world.start();
        world.run_until(0).await;
        while world.clock.now() < at(END) {
            match rng.u8(..10) {
                0..4 => world.outside.lock().crash_after = Some(rng.u32(1..60)),
                4 => world.answer(RECIPIENTS[rng.usize(..3)], if rng.bool() { Answer::down() } else { Answer::Accept }),
                5 => {
                    world.config = random_config(&mut rng, false);
                    world.reload(&triggers);
                }
                // When the clock jumps, times no longer say what came first.
                6 | 7 if seed % 3 == 0 => world.outside.lock().clock_offset = Duration::seconds(rng.i64(-25..25)),
                6 | 7 => acknowledged.extend(acknowledge_one(&world, &triggers, &mut rng).await),
                _ => {}
            }
            tokio::time::sleep(Duration::millis(rng.i64(1..12_000)).to_std()).await;
            if !world.is_alive() {
                crashes += 1;
                world.outside.lock().crash_after = None;
                world.start();
            }
        }
        world.outside.lock().crash_after = None;
        RECIPIENTS.iter().for_each(|recipient| world.answer(recipient, Answer::Accept));
        (messages, acknowledgements) =
            (messages + finish(&mut [world], &acknowledged, seed).await, acknowledgements + acknowledged.len());
    }
    assert!(crashes > 200 && messages > 2_000 && acknowledgements > 50, "{crashes} {messages} {acknowledgements}");
}

/// Lets the running `replicas` come to rest, removes the triggers, and checks what was sent.
async fn finish(replicas: &mut [World], acknowledged: &[Acknowledged], seed: u64) -> usize {
    replicas[0].run_until(END + 495).await;
    assert_nothing_is_stuck(&replicas[0], seed).await;
    assert_batches_have_every_notice(&replicas[0], seed).await;
    replicas.iter_mut().for_each(|replica| replica.reload("[]"));
    replicas[0].run_until(END + 540).await;
    assert_nothing_is_lost_or_sent_twice(&replicas[0], acknowledged, seed).await
}

#[tokio::test(start_paused = true)]
async fn through_takeovers_nothing_is_lost_or_sent_twice() {
    let mut messages = 0;
    for seed in 0..15 {
        let mut rng = Rng::with_seed(seed);
        let ((world, triggers), mut acknowledged) = (random_world(&mut rng, "far", false), Vec::new());
        let mut replicas = ["a", "b", "c"].map(|id| world.replica(id));
        replicas.iter_mut().for_each(World::start);
        world.run_until(0).await;
        while world.clock.now() < at(END) {
            let replica = &mut replicas[rng.usize(..3)];
            match rng.u8(..6) {
                0 => replica.kill(),
                1 => replica.cut_off(true),
                2 => replica.cut_off(false),
                3 => acknowledged.extend(acknowledge_one(&world, &triggers, &mut rng).await),
                _ => replica.start(),
            }
            tokio::time::sleep(Duration::millis(rng.i64(1..12_000)).to_std()).await;
        }
        replicas.iter_mut().for_each(World::start);
        messages += finish(&mut replicas, &acknowledged, seed).await;
    }
    assert!(messages > 300, "{messages}");
}
