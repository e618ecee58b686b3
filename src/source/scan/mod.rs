//! Reading rows that are in memory, for the embedded store and for files.

mod event_series;
mod events;
mod increases;
mod index;
mod keys;
mod lives;
mod matching;
mod plan;
mod sample_series;
mod samples;
mod summaries;
mod text_cells;

pub use event_series::EventSeries;
pub use events::EventAggregator;
pub use increases::Increases;
pub use plan::SeriesPlan;
pub use sample_series::SampleSeries;
pub use samples::{SampleAggregator, fill_panes, for_each_label_value};
pub use summaries::add_stored_events;
