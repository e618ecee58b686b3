//! Which notices may be sent while earlier ones in their queue are still undelivered.
//!
//! The notices of one incident keep their order. Other groups go ahead. So may a new incident of the same group,
//! since the earlier one may have a body that the receiver never takes.

use std::collections::HashMap;

use crate::model::Time;
use crate::notify::Subject;

/// The undelivered notices that one pass over a queue has gone by.
#[derive(Default)]
pub struct Undelivered(HashMap<String, Vec<(i64, Option<Time>)>>);

#[derive(Clone, Copy, PartialEq)]
pub enum Turn {
    Free,
    /// It opens an incident while an earlier one of its group is undelivered.
    Overtaking,
    Held,
}

impl Undelivered {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds the notices of the notification `id`.
    pub fn add(&mut self, id: i64, subjects: &[Subject]) {
        subjects.iter().for_each(|subject| self.0.entry(subject.key.clone()).or_default().push((id, subject.since)));
    }

    pub fn turn_of(&self, subject: &Subject) -> Turn {
        match self.0.get(&subject.key) {
            Some(_) if subject.overtakes => Turn::Overtaking,
            Some(earlier) if earlier.iter().rev().any(|(_, since)| *since == subject.since) => Turn::Held,
            Some(_) if subject.opens => Turn::Overtaking,
            _ => Turn::Free,
        }
    }

    /// The notifications that have a notice about the same group as `subject`.
    pub fn ahead_of(&self, subject: &Subject) -> impl Iterator<Item = i64> {
        self.0.get(&subject.key).into_iter().flatten().map(|(id, _)| *id)
    }
}
