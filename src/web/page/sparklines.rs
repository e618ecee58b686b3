//! Sparklines of alerts' recent values. They are loaded in the background and cached, so that the overview never waits
//! long for a slow source and extra viewers cost nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use maud::{Markup, html};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::PageRequest;
use super::parts::group_of;
use crate::backtest::replay::{Replay, last_tick};
use crate::backtest::trace::finite_range;
use crate::model::{Duration, Group, Time};
use crate::status::AlertView;
use crate::trigger::Trigger;
use crate::web::HttpError;

const LOAD_WAIT: std::time::Duration = std::time::Duration::from_millis(300);
/// A cached line expires after one tick, or after this long if ticks are shorter.
const MIN_TTL: Duration = Duration::seconds(10);
const MAX_LOADED: usize = 100;
const CACHE_CAPACITY: usize = 2_000;
const SIZE: (f64, f64) = (160.0, 40.0);
const MARGIN: f64 = 4.0;

#[derive(Clone)]
struct CachedLine {
    trigger: Arc<Trigger>,
    loaded_at: Time,
    values: Vec<Option<f64>>,
}

pub struct Sparklines {
    lines: Cache<(String, Group), CachedLine>,
    /// A lock for each source, so that only one task reads it at a time.
    locks: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<()>>>>,
}

type GroupsByTrigger = BTreeMap<String, BTreeSet<Group>>;

impl Sparklines {
    pub fn new() -> Sparklines {
        Sparklines { lines: Cache::new(CACHE_CAPACITY), locks: Mutex::default() }
    }

    fn line(&self, request: &PageRequest, view: &AlertView) -> Option<CachedLine> {
        let trigger = request.setup.triggers.get(&view.trigger_id)?;
        let line = self.lines.get(&(view.trigger_id.clone(), group_of(trigger, &view.alert.group)))?;
        let is_current = trigger.origin.yaml == line.trigger.origin.yaml;
        // A line cached before this alert began would be misleading.
        (is_current && line.loaded_at >= view.alert.since).then_some(line)
    }

    /// Starts loading the lines of `alerts` that are missing or expired, and waits briefly for them.
    pub async fn prepare(&self, request: &Arc<PageRequest>, alerts: impl Iterator<Item = &AlertView>) {
        let is_fresh = |line: CachedLine| request.now - line.loaded_at < line.trigger.schedule.interval().max(MIN_TTL);
        let mut by_source: BTreeMap<&str, GroupsByTrigger> = BTreeMap::new();
        for view in alerts.take(MAX_LOADED).filter(|view| !self.line(request, view).is_some_and(is_fresh)) {
            let Some(trigger) = request.setup.triggers.get(&view.trigger_id) else { continue };
            let wanted = by_source.entry(&trigger.source).or_default();
            wanted.entry(view.trigger_id.clone()).or_default().insert(group_of(trigger, &view.alert.group));
        }
        let tasks = by_source.into_iter().filter_map(|(source, wanted)| {
            let guard = self.locks.lock().entry(source.to_owned()).or_default().clone().try_lock_owned().ok()?;
            let request = request.clone();
            Some(tokio::spawn(async move {
                let (_guard, app) = (guard, request.app.clone());
                // After an error or a timeout, the next page load tries again.
                _ = app.read(read(request, wanted)).await;
            }))
        });
        let all = futures_util::future::join_all(Vec::from_iter(tasks));
        _ = tokio::time::timeout(LOAD_WAIT, all).await;
    }

    pub fn draw(&self, request: &PageRequest, view: &AlertView) -> Markup {
        let limits = Vec::from_iter(view.alert.bounds().map(|bound| bound.limit));
        self.line(request, view).map(|line| draw(&line.values, &limits)).unwrap_or_default()
    }
}

async fn read(request: Arc<PageRequest>, wanted: GroupsByTrigger) -> Result<(), HttpError> {
    for (name, groups) in wanted {
        let (trigger, groups) = (&request.setup.triggers[&name], Vec::from_iter(groups));
        let Some(tick) = last_tick(trigger, request.now - trigger.delay) else { continue };
        let (source, _permit) = request.source(&trigger.source).await;
        let replay = Replay { source: &*source, trigger, limits: &request.setup.config.limits };
        // The overview already reports a failing source, so here an error just leaves the line empty.
        let trends = replay.trend(&groups, tick).await.unwrap_or_else(|_| vec![Vec::new(); groups.len()]);
        for (group, values) in groups.into_iter().zip(trends) {
            let line = CachedLine { trigger: trigger.clone(), loaded_at: request.now, values };
            request.app.sparklines.lines.insert((name.clone(), group), line);
        }
    }
    Ok(())
}

fn draw(values: &[Option<f64>], limits: &[f64]) -> Markup {
    let range = finite_range(values.iter().flatten().chain(limits).copied());
    let Some((low, high)) = range.filter(|_| values.iter().any(Option::is_some)) else { return html! {} };
    let (width, height) = SIZE;
    let y = |value: f64| {
        let share = Some((value - low) / (high - low)).filter(|share| !share.is_nan()).unwrap_or(0.5);
        height - MARGIN - share.clamp(0.0, 1.0) * (height - 2.0 * MARGIN)
    };
    let (mut line, mut last, mut is_joined) = (String::new(), String::new(), false);
    for (index, value) in values.iter().enumerate() {
        if let Some(value) = *value {
            let x = MARGIN + (width - 2.0 * MARGIN) * index as f64 / (values.len() - 1).max(1) as f64;
            last = format!("{x:.1} {:.1}", y(value));
            line += &if is_joined { format!("L{last}") } else { format!("M{last}h0") };
        }
        is_joined = value.is_some();
    }
    html! {
        svg.sparkline viewBox={ "0 0 " (width) " " (height) } role="img" aria-label="Recent values" {
            @for &limit in limits { path.level d=(format!("M0 {:.1}H{width}", y(limit))) {} }
            path.values d=(line) {}
            path.last d={ "M" (last) "h0" } {}
        }
    }
}
