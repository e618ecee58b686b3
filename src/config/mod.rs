//! `ratewatch.yaml` and the triggers, read and checked together.

mod file;
mod heartbeat;
mod matching;
mod reach;
mod routes;
mod rule_files;
mod setup;
mod targets;
mod tls;
mod variables;

pub use file::{Access, Config, DEFAULT_PATH, RawConfig, Tokens};
pub use heartbeat::Heartbeat;
pub use matching::AlertLabels;
pub use routes::{Inhibition, Route};
pub use setup::{LiveSetup, Setup};
pub use targets::Target;
