//! Recipients and the mail server as they are written. The comments on the fields are what editors show.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::email::Encryption;
use super::webhook::Format;
use crate::model::{Duration, Secret};
use crate::yaml::List;

/// Where notifications go: exactly one of `webhook` and `email`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
#[schemars(rename = "Recipient")]
pub enum RawRecipient {
    /// An HTTP POST for each notification.
    Webhook(RawWebhook),
    /// A mail for each notification, through the server under `smtp`.
    Email(RawEmail),
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Webhook", extend("required" = ["url"]))]
pub struct RawWebhook {
    /// An `http` or `https` URL. It is treated as a secret.
    pub url: Option<Secret>,
    /// Signs requests as Standard Webhooks: `whsec_` and base64.
    pub secret: Option<Secret>,
    /// The shape of the body. Default: `json`.
    pub format: Option<Format>,
    /// Extra headers. Their values are treated as secrets.
    #[schemars(with = "std::collections::BTreeMap<String, serde_json::Value>")]
    pub headers: IndexMap<String, Secret>,
    /// A PEM file with a private authority to trust as well.
    pub ca_file: Option<PathBuf>,
    /// The longest that one attempt may take. Default: `10s`.
    pub timeout: Option<Duration>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Email", extend("required" = ["to"]))]
pub struct RawEmail {
    /// Addresses, each like `ops@example.com` or `Ops <ops@example.com>`.
    pub to: Option<List<String>>,
}

/// The mail server that all `email` recipients use.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Smtp", extend("required" = ["host", "from"]))]
pub struct RawSmtp {
    /// The server's name or address, without a port.
    pub host: Option<String>,
    /// Default: 587 for `starttls`, 465 for `implicit`, 25 for `none`.
    pub port: Option<u16>,
    /// How the connection is encrypted. Default: `starttls`.
    pub tls: Option<Encryption>,
    /// A PEM file with a private authority to trust as well.
    pub ca_file: Option<PathBuf>,
    /// For AUTH PLAIN or LOGIN, together with `password`.
    pub username: Option<String>,
    /// Needs TLS, unless the server is on this machine.
    pub password: Option<Secret>,
    /// The sender, like `ratewatch@example.com` or `Alerts <ratewatch@example.com>`.
    pub from: Option<String>,
    /// The longest that one attempt may take. Default: `30s`.
    pub timeout: Option<Duration>,
}
