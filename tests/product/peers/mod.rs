//! Against real clients and servers, and outside data.

mod cases;
mod notifications;
mod opentelemetry;
mod prometheus;

/// The path of a script in `tests/peers`.
fn script(name: &str) -> String {
    format!("{}/tests/peers/{name}", env!("CARGO_MANIFEST_DIR"))
}
