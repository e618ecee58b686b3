//! Rule files beside the real Prometheus 3, `promtool` and vmalert.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::alertmanager::Alertmanager;
use super::sources::engines::{Engine, Series};
use crate::docs::{example, run_console};
use crate::support::{
    Process, Receiver, Sandbox, Service, assert_contains, free_port, json_lines, now, request, wait_for,
};

const RULES: &str = include_str!("../../fixtures/rules/service.yaml");
const STALE: u64 = 0x7ff0_0000_0000_0002;
/// Each value of [`SERIES`] lasts for this many steps.
const STEPS: usize = 6;
/// `None` is a series that is not there.
const SERIES: [(&str, [Option<f64>; 7]); 6] = [
    ("queue_depth,queue=mail", [Some(1.), Some(20.), Some(1500.), Some(30.), Some(1.), Some(1.), Some(1.)]),
    ("queue_depth,queue=größe", [Some(1.), Some(1.), Some(1.), Some(12.), Some(12.), Some(1.), Some(1.)]),
    ("link_up,link=a", [Some(1.), Some(0.), Some(1.), Some(0.), Some(1.), Some(1.), Some(1.)]),
    ("heartbeat,job=batch", [Some(1.), Some(1.), None, None, Some(1.), Some(1.), Some(1.)]),
    ("pod_temperature,instance=n1:9100", [None, Some(70.25), Some(90.), Some(75.), None, None, None]),
    ("pod_temperature,instance=n2:9100", [None, None, Some(85.), None, None, None, None]),
];
const EPISODES: usize = 9;

