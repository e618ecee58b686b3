//! Finds the threshold that would have alerted as often as requested.
//!
//! A candidate is one number, its strictness: the mildest limit (negated for a lower limit), or half a band's width.
//! Lowering it adds alerts only until they start to merge, so the search starts from the strict end.

use std::str::FromStr;

use super::Backtest;
use crate::engine::{Groups, Outcome, Outcomes, Place, Readings};
use crate::evaluate;
use crate::model::wording::quote;
use crate::model::{Duration, Time};
use crate::source::SourceError;
use crate::trigger::{AlertPolicy, Level, Severity, Threshold, Trigger};

const MAX_VALUES: usize = 1 << 14;
const REFINEMENTS: usize = 4;
const SUBDIVISIONS: usize = 10;
const NEIGHBOURS: usize = 3;

/// A number of alerts per length of time, such as `2/7d` or `2/week`.
#[derive(Clone, Copy, Debug)]
pub struct AlertRate {
    pub alerts: u32,
    pub per: Duration,
}

impl FromStr for AlertRate {
    type Err = String;

    fn from_str(text: &str) -> Result<AlertRate, String> {
        let invalid = || format!("{} is not a number of alerts in a time; write 2/7d or 2/week", quote(text));
        let (alerts, per) = text.split_once('/').ok_or_else(invalid)?;
        let per = match per.trim() {
            "hour" | "h" => Duration::hours(1),
            "day" | "d" => Duration::days(1),
            "week" | "w" => Duration::days(7),
            "month" => Duration::days(30),
            "year" => Duration::days(365),
            other => other.parse().ok().filter(|&per| per > Duration::ZERO).ok_or_else(invalid)?,
        };
        Ok(AlertRate { alerts: alerts.trim().parse().map_err(|_| invalid())?, per })
    }
}

/// What one threshold would have done.
#[derive(Clone)]
pub struct ThresholdTrial {
    strictness: f64,
    pub threshold: Threshold,
    pub alerts: usize,
    pub time_firing: Duration,
}

impl ThresholdTrial {
    /// The threshold as YAML, to go after `threshold:`.
    pub fn yaml(&self) -> String {
        let level = |level: &Level| {
            let mut keys: Vec<String> = level.limits().map(|(key, limit)| format!("{key}: {limit}")).collect();
            if self.threshold.0.len() > 1 || level.severity != Severity::Critical {
                keys.push(format!("severity: {}", level.severity.name()));
            }
            format!("{{{}}}", keys.join(", "))
        };
        match self.threshold.0.as_slice() {
            [only] => level(only),
            levels => format!("[{}]", levels.iter().map(level).collect::<Vec<_>>().join(", ")),
        }
    }
}

pub struct Tuning {
    /// The chosen threshold among its neighbours, strictest first.
    pub trials: Vec<ThresholdTrial>,
    pub chosen: usize,
    /// Whether any threshold that was tried alerted more often than wanted.
    pub was_exceeded: bool,
}

/// Finds the threshold closest to `wanted` alerts, not exceeding it if possible. `None` if there is never a value.
/// `progress` is called with the time that each pass over the history has reached.
pub async fn tune(
    backtest: &Backtest<'_>,
    wanted: usize,
    progress: &dyn Fn(Time),
) -> Result<Option<Tuning>, SourceError> {
    let search = ThresholdSearch { backtest, progress };
    let mut trials = Vec::new();
    search.add_trials(&mut trials, first_candidates(&search.values().await?)).await?;
    if trials.is_empty() {
        return Ok(None);
    }
    for _ in 0..REFINEMENTS {
        let best = trials[plateau(&trials, wanted).start].alerts;
        let edges = [best, wanted + 1].map(|least| trials.iter().position(|trial| trial.alerts >= least));
        let gaps = edges.into_iter().flatten().filter(|&edge| edge > 0);
        let finer = gaps.flat_map(|edge| subdivide(trials[edge].strictness, trials[edge - 1].strictness)).collect();
        search.add_trials(&mut trials, finer).await?;
        if trials[plateau(&trials, wanted).start].alerts == wanted {
            break;
        }
    }
    let equals = &trials[plateau(&trials, wanted)];
    let rounder = roundest(equals[equals.len() - 1].strictness, equals[0].strictness);
    search.add_trials(&mut trials, Vec::from_iter(rounder)).await?;

    let equals = plateau(&trials, wanted);
    let roundest_of = |run: &[ThresholdTrial]| run.iter().min_by_key(|trial| roundness_rank(trial.strictness)).cloned();
    let chosen = roundest_of(&trials[equals.clone()]);
    let runs = |trials: &[ThresholdTrial]| -> Vec<ThresholdTrial> {
        let runs = trials.chunk_by(|a, b| a.alerts == b.alerts);
        runs.filter_map(|run| roundest_of(&run[..count_similar(run)])).collect()
    };
    let mut shown = runs(&trials[..equals.start]);
    shown.drain(..shown.len().saturating_sub(NEIGHBOURS));
    let index = shown.len();
    shown.extend(chosen.into_iter().chain(runs(&trials[equals.end..]).into_iter().take(NEIGHBOURS)));
    let was_exceeded = trials.iter().any(|trial| trial.alerts > wanted);
    Ok(Some(Tuning { trials: shown, chosen: index, was_exceeded }))
}

