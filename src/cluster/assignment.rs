//! Divides work among replicas. Each computes the same assignment from the same member list, so there is no leader.
//!
//! Replicas may briefly disagree. That only wastes effort: a tick commits once, and a notification is locked to send.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::config::Setup;
use crate::state::{LoadedWork, local_key, replica_of};
use crate::trigger::Trigger;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaStatus {
    Live,
    /// Its lease expired, but it may be restarting. Others take over its work, and keep the state that only it uses.
    Away,
    Gone,
}

impl ReplicaStatus {
    pub fn name(self) -> &'static str {
        match self {
            ReplicaStatus::Live => "live",
            ReplicaStatus::Away => "away",
            ReplicaStatus::Gone => "gone",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    pub id: String,
    pub name: String,
    pub status: ReplicaStatus,
    /// A hash of `work`, which is compared in its place.
    pub digest: String,
    pub work: Arc<LoadedWork>,
}

impl PartialEq for Member {
    fn eq(&self, other: &Member) -> bool {
        (&self.id, self.status, &self.digest) == (&other.id, other.status, &other.digest)
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Assignment {
    /// This replica's id. None if the state is not shared, in which case this process does all the work.
    pub own: Option<String>,
    pub members: Vec<Member>,
    /// The database has been reachable long enough for every running replica to have renewed its lease.
    pub is_settled: bool,
}

impl Assignment {
    /// The key that the trigger's state is stored under.
    pub fn key_of(&self, setup: &Setup, trigger: &Trigger) -> String {
        match &self.own {
            Some(own) if !setup.source(&trigger.source).is_remote() => local_key(&trigger.id, own),
            _ => trigger.id.clone(),
        }
    }

    /// The replica that evaluates `trigger`, if the state is shared and one does.
    pub fn runner(&self, setup: &Setup, trigger: &Trigger) -> Option<&Member> {
        match setup.source(&trigger.source).is_remote() {
            false => self.members.iter().find(|member| self.is_own(member)),
            true => self.choose(&trigger.id, |work| work.triggers.contains(&trigger.id)),
        }
    }

    pub fn runs(&self, setup: &Setup, trigger: &Trigger) -> bool {
        self.own.is_none() || self.runner(setup, trigger).is_some_and(|member| self.is_own(member))
    }

    /// One replica serves all of a recipient's queues, so that its rate limit holds.
    pub fn delivers_to(&self, recipient: &str) -> bool {
        let has = |work: &LoadedWork| work.recipients.contains(recipient);
        // If no replica has the recipient any more, one must still be chosen to mark its deliveries as failed.
        let sender = self.choose(recipient, has).or_else(|| self.choose(recipient, |_| self.has_nobody(has)));
        self.own.is_none() || sender.is_some_and(|member| self.is_own(member))
    }

    /// Whether this replica may delete the stored trigger `key`, which it has not loaded itself.
    pub fn may_delete(&self, key: &str) -> bool {
        match (&self.own, replica_of(key)) {
            (None, _) => true,
            (Some(own), Some(home)) => {
                own == home || (self.is_settled && self.members.iter().all(|member| member.id != home))
            }
            (Some(_), None) => self.has_nobody(|work| work.triggers.contains(key)),
        }
    }

    pub fn is_own(&self, member: &Member) -> bool {
        self.own.as_ref() == Some(&member.id)
    }

    fn has_nobody(&self, has: impl Fn(&LoadedWork) -> bool) -> bool {
        let might_return = |member: &&Member| member.status != ReplicaStatus::Gone || !self.is_settled;
        !self.members.iter().filter(might_return).any(|member| has(&member.work))
    }

    /// Rendezvous hashing: when a replica joins or leaves, only its share moves. Keep the hash stable across releases.
    fn choose(&self, work: &str, is_able: impl Fn(&LoadedWork) -> bool) -> Option<&Member> {
        let able = self.members.iter().filter(|member| member.status == ReplicaStatus::Live && is_able(&member.work));
        able.max_by_key(|member| Sha256::new_with_prefix(&member.id).chain_update(work).finalize())
    }
}
