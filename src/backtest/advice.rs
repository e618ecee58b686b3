//! Warnings for valid but misleading triggers, based on their data. Checks that need no data are in `trigger::lint`.

use std::collections::{HashMap, HashSet};

use super::{non_numeric, pooling};
use crate::engine::Budget;
use crate::evaluate;
use crate::model::histogram::BOUND;
use crate::model::wording::{nearest, number, quote};
use crate::model::{Aggregate, Duration, Limits, Selection, SeriesPoints, Time, Window};
use crate::query::inventory::cadence;
use crate::source::{KnownNames, Source, SourceError};
use crate::trigger::{Change, Function, Term, Trigger};
use crate::yaml::Diagnostic;

/// Advice is optional, so it gets little memory and may read only part of a long history.
const POINTS_PER_READ: usize = 500_000;
/// Four times what a point takes, because ticks go on meanwhile.
const BYTES_PER_POINT: usize = 64;
const MAX_READS: usize = 24;
/// Remote sources get one small request per profile, and a limited number of requests in total.
const REMOTE_POINTS: usize = 20_000;
const MAX_REMOTE_READS: usize = 50;

/// The source's name, the selection, `series_by`, and the length of the window that was read.
type ProfileKey = (String, Selection, Option<Vec<String>>, Duration);

/// Checks triggers against their data. It caches what it reads, since many triggers select the same rows.
pub struct Advisor {
    limits: Limits,
    names: HashMap<(String, String), KnownNames>,
    profiles: HashMap<ProfileKey, Profile>,
    /// Sources that were unavailable, and are not queried again.
    unavailable: HashSet<String>,
    remote_reads: usize,
}

impl Advisor {
    pub fn new(limits: Limits) -> Advisor {
        let (names, profiles, unavailable) = Default::default();
        Advisor { limits, names, profiles, unavailable, remote_reads: 0 }
    }

    /// Checks `trigger` against the rows in `window`. If the source fails, the checks that need it are skipped.
    pub async fn warnings(&mut self, source: &dyn Source, trigger: &Trigger, window: Window) -> Vec<Diagnostic> {
        let key = (trigger.source.clone(), trigger.dataset().to_owned());
        if !self.names.contains_key(&key) && !self.unavailable.contains(&trigger.source) {
            let names = source.names(trigger.dataset()).await;
            if matches!(names, Err(SourceError::Unavailable(_))) {
                self.unavailable.insert(trigger.source.clone());
            }
            self.names.insert(key.clone(), names.unwrap_or(KnownNames::Unknown));
        }
        let mut warnings = unseen_names(trigger, self.names.get(&key).unwrap_or(&KnownNames::Unknown));
        warnings.extend(evaluate::unsupported(source, trigger));
        let latest = Window::ending(window.to, (trigger.duration() * 2).max(Duration::minutes(5)));
        let by_series = Vec::from_iter(trigger.distinct_terms().filter(|term| term.selection.by_series.is_some()));
        for pair in by_series.windows(2) {
            let text =
                self.ask(source, trigger, latest, |window| pooling::unmet(source, [pair[0], pair[1]], window)).await;
            warnings.extend(text.map(|text| trigger.origin.warning("group_by", text)));
        }
        for term in trigger.distinct_terms() {
            for filter in non_numeric::comparisons(&term.selection) {
                let check = |window| non_numeric::warning(source, &term.selection, filter, window);
                warnings.extend(
                    self.ask(source, trigger, window, check).await.map(|text| trigger.origin.warning("where", text)),
                );
            }
            if pooling::is_at_risk(source, term) {
                let text = self.ask(source, trigger, latest, |window| pooling::warning(source, term, window)).await;
                warnings.extend(text.map(|text| trigger.origin.warning(trigger.calculation_key(), text)));
            }
            if source.check(term).is_ok() && (term.calculation.is_rate() || needs_series(term)) {
                let key = (
                    trigger.source.clone(),
                    term.read_selection().into_owned(),
                    term.series_by.clone(),
                    window.length(),
                );
                if !self.profiles.contains_key(&key) {
                    let profile = match source.is_remote() {
                        true => self.read_remote(source, trigger, term, window).await,
                        false => self.read_local(source, term, window).await,
                    };
                    self.profiles.insert(key.clone(), profile);
                }
                let duration = term.duration.unwrap_or(trigger.duration());
                let texts = self.profiles[&key].warnings(term, duration, source.has_levels(&term.selection));
                warnings.extend(texts.map(|text| trigger.origin.warning(trigger.calculation_key(), text)));
            }
        }
        warnings
    }

    /// Runs one check on `window`, or on its end if the source is remote and may get one more request.
    async fn ask<F: Future<Output = Result<Option<String>, SourceError>>>(
        &mut self,
        source: &dyn Source,
        trigger: &Trigger,
        window: Window,
        check: impl FnOnce(Window) -> F,
    ) -> Option<String> {
        let warning = check(if source.is_remote() { self.remote_window(trigger, window)? } else { window }).await;
        if matches!(warning, Err(SourceError::Unavailable(_))) {
            self.unavailable.insert(trigger.source.clone());
        }
        warning.ok()?
    }