/// Tries the trigger's own threshold and a few round ones on either side, and returns them strictest first. Their
/// spacing depends on `extreme`, the worst value in the backtest. There are none unless the trigger has a limit.
pub async fn alternatives(backtest: &Backtest<'_>, extreme: f64) -> Result<Vec<ThresholdTrial>, SourceError> {
    let threshold = &backtest.trigger.policy.threshold;
    if backtest.trigger.objective().is_some()
        || backtest.trigger.alerts_on_presence()
        || threshold.mildest().bounds[0].direction().is_none()
    {
        return Ok(Vec::new());
    }
    let own = strictness_at(threshold, threshold.mildest().bounds[0].limit);
    let top = Some(strictness_at(threshold, extreme)).filter(|top| top.is_finite()).unwrap_or(own);
    let (low, high) = (own.min(top), own.max(top));
    let size = Some(low.abs()).filter(|&size| size > 0.0).unwrap_or(high.abs().max(1.0));
    let step = if high > low { (high - low) / 3.0 } else { size / 4.0 };
    let looser = [0.75, 0.5, 0.25, 0.0].map(|share| low - size * share);
    let stricter = [1.0, 2.0, 3.0, 4.0].map(|steps| low + step * steps);
    let edges = [looser, stricter].concat();
    let is_band = threshold.mildest().bounds.len() > 1;
    let others = edges.windows(2).filter_map(|pair| roundest(pair[0], pair[1]));
    let candidates = others.filter(|&width| !is_band || width > 0.0).chain([own]).collect();
    let mut trials = Vec::new();
    ThresholdSearch { backtest, progress: &|_: Time| () }.add_trials(&mut trials, candidates).await?;
    Ok(trials)
}

/// The first run of similar trials with the most alerts, looking only before the first trial that exceeds `wanted`.
fn plateau(trials: &[ThresholdTrial], wanted: usize) -> std::ops::Range<usize> {
    let within = &trials[..trials.iter().take_while(|trial| trial.alerts <= wanted).count()];
    let start = (0..within.len()).rev().max_by_key(|&index| within[index].alerts).unwrap_or(0);
    start..start + count_similar(&trials[start..])
}

/// How many leading `trials` alert as often as the first, and fire for at most four times as long.
fn count_similar(trials: &[ThresholdTrial]) -> usize {
    let first = &trials[0];
    let is_similar =
        |trial: &&ThresholdTrial| trial.alerts == first.alerts && trial.time_firing.0 / 4 <= first.time_firing.0;
    trials.iter().take_while(is_similar).count()
}

struct ThresholdSearch<'a, R: ?Sized> {
    backtest: &'a Backtest<'a>,
    progress: &'a R,
}

impl<R: Fn(Time) + ?Sized> ThresholdSearch<'_, R> {
    async fn read(&self, mut visit: impl FnMut(&Readings) -> Result<(), SourceError>) -> Result<(), SourceError> {
        let Backtest { source, trigger, limits, .. } = *self.backtest;
        let ticks = self.backtest.ticks().filter(|&tick| trigger.schedule.is_active(tick));
        evaluate::values(source, trigger, ticks, limits, |readings| {
            (self.progress)(readings.ticks[0]);
            visit(readings)
        })
        .await
    }

    /// For each value, the strictness whose limit equals it, descending. Keeps all the highest, and samples the rest.
    async fn values(&self) -> Result<Vec<f64>, SourceError> {
        let threshold = &self.backtest.trigger.policy.threshold;
        let order = |values: &mut Vec<f64>| {
            values.sort_unstable_by(|a, b| b.total_cmp(a));
            values.dedup();
        };
        let mut values = Vec::new();
        self.read(|readings| {
            for group in 0..readings.groups.len() {
                for tick in 0..readings.ticks.len() {
                    let reading = readings.reading(Place::At(group), tick);
                    let value = reading.value.filter(|value| value.is_finite() && !reading.is_exempt);
                    values.extend(value.map(|value| strictness_at(threshold, value)));
                    if values.len() == MAX_VALUES {
                        order(&mut values);
                        let rest = values.split_off(values.len().min(MAX_VALUES / 4));
                        values.extend(rest.into_iter().rev().step_by(2));
                    }
                }
            }
            Ok(())
        })
        .await?;
        order(&mut values);
        Ok(values)
    }

    /// Runs the engine for all new `candidates` in one pass. `trials` stay strictest first.
    async fn add_trials(&self, trials: &mut Vec<ThresholdTrial>, mut candidates: Vec<f64>) -> Result<(), SourceError> {
        let Backtest { trigger, source, limits, .. } = *self.backtest;
        candidates.sort_by(f64::total_cmp);
        candidates.dedup();
        candidates.retain(|&candidate| trials.iter().all(|trial| trial.strictness != candidate));
        if candidates.is_empty() {
            return Ok(());
        }
        let start = |strictness| {
            let threshold = moved(&trigger.policy.threshold, strictness);
            let policy = AlertPolicy { threshold: threshold.clone(), ..trigger.policy.clone() };
            let trial = ThresholdTrial { strictness, threshold, alerts: 0, time_firing: Duration::ZERO };
            (trial, Trigger { policy, ..trigger.clone() }, Groups::default(), None::<Time>)
        };
        let mut running: Vec<_> = candidates.into_iter().map(start).collect();
        self.read(|readings| {
            for (trial, trigger, groups, firing_at) in &mut running {
                for (tick, &time) in readings.ticks.iter().enumerate() {
                    trial.time_firing.0 += firing_at.take().map_or(0, |before| (time - before).0);
                    evaluate::apply(
                        source,
                        trigger,
                        groups,
                        (readings, tick),
                        limits,
                        Outcomes::Eventful,
                        &mut |outcome: &Outcome| {
                            if outcome.phase().incident().is_some() {
                                trial.alerts += usize::from(outcome.starts_firing());
                                *firing_at = Some(time);
                            }
                        },
                    )?;
                }
            }
            Ok(())
        })
        .await?;
        trials.extend(running.into_iter().map(|(trial, ..)| trial));
        trials.sort_by(|a, b| b.strictness.total_cmp(&a.strictness));
        Ok(())
    }
}

