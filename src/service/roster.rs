//! Who does what among replicas. Each works it out alone from the same list, so nobody hands out work.
//!
//! Two replicas may briefly disagree. That costs only effort: a tick commits once, and a notification is held.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::state::{Offer, home_of, local_key};
use crate::trigger::{LOCAL_SOURCE, Trigger};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Live,
    /// Its work is taken over, but what only it has is kept: it may just be restarting.
    Away,
    Gone,
}

impl Standing {
    pub fn name(self) -> &'static str {
        match self {
            Standing::Live => "live",
            Standing::Away => "away",
            Standing::Gone => "gone",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    pub id: String,
    pub name: String,
    pub standing: Standing,
    /// Stands for `offer` in comparisons.
    pub digest: String,
    pub offer: Arc<Offer>,
}

impl PartialEq for Member {
    fn eq(&self, other: &Member) -> bool {
        (&self.id, self.standing, &self.digest) == (&other.id, other.standing, &other.digest)
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Roster {
    /// Absent if the state is not shared, and all work is this process's.
    pub own: Option<String>,
    pub members: Vec<Member>,
    /// The database has been there long enough for every living replica to have renewed its lease.
    pub is_settled: bool,
}

impl Roster {
    /// What the trigger's state is stored under.
    pub fn key_of(&self, trigger: &Trigger) -> String {
        match &self.own {
            Some(own) if trigger.source == LOCAL_SOURCE => local_key(&trigger.name, own),
            _ => trigger.name.clone(),
        }
    }

    /// The replica that evaluates `trigger`, if the state is shared and one does.
    pub fn runner(&self, trigger: &Trigger) -> Option<&Member> {
        match trigger.source == LOCAL_SOURCE {
            true => self.members.iter().find(|member| self.is_own(member)),
            false => self.choose(&trigger.name, |offer| offer.triggers.contains(&trigger.name)),
        }
    }

    pub fn runs(&self, trigger: &Trigger) -> bool {
        self.own.is_none() || self.runner(trigger).is_some_and(|member| self.is_own(member))
    }

    /// One replica serves all of a recipient's queues, so that its rate limit holds.
    pub fn delivers_to(&self, recipient: &str) -> bool {
        let has = |offer: &Offer| offer.recipients.contains(recipient);
        // Someone must record that nobody has the recipient any more.
        let courier = self.choose(recipient, has).or_else(|| self.choose(recipient, |_| self.has_nobody(has)));
        self.own.is_none() || courier.is_some_and(|member| self.is_own(member))
    }

    /// Whether this replica, which does not have the trigger stored under `key`, may delete it.
    pub fn may_delete(&self, key: &str) -> bool {
        match (&self.own, home_of(key)) {
            (None, _) => true,
            (Some(own), Some(home)) => {
                own == home || (self.is_settled && self.members.iter().all(|member| member.id != home))
            }
            (Some(_), None) => self.has_nobody(|offer| offer.triggers.contains(key)),
        }
    }

    pub fn is_own(&self, member: &Member) -> bool {
        self.own.as_ref() == Some(&member.id)
    }

    fn has_nobody(&self, has: impl Fn(&Offer) -> bool) -> bool {
        let might_return = |member: &&Member| member.standing != Standing::Gone || !self.is_settled;
        !self.members.iter().filter(might_return).any(|member| has(&member.offer))
    }

    /// Rendezvous hashing: when a replica comes or goes, only its own share moves. Releases must agree on it.
    fn choose(&self, work: &str, is_able: impl Fn(&Offer) -> bool) -> Option<&Member> {
        let able = self.members.iter().filter(|member| member.standing == Standing::Live && is_able(&member.offer));
        able.max_by_key(|member| Sha256::new_with_prefix(&member.id).chain_update(work).finalize())
    }
}
