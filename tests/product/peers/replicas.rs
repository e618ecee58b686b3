//! Real replicas on a real PostgreSQL.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::{Value, json};

use crate::docs::example;
use crate::support::{Postgres, Receiver, Service, assert_contains, now, wait_for};

const TRIGGERS: usize = 9;

fn live_replicas(service: &Service) -> usize {
    let status = service.get("/api/status").json();
    status["replicas"].as_array().unwrap().iter().filter(|replica| replica["standing"] == "live").count()
}

/// What each trigger has sent, without repeats, which must be equal in every field.
fn heard(receiver: &Receiver) -> HashMap<String, Vec<Value>> {
    let mut heard: HashMap<String, Vec<Value>> = HashMap::new();
    for notification in receiver.notifications() {
        let known = heard.entry(notification["trigger"].as_str().unwrap().to_owned()).or_default();
        match known.iter().find(|earlier| earlier["time"] == notification["time"]) {
            Some(earlier) => assert_eq!(*earlier, notification),
            None => known.push(notification),
        }
    }
    heard
}

fn second(notification: &Value) -> i64 {
    chrono::DateTime::parse_from_rfc3339(notification["time"].as_str().unwrap()).unwrap().timestamp()
}

fn wait_until_caught_up(receiver: &Receiver) {
    let present = now() as i64;
    wait_for("every trigger to catch up", || {
        let current = heard(receiver).into_values().filter(|all| second(all.last().unwrap()) > present);
        (current.count() == TRIGGERS).then_some(())
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn three_replicas_deliver_every_notice_through_kills_pauses_and_a_restart_of_postgres() {
    let (state, data, receiver) = (Postgres::start(), Postgres::start(), Receiver::start());
    // The value flips every second, so every tick has a notice, and a lost one leaves a hole.
    data.sql(
        "CREATE TABLE flips AS SELECT to_timestamp(s) AS time, s % 2 AS v \
         FROM generate_series(extract(epoch FROM now())::INT - 60, extract(epoch FROM now())::INT + 900) s",
    );
    let config = format!(
        "{}state: {}\nsources: {{db: {{postgres: {{url: '{}', time_column: time}}}}}}",
        receiver.as_ops(),
        state.url(),
        data.url()
    );
    let rest = "source: db, dataset: flips, calculate: MAX(v), duration: 1s, every: 1s, delay: 0s";
    let triggers = (0..TRIGGERS).map(|n| format!("- {{name: t{n}, {rest}, threshold: {{above: 0}}, notify: ops}}\n"));
    let triggers = String::from_iter(triggers);
    let mut replicas = Vec::from_iter((0..3).map(|_| Service::start(&config, &triggers)));
    wait_for("all to know each other", || replicas.iter().all(|one| live_replicas(one) == 3).then_some(()));
    wait_until_caught_up(&receiver);

    for round in 0..3 {
        let victim = replicas.remove(0);
        let (port, sandbox) = (victim.port, victim.kill());
        wait_for("the dead one's lease to lapse", || (live_replicas(&replicas[0]) == 2).then_some(()));
        wait_until_caught_up(&receiver);
        replicas.push(Service::start_in(sandbox, port));

        replicas[0].process.signal("STOP");
        wait_for("the paused one's lease to lapse", || (live_replicas(&replicas[2]) == 2).then_some(()));
        wait_until_caught_up(&receiver);
        replicas[0].process.signal("CONT");
        if round == 1 {
            state.control("stop");
            wait_for("a report", || replicas.iter().all(|one| one.get("/readyz").status == 503).then_some(()));
            assert_contains(&replicas[0].sandbox.run(&["status"]).fails(1), "PostgreSQL is not available");
            std::thread::sleep(Duration::from_secs(9));
            state.control("start");
        }
        wait_for("all to be back", || replicas.iter().all(|one| live_replicas(one) == 3).then_some(()));
    }
    wait_until_caught_up(&receiver);

    for (trigger, notifications) in heard(&receiver) {
        for pair in notifications.windows(2) {
            assert_eq!(second(&pair[0]) + 1, second(&pair[1]), "{trigger} lost or reordered a notice");
            assert_ne!(pair[0]["status"], pair[1]["status"]);
        }
    }
    assert!(replicas.iter().all(|replica| !replica.process.log().contains("pa55word")));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_open_alert_and_its_waiting_notification_move_to_postgres() {
    let (server, receiver) = (Postgres::start(), Receiver::start());
    let trigger = "{name: t, dataset: app, calculate: LAST(v), duration: 1h, every: 1s, delay: 0s, notify: ops, \
        threshold: {above: 5}}";
    receiver.answer_with(503);
    let service = Service::start(&receiver.as_ops(), trigger);
    service.send(&json!({"v": 9}));
    let refused = wait_for("an attempt", || receiver.requests().pop());
    let (port, sandbox) = (service.port, service.kill());

    sandbox.write("ratewatch.yaml", sandbox.read("ratewatch.yaml") + &example("shared-state"));
    sandbox.write("state-url", server.url());
    assert_contains(&sandbox.run(&["run"]).fails(1), "run `ratewatch move-state`");
    assert_contains(&sandbox.shell(&example("move-state")).ok(), "moved 1 trigger, 1 notification, 1 state change");
    assert_contains(&sandbox.run(&["move-state"]).fails(1), "there is no");

    receiver.answer_with(200);
    let service = Service::start_in(sandbox, port);
    service.send(&json!({"v": 1}));
    let notifications = receiver.wait_for(2);
    assert_eq!(notifications[0], serde_json::from_str::<Value>(&refused.body).unwrap());
    assert_eq!(notifications[1]["status"], "resolved");
    assert_contains(&service.sandbox.run(&["status"]).ok(), "is live (this one)");
    assert!(!service.sandbox.path("data/state.db").exists());
}
