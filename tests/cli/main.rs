//! The commands that need no cluster: the real binary against a simulated GitLab.

mod access;
mod addresses;
mod adoption;
mod batch;
mod causes;
mod credentials;
mod delete;
mod deliveries;
mod doctor;
mod files;
mod gateways;
mod gitops;
mod import;
mod interruption;
mod list;
mod listings;
mod preflight;
mod prune;
mod relay;
mod releases;
mod secrets;
mod shell;
mod system;
mod terminal;
mod url_syntax;
mod validate;
