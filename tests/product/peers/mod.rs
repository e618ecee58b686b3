//! Against real clients and servers, and outside data.

mod cases;