/// One candidate above all `values`, and others between neighbouring values, most densely at the strict end.
fn first_candidates(values: &[f64]) -> Vec<f64> {
    let Some(&top) = values.first() else { return Vec::new() };
    let room = (top - values[values.len() - 1]) / 4.0;
    let ranks = std::iter::successors(Some(1), |rank| Some(rank + 1 + (rank / 3).min(values.len() / 12)));
    let between = ranks.take_while(|&rank| rank < values.len()).map(|rank| (values[rank], values[rank - 1]));
    let beyond = (top, top + if room > 0.0 { room } else { top.abs().max(2.0) }.max(top.abs() * 1e-9));
    between.chain([beyond]).filter_map(|(low, high)| roundest(low, high)).collect()
}

fn subdivide(low: f64, high: f64) -> impl Iterator<Item = f64> {
    let edge = move |part: usize| low + (high - low) * part as f64 / SUBDIVISIONS as f64;
    (0..SUBDIVISIONS).filter_map(move |part| roundest(edge(part), edge(part + 1))).chain(roundest(low, high))
}

/// The number with the fewest digits strictly between two others.
pub(super) fn roundest(low: f64, high: f64) -> Option<f64> {
    let top = low.abs().max(high.abs()).log10().ceil().clamp(-300.0, 308.0) as i32 + 1;
    let steps = (top - 17..=top).rev().flat_map(|exponent| [(5.0, exponent), (1.0, exponent)]);
    let nearest = steps.filter_map(|(unit, exponent)| {
        let count = ((low / 2.0 + high / 2.0) / (unit * 10f64.powi(exponent))).round() * unit;
        format!("{count}e{exponent}").parse::<f64>().ok()
    });
    nearest.map(|number| number + 0.0).find(|&number| low < number && number < high)
}

/// Lower for rounder numbers.
fn roundness_rank(number: f64) -> usize {
    let text = format!("{:e}", number.abs()).replace('.', "");
    let mantissa = text.split('e').next().unwrap_or_default();
    mantissa.len() * 2 - usize::from(mantissa.ends_with('5'))
}

fn strictness_at(threshold: &Threshold, value: f64) -> f64 {
    match threshold.mildest().bounds.as_slice() {
        [upper, lower] => (value - upper.limit.midpoint(lower.limit)).abs(),
        bounds => value * bounds[0].sign(),
    }
}

/// `threshold` with its mildest level at `strictness`, and `recover` and the other levels moved along.
fn moved(threshold: &Threshold, strictness: f64) -> Threshold {
    let anchors = &threshold.mildest().bounds;
    let middle = if let [upper, lower] = anchors.as_slice() { upper.limit.midpoint(lower.limit) } else { 0.0 };
    let mut moved = threshold.clone();
    if strictness == strictness_at(threshold, anchors[0].limit) {
        return moved;
    }
    for anchor in anchors {
        let (old, new) = (anchor.limit - middle, strictness * anchor.sign());
        let follow = |limit: f64| {
            // Scale rather than shift if the signs allow, so a far-off first limit cannot make `recover` unreachable.
            let is_scaled = old * new > 0.0 && old * (limit - middle) >= 0.0;
            let exact = middle + if is_scaled { (limit - middle) / old * new } else { limit - middle - old + new };
            let slack = ((exact - middle - new).abs() / 20.0).max(exact.abs() * 1e-14);
            roundest(exact - slack, exact + slack).unwrap_or(exact + 0.0)
        };
        for level in &mut moved.0 {
            for bound in level.bounds.iter_mut().filter(|bound| bound.direction() == anchor.direction()) {
                bound.limit = follow(bound.limit);
                let sign = bound.sign();
                level.recover = level.recover.map(|recover| (follow(recover) * sign).min(bound.limit * sign) * sign);
            }
        }
    }
    moved
}
