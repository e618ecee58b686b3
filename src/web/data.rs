//! The routes that read stored rows.

use axum::Json;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Problem, Shared};
use crate::query::inventory::{self, Detail};
use crate::query::specification::{self, Point};
use crate::source::SourceError;
use crate::trigger::honeycomb::query::QuerySpec;

#[derive(Serialize)]
pub struct Series {
    series: Vec<Point>,
}

pub async fn query(State(app): Shared, Path(dataset): Path<String>, request: Request) -> Result<Json<Series>, Problem> {
    let (spec, context): (QuerySpec, _) = (app.read_json(request).await?, app.context.clone());
    app.read(async move {
        let limits = context.setup().config.limits;
        Ok(Json(Series {
            series: specification::answer(&*context.local, &dataset, &spec, context.clock.now(), &limits).await?,
        }))
    })
    .await
}

pub async fn datasets(State(app): Shared) -> Result<Json<Value>, Problem> {
    let store = app.store.clone();
    app.read(async move { Ok(Json(json!({"datasets": inventory::datasets(&store)}))) }).await
}

pub async fn dataset(State(app): Shared, Path(name): Path<String>) -> Result<Json<Detail>, Problem> {
    let store = app.store.clone();
    app.read(async move {
        inventory::detail(&store, &name).map(Json).map_err(|error| match error {
            SourceError::Rejected(cause) => Problem::new(StatusCode::NOT_FOUND, cause),
            other => other.into(),
        })
    })
    .await
}
