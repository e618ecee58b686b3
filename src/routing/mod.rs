//! Decides who is notified of what. No I/O: outcomes and the time go in, and notifications for the outbox come out.

mod changes;
pub mod failures;
pub mod fallback;
mod removal;
mod router;
mod standing;

pub use removal::removal;
pub use router::{OpenAlert, OpenAlerts, Routed, Router, RoutingInput};
pub use standing::standing;
