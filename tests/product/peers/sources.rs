//! The commands and the service on real Prometheus, VictoriaMetrics, ClickHouse and PostgreSQL.

#[path = "../support/engines.rs"]
pub mod engines;
mod promql;
mod windows;

use self::engines::Engine;
use crate::docs::example;
use crate::support::{Postgres, Receiver, Sandbox, Service, assert_contains, json_lines, request, wait_for};

/// Seconds, host and value: a counter for each of two hosts over six hours, with a gap and a restart.
fn rows() -> Vec<(i64, &'static str, i64)> {
    let steps = (0..720).filter(|step| !(100..108).contains(step));
    let rows = steps.flat_map(|step| [("a", step * step / 50), ("b", step % 400 * 3)].map(|row| (step, row)));
    rows.map(|(step, (host, value))| (1_704_067_200 + step * 30, host, value)).collect()
}

/// Each command prints for the source what it prints for the same rows in a file.
fn assert_commands_agree(source: &str, in_query: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let lines = String::from_iter(rows().iter().map(|(time, host, value)| format!("{time},{host},{value}\n")));
    sandbox
        .write("d.csv", format!("time,host,sent\n{lines}"))
        .write("ratewatch.yaml", format!("sources: {{far: {source}}}"));
    let trigger = "{name: t, source: far, dataset: net, calculate: RATE_MAX(sent), where: host != c, group_by: host, \
                   duration: 2m, threshold: {above: 50}}";
    sandbox.write("triggers/t.yaml", trigger);
    for command in [
        "backtest triggers --format jsonl --chart chart.svg",
        "tune triggers/t.yaml --alerts 4/day",
        "query 'RATE_AVG(sent)' -g 1m --source far --dataset net --group-by host --format csv",
        "query 'INCREASE(sent)' -g 1h --source far --dataset net --where 'host = b'",
    ] {
        let run = |more: &str| sandbox.shell(&format!("ratewatch {command} {more}")).ok();
        assert_eq!(run(""), run("--data d.csv"), "{command}");
    }
    let shown = sandbox.run(&["check", "--show-query"]).ok();
    assert_contains(&shown, in_query);
    assert!(!shown.contains("pa55word") && shown.contains("0 warnings"), "{shown}");
    sandbox.write("typo.yaml", trigger.replace("group_by: host", "group_by: hots"));
    assert_contains(&sandbox.run(&["check", "--show-query", "typo.yaml"]).ok(), "did you mean `host`");
    sandbox
}

fn assert_metric_commands_agree(engine: &Engine) -> Sandbox {
    engine.write(&["a", "b"].map(|host| {
        let samples = rows().into_iter().filter(|row| row.1 == host).map(|row| (row.0 * 1_000, row.2 as f64));
        (vec![("__name__".into(), "sent".into()), ("host".into(), host.into())], samples.collect())
    }));
    let source = format!("{{prometheus: {{url: '{}'}}}}", engine.url);
    assert_commands_agree(&source, r#"max by (host) (max_over_time({__name__="sent", host!="c"}["#)
}

#[test]
#[ignore = "needs prometheus"]
fn commands_read_prometheus_in_ranges() {
    let engine = Engine::prometheus();
    let sandbox = assert_metric_commands_agree(&engine);
    let requests = || {
        let page = request("GET", &format!("{}/metrics", engine.url), &[], &[]).unwrap().body;
        let counts =
            page.lines().filter(|line| line.starts_with("prometheus_http_requests_total") && line.contains("/api/"));
        counts.map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).sum::<usize>()
    };
    let before = requests();
    let ticks = sandbox.shell("ratewatch backtest triggers --format csv --from 2024-01-01 --to 2024-01-01T06:00").ok();
    assert!(ticks.lines().count() > 700 && requests() - before < 12, "{} requests", requests() - before);

    sandbox.write("ratewatch.yaml", example("source-prometheus").replace("http://127.0.0.1:9090", &engine.url));
    sandbox.write("triggers/t.yaml", example("source-trigger"));
    // The manual shows the query for Prometheus 2, whose ranges hold both ends and so must be a millisecond shorter.
    let build = request("GET", &format!("{}/api/v1/status/buildinfo", engine.url), &[], &[]).unwrap().json();
    let range = if build["data"]["version"].as_str().unwrap().starts_with("2.") { "[299999ms]" } else { "[300000ms]" };
    let expected = example("source-query").replace("[299999ms]", range);
    let shown = sandbox.run(&["check", "--show-query"]).ok();
    expected.lines().skip(1).flat_map(|line| line.split("...")).for_each(|piece| assert_contains(&shown, piece));
}

#[test]
#[ignore = "needs victoria-metrics"]
fn commands_read_victoria_metrics() {
    assert_metric_commands_agree(&Engine::victoria_metrics());
}

#[test]
#[ignore = "needs clickhouse-server"]
fn commands_read_clickhouse() {
    let engine = Engine::clickhouse();
    let values = Vec::from_iter(rows().iter().map(|(time, host, value)| format!("({time}, '{host}', {value})")));
    engine.sql(
        "CREATE TABLE net (ts DateTime, host Enum8('a' = 1, 'b' = 2), sent UInt32) ENGINE = MergeTree ORDER BY ts",
    );
    engine.sql(&format!("INSERT INTO net VALUES {}", values.join(", ")));
    let url = engine.url.replace("//", "//reader:pa55word@");
    assert_commands_agree(&format!("{{clickhouse: {{url: '{url}'}}}}"), "FROM `net`");
}

