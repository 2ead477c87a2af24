//! Tests of the simulator's own rules. They need no recording.

mod addresses;
mod client;
mod deletion;
mod instance_settings;
mod listings;
mod pushes;
mod queues;
mod roles;
mod tokens;
