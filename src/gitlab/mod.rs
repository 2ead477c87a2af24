//! The client for GitLab's REST API. It knows nothing of Kubernetes.
//!
//! The client does not retry requests, because only the caller knows whether a repeat is safe.

mod address;
mod auth_headers;
mod auto_disabling;
mod client;
mod client_pool;
mod deliveries;
mod delivery_error;
mod delivery_log;
mod error;
mod fair_lock;
mod features;
mod group_hook_licence;
mod hook_calls;
mod hook_list;
mod hook_target;
mod hook_types;
mod idle_sockets;
mod instance_info;
mod json_size;
mod log_entry;
mod log_scanner;
mod marked_for_deletion;
mod pagination;
mod per_token_limits;
mod pool_options;
mod priority;
mod project_lists;
mod projects;
mod raw_json_calls;
mod redact;
mod reply;
mod reply_memory;
#[cfg(test)]
mod reply_tests;
mod request_budget;
mod route_limits;
mod sliding_window;
mod tls;
pub mod transport;
mod version;
mod weak_map;

pub use address::Address;
pub use client::Client;
pub use client_pool::{ClientPool, Credentials};
pub use deliveries::{ResendOutcome, TestOutcome, is_never_logged};
pub use delivery_error::DeliveryError;
pub use delivery_log::{LOG_PAGE_SIZE, LogQuery};
pub use error::{AccountState, GitLabError};
pub use features::{Feature, Release};
pub use hook_calls::{Hooks, WriteResults};
pub use hook_target::{HookScope, Target};
pub use hook_types::{AlertStatus, Destination, Hook, HookBody, KeyKind, ObservedSettings, Settings};
pub use json_size::is_parsed_size_over;
pub use log_entry::{LogEntry, RawEntry};
pub use log_scanner::Payloads;
pub use pool_options::PoolOptions;
pub use priority::Priority;
pub use project_lists::{ListForm, PageSize, ProjectList, ProjectPage, ProjectPager};
pub use projects::{Group, Project};
pub use redact::Redactor;
pub use request_budget::THROTTLE_PERIOD;
pub use tls::{CRYPTO_PROVIDER, ClientCertificate, Tls};
pub use version::Version;
pub use weak_map::WeakMap;
