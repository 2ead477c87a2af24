//! Access to GitLab for the reconcilers: a session for each connection, and a circuit breaker for each session.

mod circuit_breaker;
mod instance_change;
mod outage_detector;
mod session;
mod session_manager;

pub use self::instance_change::{InstanceChange, foreign_id, instance_change};
pub use self::outage_detector::{OutageDetector, SessionError, require_reachable};
pub use self::session::{RetryEpoch, Session, Sessions};
pub use self::session_manager::SessionManager;
