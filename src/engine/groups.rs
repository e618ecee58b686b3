//! The alert states of a trigger's groups, advanced from tick to tick.

use std::cmp::Ordering;
use std::sync::Arc;

use indexmap::IndexMap;

use super::{GroupState, Notice, OverLimit, Phase, Place, Reading, Readings, Reason, TermExplanation};
use crate::model::{Group, Time};
use crate::trigger::{AlertPolicy, Schedule};

/// Which outcomes a caller wants to see.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcomes {
    All,
    /// Not those of groups that are well, and were so before. These are nearly all.
    Eventful,
}

/// What a tick needs besides its readings.
pub struct TickInput<'a> {
    pub policy: &'a AlertPolicy,
    pub schedule: &'a Schedule,
    pub max_groups: usize,
    pub wanted: Outcomes,
    /// Whether every series of a group has ended by a tick.
    pub has_ended: &'a dyn Fn(&Group, Time) -> bool,
}

/// What one tick did to one known group.
pub struct Outcome<'a> {
    pub tick: Time,
    pub group: &'a Group,
    pub reading: Reading,
    /// Absent for a new group.
    pub before: Option<&'a GroupState>,
    /// Absent for a group that is now forgotten.
    pub after: Option<&'a GroupState>,
    pub notice: Option<Notice>,
    /// The group had no rows, and was forgotten early to stay within the limit on groups.
    pub is_evicted: bool,
    /// The group's alert is over because its series have ended.
    pub has_ended: bool,
    readings: &'a Readings<'a>,
    position: (Place<'a>, usize),
}

