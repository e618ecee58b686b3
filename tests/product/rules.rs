//! `promql` triggers, rule files and forwarding, against a server that answers as a test tells it to.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::{Receiver, Sandbox, Service, assert_contains, free_port, json_lines, wait_for};

/// The labels and the value of each series of an expression at a second, or else the server's error.
type Script = Box<dyn Fn(&str, i64) -> Result<Vec<(Value, f64)>, &'static str> + Send>;

struct Server {
    http: Arc<tiny_http::Server>,
    script: Arc<Mutex<Script>>,
    /// The number of steps of each query.
    queries: Arc<Mutex<Vec<i64>>>,
}

const MAX_STEPS: i64 = 3_000;

impl Server {
    fn start(script: impl Fn(&str, i64) -> Result<Vec<(Value, f64)>, &'static str> + Send + 'static) -> Server {
        let http = Arc::new(tiny_http::Server::http("127.0.0.1:0").unwrap());
        let server =
            Server { http: http.clone(), script: Arc::new(Mutex::new(Box::new(script))), queries: Arc::default() };
        let (script, queries) = (server.script.clone(), server.queries.clone());
        std::thread::spawn(move || {
            for mut request in http.incoming_requests() {
                let mut body = Vec::new();
                _ = request.as_reader().read_to_end(&mut body);
                let form: HashMap<String, String> = url::form_urlencoded::parse(&body).into_owned().collect();
                let data = form.contains_key("query").then(|| answer(&form, &script.lock().unwrap(), &queries));
                let (status, reply) = match data.unwrap_or(Ok(json!(["load", "up"]))) {
                    Ok(data) => (
                        200,
                        json!({"status": "success", "data": data, "warnings": form.contains_key("query").then_some(["PromQL warning: harmless"])}),
                    ),
                    Err(error) => (422, json!({"status": "error", "error": error})),
                };
                _ = request.respond(tiny_http::Response::from_string(reply.to_string()).with_status_code(status));
            }
        });
        server
    }

    fn answer_with(&self, series: Result<Vec<(Value, f64)>, &'static str>) {
        *self.script.lock().unwrap() = Box::new(move |_, _| series.clone());
    }

    fn config(&self) -> String {
        format!("sources: {{prom: {{prometheus: {{url: 'http://{}'}}}}}}\n", self.http.server_addr())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.http.unblock();
    }
}

fn answer(form: &HashMap<String, String>, script: &Script, queries: &Mutex<Vec<i64>>) -> Result<Value, &'static str> {
    let number = |name: &str| form.get(name).map(|text| text.trim_end_matches("ms").parse::<f64>().unwrap() as i64);
    let (start, step) =
        (number("time").or(number("start")).unwrap(), number("step").map_or(1, |millis| millis / 1_000));
    let steps = (number("end").unwrap_or(start) - start) / step + 1;
    queries.lock().unwrap().push(steps);
    let mut all = indexmap::IndexMap::<String, Vec<Value>>::new();
    for time in (0..if steps > MAX_STEPS { return Err("the range is too long") } else { steps })
        .map(|index| start + index * step)
    {
        for (labels, value) in script(&form["query"], time)? {
            all.entry(labels.to_string()).or_default().push(json!([time, value.to_string()]));
        }
    }
    let (kind, key) = if form.contains_key("time") { ("vector", "value") } else { ("matrix", "values") };
    let series = all.into_iter().map(|(labels, mut points)| {
        json!({"metric": serde_json::from_str::<Value>(&labels).unwrap(), key: if kind == "vector" { points.remove(0) } else { points.into() }})
    });
    Ok(json!({"resultType": kind, "result": Vec::from_iter(series)}))
}

fn file(group: &str, rules: &[&str]) -> String {
    format!("groups: [{{name: g, {group} rules: [{}]}}]", rules.join(", "))
}

