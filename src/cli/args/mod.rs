//! The flags and arguments that several commands share.

pub mod gitlab;
pub mod input;
pub mod since;
pub mod targets;