#[test]
#[ignore = "needs chdb"]
fn keys_of_opentelemetrys_attributes_filter_and_group() {
    let (engine, sandbox) = (Engine::chdb(), Sandbox::new());
    sandbox.write("ratewatch.yaml", format!("sources: {{logs: {{clickhouse: {{url: '{}'}}}}}}", engine.url));
    sandbox.write("triggers/t.yaml", example("source-keys"));
    for attributes in ["Map(LowCardinality(String), String)", "JSON"] {
        engine.sql(&format!(
            "CREATE OR REPLACE TABLE otel_logs (Timestamp DateTime64(9), LogAttributes {attributes}) \
             ENGINE = MergeTree ORDER BY Timestamp"
        ));
        engine.sql(
            "INSERT INTO otel_logs SELECT toDateTime(1704067200 + number % 300), \
             map('http.route', ['/cart', '/pay'][number % 2 + 1], 'http.status_code', if(number < 50, '503', '200')) \
             FROM numbers(600)",
        );
        assert_contains(&sandbox.run(&["check", "--show-query"]).ok(), "0 warnings");
        let alerts = json_lines(&sandbox.shell("ratewatch backtest triggers --format jsonl").ok());
        let printed = Vec::from_iter(alerts.iter().map(|alert| alert.to_string())).join("\n");
        for route in ["/cart", "/pay"] {
            let labels = serde_json::json!({"LogAttributes.http.route": route});
            assert!(alerts.iter().any(|alert| alert["group"] == labels && alert["value"] == 25.0), "{printed}");
        }
    }
}

#[test]
#[ignore = "needs postgresql"]
fn commands_read_postgres() {
    let server = Postgres::start();
    let values = rows().into_iter().map(|(time, host, value)| format!("(to_timestamp({time}), '{host}', {value})"));
    let values = Vec::from_iter(values).join(", ");
    server.sql(&format!("CREATE TABLE net (ts timestamptz, host char(3), sent int); INSERT INTO net VALUES {values}"));
    assert_commands_agree(&format!("{{postgres: {{url: '{}'}}}}", server.url()), "FROM \"net\"");
}

#[test]
#[ignore = "needs postgresql"]
fn other_types_are_read_as_their_text_and_a_wrong_time_column_is_named() {
    let (server, sandbox) = (Postgres::start(), Sandbox::new());
    server.sql(
        "CREATE TYPE mood AS ENUM ('ok'); CREATE DOMAIN price AS numeric(6,2); \
         CREATE TABLE t (at timestamptz, day date, id numeric(20,0), paid bool, mood mood, ip inet, price price); \
         INSERT INTO t VALUES ('2024-01-01 00:00Z', '2024-01-01', 9007199254740993, true, 'ok', '::1', 1.50), \
         ('infinity', NULL, NULL, NULL, NULL, NULL, 'NaN')",
    );
    let query = |keys: &str| {
        sandbox.write("ratewatch.yaml", format!("sources: {{app: {{postgres: {{url: '{}', {keys}}}}}}}", server.url()));
        sandbox
            .shell("ratewatch query 'SUM(price)' -g 1m --source app --dataset t --group-by day,id,paid,mood,ip,price")
    };
    let printed = query("").ok();
    let row = Vec::from_iter(printed.lines().last().unwrap().split_whitespace()).join(" ");
    assert_eq!(row, "2024-01-01T00:00:00Z 2024-01-01 9007199254740993 true ok ::1/128 1.5 1.5");
    assert_contains(&query("time_column: ta").fails(1), "has no column `ta`");
    assert_contains(&query("time_column: id").fails(1), "say what they count with `time_unit`");
    assert_contains(&query("time_column: day").fails(1), "convert it in a view");
}

#[test]
#[ignore = "needs postgresql"]
fn an_alert_stays_firing_while_its_source_is_down() {
    let (server, receiver) = (Postgres::start(), Receiver::start());
    server.sql(
        "CREATE TABLE jobs AS SELECT at, 5 AS failed \
         FROM generate_series(now() - interval '1 minute', now() + interval '10 minutes', '1 second') AS at",
    );
    let config = format!("{}sources: {{app: {{postgres: {{url: '{}'}}}}}}", receiver.as_ops(), server.url());
    let trigger = "{name: t, source: app, dataset: jobs, calculate: SUM(failed), duration: 1s, delay: 0s, \
                   threshold: {above: 1}, on_no_data: alert, on_error: ignore, notify: ops}";
    let service = Service::start(&config, trigger);
    receiver.wait_for(1);
    server.control("stop");
    let is_failure = |line: &str| line.strip_prefix("ratewatch_evaluation_failures_total ").is_some_and(|n| n != "0");
    let has_failed = || service.get("/metrics").body.lines().any(is_failure);
    wait_for("a failed tick", || has_failed().then_some(()));
    server.control("start");
    service.process.wait_for_log("evaluation works again");
    server.sql("UPDATE jobs SET failed = 0");

    let told = Vec::from_iter(receiver.wait_for(2).into_iter().map(|told| told["alerts"][0].clone()));
    assert_eq!([&told[0]["status"], &told[1]["status"]], ["firing", "resolved"]);
    assert_eq!([&told[0]["value"], &told[1]["value"]], [5.0, 0.0]);
    assert!(!service.process.log().contains("pa55word"));
}
