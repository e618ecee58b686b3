//! This process's membership among the replicas: its id, its lease, and the assignment as last read.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::assignment::{Assignment, Member, ReplicaStatus};
use super::identity::{ID_FILE, Identity};
use crate::clock::Clock;
use crate::config::{LiveSetup, Setup};
use crate::health::LastError;
use crate::model::Duration;
use crate::state::{self, Announcement, LoadedWork, Renewal, Replica, State};

/// The other replicas notice an expiry at their next renewal, so they take over within ten seconds.
const LEASE: Duration = Duration::seconds(8);
const RENEW_EVERY: Duration = Duration::seconds(2);
/// After its lease has lapsed, a replica counts as away for this long, and then as gone.
const RESTART_TIME: Duration = Duration::minutes(1);
/// An unbroken run of renewals.
#[derive(Clone, Copy)]
struct Lease {
    since: Instant,
    /// Counted from before the renewal was sent, so it ends no later than the database thinks.
    until: Instant,
}

pub struct Membership {
    clock: Clock,
    state: State,
    setup: LiveSetup,
    /// Absent if the state is not shared.
    identity: Option<Identity>,
    pub assignment: watch::Sender<Arc<Assignment>>,
    lease: watch::Sender<Option<Lease>>,
    /// The last announcement, and the setup that it was built from. The lock also serializes renewals.
    announcement: Mutex<Option<(Weak<Setup>, Arc<Announcement>)>>,
}

impl Membership {
    pub fn new(identity: Option<Identity>, clock: Clock, state: State, setup: LiveSetup) -> Membership {
        let assignment =
            Assignment { own: identity.as_ref().map(|identity| identity.id.clone()), ..Assignment::default() };
        let (lease, announcement) = Default::default();
        Membership {
            clock,
            state,
            setup,
            identity,
            assignment: watch::Sender::new(Arc::new(assignment)),
            lease,
            announcement,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.identity.is_some()
    }

    pub fn assignment(&self) -> Arc<Assignment> {
        self.assignment.borrow().clone()
    }

    fn lease(&self) -> Option<Lease> {
        self.lease.borrow().filter(|lease| lease.until > Instant::now())
    }

    pub fn has_lease(&self) -> bool {
        !self.is_shared() || self.lease().is_some()
    }

    /// Runs `work`, or returns None if the current lease expires first. Expiry is checked before each poll, so `work`
    /// does not resume after a long pause of the process.
    pub fn while_leased<T>(&self, work: impl Future<Output = T>) -> impl Future<Output = Option<T>> {
        self.run_under(self.lease(), work)
    }

    async fn run_under<T>(&self, lease: Option<Lease>, work: impl Future<Output = T>) -> Option<T> {
        if !self.is_shared() {
            return Some(work.await);
        }
        let since = lease?.since;
        let lapse = async {
            while let Some(lease) = self.lease().filter(|lease| lease.since == since) {
                tokio::time::sleep_until(lease.until).await;
            }
        };
        tokio::select! {
            biased;
            () = lapse => None,
            outcome = work => Some(outcome),
        }
    }

    /// Renews the lease until the service stops.
    pub async fn keep_lease(&self, last_error: &LastError) {
        while self.is_shared() {
            let Some(outcome) = self.clock.stop.run_until_cancelled(self.renew()).await else { return };
            last_error.record("renew the lease", &outcome);
            if !self.clock.sleep(if outcome.is_ok() { RENEW_EVERY } else { Duration::seconds(1) }).await {
                return;
            }
        }
    }

    /// Announces what this replica has loaded, extends its lease, and returns the current assignment.
    pub async fn renew(&self) -> state::Result<Arc<Assignment>> {
        let Some(identity) = &self.identity else { return Ok(self.assignment()) };
        let mut last_announced = self.announcement.lock().await;
        let setup = self.setup.get();
        let announcement = match &*last_announced {
            Some((origin, announcement)) if origin.as_ptr() == Arc::as_ptr(&setup) => announcement.clone(),
            _ => Arc::new(Announcement::new(&identity.id, &identity.name, &loaded_work(&setup))?),
        };
        *last_announced = Some((Arc::downgrade(&setup), announcement.clone()));

        let (before, asked) = (self.assignment(), Instant::now());
        let known = before.members.iter().map(|member| member.digest.clone()).collect();
        let Renewal { replicas, was_taken } = self.state.renew(announcement, LEASE, known, self.clock.now()).await?;
        if was_taken && !before.members.is_empty() {
            tracing::error!("another replica has this one's id; delete the file `{ID_FILE}` from a copied data folder");
        }
        let since = self.lease().map_or(Instant::now(), |lease| lease.since);
        self.lease.send_replace(Some(Lease { since, until: asked + LEASE.to_std() }));
        let is_settled = since.elapsed() >= LEASE.to_std();
        let assignment =
            Arc::new(Assignment { own: before.own.clone(), members: members(replicas, &before), is_settled });
        if assignment != before {
            let live = |assignment: &Assignment| {
                let live = assignment.members.iter().filter(|member| member.status == ReplicaStatus::Live);
                Vec::from_iter(live.map(|member| member.name.as_str())).join(", ")
            };
            if live(&assignment) != live(&before) {
                tracing::info!(replica = identity.name, "the work is shared by {}", live(&assignment));
            }
            self.assignment.send_replace(assignment);
        }
        Ok(self.assignment())
    }
}

fn loaded_work(setup: &Setup) -> LoadedWork {
    let shared = setup.enabled().filter(|trigger| setup.source(&trigger.source).is_remote());
    let triggers = shared.map(|trigger| trigger.id.clone()).collect();
    LoadedWork { triggers, recipients: setup.config.recipients.keys().cloned().collect() }
}

fn members(replicas: Vec<Replica>, before: &Assignment) -> Vec<Member> {
    let mut known_work: HashMap<String, Arc<LoadedWork>> =
        before.members.iter().map(|member| (member.digest.clone(), member.work.clone())).collect();
    let members = replicas.into_iter().map(|Replica { id, name, left, is_awaited, digest, work }| {
        let status = match left {
            _ if left > Duration::ZERO => ReplicaStatus::Live,
            _ if is_awaited || left + RESTART_TIME > Duration::ZERO => ReplicaStatus::Away,
            _ => ReplicaStatus::Gone,
        };
        let work = known_work.entry(digest.clone()).or_insert_with(|| Arc::new(work.unwrap_or_default())).clone();
        Member { id, name, status, digest, work }
    });
    members.collect()
}
