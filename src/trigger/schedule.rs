//! When a trigger ticks.

use std::fmt;

use super::crontab::Crontab;
use super::{Hours, Zone};
use crate::model::{Duration, Time};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum ScheduleKind {
    Every(Duration),
    Cron(Box<Crontab>, Zone),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    pub(super) pace: ScheduleKind,
    pub(super) active: Option<Hours>,
}

impl Schedule {
    pub fn every(interval: Duration) -> Schedule {
        Schedule { pace: ScheduleKind::Every(interval), active: None }
    }

    /// The first tick later than `after`, whether or not it is active.
    pub fn next(&self, after: Time) -> Option<Time> {
        match &self.pace {
            ScheduleKind::Every(interval) => Some(after.floor(*interval) + *interval).filter(|&tick| tick < Time::MAX),
            ScheduleKind::Cron(crontab, zone) => crontab.next(after, zone.0),
        }
    }

    /// Every tick later than `after`.
    pub fn ticks(&self, after: Time) -> impl Iterator<Item = Time> + '_ {
        std::iter::successors(self.next(after), |&tick| self.next(tick))
    }

    /// The number of ticks in `(after, until]`. For `cron`, counting stops at 10,000.
    pub fn count(&self, after: Time, until: Time) -> u64 {
        match self.pace {
            ScheduleKind::Every(interval) => {
                ((until.floor(interval) - after.floor(interval)).0 / interval.0).max(0) as u64
            }
            ScheduleKind::Cron(..) => self.ticks(after).take_while(|&tick| tick <= until).take(10_000).count() as u64,
        }
    }

    pub fn has_hours(&self) -> bool {
        self.active.is_some()
    }

    pub fn is_active(&self, tick: Time) -> bool {
        self.active.as_ref().is_none_or(|hours| hours.contains(tick))
    }

    /// Whether inactive hours interrupt the ticks between two active ones. A night between two daily ticks does not.
    pub fn pauses_between(&self, last: Time, tick: Time) -> bool {
        let is_longer_than_usual = || self.next(tick).is_some_and(|next| next - tick < tick - last);
        let minutes = std::iter::successors(Some(last), |&time| Some(time + Duration::minutes(1)));
        let mut minutes = minutes.take_while(|&time| time < tick).take(7 * 24 * 60);
        self.ticks(last).take_while(|&between| between < tick).any(|between| !self.is_active(between))
            || (is_longer_than_usual() && minutes.any(|time| !self.is_active(time)))
    }

    /// The shortest time between ticks. For `cron`, it is estimated from a few sample ticks.
    pub fn interval(&self) -> Duration {
        if let ScheduleKind::Every(interval) = self.pace {
            return interval;
        }
        let ticks: Vec<Time> = self.ticks(Time::from_seconds(1_704_067_200)).take(8).collect();
        ticks.windows(2).map(|pair| pair[1] - pair[0]).min().unwrap_or(Duration::LONGEST)
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.pace {
            ScheduleKind::Every(interval) => write!(f, "every {interval}"),
            ScheduleKind::Cron(crontab, zone) => write!(f, "at \"{}\" ({})", crontab.text, zone.0),
        }
    }
}