impl Outcome<'_> {
    pub fn phase(&self) -> &Phase {
        self.after.map_or(&Phase::Ok, |state| &state.phase)
    }

    /// Whether the group begins to fire. A repeat or a change of severity does not count.
    #[inline]
    pub fn starts_firing(&self) -> bool {
        self.notice == Some(Notice::Firing) && self.before.is_none_or(|state| state.phase.incident().is_none())
    }

    /// The windows behind the value, for each term.
    pub fn explain(&self) -> Vec<TermExplanation> {
        self.readings.explain(self.position.0, self.position.1)
    }

    /// The annotations of a Prometheus rule. `None` if the group is not in the result.
    pub fn rule_annotations(&self) -> Option<IndexMap<String, String>> {
        self.readings.rule_annotations(self.position.0, self.position.1)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Groups {
    /// Sorted, like [`Readings::groups`], so that the two can be merged in one pass. Usually they are the same list.
    known: Arc<[Group]>,
    /// The states that are not [at rest](GroupState::is_at_rest), ascending by their position in `known`.
    states: Vec<(usize, GroupState)>,
    /// Absent until a tick is applied.
    last_tick: Option<Time>,
}

static AT_REST: GroupState = GroupState { phase: Phase::Ok, absent_since: None };

impl FromIterator<(Group, GroupState)> for Groups {
    fn from_iter<I: IntoIterator<Item = (Group, GroupState)>>(groups: I) -> Groups {
        let mut groups = Vec::from_iter(groups);
        groups.sort_by(|a, b| a.0.cmp(&b.0));
        let known = groups.iter().map(|(group, _)| group.clone()).collect();
        let states = groups.into_iter().map(|(_, state)| state).enumerate().filter(|(_, state)| !state.is_at_rest());
        Groups { known, states: states.collect(), last_tick: None }
    }
}

impl Groups {
    pub fn len(&self) -> usize {
        self.known.len()
    }

    pub fn firing(&self) -> usize {
        self.states.iter().filter(|(_, state)| state.phase.incident().is_some()).count()
    }

    fn state_at(&self, position: usize) -> &GroupState {
        self.states.binary_search_by_key(&position, |entry| entry.0).map_or(&AT_REST, |found| &self.states[found].1)
    }

    /// The positions, ascending, of the groups to forget so that the new ones fit. Only groups without rows are
    /// taken: first those that are not firing, and among equals those that have been silent for longest.
    fn make_room(&self, readings: &Readings, tick: usize, max_groups: usize) -> Result<Vec<usize>, OverLimit> {
        let seen = &*readings.groups;
        if self.known.len() + seen.len() <= max_groups {
            return Ok(Vec::new());
        }
        let present = Vec::from_iter(
            (0..seen.len())
                .filter(|&index| readings.reading(Place::At(index), tick).is_present)
                .map(|index| &seen[index]),
        );
        let room = max_groups.checked_sub(present.len()).ok_or(OverLimit::Groups)?;
        let mut silent = Vec::from_iter(
            (0..self.known.len()).filter(|&position| present.binary_search(&&self.known[position]).is_err()),
        );
        silent.sort_by_key(|&position| {
            let GroupState { phase, absent_since } = self.state_at(position);
            (phase.incident().is_some(), *phase != Phase::Ok, absent_since.unwrap_or(Time::MAX))
        });
        silent.truncate(silent.len().saturating_sub(room));
        silent.sort_unstable();
        Ok(silent)
    }

    /// Whether inactive hours lie between the last tick that was applied and `tick`.
    fn was_paused(&self, schedule: &Schedule, tick: Time) -> bool {
        // After a restart the last tick is not known, but it was no earlier than the start of any pending spell.
        let pending = self.states.iter().filter(|(_, state)| matches!(state.phase, Phase::Pending { .. }));
        let last_tick = || self.last_tick.or_else(|| pending.filter_map(|(_, state)| state.phase.since()).max());
        schedule.has_hours() && last_tick().is_some_and(|last| schedule.pauses_between(last, tick))
    }

    /// Applies tick number `tick` of `readings`, and calls `visit` with the outcomes that are wanted. Fails without
    /// changing anything if more than `max_groups` groups have rows.
    pub fn advance(
        &mut self,
        input: &TickInput,
        readings: &Readings,
        tick: usize,
        visit: &mut impl FnMut(&Outcome),
    ) -> Result<(), OverLimit> {
        let evicted = self.make_room(readings, tick, input.max_groups)?;
        let step = Step { input, readings, tick, was_paused: self.was_paused(input.schedule, readings.ticks[tick]) };
        let (known, seen) = (&*self.known, &*readings.groups);
        let is_same_list = Arc::ptr_eq(&self.known, &readings.groups);
        let is_surely_well = readings.surely_well(&input.policy.threshold, tick);
        // Fast path: at nearly every tick, all groups were well and still are.
        if is_same_list
            && self.states.is_empty()
            && input.wanted == Outcomes::Eventful
            && (0..seen.len()).all(&is_surely_well)
        {
            self.last_tick = Some(readings.ticks[tick]);
            return Ok(());
        }
        let mut earlier = std::mem::take(&mut self.states).into_iter().peekable();
        let (mut added, mut forgotten, mut kept, mut kept_and_seen) = (Vec::new(), Vec::new(), 0, 0);
        let (mut position, mut index) = (0, 0);
        loop {
            let order = match (known.get(position), seen.get(index)) {
                (None, None) => break,
                _ if is_same_list => Ordering::Equal,
                (Some(known), Some(seen)) => known.cmp(seen),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            let (is_known, is_seen) = (order.is_le(), order.is_ge());
            let state = earlier.next_if(|entry| is_known && entry.0 == position).map(|(_, state)| state);
            let is_skipped =
                order.is_eq() && state.is_none() && input.wanted == Outcomes::Eventful && is_surely_well(index);
            let is_kept = is_skipped || {
                let (group, place) = match is_seen {
                    true => (&seen[index], Place::At(index)),
                    false => (&known[position], Place::Absent(&known[position])),
                };
                let before = is_known.then(|| state.as_ref().unwrap_or(&AT_REST));
                let after =
                    step.apply(group, place, before, is_known && evicted.binary_search(&position).is_ok(), visit);
                match (is_known, &after) {
                    (false, Some(_)) => added.push(group.clone()),
                    (true, None) => forgotten.push(position),
                    _ => {}
                }
                after.map(|after| self.states.extend((!after.is_at_rest()).then_some((kept, after)))).is_some()
            };
            (kept, kept_and_seen) = (kept + usize::from(is_kept), kept_and_seen + usize::from(is_kept && is_seen));
            (position, index) = (position + usize::from(is_known), index + usize::from(is_seen));
        }
        if kept == seen.len() && kept_and_seen == kept {
            self.known = readings.groups.clone();
        } else if !added.is_empty() || !forgotten.is_empty() {
            let kept = known.iter().enumerate().filter(|(position, _)| forgotten.binary_search(position).is_err());
            let mut all = Vec::from_iter(kept.map(|(_, group)| group.clone()).chain(added));
            all.sort();
            self.known = all.into();
        }
        self.last_tick = Some(readings.ticks[tick]);
        Ok(())
    }
}

/// One tick, as it is applied to each group.
struct Step<'a> {
    input: &'a TickInput<'a>,
    readings: &'a Readings<'a>,
    tick: usize,
    was_paused: bool,
}

impl Step<'_> {
    /// Returns the group's next state, or `None` if it is not kept.
    fn apply(
        &self,
        group: &Group,
        place: Place,
        before: Option<&GroupState>,
        is_evicted: bool,
        visit: &mut impl FnMut(&Outcome),
    ) -> Option<GroupState> {
        let Step { input: &TickInput { policy, wanted, .. }, readings, tick, was_paused } = *self;
        let (mut reading, time) = (readings.reading(place, tick), readings.ticks[tick]);
        let (is_grouped, mut has_ended) = (!readings.measure.group_by().is_empty(), false);
        let ask = || {
            has_ended = (self.input.has_ended)(group, time);
            has_ended
        };
        let (after, notice) = match before {
            None if is_grouped && !reading.is_present => return None,
            Some(state) if state.is_at_rest() && reading.is_well(&policy.threshold) => match wanted {
                Outcomes::All => (Some(GroupState::default()), None),
                Outcomes::Eventful => return Some(GroupState::default()),
            },
            Some(state) if is_evicted => (None, state.phase.incident().map(|_| Notice::Resolved(Reason::Gone))),
            Some(&GroupState { phase: Phase::Pending { .. }, absent_since }) if was_paused => {
                GroupState { phase: Phase::Ok, absent_since }.step(policy, is_grouped, &reading, time, ask)
            }
            _ => before.unwrap_or(&AT_REST).step(policy, is_grouped, &reading, time, ask),
        };
        reading.value = reading.value.filter(|_| after.is_some());
        let position = (place, tick);
        visit(&Outcome {
            tick: time,
            group,
            reading,
            before,
            after: after.as_ref(),
            notice,
            is_evicted,
            has_ended,
            readings,
            position,
        });
        after
    }
}
