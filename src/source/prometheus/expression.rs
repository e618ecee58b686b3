//! Has the server evaluate a user's expression, for many ticks at once where it can.

use std::sync::Arc;

use indexmap::IndexMap;

use super::api::{Api, PromQuery};
use crate::engine::{Budget, OverLimit};
use crate::model::{ResultSeries, Time};
use crate::source::SourceError;
use crate::source::remote::{greatest_common_divisor, reply_limit};

/// Prometheus refuses a range of more than 11,000 steps.
const MAX_STEPS: i64 = 10_999;
const MAX_REPLY_BYTES: usize = 256 << 20;

/// A query whose steps include as many of the first of `times` as one can, and how many that is.
fn next_query(text: &str, times: &[i64]) -> (PromQuery, usize) {
    let (mut step, mut count) = (0, 1);
    for &time in &times[1..] {
        let finer = greatest_common_divisor(time - times[0], step).max(1);
        if (time - times[0]) / finer > MAX_STEPS {
            break;
        }
        (step, count) = (finer, count + 1);
    }
    (PromQuery { text: text.to_owned(), start: times[0], end: times[count - 1], step }, count)
}

/// At a single time, the series keep the server's order.
pub async fn evaluate(api: &Api, text: &str, times: &[Time], budget: Budget) -> Result<Vec<ResultSeries>, SourceError> {
    let times = Vec::from_iter(times.iter().map(|time| time.millis()));
    let (mut all, mut done, mut count) = (IndexMap::<_, Vec<_>>::new(), 0, 0);
    let (limit, excess) = match times.len() {
        1 => (MAX_REPLY_BYTES, OverLimit::Groups),
        _ => (reply_limit(budget.cells).min(MAX_REPLY_BYTES), OverLimit::Points),
    };
    while done < times.len() {
        let (query, length) = next_query(text, &times[done..]);
        for series in api.evaluate(&query, limit, excess).await? {
            let tick_of = |time: i64| if length == 1 { Some(done) } else { times.binary_search(&time).ok() };
            let mut points =
                Vec::from_iter(series.samples_and_counts().filter_map(|it| Some((tick_of(it.time)?, it.value))));
            points.retain(|(tick, _)| (done..done + length).contains(tick));
            points.sort_by_key(|(tick, _)| *tick);
            count += points.len();
            all.entry(series.metric).or_default().extend(points);
        }
        budget.admit_groups(all.len(), 1).and(budget.admit_groups(1, count))?;
        done += length;
    }
    let present = all.into_iter().filter(|(_, points)| !points.is_empty());
    Ok(present.map(|(labels, points)| ResultSeries { labels: Arc::new(labels), points }).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_covers_uneven_ticks_within_the_limit_on_steps() {
        let shape = |times: &[i64]| {
            let (query, count) = next_query("a", times);
            (query.start, query.end, query.step, count)
        };
        assert_eq!(shape(&[60, 120, 300, 330]), (60, 330, 30, 4));
        assert_eq!(shape(&[0, 1, 50_000]), (0, 1, 1, 2));
        assert_eq!(shape(&Vec::from_iter(0..20_000)), (0, MAX_STEPS, 1, 11_000));
    }
}
