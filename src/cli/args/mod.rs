//! Declares the flags and arguments that several commands share, and turns them into manifests, clients and targets.

pub mod gitlab;
pub mod input;
pub mod since;
pub mod targets;
