//! Recipients and the mail server as they are written. The comments on the fields are what editors show.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::email::Encryption;
use super::webhook::Format;
use crate::model::{Duration, Secret};
use crate::trigger::{Day, Severity, TimeOfDay, Zone};
use crate::yaml::{List, Parsed};

/// Where notifications go: exactly one of `webhook`, `email` and `alertmanager`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Recipient", extend("oneOf" = [{"required": ["webhook"]}, {"required": ["email"]}, {"required": ["alertmanager"]}]))]
pub struct RawRecipient {
    /// An HTTP POST for each notification.
    pub webhook: Option<RawWebhook>,
    /// A mail for each notification, through the server under `smtp`.
    pub email: Option<RawEmail>,
    /// Forwards alerts to an Alertmanager, as Prometheus does.
    pub alertmanager: Option<RawAlertmanager>,
    /// It hears only of alerts of these severities. Default: all.
    pub severities: Option<List<Severity>>,
    /// When it hears of no firing alert. What still fires afterwards is sent then.
    pub quiet_hours: Option<List<RawQuietHours>>,
    /// Gathers its news from all triggers into few messages.
    pub batch: Option<RawBatch>,
    /// Another recipient, which gets what this one could not be given within a minute, and why.
    pub fallback: Option<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Batch")]
pub struct RawBatch {
    /// How long news waits for more, from its first item. Default: `30s`.
    pub wait: Option<Duration>,
    /// Labels. Each set of their values gets messages of its own. Default: one set for all.
    pub by: List<String>,
    /// The least time between two messages of a set, unless it gets worse or is over. Default: `5m`.
    pub interval: Option<Duration>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "QuietHours")]
pub struct RawQuietHours {
    /// Such as `[sat, sun]`. Default: every day.
    pub days: Option<List<Parsed<Day>>>,
    /// Such as `"22:00"`.
    pub from: Option<Parsed<TimeOfDay>>,
    /// Such as `"07:00"`; before `from`, it lies on the next day.
    pub to: Option<Parsed<TimeOfDay>>,
    /// Such as `Europe/Berlin`. Default: `UTC`.
    pub timezone: Option<Parsed<Zone>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Webhook", extend("anyOf" = [{"required": ["url"]}, {"required": ["routing_key"]}]))]
pub struct RawWebhook {
    /// An `http` or `https` URL. It is treated as a secret. The format `pagerduty` has a default.
    pub url: Option<Secret>,
    /// Signs requests as Standard Webhooks: `whsec_` and base64. The format `honeycomb` sends it as its token.
    pub secret: Option<Secret>,
    /// The shape of the body. Default: `json`.
    pub format: Option<Format>,
    /// The integration key, for the format `pagerduty`.
    pub routing_key: Option<Secret>,
    /// A Jinja template for the body.
    pub template: Option<String>,
    /// What `template` writes, and so how its values are escaped. Default: `application/json`.
    pub content_type: Option<String>,
    /// Extra headers. Their values are treated as secrets.
    #[schemars(with = "std::collections::BTreeMap<String, serde_json::Value>")]
    pub headers: IndexMap<String, Secret>,
    /// A PEM file with a private authority to trust as well.
    pub ca_file: Option<PathBuf>,
    /// A PEM file with a client certificate to present.
    pub cert_file: Option<PathBuf>,
    /// A PEM file with the private key of `cert_file`.
    pub key_file: Option<PathBuf>,
    /// The longest that one attempt may take. Default: `10s`.
    pub timeout: Option<Duration>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Alertmanager", extend("required" = ["url"]))]
pub struct RawAlertmanager {
    /// Its address, such as `http://127.0.0.1:9093`. A list is a cluster, of which each member gets every alert.
    pub url: Option<List<Secret>>,
    /// Extra headers. Their values are treated as secrets.
    #[schemars(with = "std::collections::BTreeMap<String, serde_json::Value>")]
    pub headers: IndexMap<String, Secret>,
    /// A PEM file with a private authority to trust as well.
    pub ca_file: Option<PathBuf>,
    /// A PEM file with a client certificate to present.
    pub cert_file: Option<PathBuf>,
    /// A PEM file with the private key of `cert_file`.
    pub key_file: Option<PathBuf>,
    /// The longest that one request may take. Default: `10s`.
    pub timeout: Option<Duration>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Email", extend("required" = ["to"]))]
pub struct RawEmail {
    /// Addresses, each like `ops@example.com` or `Ops <ops@example.com>`.
    pub to: Option<List<String>>,
    /// A Jinja template for the subject.
    pub subject: Option<String>,
    /// A Jinja template for the body.
    pub template: Option<String>,
    /// What `template` writes: `text/plain`, the default, or `text/html`.
    pub content_type: Option<String>,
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
    /// A PEM file with a client certificate to present.
    pub cert_file: Option<PathBuf>,
    /// A PEM file with the private key of `cert_file`.
    pub key_file: Option<PathBuf>,
    /// Who logs in, with `password` or `oauth2`. Default with `oauth2`: the address under `from`.
    pub username: Option<String>,
    /// Needs TLS, unless the server is on this machine.
    pub password: Option<Secret>,
    /// Logs in with XOAUTH2 instead of a password.
    #[schemars(with = "Option<RawOAuth2>")]
    #[serde(rename = "oauth2")]
    _oauth2: Option<IgnoredAny>,
    /// Our name in `EHLO`. Default: this machine's full name, or else its address.
    pub hello: Option<String>,
    /// The most connections that are open at once. Default: 3.
    pub max_connections: Option<usize>,
    /// The sender, like `ratewatch@example.com` or `Alerts <ratewatch@example.com>`.
    pub from: Option<String>,
    /// The longest that one attempt may take. Default: `30s`.
    pub timeout: Option<Duration>,
}

/// Where access tokens for the mail server come from.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "OAuth2", extend("required" = ["token_url", "client_id"]))]
pub struct RawOAuth2 {
    /// The provider's token endpoint.
    pub token_url: Option<Secret>,
    /// The id under which ratewatch is registered there.
    pub client_id: Option<String>,
    /// The secret that belongs to `client_id`.
    pub client_secret: Option<Secret>,
    /// Scopes to ask for, separated by spaces.
    pub scope: Option<String>,
    /// Gets tokens in the name of the user who granted it. Without it, the grant is `client_credentials`.
    pub refresh_token: Option<Secret>,
    /// A PEM file with a private authority to trust as well. Default: that of `smtp`.
    pub ca_file: Option<PathBuf>,
    /// A PEM file with a client certificate to present.
    pub cert_file: Option<PathBuf>,
    /// A PEM file with the private key of `cert_file`.
    pub key_file: Option<PathBuf>,
}
