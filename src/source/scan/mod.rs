//! Reading rows that are in memory, for the embedded store and for files.

mod events;
mod increases;
mod index;
mod keys;
mod lives;
mod matching;
mod plan;
mod samples;
mod summaries;
mod text_cells;

pub use events::{EventAggregator, EventSeries};
pub use increases::Increases;
pub use plan::SeriesPlan;
pub use samples::{SampleAggregator, fill_panes, for_each_label_value, sample_series};
pub use summaries::add_stored_events;
