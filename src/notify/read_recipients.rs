//! From recipients as they are written to channels that can send.

use std::collections::BTreeMap;
use std::sync::Arc;

use lettre::message::Mailbox;
use reqwest::header::HeaderValue;
use sha2::{Digest, Sha256};

use super::console::Console;
use super::email::{Email, Server};
use super::raw::{RawAlertmanager, RawBatch, RawEmail, RawQuietHours, RawWebhook};
use super::settings::{mailbox, read_required, read_timeout};
use super::smtp_settings::read_server;
use super::template::{Addressee, Escape, Template};
use super::webhook::{Format, PAGERDUTY_URL, SigningKey, Webhook, extra_header};
use super::{Batching, Forwarder, RawRecipient, Recipient, Scope};
use crate::jinja::TemplateError;
use crate::model::Duration;
use crate::model::wording::{quote, suggest};
use crate::net;
use crate::net::tls::TlsFiles;
use crate::trigger::{CONSOLE, Hours, RawHours};
use crate::yaml::{Content, File, Node, Section, Span};

const CONSOLE_TIMEOUT: Duration = Duration::seconds(10);
const WEBHOOK_TIMEOUT: Duration = Duration::seconds(10);
/// A forwarded alert outlasts `catch_up` by this much, to allow for the time between two refreshes and for a start.
const LIFETIME_MARGIN: Duration = Duration::minutes(5);

/// Reads `recipients` and `smtp` of a configuration, and reports all of their errors.
/// The result always holds `console`, but is complete only if no error was reported.
pub fn read_recipients(root: &mut Section, catch_up: Duration) -> BTreeMap<String, Recipient> {
    let config = root.node;
    let server = config.get("smtp").and_then(|node| read_server(&mut root.at(node))).map(Arc::new);
    let console = Box::new(Console::new(std::io::stdout(), CONSOLE_TIMEOUT));
    let mut recipients = vec![Recipient::new(CONSOLE, "console", console)];
    let written = config.get("recipients");
    if written.is_some_and(|node| !matches!(node.content, Content::Map(_))) {
        root.error("recipients", "`recipients` needs a name for each; write it like `ops: {webhook: {url: ...}}`");
    }
    for (key, node) in written.map_or(&[][..], Node::entries) {
        let name = key.text().unwrap_or_default();
        if name == CONSOLE || name.trim().is_empty() || name.contains(char::is_control) {
            let text =
                format!("{} cannot name a recipient; write one line other than the built-in `console`", quote(name));
            root.error_at(&key.span, text);
            continue;
        }
        if node.get("email").is_some() && config.get("smtp").is_none() {
            let text = "there is no server to send mail through; add `smtp: {host: ..., from: ...}` at the top level";
            root.error_at(&node.key_span("email"), text);
        }
        let mut yaml = root.at(node);
        let Some(recipient) = read_recipient(&mut yaml, name, server.as_ref(), catch_up) else { continue };
        let others = written.into_iter().flat_map(Node::entries).filter_map(|(other, _)| other.text());
        let others = Vec::from_iter(others.chain([CONSOLE]).filter(|other| *other != name));
        if let Some(fallback) = recipient.fallback.as_deref().filter(|fallback| !others.contains(fallback)) {
            yaml.error(
                "fallback",
                format!("there is no other recipient {}; {}", quote(fallback), suggest(fallback, others)),
            );
        }
        if recipient.fallback.as_ref().and_then(|name| written?.get(name)?.get("alertmanager")).is_some() {
            yaml.error(
                "fallback",
                "an Alertmanager cannot be a fallback, since its copies would lapse; name a webhook or an email",
            );
        }
        let settings = node.get("email").and(config.get("smtp")).into_iter().chain([node]).map(Node::to_yaml);
        let digest = Sha256::digest(String::from_iter(settings));
        let fingerprint = String::from_iter(digest[..4].iter().map(|byte| format!("{byte:02x}")));
        recipients.push(Recipient { fingerprint, ..recipient });
    }
    recipients.into_iter().map(|recipient| (recipient.name.clone(), recipient)).collect()
}