    /// The end of `window`, for one more request to a remote source, if it may get one.
    fn remote_window(&mut self, trigger: &Trigger, window: Window) -> Option<Window> {
        if self.remote_reads == MAX_REMOTE_READS || self.unavailable.contains(&trigger.source) {
            return None;
        }
        self.remote_reads += 1;
        Some(Window::ending(window.to, (trigger.duration() * 2).min(Duration::hours(1))))
    }

    /// Reads only the end of `window`, and returns an empty profile if even that has too many points.
    async fn read_remote(&mut self, source: &dyn Source, trigger: &Trigger, term: &Term, window: Window) -> Profile {
        let mut profile = Profile::default();
        let Some(end) = self.remote_window(trigger, window) else { return profile };
        let budget = Budget { groups: usize::MAX, cells: usize::MAX, points: REMOTE_POINTS.min(self.limits.points) };
        match source.points(&term.read_selection(), term.series_by.as_deref(), &[end], budget).await {
            Ok(series) => series.iter().for_each(|series| profile.add(series)),
            Err(SourceError::Unavailable(_)) => _ = self.unavailable.insert(trigger.source.clone()),
            Err(_) => {}
        }
        profile
    }

    async fn read_local(&self, source: &dyn Source, term: &Term, window: Window) -> Profile {
        let points = POINTS_PER_READ.min(self.limits.points).min(source.memory_for_read() / BYTES_PER_POINT);
        let budget = Budget { groups: usize::MAX, cells: usize::MAX, points };
        let mut profile = Profile::default();
        let mut unread = vec![window];
        for _ in 0..MAX_READS {
            let Some(range) = unread.pop() else { break };
            match source.points(&term.read_selection(), term.series_by.as_deref(), &[range], budget).await {
                Ok(series) => series.iter().for_each(|series| profile.add(series)),
                Err(SourceError::OverLimit(_)) => {
                    let middle = range.from + Duration(range.length().0 / 2);
                    unread.extend([Window { to: middle, ..range }, Window { from: middle, ..range }]);
                }
                Err(_) => break,
            }
        }
        profile
    }
}

/// Whether the term goes wrong if two series are taken for one.
fn needs_series(term: &Term) -> bool {
    term.steps.is_some() || (term.across.is_some() && term.calculation.function == Function::Plain(Aggregate::Last))
}

fn never_seen(kind: &str, name: &str, known: &[String]) -> String {
    let hint = match nearest(name, known.iter().map(String::as_str)) {
        Some(nearest) => format!("did you mean {}?", quote(nearest)),
        None => "check its spelling, unless its first rows are still to come".to_owned(),
    };
    format!("the {kind} {} has never been seen; {hint}", quote(name))
}

/// The columns or metrics that a trigger reads and its source does not know, each with the key that names it.
pub fn unseen_in(trigger: &Trigger, names: &KnownNames) -> Vec<(&'static str, String)> {
    let (Some(promql), KnownNames::Columns(known)) = (trigger.promql(), names) else {
        let mut unseen = unseen_columns(trigger.terms(), names);
        unseen.extend(unknown(trigger.explain_by.iter().map(|column| (column, "explain_by")).collect(), names));
        return unseen;
    };
    let unseen = promql.expression.needed_metrics.iter().filter(|metric| !known.contains(metric));
    let warning = |metric: &String| {
        let hint = nearest(metric, known.iter().map(String::as_str))
            .map(|nearest| format!("did you mean {}?", quote(nearest)));
        let hint = hint.unwrap_or("check its spelling, and that whatever exports or records it is running".to_owned());
        (
            trigger.calculation_key(),
            format!("the metric {} has no series on {}; {hint}", quote(metric), quote(&trigger.source)),
        )
    };
    unseen.map(warning).collect()
}

fn unseen_names(trigger: &Trigger, names: &KnownNames) -> Vec<Diagnostic> {
    let warnings = match names {
        KnownNames::OtherDatasets(known) => vec![("dataset", never_seen("dataset", trigger.dataset(), known))],
        _ => unseen_in(trigger, names),
    };
    warnings.into_iter().map(|(key, text)| trigger.origin.warning(key, text)).collect()
}

