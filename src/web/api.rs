//! The JSON API: the service's state, silences, delivery retries and reloads.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, Request, State};
use axum::http::StatusCode;
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{App, HttpError, Shared};
use crate::model::wording::{quote, shorten, suggest};
use crate::model::{ALL_LABELS, Duration, Time};
use crate::state::{RecipientUpdate, RecordFilter, Silence};
use crate::status::StatusReport;

const MAX_SILENCES: usize = 10_000;
pub const MAX_COMMENT_BYTES: usize = 4_000;

/// A list wrapped in an object, `{"name": [...]}`, so that fields can be added later.
type Listing<T> = Result<Json<IndexMap<&'static str, Vec<T>>>, HttpError>;

fn listing<T>(name: &'static str, items: Vec<T>) -> Listing<T> {
    Ok(Json(IndexMap::from([(name, items)])))
}

fn parse_filter(app: &App, query: Result<Query<RecordFilter>, QueryRejection>) -> Result<RecordFilter, HttpError> {
    let Query(filter) = query.map_err(|rejection| {
        HttpError::bad_request(
            rejection.body_text().replace("Failed to deserialize query string", "the query cannot be read"),
        )
    })?;
    // Records go by a rule's name, and not by its id.
    let setup = app.service.setup.get();
    let trigger = filter.trigger.map(|id| setup.triggers.get(&id).map_or(id, |trigger| trigger.name.clone()));
    Ok(RecordFilter { trigger, ..filter })
}

pub async fn status(State(app): Shared) -> Json<StatusReport> {
    Json(app.service.status.report().await)
}

pub async fn triggers(State(app): Shared) -> Listing<crate::status::TriggerView> {
    listing("triggers", app.service.status.triggers(&app.service.status.alerts(None).await?).await?)
}

pub async fn alerts(State(app): Shared) -> Listing<crate::status::AlertView> {
    listing("alerts", app.service.status.alerts(None).await?)
}

pub async fn history(
    State(app): Shared,
    query: Result<Query<RecordFilter>, QueryRejection>,
) -> Listing<crate::state::HistoryEntry> {
    listing("history", app.service.state.history(parse_filter(&app, query)?).await?)
}

pub async fn deliveries(
    State(app): Shared,
    query: Result<Query<RecordFilter>, QueryRejection>,
) -> Listing<crate::state::DeliveryRecord> {
    listing("deliveries", app.service.state.deliveries(parse_filter(&app, query)?).await?)
}

pub async fn silences(State(app): Shared) -> Listing<Silence> {
    listing("silences", app.service.state.silences(app.service.clock.now()).await?)
}

pub async fn add_silence(State(app): Shared, request: Request) -> Result<(StatusCode, Json<Silence>), HttpError> {
    Ok((StatusCode::CREATED, Json(app.add_silence(app.read_json(request).await?).await?)))
}

pub async fn remove_silence(State(app): Shared, Path(id): Path<String>) -> Result<Json<Value>, HttpError> {
    app.remove_silence(id).await.map(|()| Json(json!({})))
}

pub async fn retry(State(app): Shared, Path(id): Path<String>) -> Result<Json<Value>, HttpError> {
    app.retry(&id).await.map(|()| Json(json!({})))
}

pub async fn retry_open(State(app): Shared) -> Result<Json<Value>, HttpError> {
    Ok(Json(json!({"recipients": app.service.state.retry_open().await?})))
}

/// What `ratewatch notify-test` reports of a test message that was accepted.
#[derive(Deserialize)]
struct TestResult {
    fingerprint: String,
    warning: Option<String>,
}

pub async fn tested(State(app): Shared, Path(name): Path<String>, request: Request) -> Result<Json<Value>, HttpError> {
    let (TestResult { fingerprint, warning }, setup) = (app.read_json(request).await?, app.service.setup.get());
    if setup.config.recipients.get(&name).is_none_or(|recipient| recipient.fingerprint != fingerprint) {
        return Err(HttpError::new(
            StatusCode::CONFLICT,
            format!("the service has no recipient {} with these settings", quote(&name)),
        ));
    }
    let warning = warning.map(|text| shorten(&text, 1_000));
    app.service.state.record_test(RecipientUpdate { name, fingerprint, not_before: None, warning }).await?;
    Ok(Json(json!({})))
}