fn read_recipient(
    yaml: &mut Section,
    name: &str,
    server: Option<&Arc<Server>>,
    catch_up: Duration,
) -> Option<Recipient> {
    // Reading the channel along with the other keys would stop at the first error inside it.
    let (channels, others): (Vec<_>, Vec<_>) = yaml
        .node
        .entries()
        .iter()
        .cloned()
        .partition(|(key, _)| matches!(key.text(), Some("webhook" | "email" | "alertmanager")));

    let others = Node { span: yaml.node.span.clone(), content: Content::Map(others) };
    let raw: RawRecipient = yaml.at(&others).read();
    let [(kind, settings)] = &channels[..] else {
        // A misspelling of the channel's key is already reported as such.
        if !channels.is_empty() || yaml.is_sound() {
            let text = "a recipient is one webhook, one email or one Alertmanager; \
                write `webhook: {url: ...}`, `email: {to: ...}` or `alertmanager: {url: ...}`";
            yaml.error_at(&yaml.node.span, text);
        }
        return None;
    };
    let severities = raw.severities.map(|list| list.0);
    if severities.as_ref().is_some_and(Vec::is_empty) {
        yaml.error("severities", "`severities` is empty; name some, or leave the key out for all");
    }
    let quiet_hours = read_quiet_hours(yaml, raw.quiet_hours.unwrap_or_default().0);
    let batching = raw.batch.map(|batch| read_batching(yaml, batch, settings));
    let to = Addressee { name, takes_batches: batching.is_some() };
    let mut inner = yaml.at(settings);
    let recipient = if kind.text() == Some("webhook") {
        let webhook = read_webhook(&mut inner, to)?;
        let (scope, pace) = (webhook.format.scope(), webhook.format.pace());
        Recipient { scope, pace, ..Recipient::new(name, "webhook", Box::new(webhook)) }
    } else if kind.text() == Some("alertmanager") {
        let forwarder = read_forwarder(&mut inner, name, catch_up + LIFETIME_MARGIN)?;
        let channel = Box::new(forwarder.clone());
        Recipient { scope: Scope::Every, forwarder: Some(forwarder), ..Recipient::new(name, "alertmanager", channel) }
    } else {
        Recipient::new(name, "email", Box::new(read_email(&mut inner, to, server)?))
    };
    Some(Recipient { severities, quiet_hours, batching, fallback: raw.fallback, ..recipient })
}

/// `channel` holds the settings of the recipient's webhook or email.
fn read_batching(yaml: &mut Section, RawBatch { wait, by, interval }: RawBatch, channel: &Node) -> Batching {
    let is_forwarded = yaml.node.get("alertmanager").is_some();
    yaml.refuse_if(is_forwarded, "batch", "an Alertmanager groups alerts by itself; remove `batch`");
    let is_pagerduty = channel.get("format").and_then(Node::text) == Some("pagerduty");
    let needs_by = "PagerDuty would get one incident for everything, and page only for its first alert; add `by`, such as `by: [service]`";
    yaml.refuse_if(is_pagerduty && by.0.is_empty(), "batch", needs_by);
    let needs_list = "`by` reads as one label with a comma in its name; write a list: `by: [rack, zone]`";
    yaml.refuse_if(by.0.iter().any(|name| name.contains(", ")), "batch", needs_list);
    let by = indexmap::IndexSet::<String>::from_iter(by.0).into_iter().collect();
    Batching { wait: wait.unwrap_or(Duration::seconds(30)), by, interval: interval.unwrap_or(Duration::minutes(5)) }
}

fn read_quiet_hours(yaml: &mut Section, written: Vec<RawQuietHours>) -> Vec<Hours> {
    let written = written.into_iter().zip(yaml.node.at(&["quiet_hours"]).items());
    let hours = written.filter_map(|(RawQuietHours { days, from, to, timezone }, node)| {
        let hours = if days.is_none() && from.is_none() && to.is_none() {
            Err("these quiet hours never end; add `days`, or `from` and `to`".to_owned())
        } else {
            Hours::new(&RawHours { days, from, to }, timezone.map(|zone| zone.0).unwrap_or_default())
        };
        hours.map_err(|error| yaml.error_at(&node.span, error)).ok()
    });
    hours.collect()
}

