//! The stages `group`, `rate` and `aggregate`.

use std::collections::BTreeMap;

use super::periods::{Periods, interpolate};
use super::request::{Interpolation, Period, Stage};
use super::statistic::Statistic;
use super::{Budget, Series};
use crate::engine::steps::derivative;
use crate::model::{Duration, Sample, Time, Window};

pub fn run(stage: &Stage, all: Vec<Series>, range: Window, budget: &mut Budget) -> Result<Vec<Series>, String> {
    match *stage {
        Stage::Rate { per, counter, .. } => all.into_iter().map(|series| rate(series, per, counter)).collect(),
        Stage::Aggregate { ref statistics, period, interpolation } => {
            let summary = |statistic| Summary { statistic, period, interpolation, range };
            let mut results = Vec::new();
            for mut series in all {
                let samples = std::mem::take(&mut series.samples);
                for (place, &statistic) in statistics.iter().enumerate() {
                    if series.is_delta && statistic.is_change() {
                        return Err(format!(
                            "the samples of this metric are changes already; use SUM, not {statistic}"
                        ));
                    }
                    if place > 0 {
                        budget.points.spend(series.overhead() + samples.len())?;
                    }
                    let samples = summary(statistic).by_period(&samples, budget)?;
                    results.push(Series { statistic: Some((place, statistic)), samples, ..series.clone() });
                }
            }
            Ok(results)
        }
        Stage::Group { statistic, period, interpolation, truncate } => {
            let mut by_type: BTreeMap<_, Vec<Series>> = BTreeMap::new();
            for series in all {
                by_type.entry(series.statistic.map(|(place, _)| place)).or_default().push(series);
            }
            let summary = Summary { statistic, period, interpolation, range };
            by_type.into_values().map(|members| summary.group(&members, truncate, budget)).collect()
        }
    }
}

fn rate(series: Series, per: Option<Duration>, counter: bool) -> Result<Series, String> {
    let is_derived = !series.entities.is_empty() || series.statistic.is_some_and(|(_, kind)| kind != Statistic::Detail);
    if series.is_delta && is_derived {
        return Err("the samples of this metric are changes already; run `rate` as the first stage".to_owned());
    }
    let steps = series.samples.array_windows().filter_map(|[old, new]| {
        let change = if series.is_delta { new.value } else { new.value - old.value };
        Some(Sample { time: new.time, value: derivative(change, new.time - old.time, per, counter)? })
    });
    Ok(Series { samples: steps.collect(), is_delta: false, ..series })
}

struct Summary {
    statistic: Statistic,
    period: Option<Period>,
    interpolation: Interpolation,
    range: Window,
}

impl Summary {
    fn by_period(&self, samples: &[Sample], budget: &mut Budget) -> Result<Vec<Sample>, String> {
        if self.statistic == Statistic::Detail {
            return Ok(samples.to_vec());
        }
        let periods = Periods::new(self.period, self.range, samples);
        periods.fill(periods.summarise(self.statistic, samples), self.interpolation, &mut budget.filled)
    }

    fn group(&self, members: &[Series], truncate: bool, budget: &mut Budget) -> Result<Series, String> {
        let mut pool = Vec::from_iter(members.iter().flat_map(|member| member.samples.iter().copied()));
        if self.period.is_none() && self.interpolation != Interpolation::default() {
            let mut times = Vec::from_iter(pool.iter().map(|sample| sample.time));
            times.sort();
            times.dedup();
            budget.points.spend(times.len().saturating_mul(members.len()) - pool.len())?;
            pool = members.iter().flat_map(|member| interpolate(&member.samples, &times, self.interpolation)).collect();
        }
        if truncate {
            let spans = members.iter().filter_map(|member| member.samples.first().zip(member.samples.last()));
            let (from, to) = spans
                .fold((Time::MIN, Time::MAX), |(from, to), (first, last)| (from.max(first.time), to.min(last.time)));
            pool.retain(|sample| (from..=to).contains(&sample.time));
        }
        pool.sort_by_key(|sample| sample.time);
        let merge = |same: &[Sample]| Some(Sample { time: same[0].time, value: self.statistic.of(same, None)? });
        let samples = match self.period {
            Some(_) => self.by_period(&pool, budget)?,
            None => pool.chunk_by(|a, b| a.time == b.time).filter_map(merge).collect(),
        };
        let mut tags = members.first().map(|member| member.tags.clone()).unwrap_or_default();
        tags.retain(|name, value| members.iter().all(|member| member.tags.get(name) == Some(value)));
        Ok(Series {
            entity: "*".to_owned(),
            entities: members.iter().map(|member| member.entity.clone()).collect(),
            tags,
            statistic: members.first().and_then(|member| member.statistic),
            is_delta: members.iter().any(|member| member.is_delta),
            samples,
        })
    }
}
