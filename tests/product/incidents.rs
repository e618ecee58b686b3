//! A rack that fails: routes, batches, acknowledging and causes, as a user meets them.

use serde_json::{Value, json};

use crate::support::{Receiver, Sandbox, Service, assert_contains, json_lines, wait_for};

/// Twelve triggers that each fire for a host whose `level` adds up to more than 5.
pub fn rack_triggers() -> String {
    String::from_iter((1..=12).map(|number| {
        format!(
            "- {{name: check-{number}, dataset: app, calculate: SUM(level), group_by: [rack, host], duration: 10m, \
             every: 1s, delay: 0s, threshold: {{above: 5}}, explain_by: [version]}}\n"
        )
    }))
}

/// Each host gets 1 from the version `v1`, and `level` from `v2`.
pub fn add_to_rack(service: &Service, level: i32) {
    let event = |host, (version, level)| json!({"data": {"rack": "a", "host": format!("a{host}"), "version": version, "level": level}});
    let events = (1..=10).flat_map(|host| [("v1", 1), ("v2", level)].map(|pair| event(host, pair)));
    assert_eq!(service.post("/1/batch/app", &Value::from_iter(events)).status, 200);
}

fn alerts(service: &Service) -> Vec<Value> {
    service.get("/api/alerts").json()["alerts"].as_array().unwrap().clone()
}

#[test]
fn a_rack_s_failure_is_one_message_and_one_for_its_end_in_every_format() {
    let formats = ["json", "slack", "teams", "discord", "pagerduty", "alertmanager", "honeycomb"];
    let receivers = formats.map(|_| Receiver::start());
    let mut config = format!("routes: [{{notify: [{}]}}]\nrecipients:\n", formats.join(", "));
    for (format, receiver) in formats.iter().zip(&receivers) {
        let key = if *format == "pagerduty" { ", routing_key: k" } else { "" };
        let webhook = format!("{{url: '{}', format: {format}{key}}}", receiver.url());
        config += &format!("  {format}: {{webhook: {webhook}, batch: {{wait: 6s, by: [rack]}}}}\n");
    }
    let service = Service::start(&config, &rack_triggers());
    add_to_rack(&service, 9);
    let firing = receivers.each_ref().map(|receiver| receiver.wait_for(1).remove(0));
    assert_eq!((&firing[0]["status"], &firing[0]["batch"]), (&json!("firing"), &json!({"rack": "a"})));
    assert_eq!(firing[0]["notifications"].as_array().unwrap().len(), 12);
    firing[5..].iter().for_each(|body| assert_contains(&body.to_string(), "version=v2 it would be 1"));
    for body in &firing[1..5] {
        // Some formats escape punctuation.
        let text = body.to_string().replace('\\', "");
        ["120", "rack=a", "check-12", "version=v2 it would be 1", "/acknowledge?"]
            .iter()
            .for_each(|part| assert_contains(&text, part));
    }

    // The link leads to a button, and looking at that page changes nothing.
    let link = firing[1].to_string();
    let query =
        link.split("/acknowledge?").nth(1).unwrap().split(['"', '|', '>']).next().unwrap().replace("&amp;", "&");
    assert_contains(&service.get(&format!("/acknowledge?{query}")).text(), "Acknowledge");
    assert!(alerts(&service).iter().all(|alert| alert["acknowledged"] == false));

    add_to_rack(&service, -9);
    let ends = receivers.each_ref().map(|receiver| receiver.wait_for(2).remove(1));
    assert_eq!([&ends[0]["status"], &ends[5]["status"]], ["resolved"; 2]);
    assert_eq!([&firing[4]["event_action"], &ends[4]["event_action"]], ["trigger", "resolve"]);
    assert!(firing[4]["dedup_key"].is_string() && firing[4]["dedup_key"] == ends[4]["dedup_key"]);
    assert_eq!(service.get("/api/deliveries").json()["deliveries"].as_array().unwrap().len(), 2 * formats.len());
}

const ERRORS: &str = "{name: errors, dataset: app, calculate: SUM(n), group_by: host, duration: 1m, every: 1s, \
    delay: 0s, threshold: {above: 5}, explain_by: [route, status], notify: ops}";

#[test]
fn an_alert_names_its_causes_and_can_be_acknowledged() {
    let receiver = Receiver::start();
    let service = Service::start(&receiver.as_ops(), ERRORS);
    let rows = [("/pay", 503, 7), ("/pay", 500, 2), ("/cart", 500, 1), ("/refund", 200, -1)];
    let events =
        rows.map(|(route, status, n)| json!({"data": {"host": "a", "route": route, "status": status, "n": n}}));
    service.post("/1/batch/app", &json!(events));
    let body = receiver.wait_for(1).remove(0);
    assert_eq!(
        body["alerts"][0]["causes"],
        json!([
            {"column": "route", "value": "/pay", "without": 0.0},
            {"column": "status", "value": "503", "without": 2.0},
            {"column": "status", "value": "500", "without": 6.0},
        ])
    );
    assert_contains(&service.get("/triggers/errors?wait=1&explain=route").text(), "Without route=/cart it would be 8");

    assert_contains(&service.sandbox.run(&["ack", "errors", "--group", "host=b"]).fails(1), "no firing alert");
    assert_contains(&service.sandbox.run(&["ack", "erors"]).fails(1), "did you mean `errors`");
    service.sandbox.shell(&crate::docs::example("ack").replace("rolling back", "<b>on it</b>")).ok();
    let service = service.crash_and_restart();
    assert_eq!(alerts(&service)[0]["acknowledged"], true);
    assert_eq!(service.get("/api/history").json()["history"][0]["notice"], "acknowledged");
    assert_contains(&service.get("/triggers/errors").body, "&lt;b&gt;on it");
    service.sandbox.run(&["ack", "errors", "--undo"]).ok();
    assert_eq!(alerts(&service)[0]["acknowledged"], false);
}