fn read_template(yaml: &mut Section, key: &str, source: &str, escape: Escape, to: Addressee) -> Option<Template> {
    let report = |TemplateError { line, cause }| {
        let whole = yaml.node.at(&[key]).span.clone();
        let span = line.and_then(|line| locate(yaml.file, whole.start, source, line)).unwrap_or(whole);
        let hint = if cause.contains("; ") {
            ""
        } else if to.takes_batches {
            "; write Jinja over the fields of a batch's body"
        } else {
            "; write Jinja over the fields of the `json` body"
        };
        yaml.report.error(yaml.file, span, format!("`{key}` does not work: {cause}{hint}"));
    };
    Template::new(source, escape, to).map_err(report).ok()
}

fn check_content_type_is_used(yaml: &mut Section) {
    if yaml.node.get("content_type").is_some() && yaml.node.get("template").is_none() {
        yaml.error("content_type", "`content_type` is that of a `template`; add one, or leave the key out");
    }
}

fn read_email(yaml: &mut Section, to: Addressee, server: Option<&Arc<Server>>) -> Option<Email> {
    let raw: RawEmail = read_required(yaml, &[("to", "ops@example.com")]);
    check_content_type_is_used(yaml);
    let escape = match raw.content_type.as_deref() {
        None | Some("text/plain") => Ok(Escape::Plain),
        Some("text/html") => Ok(Escape::Markup),
        Some(other) => Err(format!("a mail cannot be {}; write `text/plain` or `text/html`", quote(other))),
    };
    let body = yaml.check("content_type", escape).zip(raw.template.as_ref());
    let body = body.and_then(|(escape, source)| read_template(yaml, "template", source, escape, to));
    let subject = raw.subject.as_ref().and_then(|source| read_template(yaml, "subject", source, Escape::Plain, to));
    Some(Email {
        to: read_addresses(yaml, raw)?,
        recipient: to.name.to_owned(),
        server: server?.clone(),
        subject,
        body,
    })
}

fn read_webhook_template(yaml: &mut Section, raw: &RawWebhook, to: Addressee) -> Option<(Template, HeaderValue)> {
    check_content_type_is_used(yaml);
    let (source, format) = (raw.template.as_ref()?, raw.format.unwrap_or_default());
    if format == Format::Pagerduty {
        yaml.error("template", "the format `pagerduty` takes no `template`; leave one of them out");
    }
    let content_type = raw.content_type.as_deref().unwrap_or("application/json");
    let known = Escape::for_content_type(content_type).zip(HeaderValue::try_from(content_type).ok());
    let error = "values cannot be escaped for this type; write `application/json`, `application/xml`, \
                       `application/x-www-form-urlencoded`, `text/html` or `text/plain`";
    let (escape, content_type) = yaml.check("content_type", known.ok_or_else(|| error.to_owned()))?;
    let escape = if escape.is_json() { format.json_escape() } else { escape };
    Some((read_template(yaml, "template", source, escape, to)?, content_type))
}

