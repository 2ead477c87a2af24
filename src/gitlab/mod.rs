//! The GitLab REST client. It knows nothing of Kubernetes.
//!
//! No request is retried here, but for a page of projects: whether a repeat is safe is the caller's to say.

mod account;
mod address;
mod ancestors;
mod budget;
mod client;
mod deliveries;
mod error;
mod features;
mod gate;
mod gateway;
mod hooks;
mod instance;
mod licence;
mod options;
mod pool;
mod project_lists;
mod projects;
mod quota;
mod raw;
mod redact;
mod registry;
mod tls;
pub mod transport;

pub use account::Version;
pub use address::{Address, HookScope, Target};
pub use ancestors::AncestorCache;
pub use budget::THROTTLE_PERIOD;
pub use client::Client;
pub use deliveries::{LogEntry, ResendOutcome, TestOutcome};
pub use error::GitLabError;
pub use features::{Feature, Release};
pub use gate::Priority;
pub use hooks::{AlertStatus, Destination, Hook, HookBody, Hooks, KeyKind, ObservedSettings, Settings, WriteResults};
pub use options::PoolOptions;
pub use pool::{Credentials, Pool};
pub use projects::{Group, Project};
pub use redact::Redactor;
pub use tls::{ClientCertificate, Tls};
