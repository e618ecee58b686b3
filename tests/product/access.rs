//! Tokens, other sites, and secrets.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::service::ANY_EVENT;
use crate::support::{Sandbox, Service, assert_contains, free_port, wait_for};

#[test]
fn each_role_may_do_only_its_part() {
    let service = Service::start("tokens: {ingest: [in-t0ken], read: read-t0ken, admin: [admin-t0ken]}", "[]");
    for (method, path, statuses) in [
        ("POST", "/1/events/app", [401, 401, 200, 403, 200]),
        ("GET", "/api/alerts", [401, 401, 403, 200, 200]),
        ("GET", "/metrics", [401, 401, 403, 200, 200]),
        ("POST", "/-/reload", [401, 401, 403, 403, 200]),
        ("DELETE", "/api/silences/x", [401, 401, 403, 403, 404]),
        ("GET", "/nowhere", [401, 401, 404, 404, 404]),
        ("GET", "/healthz", [200; 5]),
    ] {
        for (token, status) in ["", "wrong", "in-t0ken", "read-t0ken", "admin-t0ken"].into_iter().zip(statuses) {
            let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{token}")));
            for header in
                [("authorization", &*format!("Bearer {token}")), ("authorization", &basic), ("x-honeycomb-team", token)]
            {
                let body: &[u8] = if method == "POST" { br#"{"n": 1}"# } else { b"" };
                assert_eq!(service.request(method, path, &[header], body).status, status, "{path} with {header:?}");
            }
        }
    }
    service.sandbox.run(&["status"]).ok();
    assert_contains(&service.sandbox.run(&["silence", "list", "--token", "in-t0ken"]).fails(1), "role read");
    assert!(!service.process.log().contains("t0ken"));
}

#[test]
fn an_open_service_off_loopback_must_be_asked_for() {
    let check = |config: &str| Sandbox::new().write("ratewatch.yaml", config).run(&["check"]);
    assert_contains(&check("listen: 0.0.0.0:7280").fails(1), "`tokens: none`");
    assert_contains(&check("tokens: {admin: ['${UNSET_TOKEN:-}']}").fails(1), "token is empty");
    check("listen: 0.0.0.0:7280\ntokens: none").ok();
}

#[test]
fn a_page_of_another_site_can_neither_read_nor_write() {
    let service = Service::start("allowed_hosts: alerts.test", "[]");
    let own = service.url("");
    for (header, status) in [
        (("origin", "https://elsewhere.test"), 403),
        (("origin", "null"), 403),
        (("sec-fetch-site", "cross-site"), 403),
        (("host", "rebound.test:7280"), 403),
        (("host", "alerts.test"), 200),
        (("origin", own.as_str()), 200),
        (("authorization", "Bearer ignored"), 200),
    ] {
        assert_eq!(service.request("GET", "/api/alerts", &[header], b"").status, status, "{header:?}");
        assert_eq!(service.request("POST", "/1/events/app", &[header], br#"{"n": 1}"#).status, status, "{header:?}");
    }
}

#[test]
fn a_token_in_a_url_shows_nowhere_when_delivery_fails() {
    let url = format!("http://user:t0ken@127.0.0.1:{}/t0ken?key=t0ken", free_port());
    let config = format!(
        "recipients: {{ops: {{webhook: {{url: '{url}', headers: {{x-key: t0ken}}}}}}}}\nheartbeat: {{url: \
         '{url}', every: 1s}}\n"
    );
    let service = Service::start(&config, ANY_EVENT);
    service.send(&json!({"n": 1}));
    wait_for("a failed attempt", || {
        service.get("/api/deliveries?status=pending").body.contains("refused").then_some(())
    });
    service.sandbox.write("ratewatch.yaml", config.replace("headers", "haeders"));
    let mut shown = service.post("/-/reload", &json!({})).body
        + &service.sandbox.run(&["status", "--url", &service.url("")]).fails(1);
    shown.extend(
        [
            "/api/deliveries",
            "/api/status",
            "/api/triggers",
            "/api/history",
            "/metrics",
            "/",
            "/deliveries",
            "/triggers/any?wait=1",
        ]
        .map(|path| service.get(path).body),
    );
    shown +=
        &(service.process.log() + &service.sandbox.read("data/state.db") + &service.sandbox.read("data/state.db-wal"));
    assert_contains(&shown, "did you mean `headers`?");
    assert!(!shown.contains("t0ken"));
}
