//! Against real clients and servers, and outside data.

mod alertmanager;
mod atsd;
mod browser;
mod cases;
mod current_prometheus_rules;
mod notifications;
mod oauth;
mod opentelemetry;
mod packs;
mod pgbouncer;
mod prometheus;
mod replicas;
mod sources;
mod tls_client;
mod tls_server;

/// The path of a script in `tests/peers`.
fn script(name: &str) -> String {
    format!("{}/tests/peers/{name}", env!("CARGO_MANIFEST_DIR"))
}
