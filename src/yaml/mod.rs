//! YAML with positions: the one place that makes up for what the parser lacks.
//!
//! A file becomes a tree of [`Node`]s whose scalars keep their spelling, so that `NO` and `1.10` stay
//! text where text is wanted. Merge keys are applied, repeated keys refused and alias expansion bounded.

mod diagnostic;
mod node;
mod parse;
mod pasted;
mod section;
#[cfg(test)]
mod tests;
mod typed;

pub use diagnostic::{Diagnostic, File, Report, Span};
pub use node::{Content, Node};
pub use parse::{parse, without_escaped_apostrophes};
pub use section::Section;
pub use typed::{List, Parsed, read_each_key};
