//! Real replicas on a real PostgreSQL.

use std::collections::HashMap;
use std::io::Write;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::pgbouncer::PgBouncer;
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
    let members = |body: Value| body["notifications"].as_array().cloned().unwrap_or(vec![body]);
    for notification in receiver.notifications().into_iter().flat_map(members) {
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

/// Fills a table whose value flips every second, so that every tick has a notice and a lost one leaves a hole.
fn create_flips(data: &Postgres) {
    data.sql(
        "CREATE TABLE flips AS SELECT to_timestamp(s) AS time, s % 2 AS v \
         FROM generate_series(extract(epoch FROM now())::INT - 60, extract(epoch FROM now())::INT + 900) s",
    );
}

fn config(receiver: &Receiver, state: &str, data: &str) -> String {
    format!("{}state: {state}\nsources: {{db: {{postgres: {{url: '{data}', time_column: time}}}}}}", receiver.as_ops())
}

fn flipping_triggers() -> String {
    let rest = "source: db, dataset: flips, calculate: MAX(v), duration: 1s, every: 1s, delay: 0s";
    (0..TRIGGERS).map(|n| format!("- {{name: t{n}, {rest}, threshold: {{above: 0}}, notify: ops}}\n")).collect()
}

fn assert_no_notice_is_lost(receiver: &Receiver) {
    for (trigger, notifications) in heard(receiver) {
        for pair in notifications.windows(2) {
            assert_eq!(second(&pair[0]) + 1, second(&pair[1]), "{trigger} lost or reordered a notice");
            assert_ne!(pair[0]["status"], pair[1]["status"]);
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn three_replicas_deliver_every_notice_through_kills_pauses_and_a_restart_of_postgres() {
    let (state, data, receiver) = (Postgres::start(), Postgres::start(), Receiver::start());
    create_flips(&data);
    // A second recipient gets the same notices by a route, in batches.
    let batched = Receiver::start();
    let routed = format!(
        "routes: [{{notify: chat}}]\nrecipients:\n  chat: {{webhook: {{url: '{}'}}, batch: {{wait: 2s, interval: 2s}}}}",
        batched.url()
    );
    let config = config(&receiver, &state.url(), &data.url()).replace("recipients:", &routed);
    let triggers = flipping_triggers();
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
    for receiver in [&receiver, &batched] {
        wait_until_caught_up(receiver);
        assert_no_notice_is_lost(receiver);
    }
    assert!(replicas.iter().all(|replica| !replica.process.log().contains("pa55word")));
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn replicas_keep_their_state_and_read_their_source_through_pgbouncer_in_transaction_mode() {
    let (server, receiver) = (Postgres::start(), Receiver::start());
    create_flips(&server);
    let pooler = PgBouncer::start(&server);
    let config = config(&receiver, &pooler.url, &pooler.url);
    let [first, second] = [(); 2].map(|()| Service::start(&config, &flipping_triggers()));
    wait_for("both to know each other", || (live_replicas(&first) == 2 && live_replicas(&second) == 2).then_some(()));
    wait_until_caught_up(&receiver);
    // The new process gets server connections that the old one has used.
    let first = first.crash_and_restart();
    wait_until_caught_up(&receiver);
    wait_until_caught_up(&receiver);

    assert_no_notice_is_lost(&receiver);
    for replica in [first, second] {
        assert_contains(&replica.get("/api/history").body, "t0");
        let log = replica.process.log();
        assert!(!log.contains("not available") && !log.contains("evaluation failed"), "{log}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_hold_an_acknowledgement_and_an_escalation_outlive_their_replica() {
    let (server, receiver) = (Postgres::start(), Receiver::start());
    create_flips(&server);
    let rules = "routes: [{after: 12s, notify: ops}]\ninhibit: [{when: trigger = cause, hold: trigger = held}]\n";
    let config = format!("{rules}{}", config(&receiver, &server.url(), &server.url()));
    let rest =
        "source: db, dataset: flips, calculate: MAX(v), duration: 5s, every: 1s, delay: 0s, threshold: {above: 0}";
    let triggers =
        String::from_iter(["cause", "held", "acknowledged"].map(|name| format!("- {{name: {name}, {rest}}}\n")));
    let first = Service::start(&config, &triggers);
    wait_for("the alert", || {
        (first.post("/api/acknowledgements", &json!({"trigger": "acknowledged"})).status == 201).then_some(())
    });
    first.kill();

    let second = Service::start(&config, &triggers);
    receiver.wait_for(1);
    let view = |name: &str| {
        let alerts = second.get("/api/alerts").json();
        alerts["alerts"].as_array().unwrap().iter().find(|alert| alert["trigger"] == name).unwrap().clone()
    };
    assert_eq!(
        (&view("held")["held_by"]["trigger"], &view("acknowledged")["acknowledged"]),
        (&json!("cause"), &json!(true))
    );
    second.sandbox.write("triggers/t.yaml", triggers.replacen("above: 0", "above: 1", 1));
    let mut sent =
        Vec::from_iter(receiver.wait_for(3).iter().map(|body| format!("{} {}", body["trigger"], body["status"])));
    sent.sort();
    assert_eq!(sent, [r#""cause" "firing""#, r#""cause" "resolved""#, r#""held" "firing""#]);
}

/// The triggers that `service` runs and has evaluated without an error.
fn evaluated_by(service: &Service, replica: &Value) -> usize {
    let listing = service.get("/api/triggers").json();
    let is_evaluated = |trigger: &&Value| trigger["last_evaluation"].is_object() && trigger["error"].is_null();
    listing["triggers"].as_array().unwrap().iter().filter(|one| one["replica"] == *replica).filter(is_evaluated).count()
}

/// `.ci/run` runs this test alone, because it measures time.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_replica_takes_over_its_half_of_a_thousand_triggers_within_fifteen_seconds() {
    const MANY: usize = 1_000;
    let (server, receiver) = (Postgres::start(), Receiver::start());
    create_flips(&server);
    let rest = "source: db, dataset: flips, calculate: MAX(v), duration: 20s, delay: 0s, threshold: {above: 1}";
    let triggers = String::from_iter((0..MANY).map(|n| format!("- {{name: t{n}, {rest}, notify: ops}}\n")));
    let config = config(&receiver, &server.url(), &server.url());
    // The victim starts first and alone, so the survivor has never evaluated the victim's share.
    let victim = Service::start(&config, &triggers);
    let survivor = Service::start(&config, &triggers);
    let own_name = |service: &Service| {
        let status = service.get("/api/status").json();
        let own = status["replicas"].as_array().unwrap().iter().find(|replica| replica["is_this_one"] == true);
        own.unwrap_or_else(|| panic!("{status}"))["name"].clone()
    };
    let (victims_name, survivors_name) = (own_name(&victim), own_name(&survivor));
    // Listing a thousand triggers is work too, so do not ask too often.
    let pause = || std::thread::sleep(Duration::from_millis(500));
    let share = wait_for("both to evaluate their shares", || {
        pause();
        let shares = [evaluated_by(&victim, &victims_name), evaluated_by(&survivor, &survivors_name)];
        (shares[0] + shares[1] == MANY && shares[0] < MANY).then_some(shares[0])
    });

    // The victim dies a second before a tick, so all of its triggers are overdue when the survivor gets them.
    std::thread::sleep(Duration::from_secs_f64((19.0 - now()).rem_euclid(20.0)));
    let killed = Instant::now();
    victim.kill();
    wait_for("the lease to lapse", || {
        pause();
        (live_replicas(&survivor) == 1).then_some(())
    });
    let noticed = killed.elapsed();
    wait_for("the takeover", || {
        pause();
        (evaluated_by(&survivor, &survivors_name) == MANY).then_some(())
    });
    let took = killed.elapsed();
    // The test harness would hide `println!`.
    writeln!(std::io::stderr(), "took over {share} triggers in {took:.1?}; the lease lapsed after {noticed:.1?}")
        .unwrap();
    assert!(share > MANY / 3 && took < Duration::from_secs(15));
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
