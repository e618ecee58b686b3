//! One file for each wire format: bytes in, rows out.