/// A warning for each column of `terms` that is not among `names`, with the key under which it is written.
pub fn unseen_columns<'a>(
    terms: impl IntoIterator<Item = &'a Term>,
    names: &KnownNames,
) -> Vec<(&'static str, String)> {
    let mut used: Vec<(&String, &'static str)> = Vec::new();
    for term in terms {
        used.extend(
            term.selection
                .column
                .iter()
                .filter(|_| term.calculation.check().is_ok())
                .map(|column| (column, "calculate")),
        );
        used.extend(term.selection.filters().map(|filter| (&filter.column, "where")));
        used.extend(term.selection.group_by.iter().map(|column| (column, "group_by")));
        let without = term.selection.by_series.iter().flat_map(|by| &by.without);
        used.extend(without.filter(|&column| column != BOUND).map(|column| (column, "without")));
        used.extend(term.series_by.iter().flatten().map(|column| (column, "series_by")));
    }
    unknown(used, names)
}

fn unknown(mut used: Vec<(&String, &'static str)>, names: &KnownNames) -> Vec<(&'static str, String)> {
    let KnownNames::Columns(known) = names else { return Vec::new() };
    let is_key =
        |column: &str| column.match_indices('.').any(|(dot, _)| known.contains(&format!("{}.*", &column[..dot])));
    used.retain(|(column, _)| !known.contains(column) && !is_key(column));
    used.sort();
    used.dedup_by_key(|(column, _)| *column);
    used.into_iter().map(|(column, key)| (key, never_seen("column", column, known))).collect()
}

/// What the warnings need to know about a term's series.
#[derive(Default)]
struct Profile {
    series: usize,
    single_points: usize,
    /// A time at which one series has two different values.
    conflict: Option<Time>,
    /// Some of the intervals between consecutive points.
    intervals: Vec<i64>,
    /// An apparent counter reset: its time, and the values before and after.
    restart: Option<(Time, f64, f64)>,
    /// Some series fell in a way that no counter does, so the column is a gauge.
    is_gauge: bool,
}

impl Profile {
    fn add(&mut self, series: &SeriesPoints) {
        const INTERVALS_PER_SERIES: usize = 40;
        const MAX_INTERVALS: usize = 400;
        let points =
            || series.times.iter().copied().zip(series.values.iter().copied()).filter(|(_, value)| !value.is_nan());
        let steps = || points().zip(points().skip(1));
        self.series += usize::from(points().next().is_some());
        self.single_points += usize::from(points().take(2).count() == 1 && !series.is_delta);
        if self.intervals.len() < MAX_INTERVALS {
            let intervals = steps().map(|(old, new)| new.0 - old.0).filter(|&interval| interval > 0);
            self.intervals.extend(intervals.take(INTERVALS_PER_SERIES));
        }
        let (mut rises, mut largest_rise, mut falls, mut reset) = (0, 0.0, 0, None);
        for (old, new) in steps().filter(|(old, new)| old.1 != new.1) {
            if old.0 == new.0 {
                self.conflict.get_or_insert(Time(new.0));
            } else if new.1 > old.1 {
                rises += 1;
                largest_rise = f64::max(largest_rise, new.1 - old.1);
            } else if new.1 >= 0.0 && new.1 < old.1 / 2.0 {
                falls += 1;
                reset = Some((Time(new.0), old.1, new.1));
            } else {
                // Unless it has only just started, a counter that restarts loses most of its value.
                self.is_gauge = true;
            }
        }
        // A counter restarts seldom. It takes many steps to reach its height, and comes back within a few of zero.
        let is_seldom = rises >= if falls == 1 { 4 } else { 10 * falls };
        let reset = reset.filter(|&(_, old, new)| old >= 3.0 * largest_rise && new <= 2.0 * largest_rise);
        if is_seldom && !series.is_delta {
            self.restart = self.restart.or(reset);
        }
    }

    /// `series_by` cannot help if the rows `are_samples`.
    fn warnings(&self, term: &Term, duration: Duration, are_samples: bool) -> impl Iterator<Item = String> {
        let calculation = &term.calculation;
        let is_plain_rate = calculation.is_rate() && term.steps.is_none();
        let uneven = cadence(&self.intervals)
            .filter(|_| is_plain_rate && calculation.aggregate() == Aggregate::Sum)
            .and_then(|cadence| {
                let points = duration.0 / cadence.0;
                let off_by = (duration.0 % cadence.0).min(cadence.0 - duration.0 % cadence.0);
                (off_by > cadence.0 / 50 && points < 100).then(|| {
                    let fitting = cadence * (points + 1);
                    format!(
                        "points come every {cadence}, so windows of {duration} hold {points} or {} points \
                    by turns, and {calculation} jumps with that; use `duration: {fitting}`",
                        points + 1
                    )
                })
            });
        let is_unguarded = is_plain_rate && term.change == Change::Rate { counter: false };
        let restart = self.restart.filter(|_| is_unguarded && !self.is_gauge);
        let restart = restart.map(|(time, old, new)| {
            let (old, new) = (number(old), number(new));
            format!(
                "a counter restarted at {time}, from {old} to {new}, \
                which {calculation} takes for a fall; add `counter: true`, or use INCREASE"
            )
        });
        let series = match self.conflict {
            _ if are_samples || !needs_series(term) => None,
            Some(time) => Some(format!("one series has different values at {time}")),
            None if term.steps.is_some() && self.single_points > 2 && self.single_points * 2 > self.series => {
                Some("most series have one point, and so no step".to_owned())
            }
            None => None,
        };
        let series = series.map(|what| format!("{what}; name the columns that tell series apart under `series_by`"));
        [uneven, restart, series].into_iter().flatten()
    }
}
