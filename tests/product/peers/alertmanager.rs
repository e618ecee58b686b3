//! The `alertmanager` format beside the webhook of a real Alertmanager.

use serde_json::{Value, json};

use crate::support::{Process, Receiver, Sandbox, Service, free_port, request, wait_for};

pub struct Alertmanager {
    pub address: String,
    _process: Process,
    _folder: Sandbox,
}

impl Alertmanager {
    /// One that passes on every change within a second.
    pub fn start(to: &Receiver, group_by: &[&str], external_url: Option<&str>) -> Alertmanager {
        Alertmanager::start_at(format!("127.0.0.1:{}", free_port()), to, group_by, external_url)
    }

    pub fn start_at(address: String, to: &Receiver, group_by: &[&str], external_url: Option<&str>) -> Alertmanager {
        let routing = json!({
            "route": {"receiver": "ops", "group_by": group_by, "group_wait": "0s", "group_interval": "1s"},
            "receivers": [{"name": "ops", "webhook_configs": [{"url": to.url()}]}],
        });
        let folder = Sandbox::new();
        let mut command = folder.write("alertmanager.yml", routing.to_string()).command("prometheus-alertmanager");
        // Without an empty cluster address, it would listen for other Alertmanagers on every interface.
        command.args(["--config.file=alertmanager.yml", "--storage.path=data", "--cluster.listen-address="]);
        command
            .args(["--web.listen-address", &address])
            .args(external_url.map(|url| format!("--web.external-url={url}")));
        let started =
            Alertmanager { address, _process: folder.spawn(&mut command, "alertmanager.log"), _folder: folder };
        wait_for("Alertmanager", || {
            request("GET", &started.url("/-/ready"), &[], &[]).ok().filter(|reply| reply.status == 200)
        });
        started
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn active_labels(&self) -> Vec<Value> {
        let alerts = request("GET", &self.url("/api/v2/alerts"), &[], &[]).unwrap().json();
        alerts.as_array().unwrap().iter().map(|alert| alert["labels"].clone()).collect()
    }
}

fn alerts(body: &mut Value) -> &mut Vec<Value> {
    body["alerts"].as_array_mut().unwrap()
}

/// Each sender orders alerts and hashes fingerprints in its own way. Of a fingerprint, only the length is compared.
fn comparable(mut body: Value) -> Value {
    alerts(&mut body).sort_by_key(|alert| alert["labels"]["host"].to_string());
    for alert in alerts(&mut body) {
        alert["fingerprint"] = json!(alert["fingerprint"].as_str().unwrap().len());
    }
    body
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn the_format_is_what_alertmanager_sends_for_the_same_alerts() {
    let (ours, theirs) = (Receiver::start(), Receiver::start());
    let config = format!("recipients: {{ops: {{webhook: {{url: '{}', format: alertmanager}}}}}}", ours.url());
    let trigger = "{name: deep, dataset: app, calculate: LAST(depth), group_by: host, duration: 1h, every: 1s, \
                   delay: 0s, threshold: {above: 5}, notify: ops}";
    let service = Service::start(&config, trigger);

    let alertmanager = Alertmanager::start(&theirs, &["alertname"], Some(&service.url("")));

    // One host fires, a second joins it, and they recover in turn.
    let events = [("a", 9), ("größe \"b\"", 8), ("a", 1), ("größe \"b\"", 1)];
    for (step, (host, depth)) in events.into_iter().enumerate() {
        service.send(&json!({"host": host, "depth": depth}));
        let mut body = ours.wait_for(step + 1).remove(step);
        // The alert that changed goes last, so Alertmanager has the other one by the time it has news to send.
        alerts(&mut body).sort_by_key(|alert| alert["labels"]["host"] == host);
        let (headers, posted) = ([("content-type", "application/json")], body["alerts"].to_string());
        let reply = request("POST", &alertmanager.url("/api/v2/alerts"), &headers, posted.as_bytes()).unwrap();
        assert_eq!(reply.status, 200, "{reply:?}");

        let mut expected = theirs.wait_for(step + 1).remove(step);
        // Newer Alertmanagers add this field to version 4. Like the older ones, ratewatch does not send it.
        expected.as_object_mut().unwrap().remove("notification_reason");
        assert_eq!(comparable(body), comparable(expected), "step {step}");
    }
}