pub async fn reload(State(app): Shared) -> Result<Json<Value>, HttpError> {
    // Spawned, so that a client that disconnects cannot cancel the reload halfway.
    let reloaded = tokio::spawn(async move { app.reloader.reload().await }).await?;
    Ok(Json(json!({"triggers": reloaded.map_err(|report| HttpError::bad_request(report.to_string()))?})))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NewSilence {
    pub trigger: Option<String>,
    pub labels: IndexMap<String, String>,
    pub group: IndexMap<String, String>,
    pub starts: Option<Time>,
    pub ends: Option<Time>,
    /// An alternative to `ends`.
    pub duration: Option<Duration>,
    pub comment: String,
}

impl App {
    /// Rejects a silence that could never match, because the user would wrongly expect the alerts to stop.
    pub async fn add_silence(&self, new: NewSilence) -> Result<Silence, HttpError> {
        let (setup, now, state) = (self.service.setup.get(), self.service.clock.now(), &self.service.state);
        let NewSilence { trigger, labels, group, starts, ends, duration, comment } = new;
        let starts = starts.unwrap_or(now.floor(Duration::seconds(1)));
        let ends = match (ends, duration) {
            (Some(ends), None) => ends,
            (None, Some(duration)) => starts + duration,
            _ => return Err(HttpError::bad_request("a silence needs either `ends` or `duration`")),
        };
        let named = || {
            setup.triggers.values().filter(|it| trigger.as_ref().is_none_or(|name| [&it.name, &it.id].contains(&name)))
        };
        let columns: Vec<&str> = named().flat_map(|trigger| trigger.group_by()).map(String::as_str).collect();
        let label_names: Vec<&str> = named()
            .flat_map(|trigger| trigger.labels.keys())
            .map(String::as_str)
            .chain(columns.iter().copied())
            .collect();
        let unknown = |pairs: &IndexMap<String, String>, known: &[&str]| {
            // The labels of a trigger's series are not known beforehand.
            let name = pairs.keys().find(|name| !known.contains(&name.as_str()) && !known.contains(&ALL_LABELS))?;
            Some(format!(
                "no alert that this could cover has {}; {}",
                quote(name),
                suggest(name, indexmap::IndexSet::<&str>::from_iter(known.iter().copied()))
            ))
        };
        let error = match &trigger {
            None if labels.is_empty() && group.is_empty() => {
                Some("a silence needs a `trigger`, `labels` or a `group`".to_owned())
            }
            Some(name) if let Err(cause) = setup.find(name) => Some(cause),
            _ if ends <= starts.max(now) => Some("the silence would be over before it starts".to_owned()),
            _ if comment.len() > MAX_COMMENT_BYTES => Some(format!("a comment is at most {MAX_COMMENT_BYTES} bytes")),
            _ if state.silences(now).await?.len() >= MAX_SILENCES => {
                Some(format!("there are {MAX_SILENCES} silences already"))
            }
            _ => unknown(&group, &columns).or_else(|| unknown(&labels, &label_names)),
        };
        error.map_or(Ok(()), |cause| Err(HttpError::bad_request(cause)))?;
        let silence =
            Silence { id: format!("{:012x}", fastrand::u64(..1 << 48)), trigger, labels, group, starts, ends, comment };
        state.add_silence(silence.clone()).await?;
        Ok(silence)
    }

    pub async fn remove_silence(&self, id: String) -> Result<(), HttpError> {
        let missing = HttpError::new(StatusCode::NOT_FOUND, format!("there is no silence {}", quote(&id)));
        if self.service.state.remove_silence(id).await? { Ok(()) } else { Err(missing) }
    }

    /// Has a failed or pending delivery tried again at once.
    pub async fn retry(&self, id: &str) -> Result<(), HttpError> {
        if !self.service.state.retry(id.parse().unwrap_or(-1), self.service.clock.now()).await? {
            return Err(HttpError::new(
                StatusCode::NOT_FOUND,
                format!("there is no failed delivery {}, nor a pending one", quote(id)),
            ));
        }

        Ok(())
    }
}
