//! From recipients as they are written to channels that can send.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use lettre::message::Mailbox;
use reqwest::header::HeaderMap;
use serde::de::DeserializeOwned;

use super::console::Console;
use super::email::{Email, Encryption, Login, Server, tls_parameters};
use super::raw::{RawEmail, RawWebhook};
use super::webhook::{SigningKey, Webhook, extra_header};
use super::{RawRecipient, RawSmtp, Recipient};
use crate::model::wording::{nearest, quote};
use crate::model::{Duration, Secret};
use crate::net;
use crate::trigger::CONSOLE;
use crate::yaml::{self, Content, Diagnostic, File, Node, Report};

const CONSOLE_TIMEOUT: Duration = Duration::seconds(10);
const WEBHOOK_TIMEOUT: Duration = Duration::seconds(10);
const SMTP_TIMEOUT: Duration = Duration::seconds(30);

/// Reads `recipients` and `smtp` of a configuration, and reports all of their mistakes.
/// The result always holds `console`, but is complete only if no error was reported.
pub fn read_recipients(
    file: &Arc<File>,
    config: &Node,
    folder: &Path,
    report: &mut Report,
) -> BTreeMap<String, Recipient> {
    let mut root = Checker { file, node: config, folder, report };
    let server = config.get("smtp").and_then(|node| root.at(node).server()).map(Arc::new);
    let console = Box::new(Console::new(std::io::stdout(), CONSOLE_TIMEOUT));
    let mut recipients = vec![Recipient { name: CONSOLE.to_owned(), kind: "console", channel: console }];
    let written = config.get("recipients");
    if written.is_some_and(|node| !matches!(node.content, Content::Map(_))) {
        root.error("recipients", "`recipients` needs a name for each; write it like `ops: {webhook: {url: ...}}`");
    }
    for (key, node) in written.map_or(&[][..], Node::entries) {
        let name = key.text().unwrap_or_default();
        if name == CONSOLE || name.trim().is_empty() || name.contains(char::is_control) {
            let text =
                format!("{} cannot name a recipient; write one line other than the built-in `console`", quote(name));
            root.report.error(file, key.span.clone(), text);
            continue;
        }
        if node.get("email").is_some() && config.get("smtp").is_none() {
            let text = "there is no server to send mail through; add `smtp: {host: ..., from: ...}` at the top level";
            root.report.error(file, node.key_span("email"), text);
        }
        recipients.extend(root.at(node).recipient(name, server.as_ref()));
    }
    recipients.into_iter().map(|recipient| (recipient.name.clone(), recipient)).collect()
}

struct Checker<'a> {
    file: &'a Arc<File>,
    node: &'a Node,
    folder: &'a Path,
    report: &'a mut Report,
}

