//! One recipient's alert changes at one tick, split into notifications as its format requires.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::config::Setup;
use crate::model::{Group, Time};
use crate::notify::{Alert, Notification, Scope, Status};
use crate::state::{Notified, StoredDefinition};
use crate::trigger::Severity;

/// With [`Scope::Alert`], how many new alerts per tick are sent one by one. The rest share a summary.
const MAX_SINGLES: usize = 100;
const EXAMPLES_IN_SUMMARY: usize = 10;

#[derive(Default)]
pub struct AlertChanges {
    pub items: Vec<AlertChange>,
    /// How many groups the recipient was notified of that are still firing, with no notice at this tick.
    pub still_firing: usize,
    /// How many of those were sent only as part of a summary.
    pub still_in_summary: usize,
    /// The alerts of those unchanged groups, up to the limit on listed alerts. Only for [`Scope::Trigger`].
    pub ongoing: Vec<Alert>,
    /// The identity of an alert that the recipient already knows of, and of one that is in its summary.
    open_identity: Option<BTreeMap<String, String>>,
    summary_identity: Option<BTreeMap<String, String>>,
}

pub struct AlertChange {
    pub group: Group,
    pub alert: Alert,
    pub in_summary: bool,
}

/// What the notifications of one tick have in common.
pub struct NotificationContext<'a> {
    pub setup: &'a Setup,
    pub about: &'a StoredDefinition,
    pub time: Time,
}

pub fn scope_of(setup: &Setup, recipient: &str) -> Scope {
    setup.config.recipients.get(recipient).map_or(Scope::Tick, |recipient| recipient.scope)
}

/// The severity that a recipient knows an alert by, if it must be told that this one is over.
pub fn outdated_severity(setup: &Setup, known: &Notified, now: Severity) -> Option<Severity> {
    (known.severity != now && scope_of(setup, &known.recipient) == Scope::Every).then_some(known.severity)
}

impl AlertChanges {
    pub fn note_open(&mut self, notified: &Notified) {
        self.open_identity.get_or_insert_with(|| notified.identity.clone());
        if notified.in_summary {
            self.summary_identity.get_or_insert_with(|| notified.identity.clone());
        }
    }

    /// Some receivers keep one incident for many alerts: for a whole trigger, or for the summary that takes a storm's
    /// least severe alerts. New alerts that join such an incident take its identity. Returns them.
    pub fn join_open_incidents(&mut self, scope: Scope) -> impl Iterator<Item = &AlertChange> {
        self.sort();
        let (singles, identity) = match scope {
            Scope::Tick | Scope::Every => (usize::MAX, &None),
            Scope::Trigger => (0, &self.open_identity),
            Scope::Alert => (MAX_SINGLES, &self.summary_identity),
        };
        self.items.iter_mut().filter(|item| item.alert.first).skip(singles).map(move |item| {
            item.in_summary = scope == Scope::Alert;
            identity.iter().for_each(|identity| item.alert.identity.clone_from(identity));
            &*item
        })
    }

    /// Firing alerts first, then by descending severity.
    fn sort(&mut self) {
        self.items.sort_by_key(|item| (item.alert.status != Status::Firing, Reverse(item.alert.severity)));
    }

    /// `items` must not be empty.
    pub fn into_notifications(mut self, scope: Scope, context: &NotificationContext) -> Vec<Notification> {
        self.sort();
        if scope == Scope::Alert {
            return self.one_by_one(context);
        }
        let most = context.setup.config.limits.alerts_listed;
        let alerts = Vec::from_iter(self.items.into_iter().map(|item| item.alert));
        if scope == Scope::Every {
            let part = |alerts: &[Alert]| Notification {
                still_firing: self.still_firing,
                ..context.build(alerts.to_vec(), most)
            };
            return alerts.chunks(most.max(1)).map(part).collect();
        }
        let firing = alerts.iter().filter(|alert| alert.status == Status::Firing).count();
        self.ongoing.truncate(most.saturating_sub(firing));
        vec![Notification { still_firing: self.still_firing, ongoing: self.ongoing, ..context.build(alerts, most) }]
    }

    fn one_by_one(self, context: &NotificationContext) -> Vec<Notification> {
        let (summarized, singles): (Vec<_>, Vec<_>) = self.items.into_iter().partition(|item| item.in_summary);
        let (firing, resolved): (Vec<_>, Vec<_>) =
            summarized.into_iter().map(|item| item.alert).partition(|alert| alert.status == Status::Firing);
        let is_summary_over = firing.is_empty() && self.still_in_summary == 0;
        let summary = Some(if is_summary_over { resolved } else { firing }).filter(|alerts| !alerts.is_empty());
        let summary = summary.map(|alerts| Notification {
            is_summary: true,
            still_firing: self.still_in_summary,
            ..context.build(alerts, EXAMPLES_IN_SUMMARY)
        });
        summary.into_iter().chain(singles.into_iter().map(|item| context.build(vec![item.alert], 1))).collect()
    }
}

impl NotificationContext<'_> {
    /// Builds a notification that lists the first `most` of `alerts`, which must not be empty.
    pub fn build(&self, mut alerts: Vec<Alert>, most: usize) -> Notification {
        let NotificationContext { setup, about, time } = *self;
        let (status, omitted) = (alerts[0].status, alerts.len().saturating_sub(most));
        let mut place = url::form_urlencoded::Serializer::new(String::new());
        place.append_pair("at", &time.seconds().to_string());
        let group = Group::with_labels(&about.group_by, &alerts[0].group).unwrap_or_default();
        group.values().iter().for_each(|value| _ = place.append_pair("group", value));
        alerts.truncate(most);
        Notification {
            description: about.description.clone(),
            runbook: about.runbook.clone(),
            labels: about.labels.clone(),
            url: setup.link(&format!("{}?{}", Setup::page_of(about.id()), place.finish())),
            calculation: about.calculation.clone(),
            rule: about.rule.clone(),
            omitted,
            alerts,
            ..Notification::new(&about.name, status, time)
        }
    }
}
