//! Reads a PromQL expression, and whatever its rule's templates ask the server.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::engine::{Answers, Budget, OverLimit, Readings, SeriesError, SeriesValues};
use crate::model::wording::shorten;
use crate::model::{Duration, ResultSeries, Time, Window};
use crate::promql::template::Sample;
use crate::source::{Source, SourceError};
use crate::trigger::{Measure, Promql};

/// The most distinct queries that templates may make in one run of ticks, and how long those may take.
const MAX_QUERIES: usize = 500;
const QUERIES_TAKE: Duration = Duration::seconds(20);
/// A query may be built from the answer to another.
const MAX_ROUNDS: usize = 8;

pub async fn read<'a>(
    source: &dyn Source,
    measure: &'a Measure,
    promql: &Promql,
    ticks: Vec<Time>,
    budget: Budget,
) -> Result<Readings<'a>, SourceError> {
    let times = Vec::from_iter(ticks.iter().map(|&tick| tick - promql.offset));
    let series = source.promql(&promql.expression.text, &times, budget).await?;
    let answers = answer_queries(source, promql, &series, &ticks, budget).await?;
    let values = SeriesValues::new(promql, series, answers).map_err(|(tick, error)| {
        let cause = match error {
            SeriesError::OverLimit(count) => {
                format!("the rule has {count} series, which is more than its group's `limit`")
            }
            SeriesError::SameLabels(group) => {
                format!("two series become the same alert, {{{}}}", shorten(&group.describe(measure.group_by()), 200))
            }
        };
        // The service logs an error once for as long as its text is the same.
        SourceError::Rejected(if ticks.len() > 1 { format!("at {}, {cause}", ticks[tick]) } else { cause })
    })?;
    Ok(Readings::of_series(measure, ticks, values))
}

/// Whether a server that scrapes has stopped doing so during `outage`, so that it has no samples for those ticks.
pub async fn has_paused_scraping(source: &dyn Source, outage: Window, budget: Budget) -> bool {
    let times = [outage.from, outage.from + Duration(outage.length().0 / 2)].map(|it| it.floor(Duration::seconds(1)));
    let Ok(series) = source.promql("max(timestamp(up))", &times, budget).await else { return false };
    let last_scrape = |index| series.first()?.at(index);
    last_scrape(0).is_some() && last_scrape(1).is_none_or(|second| second < (times[0].seconds() + 1) as f64)
}

/// Templates cannot wait, so they are run until they have asked for all that they need.
async fn answer_queries(
    source: &dyn Source,
    promql: &Promql,
    series: &[ResultSeries],
    ticks: &[Time],
    budget: Budget,
) -> Result<Answers, SourceError> {
    let (mut answers, deadline) = (Answers::default(), tokio::time::Instant::now() + QUERIES_TAKE.to_std());
    for _ in 0..MAX_ROUNDS {
        let mut wanted = Vec::from_iter(unanswered(promql, series, &answers));
        if answers.0.len() + wanted.len() > MAX_QUERIES && ticks.len() > 1 {
            return Err(OverLimit::Points.into());
        }
        wanted.truncate(MAX_QUERIES - answers.0.len());
        if wanted.is_empty() {
            break;
        }
        let ask = async |text: &String| {
            let answer = tokio::time::timeout_at(deadline, source.promql(text, ticks, budget)).await;
            answer.unwrap_or_else(|_| Err(SourceError::Unavailable(format!("the queries took over {QUERIES_TAKE}"))))
        };
        let found = join_all(Vec::from_iter(wanted.iter().map(ask))).await;
        for (text, answer) in wanted.into_iter().zip(found) {
            match answer {
                // A shorter run may work.
                Err(error @ (SourceError::OverLimit(_) | SourceError::Unavailable(_))) if ticks.len() > 1 => {
                    return Err(error);
                }
                // The error would become a label, and so end the alert and start another.
                Err(error @ SourceError::Unavailable(_)) if promql.has_querying_labels() => return Err(error),
                answer => answers.0.insert(text, answer.map_err(|error| error.to_string())),
            };
        }
    }
    Ok(answers)
}

fn unanswered(promql: &Promql, all: &[ResultSeries], answers: &Answers) -> BTreeSet<String> {
    let wanted = Mutex::new(BTreeSet::new());
    for template in promql.querying_templates() {
        let points = all.iter().flat_map(|series| series.points.iter().map(move |point| (series, point)));
        for (series, &(tick, value)) in points.take_while(|_| wanted.lock().len() <= MAX_QUERIES) {
            let query = |text: &str| {
                answers.get(text, tick).unwrap_or_else(|| {
                    wanted.lock().insert(text.to_owned());
                    Ok(Default::default())
                })
            };
            promql.expand(template, &Sample { labels: series.labels.clone(), value }, &query);
        }
    }
    wanted.into_inner()
}