fn labels(text: &str) -> Vec<(String, String)> {
    let pairs = text.split(',').map(|pair| pair.split_once('=').unwrap_or(("__name__", pair)));
    pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

/// A sample at each step from `start`, and a stale marker where a series ends. The first values begin `lead` steps early.
fn samples(start: i64, step: i64, lead: i64) -> Vec<Series> {
    let all = SERIES.iter().map(|(name, values)| {
        let value = |index: i64| values[(index.max(0) as usize / STEPS).min(values.len() - 1)];
        let marked = |index: i64| value(index).or(value(index - 1).map(|_| f64::from_bits(STALE)));
        let steps = -lead..(STEPS * values.len()) as i64 + lead;
        (labels(name), steps.filter_map(|index| Some(((start + index * step) * 1_000, marked(index)?))).collect())
    });
    all.collect()
}

fn source(engine: &Engine) -> String {
    format!("labels: {{region: eu}}\nsources: {{prom: {{prometheus: {{url: '{}'}}}}}}\n", engine.url)
}

fn prometheus_with(rules: &str, alertmanager: Option<&Alertmanager>) -> Engine {
    let targets = Vec::from_iter(alertmanager.map(|it| json!({"static_configs": [{"targets": [it.address]}]})));
    let config = json!({"global": {"external_labels": {"region": "eu"}}, "rule_files": ["rules.yml"], "alerting": {"alertmanagers": targets}});
    Engine::prometheus_with(&[("prometheus.yml", &config.to_string()), ("rules.yml", rules)])
}

/// An alert's annotations when it started and when it ended, and the seconds of both.
type Episode = (Vec<Value>, [i64; 2]);

/// The alerts that began after `start` and have ended, by their labels.
fn episodes(receiver: &Receiver, start: i64) -> BTreeMap<String, Vec<Episode>> {
    let seconds =
        |time: &Value| chrono::DateTime::parse_from_rfc3339(time.as_str().unwrap()).unwrap().timestamp() - start;
    let (mut open, mut all) = (BTreeMap::new(), BTreeMap::<String, Vec<Episode>>::new());
    for alert in receiver.notifications().iter().flat_map(|body| body["alerts"].as_array().unwrap()) {
        let (labels, annotations) = (alert["labels"].to_string(), alert["annotations"].clone());
        if alert["status"] == "firing" {
            open.entry(labels).or_insert(annotations);
        } else if let Some(first) = open.remove(&labels).filter(|_| seconds(&alert["startsAt"]) > 0) {
            all.entry(labels)
                .or_default()
                .push((vec![first, annotations], [seconds(&alert["startsAt"]), seconds(&alert["endsAt"])]));
        }
    }
    all
}

/// Runs ratewatch beside a peer that sends to `theirs`, on samples that are written ahead of time.
fn assert_same_alerts(engine: &Engine, theirs: &Receiver, slack: i64) {
    let (ours, start) = (Receiver::start(), now() as i64 + 8);
    engine.write(&samples(start, 1, 60));
    let alertmanager = Alertmanager::start(&ours, &["..."], None);
    let (sandbox, port) = (Sandbox::new(), free_port());
    let config = format!(
        "listen: 127.0.0.1:{port}\n{}recipients: {{am: {{alertmanager: {{url: 'http://{}'}}}}}}\n\
         prometheus_rules: [{{files: rules, source: prom, notify: am, delay: 0s}}]",
        source(engine),
        alertmanager.address
    );
    sandbox.write("ratewatch.yaml", config).write("rules/service.yaml", RULES);
    let _service = Service::start_in(sandbox, port);
    std::thread::sleep(std::time::Duration::from_secs_f64((start as f64 + 36.0 - now()).max(0.0)));
    let [ours, theirs] = [&ours, theirs].map(|receiver| {
        wait_for("every alert's end", || {
            Some(episodes(receiver, start)).filter(|all| all.values().flatten().count() >= EPISODES)
        })
    });
    assert_eq!(Vec::from_iter(ours.keys()), Vec::from_iter(theirs.keys()));
    for ((labels, ours), theirs) in ours.iter().zip(theirs.values()) {
        assert_eq!(ours.len(), theirs.len(), "{labels}");
        for (ours, theirs) in ours.iter().zip(theirs) {
            assert_eq!(ours.0, theirs.0, "{labels}");
            assert!(
                ours.1.iter().zip(theirs.1).all(|(a, b)| (a - b).abs() <= slack),
                "{labels}: {ours:?} and {theirs:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs Prometheus 3 and Alertmanager"]
fn the_alerts_are_those_of_a_live_prometheus() {
    let theirs = Receiver::start();
    let alertmanager = Alertmanager::start(&theirs, &["..."], None);
    // Its ticks are shifted by up to an interval, and a tick that comes a millisecond early adds another to `for`.
    assert_same_alerts(&prometheus_with(RULES, Some(&alertmanager)), &theirs, 2);
}

#[test]
#[ignore = "needs a current VictoriaMetrics and Alertmanager"]
fn on_victoria_metrics_the_alerts_are_those_of_vmalert() {
    let (theirs, engine, folder) = (Receiver::start(), Engine::victoria_metrics(), Sandbox::new());
    let alertmanager = Alertmanager::start(&theirs, &["..."], None);
    // Without `nocache`, the server moves vmalert's queries 30 seconds back.
    folder.write("rules.yml", RULES.replace("interval: 1s", "interval: 1s\n  params: {nocache: ['1']}"));
    let flags = format!(
        "-rule=rules.yml -datasource.url={} -notifier.url=http://{} -httpListenAddr=127.0.0.1:{} -rule.evalDelay=0s \
         -external.label=region=eu -disableAlertgroupLabel -rule.maxResolveDuration=1m -rule.resendDelay=5s",
        engine.url,
        alertmanager.address,
        free_port()
    );
    let _vmalert: Process = folder.spawn(folder.command("vmalert").args(flags.split_whitespace()), "vmalert.log");
    assert_same_alerts(&engine, &theirs, 2);
}

#[test]
#[ignore = "needs Prometheus 3 and promtool"]
fn a_backtest_has_exactly_the_ticks_of_promtool() {
    let (engine, sandbox, start) = (Engine::prometheus(), Sandbox::new(), 1_704_067_200);
    engine.write(&samples(start, 60, 0));
    let minutes = regex::Regex::new(r"(?m)(\d)s$").unwrap().replace_all(RULES, "${1}m");
    let later =
        "- {name: later, interval: 1m, query_offset: 2m, labels: {team: a}, rules: [{alert: Late, expr: link_up < 1}]}";
    sandbox.write("ratewatch.yaml", source(&engine)).write("rules.yaml", format!("{minutes}{later}"));
    let (from, to) = (start.to_string(), (start + 41 * 60).to_string());
    let lines =
        json_lines(&sandbox.run(&["backtest", "rules.yaml", "--from", &from, "--to", &to, "--format", "jsonl"]).ok());
    assert_eq!(lines.iter().filter(|line| line["notice"] == "resolved").count(), EPISODES + 2);

    let names = ["QueueDeep", "Flapping", "NeverLongEnough", "ExporterGone", "PodRunning", "Late"];
    let expectations = (0..42).flat_map(|minute| names.map(|name| (minute, name))).map(|(minute, name)| {
        let time = format!("2024-01-01T00:{minute:02}:00Z");
        let firing =
            lines.iter().filter(|line| line["time"] == time && line["trigger"] == name && line["state"] == "firing");
        let alerts = firing.map(|line| json!({"exp_labels": line["group"], "exp_annotations": line["annotations"]}));
        json!({"eval_time": format!("{minute}m"), "alertname": name, "exp_alerts": Vec::from_iter(alerts)})
    });
    let series = SERIES.iter().map(|(name, values)| {
        let (metric, label) = name.split_once(',').unwrap();
        let values = values.iter().flat_map(|value| [value.map_or("stale".to_owned(), |it| it.to_string())].into_iter().cycle().take(STEPS));
        json!({"series": format!("{metric}{{{}\"}}", label.replace('=', "=\"")), "values": Vec::from_iter(values).join(" ")})
    });
    let test = json!({"interval": "1m", "external_labels": {"region": "eu"}, "input_series": Vec::from_iter(series), "alert_rule_test": Vec::from_iter(expectations)});
    sandbox.write("test.yaml", json!({"rule_files": ["rules.yaml"], "tests": [test]}).to_string());
    assert_contains(&sandbox.shell("promtool test rules test.yaml").ok(), "SUCCESS");
}

#[test]
#[ignore = "needs Prometheus 3 and promtool"]
fn prometheus_gives_what_the_list_of_templates_says() {
    let lines = include_str!("../../fixtures/templates.txt").lines().filter(|line| !line.starts_with('#'));
    let (refused, valid): (Vec<_>, Vec<_>) =
        lines.map(|line| line.split_once(" => ").unwrap()).partition(|it| it.1 == "refused");
    let rules = |annotations: Value| {
        json!({"groups": [{"name": "g", "interval": "1s", "rules": [{"alert": "A", "expr": "m", "annotations": annotations}]}]}).to_string()
    };
    for (source, _) in refused {
        let sandbox = Sandbox::new();
        sandbox.write("r.yaml", rules(json!({"a": source})));
        assert_eq!(sandbox.shell("promtool check rules r.yaml").status, 1, "{source}");
    }
    let engine = prometheus_with(
        &rules(valid.iter().enumerate().map(|(index, it)| (format!("a{index}"), it.0)).collect()),
        None,
    );
    engine.write(&[(labels("m,job=api,instance=db-1.example.com:9100"), vec![(now() as i64 * 1_000, 1_234_567.891)])]);
    let alerts = || request("GET", &format!("{}/api/v1/alerts", engine.url), &[], &[]).unwrap().json();
    let annotations = wait_for("the alert", || alerts()["data"]["alerts"][0].get("annotations").cloned());
    for (index, (source, expected)) in valid.into_iter().enumerate() {
        let text = annotations[format!("a{index}")].as_str().unwrap();
        assert_eq!(
            if text.starts_with("<error expanding template: ") { "fails" } else { text },
            expected,
            "{source}: {text}"
        );
    }
}

/// A week in which the load of one host is 2, but for 20 minutes of each day, when it is 5 on the first, 6 on the next...
fn a_week_of_load() -> Engine {
    let (engine, end) = (Engine::prometheus(), now() as i64 / 60 * 60);
    let value = |minute: i64| if (600..620).contains(&(minute % 1_440)) { 5 + minute / 1_440 } else { 2 } as f64;
    let samples = (0..10_080).map(|minute| ((end - (10_079 - minute) * 60) * 1_000, value(minute)));
    engine.write(&[(labels("node_load1,instance=db-1"), samples.collect())]);
    engine
}

#[test]
#[ignore = "needs Prometheus 3"]
fn a_week_of_a_hundred_rules_takes_a_range_query_for_each() {
    let (engine, sandbox) = (a_week_of_load(), Sandbox::new());
    let rules =
        (0..100).map(|index| json!({"alert": format!("R{index}"), "expr": format!("node_load1 > {}", 4 + index)}));
    sandbox
        .write("ratewatch.yaml", source(&engine))
        .write("r.yaml", json!({"groups": [{"name": "g", "rules": Vec::from_iter(rules)}]}).to_string());
    assert_contains(
        &sandbox.run(&["backtest", "r.yaml", "--source", "prom", "--from", "7d"]).ok(),
        "Of 100 rules, 7 would have fired.",
    );
    let metrics = request("GET", &format!("{}/metrics", engine.url), &[], &[]).unwrap().body;
    assert_contains(&metrics, "prometheus_http_requests_total{code=\"200\",handler=\"/api/v1/query_range\"} 100\n");
}

#[test]
#[ignore = "needs Prometheus 3"]
fn the_manual_s_way_from_prometheus_works() {
    let (engine, sandbox) = (a_week_of_load(), Sandbox::new());
    sandbox.write("rules/node.yaml", example("prometheus-rules"));
    sandbox.write("ratewatch.yaml", example("prometheus-source").replace("http://127.0.0.1:9090", &engine.url));
    run_console(&sandbox, &example("prometheus-backtest"));
    run_console(&sandbox, &example("prometheus-tune"));
}

#[test]
#[ignore = "needs Alertmanager"]
fn a_cluster_gets_every_alert_again_after_a_member_has_restarted() {
    let receivers = [Receiver::start(), Receiver::start()];
    let [first, second] = receivers.each_ref().map(|receiver| Alertmanager::start(receiver, &["..."], None));
    let config = format!(
        "recipients: {{am: {{alertmanager: {{url: ['http://{}', 'http://{}/']}}}}}}",
        first.address, second.address
    );
    let trigger = "{name: deep, dataset: app, calculate: LAST(depth), group_by: service.name, duration: 1h, every: 1s, delay: 0s, \
                   threshold: [{above: 5, severity: warning}, {above: 50}], notify: am}";
    let service = Service::start(&config, trigger);
    let wait_until_active = |member: &Alertmanager, severity: &[&str]| {
        let expected =
            Vec::from_iter(severity.iter().map(|it| json!({"alertname": "deep", "service_name": "a", "severity": it})));
        wait_for("the alerts", || (member.active_labels() == expected).then_some(()));
    };
    service.send(&json!({"service.name": "a", "depth": 9}));
    [&first, &second].into_iter().for_each(|member| wait_until_active(member, &["warning"]));
    let address = second.address.clone();
    drop(second);
    service.send(&json!({"service.name": "a", "depth": 90}));
    wait_until_active(&first, &["critical"]);
    let second = Alertmanager::start_at(address, &receivers[1], &["..."], None);
    wait_until_active(&second, &["critical"]);
    service.send(&json!({"service.name": "a", "depth": 1}));
    [&first, &second].into_iter().for_each(|member| wait_until_active(member, &[]));
}
