//! Gives the reconcilers access to GitLab.
//!
//! A session is a GitLab client for one connection, with the connection's address, token, headers and TLS settings
//! resolved from its Secrets. Each session has a circuit breaker, which stops its calls while GitLab is unreachable or
//! rejects the token.

mod circuit_breaker;
mod instance_guard;
mod outage_detector;
mod session;
mod session_manager;

pub use self::instance_guard::{
    InstanceChange, foreign_id_error, instance_change, names_connection_of, uses_namespaced_connection,
};
pub use self::outage_detector::{OutageDetector, ProbeTime, SessionError, require_reachable};
pub use self::session::{RetryEpoch, Session, Sessions};
pub use self::session_manager::SessionManager;
