//! Which alerts are held back because their cause is firing. In any doubt, an alert is not held.

use std::sync::Arc;

use foldhash::HashMap;
use petgraph::Graph;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::NodeIndex;

use crate::config::{AlertLabels, Inhibition, Setup};
use crate::model::{Duration, Group, Time};
use crate::state::FiringTrigger;
use crate::trigger::Trigger;

/// A cause that has had no data for this many ticks, or has missed as many, holds nothing.
const TRUSTED_TICKS: usize = 5;
/// Ticks may be late by this much before they count as missed.
const TOLERATED_LAG: Duration = Duration::minutes(1);

/// An inhibition's index, and the values of its `same`. All causes with one key hold the same alerts.
type Key = (usize, Vec<String>);

struct Cause {
    trigger: Arc<Trigger>,
    group: Group,
    fired_at: Time,
    /// Causes that hold each other, directly or through others, are in the same ring.
    ring: usize,
}

/// The causes that have one key. "First" means the first to fire.
struct Causes {
    /// The ring of those among them that are also held under this key.
    ring: usize,
    first: usize,
    first_outside_ring: Option<usize>,
}

/// The causes that are firing at one moment.
#[derive(Default)]
pub struct Inhibitor {
    causes: Vec<Cause>,
    /// Into `causes`, by the trigger's id and the group.
    places: HashMap<String, HashMap<Group, usize>>,
    by_key: HashMap<Key, Causes>,
    /// For each inhibition, the earliest tick that one of its possible causes has yet to commit.
    next_ticks: Vec<Time>,
    /// And the latest that one has committed.
    last_ticks: Vec<Time>,
}

fn keys<'a>(
    setup: &'a Setup,
    indices: &'a [usize],
    alert: AlertLabels<'a>,
    passes: impl Fn(&Inhibition) -> bool + 'a,
) -> impl Iterator<Item = Key> + 'a {
    indices.iter().filter_map(move |&index| {
        let inhibition = Some(&setup.config.inhibitions[index]).filter(|inhibition| passes(inhibition))?;
        Some((index, inhibition.same.iter().map(|name| alert.get(name).map(str::to_owned)).collect::<Option<_>>()?))
    })
}

/// The keys under which a cause would hold `alert`.
pub(super) fn held_keys<'a>(setup: &'a Setup, alert: AlertLabels<'a>) -> impl Iterator<Item = Key> + 'a {
    keys(setup, &setup.reach(alert.trigger).held_by, alert, move |inhibition| inhibition.hold.holds_for(alert))
}

