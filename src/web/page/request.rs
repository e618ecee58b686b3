//! The context of a page request: the user's roles, the query and form fields, and helpers for building links.

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use indexmap::IndexMap;
use tokio::sync::OwnedSemaphorePermit;
use url::form_urlencoded::{self, Serializer};

use super::cookie;
use crate::config::{Access, Setup};
use crate::model::{Group, Time};
use crate::service::Service;
use crate::source::Source;
use crate::trigger::Trigger;
use crate::web::access::{Role, offered_roles};
use crate::web::{App, HttpError};

pub struct PageRequest {
    pub app: Arc<App>,
    pub setup: Arc<Setup>,
    pub now: Time,
    /// Still percent-encoded.
    pub path: String,
    /// The path and query to return to after signing in. `None` for a POST.
    pub address: Option<String>,
    pub roles: Vec<Role>,
    /// The query parameters, followed by the form fields.
    fields: Vec<(String, String)>,
}

impl PageRequest {
    pub fn new(app: Arc<App>, http: &Request) -> PageRequest {
        let (setup, now, uri) = (app.service.setup.get(), app.service.clock.now(), http.uri());
        let roles = match &setup.config.access {
            Access::Tokens(tokens) => {
                [offered_roles(tokens, http.headers()), cookie::roles(tokens, http.headers(), now)].concat()
            }
            Access::Loopback | Access::Open => vec![Role::Admin],
        };
        let address = uri.path_and_query().filter(|_| http.method() != Method::POST).map(ToString::to_string);
        let mut request =
            PageRequest { app, setup, now, path: uri.path().to_owned(), address, roles, fields: Vec::new() };
        request.add_fields(uri.query().unwrap_or_default().as_bytes());
        request
    }

    pub fn add_fields(&mut self, encoded: &[u8]) {
        self.fields.extend(form_urlencoded::parse(encoded).into_owned());
    }

    pub async fn read_form(&mut self, http: Request) -> Result<(), HttpError> {
        if http.method() == Method::POST {
            let body = self.app.read_text(http).await?;
            self.add_fields(body.as_bytes());
        }
        Ok(())
    }

    pub fn service(&self) -> &Service {
        &self.app.service
    }

    pub fn trigger(&self, name: &str) -> Result<&Arc<Trigger>, HttpError> {
        self.setup.find(name).map_err(|cause| HttpError::new(StatusCode::NOT_FOUND, cause))
    }

    /// Returns a source and, if it is remote, a permit that must be held while reading from it.
    pub async fn source(&self, name: &str) -> (Arc<dyn Source>, Option<OwnedSemaphorePermit>) {
        let source = self.setup.source(name).clone();
        let permit = if source.is_remote() { self.app.read_limiter.source_permit(name).await } else { None };
        (source, permit)
    }

    pub fn may(&self, needed: Role) -> bool {
        needed.is_granted_by(&self.roles)
    }

    pub fn has_tokens(&self) -> bool {
        matches!(self.setup.config.access, Access::Tokens(_))
    }

    /// The group in the URL, which is empty if none is named. `None` if it does not fit `columns`.
    pub fn group(&self, columns: &[String]) -> Option<Group> {
        let values = self.fields("group").map(str::to_owned);
        if self.field("column").is_some() {
            return Group::with_labels(columns, &self.fields("column").map(str::to_owned).zip(values).collect());
        }
        Some(Group::new(values.collect())).filter(|group| group.values().is_empty() || group.fits(columns))
    }

    pub fn fields(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.fields.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// The first value of a field. An empty value counts as missing.
    pub fn field(&self, name: &'static str) -> Option<&str> {
        self.fields(name).next().filter(|value| !value.is_empty())
    }

    pub fn parsed<T: FromStr<Err: Display>>(&self, name: &'static str) -> Result<Option<T>, HttpError> {
        let parsed = self.field(name).map(str::parse).transpose();
        parsed.map_err(|error| HttpError::bad_request(format!("`{name}`: {error}")))
    }

    /// Makes `link`, which starts with a slash, relative, so that it works behind a proxy that adds a prefix.
    pub fn href(&self, link: impl Display) -> String {
        match self.path.matches('/').count() {
            0 | 1 => format!(".{link}"),
            depth => format!("{}..{link}", "../".repeat(depth - 2)),
        }
    }

    pub fn redirect(&self, link: impl Display) -> Response {
        Redirect::to(&self.href(link)).into_response()
    }

    /// The `next` field if it is a path on this service, otherwise `/`. The check prevents open redirects.
    pub fn next(&self) -> &str {
        let is_own = |next: &&str| {
            let is_plain = next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
            is_plain && next.starts_with('/') && !next.starts_with("//")
        };
        self.field("next").filter(is_own).unwrap_or("/")
    }

    /// A link to this page, for returning to it after a form.
    pub fn here(&self) -> Link {
        let fields = self.fields.iter().filter(|(name, _)| name != "wait");
        fields.fold(Link::new(&self.path), |link, (name, value)| link.with(name, value))
    }
}

/// A path on this service, with a query.
#[derive(Clone)]
pub struct Link(String);

impl Link {
    pub fn new(path: &str) -> Link {
        Link(path.to_owned())
    }

    pub fn of_trigger(name: &str) -> Link {
        Link(Setup::page_of(name))
    }

    pub fn with(self, name: &str, value: impl Display) -> Link {
        let pair = Serializer::new(String::new()).append_pair(name, &value.to_string()).finish();
        Link(format!("{}{}{pair}", self.0, if self.0.contains('?') { '&' } else { '?' }))
    }

    /// Names the labels too, since with `group_by: "*"` the trigger does not know them.
    pub fn with_group(self, labels: &IndexMap<String, String>) -> Link {
        self.with_each("group", labels.values()).with_each("column", labels.keys())
    }

    pub fn with_each(self, name: &str, values: impl IntoIterator<Item = impl Display>) -> Link {
        values.into_iter().fold(self, |link, value| link.with(name, value))
    }
}

impl Display for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
