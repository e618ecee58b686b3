//! From Axibase's own client to a rate alert, and to a rate that it reads back.

use serde_json::json;

use super::script;
use crate::docs::example;
use crate::support::{Receiver, Service, assert_contains, json_lines};

const TOKENS: &str = "tokens: {ingest: [my-token], read: [my-token]}\n";

#[test]
#[ignore = "needs atsd-client and pytz from PyPI"]
fn the_client_raises_a_rate_alert_and_queries_the_same_rate() {
    let receiver = Receiver::start();
    let trigger = "{name: sent, calculate: MAX(sent), derivative: {per: 1s}, group_by: [entity, port], duration: 1m, \
        every: 1s, delay: 1s, threshold: {above: 100}, notify: ops}";
    let service = Service::start(&(receiver.as_ops() + TOKENS), trigger);
    let printed = service.sandbox.shell(&format!("python3 {} {} my-token", script("send_atsd.py"), service.url("")));

    let [rate, summed, commands, refusal] = &json_lines(&printed.ok())[..] else { panic!("expected four lines") };
    assert_eq!(rate, &json!([{"entity": "web-1", "tags": {"port": "Größe"}, "values": [10.0, 180.0, 0.0]}]));
    assert_eq!(summed, &json!([{"entity": "*", "tags": {"port": "Größe"}, "values": [380.0]}]));
    assert_eq!(commands, &json!({"fail": 0, "success": 1, "total": 1}));
    assert_contains(refusal.as_str().unwrap(), "`tagExpression` is not supported");
    let alert = &receiver.wait_for(1)[0]["alerts"][0];
    assert_eq!((&alert["status"], &alert["value"]), (&json!("firing"), &json!(180.0)));
    assert_eq!(alert["group"], json!({"entity": "web-1", "port": "Größe"}));
}

#[test]
#[ignore = "needs atsd-client and pytz from PyPI"]
fn the_manuals_client_inserts_a_sample() {
    let service = Service::start(TOKENS, "[]");
    service.sandbox.write("insert.py", example("atsd-client").replace("7280", &service.port.to_string()));
    service.sandbox.shell("python3 insert.py").ok();
    let query = json!([{"entity": "web-1", "metric": "sent", "startDate": "yesterday", "endDate": "next_day"}]);
    let token = [("authorization", "Bearer my-token")];
    let reply = service.request("POST", "/api/v1/series/query", &token, query.to_string().as_bytes());
    assert_eq!(reply.json()[0]["data"][0]["v"], 5_000.0, "{reply:?}");
}
