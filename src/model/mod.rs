//! The basic types that every other module shares.

mod aggregate;
mod dataset;
pub mod entity;
mod events;
mod filter;
mod fingerprint;
mod flatten;
mod group;
pub mod histogram;
mod limits;
mod refusals;
pub mod rounding;
mod samples;
mod secret;
mod selection;
mod series;
pub mod text;
mod time;
pub mod units;
mod value;
pub mod wording;

pub use aggregate::{Aggregate, Cell, Grid, ResultSeries, SeriesPoints};
pub use dataset::{MARKERS_DATASET, METRICS_DATASET, dataset_key, have_same_slug};
pub use events::{Column, Dictionary, Events, SharedCell};
pub use filter::{Filter, Operand, Operator, split_column};
pub use fingerprint::Fingerprint;
pub use flatten::{Field, add_object, flatten, sample_rate};
pub use group::{ALL_LABELS, Group, is_all_labels};
pub use limits::Limits;
pub use refusals::Refusals;
pub use samples::{Note, Process, Sample, Samples};
pub use secret::Secret;
pub use selection::{BySeries, Selection};
pub use series::{Mark, PROCESSES, ProcessId, SeriesKey, SeriesKind, overlay, write_key};
pub use time::{Duration, Time, Window};
pub use value::{Reported, Value, read_number};
