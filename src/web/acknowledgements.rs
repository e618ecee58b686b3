//! The API for acknowledging alerts, which the page uses too.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::MAX_COMMENT_BYTES;
use super::{App, HttpError, Shared};
use crate::model::wording::quote;
use crate::routing::batch;
use crate::state::{BatchKey, StoredGroup};
use crate::trigger::Trigger;

/// Which firing alerts are meant.
#[derive(Clone)]
pub enum Subject {
    /// Those of the triggers with this name or id, whose groups have all of these labels. With a recipient, only those
    /// that it was told of.
    Trigger(String, IndexMap<String, String>, Option<String>),
    Batch(BatchKey),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Acknowledgement {
    trigger: String,
    group: Option<IndexMap<String, String>>,
    comment: Option<String>,
}

/// `POST` acknowledges, and `DELETE` takes that back.
pub async fn change(State(app): Shared, request: Request) -> Result<(StatusCode, Json<Value>), HttpError> {
    let is_acknowledged = request.method() == Method::POST;
    let Acknowledgement { trigger, group, comment } = app.read_json(request).await?;
    let subject = Subject::Trigger(trigger, group.unwrap_or_default(), None);
    let alerts = app.acknowledge(subject, is_acknowledged, comment.unwrap_or_default()).await?;
    Ok((if is_acknowledged { StatusCode::CREATED } else { StatusCode::OK }, Json(json!({"alerts": alerts}))))
}

impl App {
    /// Returns the number of alerts. It is an error if there is none, since the caller would wrongly expect quiet.
    pub async fn acknowledge(
        &self,
        subject: Subject,
        is_acknowledged: bool,
        comment: String,
    ) -> Result<usize, HttpError> {
        let (setup, not_found) =
            (self.service.setup.get(), |cause: String| HttpError::new(StatusCode::NOT_FOUND, cause));
        if comment.len() > MAX_COMMENT_BYTES {
            return Err(HttpError::bad_request(format!("a comment is at most {MAX_COMMENT_BYTES} bytes")));
        }
        let (triggers, none): (Vec<&Arc<Trigger>>, _) = match &subject {
            Subject::Trigger(name, group, _) => {
                setup.find(name).map_err(not_found)?;
                let place = if group.is_empty() { "" } else { " with that group" };
                (setup.named(name).collect(), format!("{} has no firing alert{place}", quote(name)))
            }
            Subject::Batch(key) => {
                let mut views = self.service.status.alerts(None).await?;
                views.retain(|view| view.batches.contains(key));
                (
                    views.iter().filter_map(|view| setup.triggers.get(&view.trigger_id)).collect(),
                    "none of these alerts fires any more".to_owned(),
                )
            }
        };
        let names = triggers.iter().map(|trigger| trigger.name.clone()).collect();
        let triggers: HashMap<String, Arc<Trigger>> =
            triggers.into_iter().map(|trigger| (trigger.id.clone(), trigger.clone())).collect();
        let is_wanted = move |id: &str, stored: &StoredGroup| {
            triggers.get(id).is_some_and(|trigger| match &subject {
                Subject::Trigger(_, group, recipient) => {
                    recipient.iter().all(|name| stored.notified.iter().any(|known| known.recipient == *name))
                        && group.iter().all(|pair| stored.group.pairs(trigger.group_by()).any(|own| own == pair))
                }
                Subject::Batch(key) => stored.notified.iter().any(|known| batch::key_of(known).as_ref() == Some(key)),
            })
        };
        let count = self
            .service
            .state
            .acknowledge(names, is_wanted, (is_acknowledged, comment), self.service.clock.now())
            .await?;
        if count == 0 { Err(not_found(none)) } else { Ok(count) }
    }
}
