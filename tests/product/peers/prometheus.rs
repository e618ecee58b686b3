//! From a real Prometheus and a real node_exporter to a rate alert.

use serde_json::Value;

use crate::docs::example;
use crate::support::{Receiver, Sandbox, Service, assert_contains, free_port};

fn rises(metric: &str) -> String {
    format!(
        "{{name: rises, calculate: INCREASE({metric}), group_by: [job, instance], duration: 2s, delay: 3s, \
         threshold: {{above: 0}}, notify: ops}}"
    )
}

fn assert_alert(notification: &Value, expected: &[&str]) {
    assert_eq!(notification["status"], "firing");
    for text in expected {
        assert_contains(notification["alerts"][0]["summary"].as_str().unwrap(), text);
    }
}

#[test]
#[ignore = "needs prometheus"]
fn remote_write_from_prometheus_raises_a_rate_alert() {
    const COUNTER: &str = "promhttp_metric_handler_requests_total";
    let (receiver, folder, address) = (Receiver::start(), Sandbox::new(), format!("127.0.0.1:{}", free_port()));
    let service = Service::start(&receiver.as_ops(), &rises(COUNTER));
    let itself = format!("{{job_name: itself, scrape_interval: 500ms, static_configs: [{{targets: ['{address}']}}]}}");
    let remote_write = example("remote-write").replace("7280", &service.port.to_string());
    folder.write("prometheus.yml", format!("{remote_write}scrape_configs: [{itself}]\n"));
    let flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--web.listen-address", &address];
    let prometheus = folder.spawn(folder.command("prometheus").args(flags), "prometheus.log");

    assert_alert(&receiver.wait_for(1)[0], &[COUNTER, "job=itself", &address]);
    assert!(!prometheus.log().contains("non-recoverable"), "{}", prometheus.log());
}

#[test]
#[ignore = "needs prometheus-node-exporter"]
fn scraping_node_exporter_raises_a_rate_alert() {
    let (receiver, folder, address) = (Receiver::start(), Sandbox::new(), format!("127.0.0.1:{}", free_port()));
    let collectors = ["disable-defaults", "cpu", "meminfo", "netdev", "time", "uname"];
    let mut command = folder.command("prometheus-node-exporter");
    command.args(["--web.listen-address", &address]).args(collectors.map(|name| format!("--collector.{name}")));
    let _exporter = folder.spawn(&mut command, "exporter.log");
    let scrape = example("scrape").replace("127.0.0.1:9100", &address).replace("15s", "1s");
    let _service = Service::start(&(receiver.as_ops() + &scrape), &rises("node_time_seconds"));

    assert_alert(&receiver.wait_for(1)[0], &["node_time_seconds", "job=node", &address]);
}
