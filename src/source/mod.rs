//! Where rows come from: one [`Source`] trait, and one file for each kind.

mod clickhouse;
mod config;
#[cfg(test)]
pub mod conformance;

mod ending;
mod file;
mod local;
mod markers;
mod postgres;
mod prometheus;
mod remote;
mod scan;
mod sql;

use async_trait::async_trait;

pub use config::{RawSource, read_sources};
pub use file::FileSource;
pub use local::LocalSource;

use crate::engine::{Budget, Downtime, IncreaseRule, OverLimit, Panes, SeriesSink};
use crate::model::{Aggregate, Grid, Group, ResultSeries, Selection, SeriesPoints, Time, Window};
use crate::store::StoreError;
use crate::trigger::Term;

#[derive(Clone, Debug, thiserror::Error)]
pub enum SourceError {
    /// The source could not be reached or did not answer in full; trying again may work.
    #[error("{0}")]
    Unavailable(String),
    /// The request is invalid; retrying will not help.
    #[error("{0}")]
    Rejected(String),
    /// Stored rows that the answer needs are damaged; retrying will not help.
    #[error("{0}")]
    Damaged(String),
    #[error(transparent)]
    OverLimit(#[from] OverLimit),
}

impl From<StoreError> for SourceError {
    fn from(error: StoreError) -> SourceError {
        match error {
            StoreError::Damaged(_) => SourceError::Damaged(error.to_string()),
            _ => SourceError::Unavailable(error.to_string()),
        }
    }
}

/// The names that a source knows, used to warn about unknown ones.
pub enum KnownNames {
    /// The source cannot tell.
    Unknown,
    /// The dataset does not exist, but these do.
    OtherDatasets(Vec<String>),
    /// A name that ends in `.*` stands for every key of a column that has keys.
    Columns(Vec<String>),
}

/// Rows that can be read by window. A partial answer is an error, never fewer rows.
#[async_trait]
pub trait Source: Send + Sync {
    /// The aggregate of each group that has rows in any of `windows`, which are sorted by both start and end.
    async fn aggregate(
        &self,
        selection: &Selection,
        aggregate: Aggregate,
        windows: &[Window],
        budget: Budget,
    ) -> Result<Grid, SourceError>;

    /// Each group's `INCREASE` in each of `windows`, if the source has a quicker way to that than through its points.
    fn increases(&self, _: &Selection, _: IncreaseRule, _: &[Window], _: Budget) -> Result<Option<Grid>, SourceError> {
        Ok(None)
    }

    /// A copy of `empty` with the selection's rows, if the source can serve several calculations with one read.
    /// In any doubt it returns `None`, and each calculation then meets the error or the limit by itself.
    fn panes(&self, _: &Selection, _empty: &Panes, _: Budget) -> Option<Panes> {
        None
    }

    /// The points of each series in `ranges`, which are sorted and disjoint.
    async fn points(
        &self,
        selection: &Selection,
        series_by: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
    ) -> Result<Vec<SeriesPoints>, SourceError>;

    /// Gives `sink` what [`Source::points`] returns, in batches of up to [`Source::memory_for_read`].
    async fn points_into(
        &self,
        selection: &Selection,
        series_by: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
        sink: &mut dyn SeriesSink,
    ) -> Result<(), SourceError> {
        Ok(sink.add(self.points(selection, series_by, ranges, budget).await?, true)?)
    }

    /// How many bytes of single points one read may hold. A source that has a bound reads its rows again and again to
    /// keep to it, and so must also go on for as long as [`SeriesSink::end_pass`] asks for that.
    fn memory_for_read(&self) -> usize {
        usize::MAX
    }

    fn speaks_promql(&self) -> bool {
        false
    }

    /// The result of a PromQL expression at each of the ascending `times`.
    async fn promql(&self, _text: &str, _times: &[Time], _: Budget) -> Result<Vec<ResultSeries>, SourceError> {
        Err(SourceError::Rejected("only a `prometheus` source can evaluate PromQL".to_owned()))
    }

    /// The window that holds every row of the selection's dataset.
    async fn extent(&self, selection: &Selection) -> Result<Option<Window>, SourceError>;

    /// The time of the dataset's first row. If that is at or before `early_enough`, any time up to there will do.
    async fn first_row(&self, selection: &Selection, _early_enough: Time) -> Result<Option<Time>, SourceError> {
        Ok(self.extent(selection).await?.map(|extent| extent.from))
    }

    /// Rejects a term that the source cannot calculate, as far as that is known without querying it.
    fn check(&self, _term: &Term) -> Result<(), String> {
        Ok(())
    }

    /// The query that a remote source would run for `windows`. This may fetch the table's columns first.
    async fn describe(&self, _term: &Term, _windows: &[Window]) -> Option<String> {
        None
    }

    async fn names(&self, dataset: &str) -> Result<KnownNames, SourceError>;

    /// Whether the rows are on another machine. If so, reads wait on the network and put load on that machine, and
    /// every replica sees the same rows. Other sources compute in this process, without yielding.
    fn is_remote(&self) -> bool {
        false
    }

    /// Whether [`Source::points`] may return marks of series that have ended.
    fn knows_ends(&self, _selection: &Selection) -> bool {
        false
    }

    /// Whether the selection's column is a gauge or a running total, whose samples say how things stand. Adding those
    /// up over a window means little, whereas events and deltas are made for it.
    fn has_levels(&self, _selection: &Selection) -> bool {
        false
    }

    /// Whether the sender has ended every series that `group` lately had in `selections`, going by `recent` alone.
    /// A source that cannot tell says no.
    fn has_ended(&self, _selections: &[&Selection], _group: &Group, _recent: Window) -> Result<bool, SourceError> {
        Ok(false)
    }

    /// The time and text of the latest markers in `window` that are about `dataset`.
    fn markers(&self, _dataset: &str, _window: Window) -> Vec<(Time, String)> {
        Vec::new()
    }

    /// When rows could not arrive, within `window`.
    fn downtime(&self, _window: Window) -> Downtime {
        Downtime::default()
    }
}
