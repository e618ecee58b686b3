//! Runs the real scheduler, outbox and delivery workers on a virtual clock.

mod agreement;
mod delivery;
mod downtime;
mod failing;
mod fallback;
mod faults;
mod incident_runs;
mod incidents;
mod lifecycle;
mod outside;
mod recovery;
mod refusals;
mod replicas;
mod senders;
mod silences;
mod simulation;
mod soak;
mod world;