fn read_webhook(yaml: &mut Section, to: Addressee) -> Option<Webhook> {
    let is_pagerduty = yaml.node.get("format").and_then(Node::text) == Some("pagerduty");
    let required = if is_pagerduty { ("routing_key", "${PAGERDUTY_KEY}") } else { ("url", "https://example.com/hook") };
    let mut raw: RawWebhook = read_required(yaml, &[required]);
    let format = raw.format.unwrap_or_default();
    match &raw.routing_key {
        Some(_) if !is_pagerduty => {
            yaml.error("routing_key", "`routing_key` is for PagerDuty; add `format: pagerduty`, or leave it out");
        }
        Some(key) if key.expose().is_empty() || key.expose().contains(char::is_whitespace) => {
            yaml.error("routing_key", "this key is empty or holds a space; copy it from the service's integration");
        }
        _ => {}
    }
    let template = read_webhook_template(yaml, &raw, to);
    let url = raw.url.or_else(|| is_pagerduty.then(|| PAGERDUTY_URL.to_owned().into()));
    let url = url.and_then(|url| yaml.check("url", net::parse_url(&url)));
    let token = raw.secret.take_if(|_| format == Format::Honeycomb);
    let token = token.and_then(|token| yaml.check("secret", extra_header("x-honeycomb-webhook-token", &token)));
    let key = raw.secret.and_then(|secret| yaml.check("secret", SigningKey::new(secret)));
    if key.as_ref().is_some_and(|key| !key.is_base64) {
        yaml.warn(
            "secret",
            "this secret is not base64, so a verifier must be given it as raw bytes; \
                 write `whsec_` and the output of `openssl rand -base64 32`",
        );
    }
    let mut headers = net::read_headers(yaml, &raw.headers, extra_header);
    headers.extend(token);
    let timeout = read_timeout(yaml, raw.timeout, WEBHOOK_TIMEOUT);
    let tls = TlsFiles { ca_file: raw.ca_file, cert_file: raw.cert_file, key_file: raw.key_file }.read(yaml);
    let client = yaml.check("ca_file", net::http_client(Some(&tls), timeout))?;
    Some(Webhook {
        recipient: to.name.to_owned(),
        client,
        url: url?,
        key,
        format,
        routing_key: raw.routing_key,
        template,
        headers,
        timeout,
    })
}

fn read_forwarder(yaml: &mut Section, name: &str, lifetime: Duration) -> Option<Forwarder> {
    const ROUTE: &str = "/api/v2/alerts";
    let raw: RawAlertmanager = read_required(yaml, &[("url", "http://127.0.0.1:9093")]);
    let headers = net::read_headers(yaml, &raw.headers, extra_header);
    let timeout = read_timeout(yaml, raw.timeout, WEBHOOK_TIMEOUT);
    let tls = TlsFiles { ca_file: raw.ca_file, cert_file: raw.cert_file, key_file: raw.key_file }.read(yaml);
    let (client, urls) = (yaml.check("ca_file", net::http_client(Some(&tls), timeout))?, raw.url?.0);
    yaml.refuse_if(urls.is_empty(), "url", "`url` is empty; add an address such as `http://127.0.0.1:9093`");
    let members = urls.iter().map(|url| {
        let mut url = yaml.check("url", net::parse_url(url))?;
        url.set_path(&format!("{}{ROUTE}", url.path().trim_end_matches('/').trim_end_matches(ROUTE)));
        let (recipient, client, headers) = (name.to_owned(), client.clone(), headers.clone());
        Some(Webhook {
            recipient,
            client,
            url,
            key: None,
            format: Format::Json,
            routing_key: None,
            template: None,
            headers,
            timeout,
        })
    });
    Some(Forwarder { members: members.collect::<Option<_>>().filter(|_| !urls.is_empty())?, lifetime })
}

fn read_addresses(yaml: &mut Section, raw: RawEmail) -> Option<Vec<Mailbox>> {
    let texts = raw.to?.0;
    if texts.is_empty() {
        yaml.error("to", "`to` is empty; add an address such as `ops@example.com`");
    }
    let written = texts.iter().zip(yaml.node.at(&["to"]).items());
    let addresses: Vec<Mailbox> = written
        .filter_map(|(text, node)| mailbox(text).map_err(|error| yaml.error_at(&node.span, error)).ok())
        .collect();
    Some(addresses).filter(|addresses| !addresses.is_empty())
}

/// Where a line of `source`, from 1, is written after `start`. None if YAML or a variable has changed it.
fn locate(file: &File, start: usize, source: &str, line: usize) -> Option<Span> {
    // A block of text has only its key's place, a line above its own first.
    let end = start + file.text[start..].split_inclusive('\n').take(line + 1).map(str::len).sum::<usize>();
    let mut found = start..start;
    for text in source.lines().take(line).map(str::trim) {
        let start = found.end + file.text.get(found.end..end)?.find(text)?;
        found = start..start + text.len();
    }
    Some(found)
}
