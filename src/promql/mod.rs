//! Prometheus's languages: expressions, lengths of time, and the Go templates of its rules. The server evaluates the
//! expressions; we only look at them.

mod duration;
mod expression;
pub mod template;

pub use duration::parse_duration;
pub use expression::{Comparison, Expression};
