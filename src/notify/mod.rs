//! Rendering a notification, and delivering it.

mod notification;

pub use notification::{Alert, Failure, Notification, Status, TermValue, WindowValue};
