//! A source for rows held in memory. It ignores the dataset name.

use async_trait::async_trait;

use super::scan::{EventAggregator, EventSeries};
use super::{KnownNames, Source, SourceError};
use crate::engine::Budget;
use crate::model::{Aggregate, Events, Grid, Selection, SeriesPoints, Window};
use crate::store::{Columns, EventTable};

#[derive(Default)]
pub struct FileSource {
    /// Each sorted by time, with the window that holds it.
    tables: Vec<(Window, Events)>,
    /// Every column of the file, including those that were not loaded.
    pub columns: Vec<String>,
}

impl FileSource {
    pub fn add(&mut self, mut events: Events) {
        events.sort_by_time();
        let rows = events.len();
        events.columns.values_mut().for_each(|column| column.pad_if_mostly_full(rows));
        self.tables.extend(events.span().map(|span| (span, events)));
    }

    fn tables<'a>(&'a self, ranges: &'a [Window], columns: Columns<'a>) -> impl Iterator<Item = EventTable<'a>> {
        self.tables
            .iter()
            .filter(|(span, _)| span.overlaps_any(ranges))
            .map(move |(_, events)| EventTable::of(events, true, &columns))
    }
}

#[async_trait]
impl Source for FileSource {
    async fn aggregate(
        &self,
        selection: &Selection,
        aggregate: Aggregate,
        windows: &[Window],
        budget: Budget,
    ) -> Result<Grid, SourceError> {
        let mut aggregator = EventAggregator::new(selection, aggregate, windows, budget);
        self.tables(&Window::join(windows.iter().copied()), aggregator.columns())
            .try_for_each(|table| aggregator.add(&table))?;
        Ok(aggregator.finish())
    }

    async fn points(
        &self,
        selection: &Selection,
        series_by: Option<&[String]>,
        ranges: &[Window],
        budget: Budget,
    ) -> Result<Vec<SeriesPoints>, SourceError> {
        let mut scan = EventSeries::new(selection, series_by, ranges, budget);
        self.tables(ranges, scan.columns()).try_for_each(|table| scan.add(&table))?;
        Ok(scan.take_series())
    }

    async fn extent(&self, _: &Selection) -> Result<Option<Window>, SourceError> {
        Ok(self.tables.iter().map(|(span, _)| *span).reduce(Window::hull))
    }

    async fn names(&self, _: &str) -> Result<KnownNames, SourceError> {
        Ok(KnownNames::Columns(self.columns.clone()))
    }
}