impl Inhibitor {
    /// `stored` has the triggers of [`Setup::possible_causes`]. Only those that `is_awaited` are waited for. Ticks that
    /// were missed before this process `started` do not count against a cause, since it is about to catch up.
    pub fn new(
        setup: &Setup,
        stored: &[FiringTrigger],
        is_awaited: impl Fn(&FiringTrigger) -> bool,
        started: Time,
        now: Time,
    ) -> Inhibitor {
        let [next_ticks, last_ticks] = [Time::MAX, Time::MIN].map(|time| vec![time; setup.config.inhibitions.len()]);
        let mut inhibitor = Inhibitor { next_ticks, last_ticks, ..Inhibitor::default() };
        // Causes are the first nodes. Each points at its keys, and each key at the causes that it holds. That keeps the
        // graph linear in the number of alerts.
        let (mut graph, mut alerts) = (Graph::<(), ()>::new(), Vec::new());
        for stored in stored.iter().filter(|stored| !stored.is_failing) {
            let Some(trigger) = setup.triggers.get(&stored.id) else { continue };
            let tick_after =
                |time: Time, count: usize| trigger.schedule.ticks(time).nth(count - 1).unwrap_or(Time::MAX);
            let is_behind =
                now - trigger.delay - TOLERATED_LAG > tick_after(stored.last_tick.max(started), TRUSTED_TICKS);
            for &index in setup.reach(trigger).causes.iter().filter(|_| !is_behind && is_awaited(stored)) {
                inhibitor.next_ticks[index] = inhibitor.next_ticks[index].min(tick_after(stored.last_tick, 1));
                inhibitor.last_ticks[index] = inhibitor.last_ticks[index].max(stored.last_tick);
            }
            if is_behind || !trigger.schedule.is_active(stored.last_tick) {
                continue;
            }
            let places = inhibitor.places.entry(stored.id.clone()).or_default();
            for (group, incident) in &stored.firing {
                let is_blind = incident
                    .blank_since()
                    .is_some_and(|since| tick_after(since, TRUSTED_TICKS - 1) <= stored.last_tick);
                // Replicas may each have the same alert on their own rows.
                if !is_blind && !places.contains_key(group) {
                    places.insert(group.clone(), graph.add_node(()).index());
                    alerts.push(AlertLabels { trigger, group, severity: incident.severity });
                    inhibitor.causes.push(Cause {
                        trigger: trigger.clone(),
                        group: group.clone(),
                        fired_at: incident.fired_at(),
                        ring: 0,
                    });
                }
            }
        }
        let mut nodes: HashMap<Key, (NodeIndex, Vec<usize>)> = HashMap::default();
        for (index, &alert) in alerts.iter().enumerate() {
            for key in keys(setup, &setup.reach(alert.trigger).causes, alert, move |it| it.when.holds_for(alert)) {
                let (node, members) = nodes.entry(key).or_insert_with(|| (graph.add_node(()), Vec::new()));
                graph.add_edge(NodeIndex::new(index), *node, ());
                members.push(index);
            }
        }
        for (index, &alert) in alerts.iter().enumerate() {
            for (node, _) in held_keys(setup, alert).filter_map(|key| nodes.get(&key)) {
                graph.add_edge(*node, NodeIndex::new(index), ());
            }
        }
        let mut rings = vec![0; graph.node_count()];
        for (ring, members) in kosaraju_scc(&graph).into_iter().enumerate() {
            members.into_iter().for_each(|node| rings[node.index()] = ring);
        }
        inhibitor.causes.iter_mut().zip(&rings).for_each(|(cause, &ring)| cause.ring = ring);
        let by_key = nodes.into_iter().map(|(key, (node, mut members))| {
            members.sort_by_key(|&it| inhibitor.causes[it].fired_at);
            let ring = rings[node.index()];
            (
                key,
                Causes {
                    ring,
                    first: members[0],
                    first_outside_ring: members.into_iter().find(|&it| rings[it] != ring),
                },
            )
        });
        let by_key = by_key.collect();
        Inhibitor { by_key, ..inhibitor }
    }

    /// A cause that holds `alert`, if one began to fire `before` that time.
    pub fn holder(&self, setup: &Setup, alert: AlertLabels, before: Time) -> Option<(&Trigger, &Group)> {
        let ring = self
            .places
            .get(&alert.trigger.id)
            .and_then(|places| places.get(alert.group))
            .map(|&place| self.causes[place].ring);
        let all = held_keys(setup, alert).filter_map(|key| self.by_key.get(&key));
        let place = all
            .filter_map(|causes| if Some(causes.ring) == ring { causes.first_outside_ring } else { Some(causes.first) })
            .find(|&place| self.causes[place].fired_at < before);
        // The alert's own stored severity may differ from the one that it is asked about with.
        let cause = &self.causes[place?];
        (cause.trigger.id != alert.trigger.id || cause.group != *alert.group).then_some((&*cause.trigger, &cause.group))
    }

    /// The latest tick of the triggers that could hold `alert`. A cause that has ended did so by then.
    pub(super) fn last_tick(&self, setup: &Setup, alert: AlertLabels) -> Time {
        held_keys(setup, alert).filter_map(|(index, _)| self.last_ticks.get(index).copied()).max().unwrap_or(Time::MIN)
    }

    /// Whether a trigger that could hold `alert` has yet to commit a tick at or before `tick`.
    pub(super) fn is_waiting(&self, setup: &Setup, alert: AlertLabels, tick: Time) -> bool {
        held_keys(setup, alert).any(|(index, _)| self.next_ticks.get(index).is_some_and(|&next| next <= tick))
    }
}
