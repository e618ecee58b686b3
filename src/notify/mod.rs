//! Rendering a notification, and delivering it.

mod arithmetic;
mod batch_facts;
mod channel;
mod console;
mod email;
pub mod explain;
mod facts;
mod forward;
mod notification;
mod raw;
mod read_recipients;
mod recipient;
mod redact;
mod sample;
mod settings;
mod smtp_settings;
mod statement;
mod subject;
mod template;
#[cfg(test)]
mod tests;
mod text;
mod webhook;

pub use channel::{Channel, Pace, Scope, SendError, describe_missed};
pub use forward::{ForwardedAlert, Forwarder};
pub use notification::{Alert, Batch, Failure, Notification, Status, TermValue, Undelivered, WindowValue};
pub use raw::{RawRecipient, RawSmtp};
pub use read_recipients::read_recipients;
pub use recipient::{Batching, Recipient};
pub use sample::test_notification;
pub use subject::Subject;
