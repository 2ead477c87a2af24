//! `glhook relay` is a stateless HTTP server. It receives webhook deliveries from Naver Cloud's Git service
//! SourceCommit, translates them into GitLab's format, and forwards them to a receiver that understands only GitLab's,
//! such as Argo CD.
//!
//! `server` authenticates each request, `naver_cloud_payloads` parses it, `translate` converts it, and `forward` sends
//! it on.

mod forward;
mod naver_cloud_payloads;
mod options;
mod server;
mod translate;

pub use self::options::Options;
pub use self::server::run;