#[test]
fn without_the_new_keys_a_body_has_no_new_fields() {
    let receiver = Receiver::start();
    let service = Service::start(&receiver.as_ops(), &ERRORS.replace("explain_by: [route, status], ", ""));
    service.send(&json!({"host": "a", "n": 9}));
    let body = receiver.wait_for(1).remove(0).to_string();
    assert!(["acknowledge", "causes", "batch"].iter().all(|field| !body.contains(field)), "{body}");
}

#[test]
fn the_api_and_the_page_say_what_holds_an_alert() {
    let receiver = Receiver::start();
    let config = receiver.as_ops() + "inhibit: [{when: [trigger = cause], hold: [trigger = errors], same: [host]}]";
    let service = Service::start(&config, &format!("[{ERRORS}, {}]", ERRORS.replace("errors", "cause")));
    service.send(&json!({"host": "a", "n": 9}));
    let holder =
        wait_for("the hold", || alerts(&service).into_iter().map(|it| it["held_by"].clone()).find(Value::is_object));
    assert_eq!(holder, json!({"trigger": "cause", "group": {"host": "a"}}));
    assert_contains(&service.get("/").text(), "Held by cause");
}

#[test]
fn a_backtest_has_causes_on_the_lines_that_start_an_alert() {
    let sandbox = Sandbox::new();
    let rows = "time,host,route,n\n2024-01-01T00:00:10Z,a,/pay,9\n2024-01-01T00:00:20Z,a,/cart,1\n2024-01-01T00:02:30Z,a,/pay,0";
    sandbox.write("d.csv", rows).write("t.yaml", ERRORS.replace("1s", "30s").replace(", status", ""));
    let lines = json_lines(&sandbox.run(&["backtest", "t.yaml", "--data", "d.csv", "--format", "jsonl"]).ok());
    let with_causes = Vec::from_iter(lines.iter().filter(|line| !line["causes"].is_null()));
    let [line] = &with_causes[..] else { panic!("{lines:?}") };
    assert_eq!(
        (&line["notice"], &line["causes"][0]),
        (&json!("firing"), &json!({"column": "route", "value": "/pay", "without": 1.0}))
    );
}

#[test]
fn what_can_match_nothing_gets_a_warning() {
    let sandbox = Sandbox::new();
    let recipients =
        "recipients: {ops: {webhook: {url: 'http://localhost'}}, b: {webhook: {url: 'http://localhost'}}}\n";
    sandbox.write("triggers/t.yaml", ERRORS);
    let check = |config: &str| sandbox.write("ratewatch.yaml", format!("{recipients}{config}")).run(&["check"]);
    assert_contains(&check("routes: [{match: [host = any, severity >= error], notify: [b]}]").ok(), "0 warnings");
    for filters in ["trigger = erors", "severity = info", "team = db", "host = a, host = b"] {
        let printed = check(&format!("routes: [{{match: [{filters}], notify: [b]}}]")).ok();
        assert_contains(&printed, "this route can match no alert");
        assert_contains(&printed, "nothing reaches the recipient `b`");
    }
    assert_contains(&check("inhibit: [{when: [host = a], hold: [host = b], same: [rack]}]").ok(), "holds nothing");
    for (filters, expected) in
        [("severty != info", "can have the label `severty`"), ("trigger != erors", "did you mean `errors`")]
    {
        assert_contains(&check(&format!("routes: [{{match: [{filters}], notify: [b]}}]")).ok(), expected);
    }
    for (filters, expected) in
        [("severity >= warn", "is not a severity"), ("'host = a, severity = info'", "read as one value")]
    {
        assert_contains(&check(&format!("routes: [{{match: {filters}, notify: [b]}}]")).fails(1), expected);
    }
    assert_contains(&check("routes: [{notify: [opps]}]").fails(1), "did you mean `ops`");
}

#[test]
fn a_link_acknowledges_only_what_its_recipient_was_told_of() {
    let receiver = Receiver::start();
    let config = receiver.as_ops() + "routes: [{match: host != c, notify: ops}]";
    let service = Service::start(&config, &ERRORS.replace(", notify: ops", ""));
    service.post("/1/batch/app", &json!(["a", "b", "c"].map(|host| json!({"data": {"host": host, "n": 9}}))));
    let link = receiver.wait_for(1)[0]["acknowledge_url"].as_str().unwrap().replace(&service.url(""), "");
    service.request("POST", &link, &[("content-type", "application/x-www-form-urlencoded")], b"");
    let mut flags =
        Vec::from_iter(alerts(&service).iter().map(|it| format!("{} {}", it["group"]["host"], it["acknowledged"])));
    flags.sort();
    assert_eq!(flags, [r#""a" true"#, r#""b" true"#, r#""c" false"#]);
}

#[test]
fn a_template_is_tried_against_the_body_of_a_batch() {
    let check = |template: &str| {
        let webhook = json!({"url": "http://localhost", "template": template, "content_type": "text/plain"});
        let config = json!({"recipients": {"ops": {"webhook": webhook, "batch": {"by": "rack"}}}});
        Sandbox::new().write("ratewatch.yaml", config.to_string()).run(&["check"])
    };
    check("{{ batch.rack }} {% for one in notifications %}{{ one.alerts[0].summary }}{% endfor %}").ok();
    assert_contains(&check("{{ trigger }}").fails(1), "trigger");
}