impl Checker<'_> {
    fn at<'b>(&'b mut self, node: &'b Node) -> Checker<'b> {
        Checker { file: self.file, node, folder: self.folder, report: self.report }
    }

    fn error(&mut self, key: &str, text: impl AsRef<str>) {
        self.report.error(self.file, self.node.at(&[key]).span.clone(), text);
    }

    fn warn(&mut self, key: &str, text: &str) {
        self.report.push(Diagnostic::warning(self.file, self.node.at(&[key]).span.clone(), text));
    }

    fn check<T>(&mut self, key: &str, result: Result<T, String>) -> Option<T> {
        result.map_err(|mistake| self.error(key, mistake)).ok()
    }

    /// Reads the node's keys. Each of `required` is a key with an example of its value.
    fn read<T: DeserializeOwned + Default>(&mut self, required: &[(&str, &str)]) -> T {
        if matches!(self.node.content, Content::Scalar(_) | Content::List(_)) {
            let keys: Vec<String> = required.iter().map(|(key, example)| format!("{key}: {example}")).collect();
            let text = format!("expected keys with values; write it like `{{{}}}`", keys.join(", "));
            self.report.error(self.file, self.node.span.clone(), text);
            return T::default();
        }
        for &(key, example) in required {
            // A misspelling of the key is reported as such.
            let mut written = self.node.entries().iter().filter_map(|(name, _)| name.text());
            if self.node.get(key).is_none() && !written.any(|name| name != key && nearest(name, [key]).is_some()) {
                self.error(key, format!("`{key}` is missing; add a line such as `{key}: {example}`"));
            }
        }
        yaml::read_each_key(self.file, self.node, self.report)
    }

    fn timeout(&mut self, written: Option<Duration>, default: Duration) -> Duration {
        if written == Some(Duration::ZERO) {
            self.error("timeout", format!("`timeout` cannot be zero; write a length such as `{default}`"));
        }
        written.unwrap_or(default)
    }

    fn recipient(&mut self, name: &str, server: Option<&Arc<Server>>) -> Option<Recipient> {
        let [(kind, settings)] = self.node.entries() else {
            let text =
                "a recipient is one webhook or one email; write either `webhook: {url: ...}` or `email: {to: ...}`";
            self.report.error(self.file, self.node.span.clone(), text);
            return None;
        };
        // Reading the whole enum would stop at the first mistake inside it.
        let raw = match kind.text() {
            Some("webhook") => RawRecipient::Webhook(self.at(settings).read(&[("url", "https://example.com/hook")])),
            Some("email") => RawRecipient::Email(self.at(settings).read(&[("to", "ops@example.com")])),
            _ => yaml::read(self.file, self.node).map_err(|mistake| self.report.push(mistake)).ok()?,
        };
        let mut inner = self.at(settings);
        let name = name.to_owned();
        Some(match raw {
            RawRecipient::Webhook(raw) => Recipient { name, kind: "webhook", channel: Box::new(inner.webhook(raw)?) },
            RawRecipient::Email(raw) => {
                let email = Email { to: inner.addresses(raw)?, recipient: name.clone(), server: server?.clone() };
                Recipient { name, kind: "email", channel: Box::new(email) }
            }
        })
    }

    fn webhook(&mut self, raw: RawWebhook) -> Option<Webhook> {
        let url = raw.url.and_then(|url| self.check("url", net::parse_url(&url)));
        let key = raw.secret.and_then(|secret| self.check("secret", SigningKey::new(secret)));
        if key.as_ref().is_some_and(|key| !key.is_base64) {
            self.warn(
                "secret",
                "this secret is not base64, so a verifier must be given it as raw bytes; \
                 write `whsec_` and the output of `openssl rand -base64 32`",
            );
        }
        let headers = self.headers(&raw.headers);
        let timeout = self.timeout(raw.timeout, WEBHOOK_TIMEOUT);
        let ca_file = raw.ca_file.map(|path| self.folder.join(path));
        let client = self.check("ca_file", net::http_client(ca_file.as_deref(), timeout))?;
        Some(Webhook { client, url: url?, key, format: raw.format.unwrap_or_default(), headers, timeout })
    }

    fn headers(&mut self, written: &IndexMap<String, Secret>) -> HeaderMap {
        const MOST_HEADERS: usize = 100;
        if written.len() > MOST_HEADERS {
            self.error("headers", format!("there are too many headers; keep at most {MOST_HEADERS}"));
            return HeaderMap::new();
        }
        let mut inner = self.at(self.node.at(&["headers"]));
        written.iter().filter_map(|(name, value)| inner.check(name, extra_header(name, value))).collect()
    }

    fn addresses(&mut self, raw: RawEmail) -> Option<Vec<Mailbox>> {
        let texts = raw.to?.0;
        if texts.is_empty() {
            self.error("to", "`to` is empty; add an address such as `ops@example.com`");
        }
        let written = texts.iter().zip(self.node.at(&["to"]).items());
        let addresses: Vec<Mailbox> = written
            .filter_map(|(text, node)| {
                mailbox(text).map_err(|mistake| self.report.error(self.file, node.span.clone(), mistake)).ok()
            })
            .collect();
        Some(addresses).filter(|addresses| !addresses.is_empty())
    }

    fn server(&mut self) -> Option<Server> {
        let errors_before = self.report.errors();
        let raw: RawSmtp = self.read(&[("host", "mail.example.com"), ("from", "ratewatch@example.com")]);
        let host = raw.host.and_then(|host| self.check("host", host_name(&host)));
        let from = raw.from.and_then(|from| self.check("from", mailbox(&from)));
        let encryption = raw.tls.unwrap_or_default();
        let port = self.port(raw.port, encryption);
        let is_remote = host.as_ref().is_some_and(|host| !net::is_loopback(host));
        if raw.password.is_some() && encryption == Encryption::None && is_remote {
            self.error(
                "tls",
                "the password would cross the network unencrypted; use `tls: starttls` or `tls: implicit`",
            );
        }
        for (key, other) in [("username", "password"), ("password", "username")] {
            if self.node.get(key).is_some() && self.node.get(other).is_none() {
                self.error(key, format!("`{key}` is set without `{other}`; set both, or neither"));
            }
        }
        let login = raw.username.zip(raw.password).map(|(username, password)| Login { username, password });
        let timeout = self.timeout(raw.timeout, SMTP_TIMEOUT);
        let ca_file = raw.ca_file.map(|path| self.folder.join(path));
        let tls = self.check("ca_file", tls_parameters(host.as_deref().unwrap_or_default(), ca_file.as_deref()))?;
        let server = Server { host: host?, port, encryption, tls, login, from: from?, timeout };
        (self.report.errors() == errors_before).then_some(server)
    }

    fn port(&mut self, written: Option<u16>, encryption: Encryption) -> u16 {
        match (written, encryption) {
            (Some(0), _) => self.error("port", "there is no port 0; leave the key out for the usual one"),
            (Some(465), Encryption::Starttls) => {
                self.warn("port", "port 465 usually speaks TLS from the start; write `tls: implicit`, or use port 587");
            }
            (Some(587), Encryption::Implicit) => {
                self.warn("port", "port 587 usually starts unencrypted; write `tls: starttls`, or use port 465");
            }
            _ => {}
        }
        written.unwrap_or(encryption.usual_port())
    }
}

fn mailbox(text: &str) -> Result<Mailbox, String> {
    let parsed = text.trim().parse().ok().filter(|_| !text.trim().contains(char::is_control));
    parsed.ok_or_else(|| {
        format!("{} is not one mail address; write `ops@example.com` or `Ops <ops@example.com>`", quote(text))
    })
}

/// The mistake does not quote the text, which may be a URL with a password.
fn host_name(text: &str) -> Result<String, String> {
    let host = text.trim().trim_matches(['[', ']']);
    match rustls::pki_types::ServerName::try_from(host) {
        Ok(_) => Ok(host.to_owned()),
        Err(_) => Err("this is not a host; write it like `mail.example.com`, with the port under `port`".to_owned()),
    }
}
