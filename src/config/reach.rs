//! Which routes and inhibitions can apply to each trigger, and warnings for those that apply to none.

use std::collections::BTreeSet;

use super::file::Config;
use super::matching::{Match, may_have};
use super::routes::Inhibition;
use crate::model::wording::{quote, suggest};
use crate::trigger::{CONSOLE, Trigger};
use crate::yaml::Diagnostic;

/// Indices into the configuration's lists. They spare each alert the filters that its trigger can never pass.
#[derive(Debug, Default)]
pub struct Reach {
    pub routes: Vec<usize>,
    /// The inhibitions in which its alerts can be the cause.
    pub causes: Vec<usize>,
    /// Those that can hold its alerts.
    pub held_by: Vec<usize>,
}

impl Reach {
    pub fn of(config: &Config, trigger: &Trigger) -> Reach {
        let inhibitions = |side: fn(&Inhibition) -> &Match| {
            let fits =
                |it: &Inhibition| side(it).may_hold_for(trigger) && it.same.iter().all(|name| may_have(trigger, name));
            config.inhibitions.iter().enumerate().filter(|(_, it)| fits(it)).map(|(index, _)| index).collect()
        };
        let routes = config.routes.iter().enumerate().filter(|(_, route)| route.matcher.may_hold_for(trigger));
        Reach {
            routes: routes.map(|(index, _)| index).collect(),
            causes: inhibitions(|it| &it.when),
            held_by: inhibitions(|it| &it.hold),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.causes.is_empty() && self.held_by.is_empty()
    }
}

/// `triggers` are all that run.
pub fn warnings<'a>(
    config: &Config,
    triggers: impl Iterator<Item = (&'a Trigger, &'a Reach)> + Clone,
) -> Vec<Diagnostic> {
    let used = |list: fn(&Reach) -> &Vec<usize>| {
        BTreeSet::from_iter(triggers.clone().flat_map(|(_, reach)| list(reach)).copied())
    };
    let (routes, causes, held) = (used(|it| &it.routes), used(|it| &it.causes), used(|it| &it.held_by));
    let advice = "check its filters against the triggers' names, labels, groups and severities";
    let mut warnings = Vec::new();
    for (_, route) in config.routes.iter().enumerate().filter(|(index, _)| !routes.contains(index)) {
        warnings.push(route.place.warning(format!("this route can match no alert; {advice}")));
    }
    for (index, inhibition) in config.inhibitions.iter().enumerate() {
        let labels = if inhibition.same.is_empty() { "" } else { " and have the labels of `same`" };
        let unmet = [("when", &causes), ("hold", &held)].into_iter().find(|(_, used)| !used.contains(&index));
        warnings.extend(unmet.map(|(key, _)| {
            inhibition
                .place
                .warning(format!("this inhibition holds nothing, since no alert can match `{key}`{labels}; {advice}"))
        }));
    }
    warnings.extend(unknown_names(config, triggers.clone().map(|(trigger, _)| trigger)));
    let named = triggers.clone().flat_map(|(trigger, _)| trigger.notify.iter().flatten());
    let mut waiting =
        Vec::from_iter(named.chain(routes.iter().flat_map(|&index| &config.routes[index].notify)).map(String::as_str));
    let mut reached = BTreeSet::from([CONSOLE]);
    while let Some(name) = waiting.pop() {
        waiting
            .extend(config.recipients.get(name).and_then(|it| it.fallback.as_deref()).filter(|_| reached.insert(name)));
        reached.insert(name);
    }
    // Someone who has no trigger yet is still setting up.
    let unreached = config
        .recipient_places
        .iter()
        .filter(|(name, _)| !reached.contains(name.as_str()) && triggers.clone().next().is_some());
    warnings.extend(unreached.map(|(name, place)| {
        place.warning(format!(
            "nothing reaches the recipient {}; name it under `notify` in a trigger or a route",
            quote(name)
        ))
    }));
    warnings
}

/// Warns of labels that no alert can have, and of triggers that do not run.
fn unknown_names<'a>(config: &Config, triggers: impl Iterator<Item = &'a Trigger> + Clone) -> Vec<Diagnostic> {
    let of_routes = config.routes.iter().map(|it| (&it.place, &it.matcher));
    let of_inhibitions = config.inhibitions.iter().flat_map(|it| [(&it.place, &it.when), (&it.place, &it.hold)]);
    let matches = of_routes.chain(of_inhibitions);
    let batchings =
        config.recipients.iter().filter_map(|(name, it)| config.recipient_places.get(name).zip(it.batching.as_ref()));
    let labels = matches.clone().flat_map(|(place, matcher)| matcher.labels().map(move |name| (place, name)));
    let labels =
        labels.chain(batchings.flat_map(|(place, batching)| batching.by.iter().map(move |name| (place, name))));
    let labels =
        labels.filter(|(_, name)| !triggers.clone().any(|trigger| may_have(trigger, name))).map(|(place, name)| {
            place.warning(format!(
                "no alert can have the label {}; check it against the triggers' groups and labels",
                quote(name)
            ))
        });
    let running = BTreeSet::from_iter(triggers.clone().map(|trigger| trigger.name.as_str()));
    let names = matches.flat_map(|(place, matcher)| matcher.trigger_names().map(move |name| (place, name)));
    let names = names.filter(|(_, name)| !running.contains(name)).map(|(place, name)| {
        place.warning(format!("no trigger {} runs; {}", quote(name), suggest(name, running.iter().copied())))
    });
    labels.chain(names).filter(|_| !running.is_empty()).collect()
}
