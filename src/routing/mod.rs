//! Decides who is notified of what. No I/O: outcomes and the time go in, and notifications for the outbox come out.
//!
//! The service and `backtest --notifications` both run this code, so they cannot disagree.

pub mod batch;
mod changes;
pub mod failures;
pub mod fallback;
mod inhibition;
mod open;
mod queue;
mod removal;
mod router;
pub mod routes;
mod standing;

pub use inhibition::Inhibitor;
pub use open::OpenAlerts;
pub use removal::removal;
pub use router::{Routed, Router, RoutingInput};
pub use standing::standing;
