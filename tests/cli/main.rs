//! The commands that need no cluster: the real binary against a simulated GitLab.

mod access;
mod adoption;
mod batch;
mod credentials;
mod deliveries;
mod gitops;
mod import;
mod prune;
mod relay;
mod releases;
mod shell;
mod terminal;
