//! Other tools' alert definitions, turned into triggers.

pub mod honeycomb;
pub mod prometheus;
