//! Axibase ATSD's series query: select series, pass them through stages, print them as ATSD does.

mod calendar;
mod fields;
mod periods;
mod reply;
mod request;
mod select;
mod stages;
mod statistic;
mod wildcard;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::model::{Limits, Sample, Time};
use crate::store::{Store, StoreError};
use request::Query;
use statistic::Statistic;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A series on its way through the stages.
#[derive(Clone, Default)]
struct Series {
    entity: String,
    /// Those that were merged into it.
    entities: BTreeSet<String>,
    tags: BTreeMap<String, String>,
    /// Which of the aggregate stage's types it holds.
    statistic: Option<(usize, Statistic)>,
    is_delta: bool,
    samples: Vec<Sample>,
}

impl Series {
    /// What it takes to keep the names, counted in samples.
    fn overhead(&self) -> usize {
        let names = self.entities.iter().chain(self.tags.keys()).chain(self.tags.values()).chain([&self.entity]);
        16 + names.map(|name| 2 + name.len() / size_of::<Sample>()).sum::<usize>()
    }
}

/// How much of something a whole request may still use.
struct Allowance {
    left: usize,
    limit: usize,
    what: &'static str,
}

impl Allowance {
    fn new(limit: usize, what: &'static str) -> Allowance {
        Allowance { left: limit, limit, what }
    }

    fn spend(&mut self, count: usize) -> Result<(), String> {
        self.left = self.left.checked_sub(count).ok_or_else(|| {
            format!("the request needs more than {} {}; ask for less, or for longer periods", self.limit, self.what)
        })?;
        Ok(())
    }
}

struct Budget {
    points: Allowance,
    filled: Allowance,
    printed: Allowance,
}

/// The JSON reply to an array of queries.
pub async fn answer(queries: Value, store: &Store, now: Time, limits: &Limits) -> Result<String, Failure> {
    let Value::Array(queries) = queries else {
        return Err(Failure::Refused("the body must be an array of queries; put [ and ] around it".to_owned()));
    };
    let mut budget = Budget {
        points: Allowance::new(limits.points, "points (limits.points)"),
        filled: Allowance::new(limits.buckets, "interpolated periods (limits.buckets)"),
        printed: Allowance::new(limits.buckets, "samples in its reply (limits.buckets)"),
    };
    let mut reply = reply::Reply::default();
    for (index, query) in queries.into_iter().enumerate() {
        let refused = |cause| Failure::Refused(format!("query {}: {cause}", index + 1));
        let query = Query::read(query, now).map_err(refused)?;
        let mut all = select::read(&query, store, &mut budget.points).await.map_err(|failure| match failure {
            Failure::Refused(cause) => refused(cause),
            other => other,
        })?;
        let unmatched = select::unmatched(&query, &all);
        for stage in &query.stages {
            // Lets a request that nobody waits for any more be dropped.
            tokio::task::yield_now().await;
            all = stages::run(stage, all, query.range, &mut budget).map_err(refused)?;
        }
        let room = query.series_limit.saturating_sub(all.len());
        for mut series in all.into_iter().take(query.series_limit) {
            query.cut_to_limit(&mut series.samples);
            reply.add(&query, &series, &mut budget).map_err(refused)?;
        }
        for entity in unmatched.into_iter().take(room) {
            reply.add_unmatched(&query, entity, &mut budget).map_err(refused)?;
        }
        tokio::task::yield_now().await;
    }
    Ok(reply.finish())
}
