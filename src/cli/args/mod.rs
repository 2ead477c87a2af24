//! Declares the flags and arguments that several commands share, and turns them into manifests, a GitLab client, and
//! the projects, groups or hooks to work on.

pub mod gitlab;
pub mod input;
pub mod since;
pub mod targets;
