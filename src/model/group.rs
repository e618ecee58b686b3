//! The identity of one group of rows.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

/// Written alone under `group_by`, it makes each series a group.
pub const ALL_LABELS: &str = "*";

pub fn is_all_labels(columns: &[String]) -> bool {
    columns == [ALL_LABELS]
}

/// The values of a trigger's `group_by` columns, in their order. With [`ALL_LABELS`], it is the name and the value of
/// each label by turns, sorted by name. Cheap to clone, and to compare with a clone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Group(Arc<Vec<String>>);

impl Group {
    pub fn new(values: Vec<String>) -> Group {
        Group(Arc::new(values))
    }

    pub fn values(&self) -> &[String] {
        &self.0
    }

    /// Approximate size in memory.
    pub fn bytes(&self) -> usize {
        64 + self.0.iter().map(|value| 48 + value.len()).sum::<usize>()
    }

    /// Whether both share one allocation. This compares pointers, not text.
    #[inline]
    pub fn is_clone_of(&self, other: &Group) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The group that has these `labels`. `None` if they are not the `columns`.
    pub fn with_labels(columns: &[String], labels: &IndexMap<String, String>) -> Option<Group> {
        if is_all_labels(columns) {
            let sorted = BTreeMap::from_iter(labels.iter().filter(|(_, value)| !value.is_empty()));
            return Some(Group::new(sorted.into_iter().flat_map(|(name, value)| [name, value]).cloned().collect()));
        }
        let values = columns.iter().map(|column| labels.get(column).cloned()).collect::<Option<_>>()?;
        (labels.len() == columns.len()).then(|| Group::new(values))
    }

    /// Whether it has the right number of values for `columns`.
    pub fn fits(&self, columns: &[String]) -> bool {
        if is_all_labels(columns) { self.0.len().is_multiple_of(2) } else { self.0.len() == columns.len() }
    }

    /// The name and the value of each label, where `columns` is the trigger's `group_by`.
    pub fn pairs<'a>(&'a self, columns: &'a [String]) -> impl Iterator<Item = (&'a String, &'a String)> {
        let (columns, own) = if is_all_labels(columns) { (&[][..], self.values()) } else { (columns, &[][..]) };
        columns.iter().zip(self.values()).chain(own.chunks_exact(2).map(|pair| (&pair[0], &pair[1])))
    }

    /// Its values for `some` of its `columns`, as a group.
    pub fn part(&self, columns: &[String], some: &[String]) -> Group {
        let value = |wanted| self.pairs(columns).find(|(name, _)| *name == wanted).map(|(_, value)| value.clone());
        Group::new(some.iter().map(|name| value(name).unwrap_or_default()).collect())
    }

    pub fn labels(&self, columns: &[String]) -> IndexMap<String, String> {
        self.pairs(columns).map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    /// A text for each of `columns`, for a table. [`ALL_LABELS`] is one column, which describes the whole group.
    pub fn cells(&self, columns: &[String]) -> Vec<String> {
        if is_all_labels(columns) { vec![self.describe(columns)] } else { self.values().to_vec() }
    }

    /// `host=a, device=eth0`.
    pub fn describe(&self, columns: &[String]) -> String {
        self.pairs(columns).map(|(column, value)| format!("{column}={value}")).collect::<Vec<_>>().join(", ")
    }
}

impl Ord for Group {
    #[inline]
    fn cmp(&self, other: &Group) -> Ordering {
        if self.is_clone_of(other) { Ordering::Equal } else { self.0.cmp(&other.0) }
    }
}

impl PartialOrd for Group {
    fn partial_cmp(&self, other: &Group) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
