//! The rows that one calculation reads, and the group that each of them belongs to.

use serde::{Deserialize, Serialize};

use super::histogram::BOUND;
use super::{Filter, Fingerprint, Group, Value};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Selection {
    pub dataset: String,
    /// Absent for a bare `COUNT`.
    pub column: Option<String>,
    /// A row must match at least one filter of each clause.
    pub clauses: Vec<Vec<Filter>>,
    pub group_by: Vec<String>,
    /// If set, a group has the name and the value of each of its series' labels, after the values of `group_by`.
    pub by_series: Option<BySeries>,
}

/// Stored as JSON with a trigger's state, so its field names are part of the stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BySeries {
    /// The labels of an event. By default they are its cells that are not numbers.
    pub series_by: Option<Vec<String>>,
    /// The labels that a group leaves out.
    pub without: Vec<String>,
}

impl Selection {
    pub fn filters(&self) -> impl Iterator<Item = &Filter> {
        self.clauses.iter().flatten()
    }

    /// The columns that are named to filter or group the rows.
    pub fn label_columns(&self) -> impl Iterator<Item = &str> {
        let series_by = self.by_series.iter().flat_map(|by| by.series_by.iter().flatten());
        let filtered = self.filters().map(|filter| &filter.column);
        filtered.chain(&self.group_by).chain(series_by).map(String::as_str)
    }

    /// Whether an event's group depends on every column that holds text.
    pub fn groups_by_all_text(&self) -> bool {
        self.by_series.as_ref().is_some_and(|by| by.series_by.is_none())
    }

    /// Whether groups have the label `name`, apart from `group_by`.
    fn keeps(&self, name: &str) -> bool {
        self.by_series.as_ref().is_some_and(|by| by.without.iter().all(|left_out| left_out != name))
    }

    /// The values of a sample's group, given its labels sorted by name.
    pub fn group_of_sample<'a>(&self, labels: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<&'a str> {
        let mut values = vec![""; self.group_by.len()];
        for (name, value) in labels.filter(|(_, value)| !value.is_empty()) {
            self.group_by.iter().zip(&mut values).filter(|(column, _)| *column == name).for_each(|(_, it)| *it = value);
            if self.keeps(name) {
                values.extend([name, value]);
            }
        }
        values
    }

    /// The columns that may give an event's group a label, sorted, given those that hold text.
    pub fn series_columns<'a>(&'a self, with_text: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
        let mut columns: Vec<&str> = match self.by_series.as_ref().map(|by| &by.series_by) {
            None => Vec::new(),
            Some(Some(named)) => named.iter().map(String::as_str).collect(),
            Some(None) => with_text.filter(|&name| self.column.as_deref() != Some(name)).collect(),
        };
        columns.retain(|name| self.keeps(name));
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// An event's group, given the [`Selection::series_columns`].
    pub fn group_of_event<'a>(&self, series_columns: &[&str], cell: impl Fn(&str) -> Option<Value<'a>>) -> Group {
        let text = |value: Option<Value>| value.map(|value| value.text().into_owned()).unwrap_or_default();
        let mut values = Vec::from_iter(self.group_by.iter().map(|name| text(cell(name))));
        for &name in series_columns {
            let label = text(cell(name).filter(|value| !self.groups_by_all_text() || value.number().is_none()));
            if !label.is_empty() {
                values.extend([name.to_owned(), label]);
            }
        }
        Group::new(values)
    }

    /// The same rows, with a group for each series. `series_by` names the labels of events.
    pub fn for_each_series(&self, series_by: Option<&[String]>) -> Selection {
        let by_series = BySeries { series_by: series_by.map(<[String]>::to_vec), without: Vec::new() };
        Selection { by_series: Some(by_series), ..self.clone() }
    }

    /// If each group is one bucket of a histogram, this is the same for all the buckets of that histogram.
    pub fn histogram_of(&self, group: &Group) -> Option<Fingerprint> {
        self.group_by.last().filter(|last| *last == BOUND && self.by_series.is_some())?;
        let (named, labels) = group.values().split_at(self.group_by.len());
        Some(Fingerprint::of((&named[..named.len() - 1], labels)))
    }

    /// The group that holds a group of [`Selection::for_each_series`], given that one's values.
    pub fn group_of_series(&self, values: &[String]) -> Group {
        let (named, labels) = values.split_at(self.group_by.len());
        let labels = labels.chunks_exact(2).filter(|pair| self.keeps(&pair[0])).flatten();
        Group::new(named.iter().chain(labels).cloned().collect())
    }
}