fn notices(lines: &str) -> Vec<String> {
    let all = json_lines(lines).into_iter().filter(|line| !line["notice"].is_null());
    all.map(|line| {
        format!("{} {} {}", &line["time"].as_str().unwrap()[14..16], line["notice"].as_str().unwrap(), line["group"])
    })
    .collect()
}

const TEN_MINUTES: [&str; 6] = ["--from", "2024-01-01T00:00:00Z", "--to", "2024-01-01T00:09:00Z", "--format", "jsonl"];

#[test]
fn a_series_is_crossed_by_being_there_unless_there_is_a_threshold() {
    let values = [None, Some(9.0), Some(f64::NAN), Some(9.0), Some(4.0), Some(1.0), None, Some(9.0), None, None];
    let server = Server::start(move |_, time| {
        Ok(Vec::from_iter(values[(time / 60 % 60) as usize].map(|it| (json!({"__name__": "load", "a": "b"}), it))))
    });
    let sandbox = Sandbox::new();
    sandbox.write("ratewatch.yaml", server.config());
    for (keys, expected) in [
        ("for: 2m", &["03 firing", "06 resolved"][..]),
        ("threshold: {above: 5, recover: 3}", &["01 firing", "05 resolved", "07 firing"]),
    ] {
        sandbox.write("t.yaml", format!("{{name: t, source: prom, promql: load, {keys}}}"));
        let found = notices(&sandbox.run(&[&["backtest", "t.yaml"], &TEN_MINUTES[..]].concat()).ok());
        assert_eq!(found, Vec::from_iter(expected.iter().map(|notice| format!(r#"{notice} {{"a":"b"}}"#))), "{keys}");
    }
    for (keys, expected) in [
        ("source: prom, duration: 5m", "does not go with `promql`"),
        ("every: 1m", "needs a `prometheus` source"),
        ("source: local", "needs a `prometheus` source"),
    ] {
        sandbox.write("triggers/t.yaml", format!("{{name: t, promql: load, {keys}}}"));
        assert_contains(&sandbox.run(&["check"]).fails(1), expected);
    }
}

#[test]
fn a_backtest_fits_the_server_s_limits_and_one_rule_that_fails_spoils_no_other() {
    let server = Server::start(|query, time| match query {
        "wrong" => Err("no such thing"),
        "load" => Ok(Vec::from_iter((time % 86_400 == 3_600).then(|| (json!({}), 1.0)))),
        "up" => Ok(vec![(json!({"a": "1"}), 1.0), (json!({"a": "2"}), 1.0)]),
        _ => Ok(Vec::new()),
    });
    let rules = [
        "{alert: A, expr: wrong}",
        "{alert: B, expr: load}",
        "{alert: C, expr: up, labels: {a: same}}",
        "{alert: D, expr: laod}",
        "{alert: E, expr: absent(gone)}",
    ];
    let sandbox = Sandbox::new();
    sandbox
        .write("ratewatch.yaml", server.config())
        .write("r.yaml", file("", &rules))
        .write("limit.yaml", file("limit: 1,", &["{alert: F, expr: up}"]));
    let printed =
        sandbox.run(&["backtest", "r.yaml", "limit.yaml", "--from", "2024-01-01", "--to", "2024-01-08"]).fails(1);
    for expected in [
        "cannot replay `A`",
        "two series become the same alert, {a=same}",
        "more than its group's `limit`",
        "the metric `laod` has no series on `prom`",
        "did you mean `load`?",
        "alerts   7 (7 a week)",
        "Of 6 rules, 1 would have fired, and 3 could not be replayed.",
    ] {
        assert_contains(&printed, expected);
    }
    assert!(!printed.contains("`gone`"));
    server.queries.lock().unwrap().clear();
    sandbox.run(&["backtest", "r.yaml", "--name", "B", "--from", "2024-01-01", "--to", "2024-01-08"]).ok();
    let queries = server.queries.lock().unwrap().clone();
    assert!(
        queries.len() <= 12 && queries.iter().filter(|&&steps| steps <= MAX_STEPS).sum::<i64>() == 10_081,
        "{queries:?}"
    );
    assert_contains(&sandbox.run(&["check", "r.yaml", "--source", "prom", "--name", "D"]).ok(), "`laod` has no series");
    assert!(!sandbox.run(&["check", "r.yaml"]).ok().contains("has no series"));
}

fn service_with(server: &Server, recipients: &str, rules: &[&str]) -> Service {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let entry = "prometheus_rules: [{files: [rules], source: prom, notify: [ops], delay: 0s}]";
    sandbox.write("ratewatch.yaml", format!("listen: 127.0.0.1:{port}\n{}{entry}\n{recipients}", server.config()));
    sandbox.write("rules/r.yaml", file("interval: 1s,", rules));
    Service::start_in(sandbox, port)
}

#[test]
fn rules_that_share_a_name_keep_their_own_alerts_through_reordering_and_a_restart() {
    let (server, receiver) = (Server::start(|_, _| Ok(vec![(json!({"host": "a"}), 7.0)])), Receiver::start());
    let rule = |severity| {
        format!(
            "{{alert: Hot, expr: load > 5, labels: {{severity: {severity}}}, annotations: {{summary: 'at {{{{ $value }}}}'}}}}"
        )
    };
    let (mild, severe) = (rule("ticket"), rule("page"));
    let service = service_with(&server, &receiver.as_ops(), &[&mild, &severe]);
    let mut first = receiver.wait_for(2);
    first.sort_by_key(|body| body["alerts"][0]["severity"].to_string());
    assert_eq!(
        Vec::from_iter(first.iter().map(|body| json!([
            body["trigger"],
            body["alerts"][0]["severity"],
            body["alerts"][0]["group"]
        ]))),
        [
            json!(["Hot", "critical", {"host": "a", "severity": "page"}]),
            json!(["Hot", "warning", {"host": "a", "severity": "ticket"}]),
        ]
    );
    let page = service
        .get(&format!("/triggers/{}&wait=1", first[1]["url"].as_str().unwrap().split_once("/triggers/").unwrap().1));
    assert!(
        page.text().contains("severity=ticket")
            && !page.text().contains("There is no chart")
            && page.text().contains("above 5"),
        "{page:?}"
    );
    assert_contains(&service.get("/workbench?trigger=Hot").text(), "threshold: {above: 5}");
    assert_eq!(service.get("/metrics").body.matches("ratewatch_alerts_firing{trigger=\"Hot\"} 2").count(), 1);

    server.answer_with(Ok(vec![(json!({"host": "a"}), 8.0)]));
    let is_updated = |alert: &Value| alert["annotations"]["summary"] == "at 8";
    wait_for("the annotations", || {
        service.get("/api/alerts").json()["alerts"].as_array()?.iter().all(is_updated).then_some(())
    });
    service.sandbox.write("rules/r.yaml", file("interval: 1s,", &["{record: r, expr: load}", &severe, &mild]));
    assert_eq!(service.post("/-/reload", &json!({})).status, 200);
    let _service = service.crash_and_restart();
    server.answer_with(Ok(Vec::new()));
    let all = wait_for("both ends", || {
        let mut all = receiver.notifications();
        all.retain(|body| first.iter().all(|known| known["id"] != body["id"]));
        (all.len() >= 2).then_some(all)
    });
    assert!(
        all.iter()
            .map(|body| &body["alerts"][0])
            .all(|alert| alert["reason"] == "threshold" && alert["status"] == "resolved" && is_updated(alert)),
        "{all:?}"
    );
}

#[test]
fn a_forwarded_alert_is_refreshed_through_a_silence_and_failing_ticks() {
    let (server, receiver) = (Server::start(|_, _| Ok(vec![(json!({"k8s.pod": "a"}), 7.0)])), Receiver::start());
    let recipients = format!(
        "catch_up: 2h\nlabels: {{env: prod}}\nrecipients: {{ops: {{alertmanager: {{url: '{}', headers: {{x-a: b}}}}}}}}",
        receiver.url()
    );
    let service = service_with(&server, &recipients, &["{alert: Hot, expr: load, annotations: {a: '{{ $value }}'}}"]);
    let alert = receiver.wait_for(1)[0][0].clone();
    assert_eq!(
        (&alert["labels"], &alert["annotations"]),
        (&json!({"alertname": "Hot", "env": "prod", "k8s_pod": "a"}), &json!({"a": "7"}))
    );
    assert_eq!(receiver.requests()[0].headers["x-a"], "b");

    assert_eq!(service.post("/api/silences", &json!({"trigger": "Hot", "duration": "1h"})).status, 201);
    server.answer_with(Err("down"));
    let (port, sandbox, before) = (service.port, service.kill(), crate::support::now());
    let (sent, _service) = (receiver.notifications().len(), Service::start_in(sandbox, port));
    let lasts = |again: &Value| {
        chrono::DateTime::parse_from_rfc3339(again["endsAt"].as_str().unwrap()).unwrap().timestamp() as f64 - before
    };
    let later = || {
        receiver
            .notifications()
            .into_iter()
            .skip(sent)
            .flat_map(|body| body.as_array().unwrap().clone())
            .filter(|it| it["labels"] == alert["labels"])
    };
    assert!(lasts(&wait_for("a refresh", || later().next())) > 7_200.0);
    server.answer_with(Ok(Vec::new()));
    wait_for("the end", || later().find(|again| lasts(again) < 600.0));
}

#[test]
fn a_removed_rule_resolves_although_there_is_no_folder_of_triggers() {
    let (server, receiver) = (Server::start(|_, _| Ok(vec![(json!({}), 7.0)])), Receiver::start());
    let service = service_with(&server, &receiver.as_ops(), &["{alert: Hot, expr: load}"]);
    receiver.wait_for(1);
    assert_eq!(service.post("/api/silences", &json!({"labels": {"alertname": "Hot"}, "duration": "1h"})).status, 201);
    let alert = &service.get("/api/alerts").json()["alerts"][0];
    assert_eq!(alert["silenced"], true);
    let history = service.get(&format!("/api/history?trigger={}", alert["trigger_id"].as_str().unwrap())).json();
    assert_eq!(history["history"][0]["notice"], "firing");
    service.sandbox.write("rules/r.yaml", file("", &[]));
    assert_eq!(receiver.wait_for(2)[1]["alerts"][0]["reason"], "removed");
    assert_eq!(service.get("/api/status").json()["problems"], json!([]));
}

#[test]
fn no_rule_is_dropped_in_silence() {
    let server = Server::start(|query, _| if query == "up[5m]" { Err("not a vector") } else { Ok(Vec::new()) });
    let sandbox = Sandbox::new();
    let check = |files: &str| {
        let entry = format!("prometheus_rules: [{{files: [{files}], source: prom}}]");
        sandbox.write("ratewatch.yaml", server.config() + &entry).run(&["check"])
    };
    sandbox
        .write("a/node.rules", "groups:\n-\n- name: g\n  rules:\n  -\n  - {alert: A, expr: up}")
        .write("a/empty.yml", "");
    assert_contains(&check("a").ok(), "ok: 1 trigger");
    assert_contains(&sandbox.run(&["check", "a"]).ok(), "ok: 1 trigger, 1 warning");
    assert_contains(&check("'a/*.rules'").fails(1), "name the folder");
    sandbox.write("b/rules.txt", "").write("c/r.yaml", "kind: PrometheusRule\nmetadata: {spec: {groups: []}}");
    assert_contains(&check("b").ok(), "so no rule runs");
    assert_contains(&check("c").ok(), "no `spec`");
    sandbox.write("d.yaml", file("", &["{alert: A, expr: 'up[5m]'}"]));
    assert_contains(&sandbox.run(&["check", "d.yaml", "--source", "prom"]).fails(1), "not a vector");
}
