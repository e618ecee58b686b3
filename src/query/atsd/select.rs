//! The stored series that a query names.

use std::collections::BTreeSet;

use super::request::{Query, Stage};
use super::wildcard::Patterns;
use super::{Allowance, Failure, Series};
use crate::model::{METRICS_DATASET, Sample, SeriesKey, Time, entity};
use crate::store::Store;

const SERIES_BETWEEN_PAUSES: usize = 256;

struct Matcher<'a> {
    entities: Patterns,
    tags: Vec<(&'a str, Patterns)>,
    exact_match: bool,
}

fn tags(key: &SeriesKey) -> impl Iterator<Item = (&str, &str)> {
    key.labels().filter_map(|(label, value)| Some((entity::tag_of_label(label)?, value)))
}

fn entity_of(key: &SeriesKey) -> &str {
    key.label(entity::LABEL).unwrap_or_default()
}

impl Matcher<'_> {
    fn new(query: &Query) -> Result<Matcher<'_>, String> {
        const MOST_TAGS: usize = 100;
        if query.tags.len() > MOST_TAGS {
            return Err(format!("`tags` names more than {MOST_TAGS} tags"));
        }
        let tags = query.tags.iter().map(|(name, values)| Ok((name.as_str(), Patterns::new(values)?)));
        let tags = tags.collect::<Result<_, String>>()?;
        Ok(Matcher { entities: Patterns::new(&query.entities)?, tags, exact_match: query.exact_match })
    }

    /// Series from other senders may have capitals in their names.
    fn matches(&self, key: &SeriesKey) -> bool {
        let has = |(wanted, values): &(&str, Patterns)| {
            tags(key).any(|(name, value)| name.eq_ignore_ascii_case(wanted) && values.matches(value))
        };
        self.entities.matches(&entity_of(key).to_lowercase())
            && self.tags.iter().all(has)
            && (!self.exact_match || tags(key).count() == self.tags.len())
    }
}

/// The matching series, by entity and tags.
pub async fn read(query: &Query, store: &Store, points: &mut Allowance) -> Result<Vec<Series>, Failure> {
    let matcher = Matcher::new(query).map_err(Failure::Refused)?;
    let find = |name: &str| store.snapshot(METRICS_DATASET, Some(name)).metric;
    let Some(metric) = find(&query.metric).or_else(|| find(&query.metric.to_lowercase())) else {
        return Ok(Vec::new());
    };
    let reader = store.read_metric(&metric, &[query.range])?;
    let mut all = Vec::new();
    for (index, stored) in metric.series.iter().enumerate() {
        if index % SERIES_BETWEEN_PAUSES == 0 {
            tokio::task::yield_now().await;
        }
        if !matcher.matches(&stored.key) {
            continue;
        }
        let mut samples = Vec::new();
        reader.for_each_run(index, |run| {
            let within = query.range.locate(run.times);
            samples.extend(within.map(|index| Sample { time: Time(run.times[index]), value: run.values[index] }));
        });
        if query.stages.is_empty() {
            query.cut_to_limit(&mut samples);
        }
        samples.shrink_to_fit();
        let series = Series {
            entity: entity_of(&stored.key).to_owned(),
            tags: tags(&stored.key).map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            is_delta: stored.key.is_delta(),
            samples,
            ..Series::default()
        };
        points.spend(series.overhead() + series.samples.len()).map_err(Failure::Refused)?;
        all.push(series);
    }
    all.sort_by(|a, b| (&a.entity, &a.tags).cmp(&(&b.entity, &b.tags)));
    // A series that is known but quiet is reported, with no data, only if all are.
    if all.iter().any(|series| !series.samples.is_empty()) {
        all.retain(|series| !series.samples.is_empty());
    }
    Ok(all)
}

/// The entities that get an empty series: those named outright and not `found`, and at least one if nothing was.
pub fn unmatched<'a>(query: &'a Query, found: &[Series]) -> BTreeSet<&'a str> {
    let is_merged = query.stages.iter().any(|stage| matches!(stage, Stage::Group { .. }));
    let present = BTreeSet::from_iter(found.iter().map(|series| series.entity.to_lowercase()));
    let absent =
        query.entities.iter().filter(|name| !is_merged && !name.contains(['*', '?']) && !present.contains(*name));
    let mut names = BTreeSet::from_iter(absent.map(String::as_str));
    if found.is_empty() && names.is_empty() {
        names.insert(if let [only] = &query.entities[..] { only } else { "*" });
    }
    names
}
