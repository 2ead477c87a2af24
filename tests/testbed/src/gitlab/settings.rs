//! The release, edition and settings of the instance.

use std::time::Duration;

use super::{ApiLimits, Deviation, Gateway, ReadOnly};

pub type Version = (u32, u32);

#[derive(Clone, Debug)]
pub struct Settings {
    pub version: Version,
    /// Only the enterprise edition has group hooks.
    pub enterprise: bool,
    /// Without it they are stored, and pass tests, and never fire. `GET /license` then gives `null`.
    pub group_hooks_licensed: bool,
    /// That of every namespace. It is `default` when self-managed.
    pub plan: &'static str,
    /// Off by default in GitLab; on here, since receivers are on loopback.
    pub allow_local_requests: bool,
    pub allow_local_requests_from_system_hooks: bool,
    /// No hook may be saved with, or deliver to, a host that is not in [`Self::allowed_hosts`].
    pub deny_all_requests: bool,
    /// Host names, addresses and ranges such as `10.0.0.0/8`, each with an optional port. They may be local.
    pub allowed_hosts: Vec<String>,
    /// Nothing is delivered or logged, and a test or a resend gets 422.
    pub silent_mode: bool,
    /// Every write is refused before it reaches the API.
    pub read_only: Option<ReadOnly>,
    /// Early releases may leave `created_at` out of a log entry.
    pub log_has_created_at: bool,
    /// A payload of more bytes than this is logged as `{"oversize":true}`. GitLab has no such limit by default.
    pub log_payload_limit: Option<usize>,
    /// On at GitLab.com, off when self-managed.
    pub auto_disabling: bool,
    /// The feature flag that 19.0 has for signing tokens.
    pub signing_tokens: bool,
    pub hooks_per_project: usize,
    /// Hook creations a minute for each project or group.
    pub creations_per_minute: Option<u32>,
    /// The general throttle: so many requests in each period.
    pub throttle: Option<(u32, Duration)>,
    /// What the throttle becomes when it is switched on through the API.
    pub throttle_when_enabled: (u32, Duration),
    pub api_limits: ApiLimits,
    /// Offset paging of `/projects` ends here, in the releases that cap it.
    pub max_offset: Option<usize>,
    /// An administrator's classic token has an ordinary user's rights, unless it has the scope `admin_mode`.
    pub admin_mode: bool,
    /// A new user gets this `preferred_language`.
    pub default_language: String,
    /// The sub-path that the instance is served under, such as `/gitlab`.
    pub relative_root: String,
    pub latency: Duration,
    /// So many ordinary deliveries can be under way at once.
    pub delivery_workers: usize,
    pub gateway: Gateway,
    pub deviation: Option<Deviation>,
}

impl Settings {
    /// Returns the settings of a new self-managed Enterprise Edition with no licence.
    pub fn of_new_installation(version: Version) -> Self {
        Self {
            version,
            group_hooks_licensed: false,
            allow_local_requests: false,
            auto_disabling: false,
            max_offset: None,
            ..Self::default()
        }
    }

    pub(super) fn version_text(&self) -> String {
        let (major, minor) = self.version;
        format!("{major}.{minor}.0{}", if self.enterprise { "-ee" } else { "" })
    }
}

/// The default suits most tests: a licensed instance of the newest release, which may deliver to loopback.
impl Default for Settings {
    fn default() -> Self {
        Self {
            version: (19, 4),
            enterprise: true,
            group_hooks_licensed: true,
            plan: "default",
            allow_local_requests: true,
            allow_local_requests_from_system_hooks: true,
            deny_all_requests: false,
            allowed_hosts: Vec::new(),
            silent_mode: false,
            read_only: None,
            log_has_created_at: true,
            log_payload_limit: None,
            auto_disabling: true,
            signing_tokens: true,
            hooks_per_project: 100,
            creations_per_minute: None,
            throttle: None,
            throttle_when_enabled: (7200, Duration::from_hours(1)),
            api_limits: ApiLimits::default(),
            max_offset: Some(50_000),
            admin_mode: false,
            default_language: "en".into(),
            relative_root: String::new(),
            latency: Duration::ZERO,
            delivery_workers: 4,
            gateway: Gateway::default(),
            deviation: None,
        }
    }
}
