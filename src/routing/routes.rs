//! Who hears of an alert, and how long after it has begun to fire.

use crate::config::{AlertLabels, Route, Setup};
use crate::model::Duration;
use crate::state::Notified;
use crate::trigger::{CONSOLE, OnError, Trigger};

pub struct Target<'a> {
    pub recipient: &'a str,
    /// Zero for at once.
    pub after: Duration,
    /// Absent for the trigger's own `notify`.
    pub route: Option<&'a Route>,
}

fn routes_of<'a>(setup: &'a Setup, trigger: &Trigger) -> impl Iterator<Item = &'a Route> + use<'a> {
    setup.reach(trigger).routes.iter().map(|&index| &setup.config.routes[index])
}

/// The trigger's own recipients and those of `routes`, each once, at the earliest of its times.
fn gather<'a>(trigger: &'a Trigger, routes: impl Iterator<Item = &'a Route>) -> Vec<Target<'a>> {
    let own =
        trigger.notify.iter().flatten().map(|name| Target { recipient: name, after: Duration::ZERO, route: None });
    let routed = routes.flat_map(|route| {
        route.notify.iter().map(move |name| Target { recipient: name, after: route.after, route: Some(route) })
    });
    let mut all = Vec::from_iter(own.chain(routed));
    all.sort_by_key(|target| (target.recipient, target.after));
    all.dedup_by_key(|target| target.recipient);
    if all.is_empty() && trigger.notify.is_none() {
        all.push(Target { recipient: CONSOLE, after: Duration::ZERO, route: None });
    }
    all
}

pub fn targets<'a>(setup: &'a Setup, alert: AlertLabels<'a>) -> Vec<Target<'a>> {
    gather(alert.trigger, routes_of(setup, alert.trigger).filter(|route| route.matcher.holds_for(alert)))
}

/// Who hears that a trigger's evaluations fail: everyone who could have heard of its alerts at once.
pub fn hear_of_errors(setup: &Setup, trigger: &Trigger) -> Vec<String> {
    let all = gather(trigger, routes_of(setup, trigger).filter(|route| route.after == Duration::ZERO));
    all.into_iter().filter(|_| trigger.on_error == OnError::Alert).map(|target| target.recipient.to_owned()).collect()
}

/// What is kept of a recipient's first notice of an alert.
pub fn first_notice(setup: &Setup, recipient: &str, alert: AlertLabels) -> Notified {
    let batching = setup.config.recipients.get(recipient).and_then(|recipient| recipient.batching.as_ref());
    let value = |name: &String| (name.clone(), alert.get(name).unwrap_or_default().to_owned());
    let batch = batching.map(|batching| batching.by.iter().map(value).collect());
    Notified { batch, ..Notified::new(recipient, alert.severity, setup.config.labels.clone()) }
}
