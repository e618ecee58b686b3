//! Delivery as an HTTP POST.

mod format;
mod signature;

use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use reqwest::{Client, RequestBuilder, Response};
use url::Url;

pub use format::{Format, PAGERDUTY_URL, alertmanager};
pub use signature::SigningKey;

use super::redact::Redactor;
use super::template::Template;
use super::{Channel, Notification, SendError};
use crate::model::{Duration, Secret, Time};
use crate::net;

const OWN_HEADERS: [&str; 5] =
    ["content-length", "transfer-encoding", "webhook-id", "webhook-timestamp", "webhook-signature"];
const LARGEST_QUOTED_REPLY: usize = 16 * 1024;

pub struct Webhook {
    /// The recipient's name.
    pub recipient: String,
    pub client: Client,
    pub url: Url,
    pub key: Option<SigningKey>,
    pub format: Format,
    pub routing_key: Option<Secret>,
    /// The body template, and the content type of its output.
    pub template: Option<(Template, HeaderValue)>,
    pub headers: HeaderMap,
    /// A copy of `client`'s timeout, for error messages.
    pub timeout: Duration,
}

#[async_trait]
impl Channel for Webhook {
    async fn send(&self, notification: &Notification, now: Time) -> Result<(), SendError> {
        if let Some((template, content_type)) = &self.template
            && let Some(body) = self.format.templated(template, notification)
        {
            return self.post(self.request(notification, content_type.clone(), body, now), now).await;
        }
        let bodies = self.format.bodies(notification, &self.recipient, self.routing_key.as_ref());
        let bodies = bodies.map_err(|error| SendError::Refused { cause: format!("cannot write the body: {error}") })?;
        for (index, body) in bodies.into_iter().enumerate() {
            if index > 0 {
                tokio::time::sleep(self.format.pace().interval.to_std()).await;
            }
            self.post(self.request(notification, HeaderValue::from_static("application/json"), body, now), now).await?;
        }
        Ok(())
    }
}

impl Webhook {
    /// Posts a body that is not a notification's, so it has no id and no signature.
    pub async fn post_json(&self, body: Vec<u8>, now: Time) -> Result<(), SendError> {
        let request = self.client.post(self.url.clone()).header(CONTENT_TYPE, "application/json");
        self.post(request.headers(self.headers.clone()).body(body), now).await
    }

    async fn post(&self, request: RequestBuilder, now: Time) -> Result<(), SendError> {
        match request.send().await {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(self.response_error(response, now).await),
            Err(error) if error.is_timeout() => Err(SendError::timed_out(self.timeout)),
            Err(error) if error.is_builder() => Err(SendError::Refused { cause: net::describe(error) }),
            Err(error) => Err(SendError::retryable(net::describe(error))),
        }
    }

    fn request(
        &self,
        notification: &Notification,
        content_type: HeaderValue,
        body: Vec<u8>,
        now: Time,
    ) -> RequestBuilder {
        let mut request = self
            .client
            .post(self.url.clone())
            .header(CONTENT_TYPE, content_type)
            .headers(self.headers.clone())
            .header("webhook-id", &notification.id)
            .header("webhook-timestamp", now.seconds());
        if let Some(key) = &self.key {
            request = request.header("webhook-signature", key.sign(&notification.id, now.seconds(), &body));
        }
        if self.format == Format::Honeycomb {
            request = request.header("x-honeycomb-webhook-delivery-id", &notification.id);
        }
        // Without this, Discord answers before it has saved the message, and reports no error if it then cannot.
        if self.format == Format::Discord && !self.url.query_pairs().any(|(name, _)| name == "wait") {
            request = request.query(&[("wait", "true")]);
        }
        request.body(body)
    }

    async fn response_error(&self, response: Response, now: Time) -> SendError {
        let status = response.status();
        let retry_after =
            response.headers().get(RETRY_AFTER).and_then(|value| parse_retry_after(value.to_str().ok()?, now));
        let mut cause =
            format!("HTTP {} {}", status.as_u16(), status.canonical_reason().unwrap_or("from the receiver"));
        if status.is_redirection() {
            cause.push_str(": redirects are not followed, so use the final URL");
        } else if let Ok(body) = net::read_body(response, LARGEST_QUOTED_REPLY).await
            && !body.trim_ascii().is_empty()
        {
            cause = format!("{cause}: {}", self.redactor().excerpt(&String::from_utf8_lossy(&body)));
        }
        match status.as_u16() {
            500 if retry_after.is_none() => SendError::ServerError { cause },
            408 | 429 | 500..600 => SendError::Retryable { cause, retry_after },
            _ => SendError::Refused { cause },
        }
    }

    fn redactor(&self) -> Redactor {
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut redactor = Redactor::default();
        redactor.hide(self.url.as_str());
        redactor.hide(&decoded(self.url.as_str()));
        if self.url.authority().contains('@') {
            let basic = format!("{}:{}", self.url.username(), self.url.password().unwrap_or_default());
            redactor.hide(&STANDARD.encode(decoded(&basic)));
        }
        self.routing_key.iter().for_each(|key| redactor.hide(key.expose()));
        self.key.iter().for_each(|key| redactor.hide(key.secret.expose()));
        self.headers.values().for_each(|value| redactor.hide(&String::from_utf8_lossy(value.as_bytes())));
        redactor
    }
}

/// Parses one entry of `headers`, rejecting the headers that we set ourselves.
pub fn extra_header(name: &str, value: &Secret) -> Result<(HeaderName, HeaderValue), String> {
    let (name, value) = net::read_header(name, value)?;
    if OWN_HEADERS.contains(&name.as_str()) {
        return Err(format!("ratewatch sets `{name}` itself; leave it out"));
    }
    Ok((name, value))
}

/// How long a `Retry-After` header asks to wait.
fn parse_retry_after(retry_after: &str, now: Time) -> Option<Duration> {
    if let Ok(seconds) = retry_after.parse::<u32>() {
        return Some(Duration::seconds(seconds.into()));
    }
    let since_epoch = httpdate::parse_http_date(retry_after).ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some(Time(0) + Duration::from_std(since_epoch) - now).filter(|&wait| wait > Duration::ZERO)
}
