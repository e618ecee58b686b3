//! From OpenTelemetry's SDK to stored rows and an alert.

use super::script;
use crate::docs::example;
use crate::otlp::values;
use crate::support::{Receiver, Service, assert_contains, wait_for};

#[test]
#[ignore = "needs opentelemetry-sdk and opentelemetry-exporter-otlp-proto-http from PyPI"]
fn the_sdk_raises_a_rate_alert_in_both_temporalities() {
    // The histogram's first point is a change if it is a delta, and otherwise only the total to rise from.
    for (temporality, first) in [("cumulative", 0.0), ("delta", 1.0)] {
        let receiver = Receiver::start();
        let trigger = "{name: orders, calculate: INCREASE(orders), group_by: service.name, duration: 1m, \
            every: 1s, delay: 1s, threshold: {above: 100}, notify: [ops]}";
        let service = Service::start(&receiver.as_ops(), trigger);
        let settings = example("otlp-environment").replace("7280", &service.port.to_string());
        let preference = format!("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE={temporality}");
        service.sandbox.shell(&format!("{settings}\n{preference} python3 {}", script("send_opentelemetry.py"))).ok();

        let heard =
            wait_for("the alert", || receiver.notifications().into_iter().find(|heard| heard["status"] == "firing"));
        assert_eq!(heard["alerts"][0]["value"], 180.0, "{heard}");
        assert_contains(heard["alerts"][0]["summary"].as_str().unwrap(), "service.name=shop");
        for (calculation, dataset, filter, expected) in [
            ("INCREASE(latency.count)", "metrics", "route = /pay", first + 2.0),
            ("INCREASE(latency.sum)", "metrics", "route = /pay", 307.0),
            ("INCREASE(latency.bucket)", "metrics", "le = 10", first + 1.0),
            ("SUM(queue.depth)", "metrics", "service.name = shop", 4.0),
            ("SUM(duration_ms)", "shop", "error = true", 250.0),
            ("SUM(body.amount)", "shop", "severity = error", 12.0),
        ] {
            let query = [calculation, "--granularity", "1h", "--dataset", dataset, "--where", filter];
            assert_eq!(values(&service, &query).iter().sum::<f64>(), expected, "{temporality} {calculation}");
        }
    }
}
