//! This process among the replicas that share a state: its id, its lease, and the roster as last read.

use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::{Context as _, bail};
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::roster::{Member, Roster, Standing};
use super::{Context, Setup};
use crate::model::Duration;
use crate::state::{self, Offer, Presence, Renewal, Replica};
use crate::trigger::LOCAL_SOURCE;

/// With one more renewal to notice, the others take over within ten seconds.
const LEASE: Duration = Duration::seconds(8);
const RENEW_EVERY: Duration = Duration::seconds(2);
/// After its lease has lapsed, a replica counts as away for this long, and then as gone.
const RESTART_TIME: Duration = Duration::minutes(1);
const ID_FILE: &str = "replica";
const ID_FILE_HEADING: &str = "ratewatch replica id, format version 1";

#[derive(Clone)]
pub struct Identity {
    /// Kept with the rows, because triggers on them belong to whoever has them.
    pub id: String,
    /// For people.
    pub name: String,
}

impl Identity {
    /// That of the data folder, which must be locked. It gets one if it has none.
    pub fn of(folder: &Path) -> anyhow::Result<Identity> {
        let path = folder.join(ID_FILE);
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            writeln!(file, "{ID_FILE_HEADING}\n{}", uuid::Uuid::new_v4().simple())?;
            file.persist(&path)?.sync_all()
        };
        let text = if path.exists() { Ok(()) } else { write() }.and_then(|()| std::fs::read_to_string(&path));
        let text = text.with_context(|| format!("cannot use {}", path.display()))?;
        let [ID_FILE_HEADING, id] = Vec::from_iter(text.trim_end().lines())[..] else {
            bail!("{} is damaged, or of a newer format; restore it, or use a newer ratewatch", path.display());
        };
        let host = sysinfo::System::host_name().unwrap_or_else(|_| "replica".to_owned());
        Ok(Identity { id: id.to_owned(), name: format!("{host}-{}", String::from_iter(id.chars().take(6))) })
    }
}

/// An unbroken run of renewals.
#[derive(Clone, Copy)]
struct Lease {
    since: Instant,
    /// Counted from before the renewal was sent, so it ends no later than the database thinks.
    until: Instant,
}

pub struct Team {
    /// Absent if the state is not shared.
    identity: Option<Identity>,
    pub roster: watch::Sender<Arc<Roster>>,
    lease: watch::Sender<Option<Lease>>,
    /// What was last said, and the setup that it came from. Holding the lock keeps renewals in order.
    presence: Mutex<Option<(Weak<Setup>, Arc<Presence>)>>,
}

impl Team {
    pub fn new(identity: Option<Identity>) -> Team {
        let roster = Roster { own: identity.as_ref().map(|identity| identity.id.clone()), ..Roster::default() };
        let (lease, presence) = Default::default();
        Team { identity, roster: watch::Sender::new(Arc::new(roster)), lease, presence }
    }

    pub fn is_shared(&self) -> bool {
        self.identity.is_some()
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    fn lease(&self) -> Option<Lease> {
        self.lease.borrow().filter(|lease| lease.until > Instant::now())
    }

    pub fn has_lease(&self) -> bool {
        !self.is_shared() || self.lease().is_some()
    }

    /// Runs `work` unless the lease that is held now lapses first.
    /// After a pause of the process, it gets no further step.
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
}

impl Context {
    /// Says what this replica has loaded, extends its lease, and gives the roster as it is now.
    pub(super) async fn renew(&self) -> state::Result<Arc<Roster>> {
        let team = &self.team;
        let Some(identity) = &team.identity else { return Ok(team.roster()) };
        let mut said = team.presence.lock().await;
        let setup = self.setup();
        let presence = match &*said {
            Some((origin, presence)) if origin.as_ptr() == Arc::as_ptr(&setup) => presence.clone(),
            _ => Arc::new(Presence::new(&identity.id, &identity.name, &offer(&setup))?),
        };
        *said = Some((Arc::downgrade(&setup), presence.clone()));

        let (before, asked) = (team.roster(), Instant::now());
        let known = before.members.iter().map(|member| member.digest.clone()).collect();
        let Renewal { replicas, was_taken } = self.state.renew(presence, LEASE, known, self.clock.now()).await?;
        if was_taken && !before.members.is_empty() {
            tracing::error!("another replica has this one's id; delete the file `{ID_FILE}` from a copied data folder");
        }
        let since = team.lease().map_or(Instant::now(), |lease| lease.since);
        team.lease.send_replace(Some(Lease { since, until: asked + LEASE.to_std() }));
        let is_settled = since.elapsed() >= LEASE.to_std();
        let roster = Arc::new(Roster { own: before.own.clone(), members: members(replicas, &before), is_settled });
        if roster != before {
            let live = |roster: &Roster| {
                let live = roster.members.iter().filter(|member| member.standing == Standing::Live);
                Vec::from_iter(live.map(|member| member.name.as_str())).join(", ")
            };
            if live(&roster) != live(&before) {
                tracing::info!(replica = identity.name, "the work is shared by {}", live(&roster));
            }
            team.roster.send_replace(roster);
        }
        Ok(team.roster())
    }
}

fn offer(setup: &Setup) -> Offer {
    let shared = setup.enabled().filter(|trigger| trigger.source != LOCAL_SOURCE);
    let triggers = shared.map(|trigger| trigger.name.clone()).collect();
    Offer { triggers, recipients: setup.config.recipients.keys().cloned().collect() }
}

fn members(replicas: Vec<Replica>, before: &Roster) -> Vec<Member> {
    let mut offers: HashMap<String, Arc<Offer>> =
        before.members.iter().map(|member| (member.digest.clone(), member.offer.clone())).collect();
    let members = replicas.into_iter().map(|Replica { id, name, left, is_awaited, digest, offer }| {
        let standing = match left {
            _ if left > Duration::ZERO => Standing::Live,
            _ if is_awaited || left + RESTART_TIME > Duration::ZERO => Standing::Away,
            _ => Standing::Gone,
        };
        let offer = offers.entry(digest.clone()).or_insert_with(|| Arc::new(offer.unwrap_or_default())).clone();
        Member { id, name, standing, digest, offer }
    });
    members.collect()
}

pub async fn keep_lease(context: Arc<Context>) {
    while context.team.is_shared() {
        let Some(outcome) = context.stop.run_until_cancelled(context.renew()).await else { return };
        context.board.lease.note("renew the lease", &outcome);
        if !context.pause(if outcome.is_ok() { RENEW_EVERY } else { Duration::seconds(1) }).await {
            return;
        }
    }
}
