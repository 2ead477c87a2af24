//! `glhook relay`: takes Naver Cloud SourceCommit deliveries, and forwards them as GitLab's. It keeps no state.

mod forward;
mod options;
mod server;
mod sourcecommit;
mod translate;

pub use self::options::Options;
pub use self::server::run;
