//! Evaluates a trigger around one tick: each group's value, and its recent trend.

use crate::engine::{Place, Readings};
use crate::evaluate;
use crate::model::{Duration, Group, Limits, Time};
use crate::source::{Source, SourceError};
use crate::trigger::Trigger;

const VALUES_PER_TREND: i64 = 40;

#[derive(Clone, Copy)]
pub struct Replay<'a> {
    pub source: &'a dyn Source,
    pub trigger: &'a Trigger,
    pub limits: &'a Limits,
}

/// The last active tick at or before `time`.
pub fn last_tick(trigger: &Trigger, time: Time) -> Option<Time> {
    let (schedule, interval) = (&trigger.schedule, trigger.schedule.interval());
    let mut reaches =
        (0..20).map(|doublings| interval * (1 << doublings)).take_while(|&reach| reach <= Duration::LONGEST);
    reaches.find_map(|reach| {
        let ticks = schedule.ticks(time - reach).take_while(|&tick| tick <= time);
        ticks.filter(|&tick| schedule.is_active(tick)).last()
    })
}

/// How much time a chart needs before a tick, to show its windows and what led up to them.
pub fn chart_look_back(trigger: &Trigger) -> Duration {
    let duration = trigger.duration();
    let offsets = trigger.terms().iter().map(|term| term.change.offset(term.duration.unwrap_or(duration)));
    (offsets.max().unwrap_or_default() + duration * 3).max(trigger.schedule.interval() * 30)
}

impl Replay<'_> {
    async fn read(
        &self,
        ticks: impl Iterator<Item = Time>,
        mut visit: impl FnMut(&Readings),
    ) -> Result<(), SourceError> {
        let left_side = self.trigger.left_side();
        evaluate::values(self.source, left_side.as_ref().unwrap_or(self.trigger), ticks, self.limits, |readings| {
            visit(readings);
            Ok(())
        })
        .await
    }

    /// The value of each group that has rows at `tick`, worst first.
    pub async fn values(&self, tick: Time) -> Result<Vec<(Group, Option<f64>)>, SourceError> {
        let mut values = Vec::new();
        let read = self.read([tick].into_iter(), |readings| {
            let groups = readings.groups.iter().enumerate();
            values.extend(groups.map(|(index, group)| (group.clone(), readings.reading(Place::At(index), 0).value)));
        });
        read.await?;
        let excess = |value: Option<f64>| value.map_or(f64::NEG_INFINITY, |v| self.trigger.policy.threshold.excess(v));
        values.sort_by(|a, b| excess(b.1).total_cmp(&excess(a.1)));
        Ok(values)
    }

    /// For each of `groups`, its values at even steps that end at `tick`.
    pub async fn trend(&self, groups: &[Group], tick: Time) -> Result<Vec<Vec<Option<f64>>>, SourceError> {
        let interval = self.trigger.schedule.interval();
        let step = interval * (self.trigger.duration().0 / 10 / interval.0).max(1);
        let narrowed = if let [only] = groups { &self.trigger.narrowed_to(only) } else { self.trigger };
        let mut trends = vec![Vec::new(); groups.len()];
        let ticks = (0..VALUES_PER_TREND).rev().map(|back| tick - step * back);
        let replay = Replay { trigger: narrowed, ..*self };
        let read = replay.read(ticks, |readings| {
            for (group, trend) in groups.iter().zip(&mut trends) {
                let place = readings.place(group);
                trend.extend((0..readings.ticks.len()).map(|tick| readings.reading(place, tick).value));
            }
        });
        read.await?;
        Ok(trends)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trigger::load_text;

    #[test]
    fn the_last_tick_is_found_across_a_weekend() {
        let sunday: Time = "2025-01-05T10:00:30Z".parse().unwrap();
        for (schedule, tick) in [
            ("every: 1m", "2025-01-05T10:00:00Z"),
            ("every: 30s", "2025-01-05T10:00:30Z"),
            ("cron: '0 9 * * 1-5'", "2025-01-03T09:00:00Z"),
            ("every: 1m, active: {days: [fri], from: '09:00', to: '17:00'}", "2025-01-03T16:59:00Z"),
        ] {
            let yaml = format!("{{name: t, calculate: COUNT, duration: 1d, threshold: {{above: 1}}, {schedule}}}");
            let trigger = load_text("t", &yaml, &mut Default::default()).remove(0);
            assert_eq!(last_tick(&trigger, sunday), tick.parse().ok(), "{schedule}");
        }
    }
}
