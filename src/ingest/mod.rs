//! One file for each wire format: bytes in, rows out.

pub mod encoding;
pub mod honeycomb;
pub mod host;
mod msgpack;
