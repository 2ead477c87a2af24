//! Which addresses a hook may have. GitLab asks this on saving, and again for each request of a delivery.
//!
//! The simulator looks up no name. It takes `localhost` for loopback, a name under a reserved top-level domain for
//! one that does not resolve, and any other name for a public host.

use std::net::{IpAddr, Ipv4Addr};

use url::{Host, ParseError, Url};

use super::{Parent, Settings};

pub const UNRESOLVED: &str = "Host cannot be resolved or invalid";

/// The settings that decide about one hook's address.
pub struct UrlBlocker {
    may_be_local: bool,
    denies_all: bool,
    allowed_hosts: Vec<String>,
    takes_any_port: bool,
}

impl UrlBlocker {
    /// Returns the rules for project and group hooks.
    pub fn new(settings: &Settings) -> Self {
        Self {
            may_be_local: settings.allow_local_requests,
            denies_all: settings.deny_all_requests,
            allowed_hosts: settings.allowed_hosts.clone(),
            takes_any_port: settings.version < (19, 0),
        }
    }

    pub fn for_hooks_of(parent: Parent, settings: &Settings) -> Self {
        match parent {
            Parent::Instance => {
                Self { may_be_local: settings.allow_local_requests_from_system_hooks, ..Self::new(settings) }
            }
            _ => Self::new(settings),
        }
    }

    /// Returns GitLab's reason if it blocks the URL. The parser is the lenient one.
    pub fn check(&self, text: &str) -> Result<(), &'static str> {
        const SCHEMES: &str = "Only allowed schemes are http, https";
        let url = match Url::parse(text) {
            _ if text.contains(['\n', '\r']) => return Err("URI is invalid"),
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            Ok(_) | Err(ParseError::RelativeUrlWithoutBase) => return Err(SCHEMES),
            Err(ParseError::InvalidPort) if self.takes_any_port && !self.denies_all => return Ok(()),
            Err(_) => return Err("URI is invalid"),
        };
        if self.allowed_hosts.iter().any(|entry| covers(entry, &url)) {
            return Ok(());
        }
        match address_of(&url).and_then(local_refusal) {
            Some(reason) if !self.may_be_local => Err(reason),
            _ if !self.denies_all => Ok(()),
            _ if !resolves(&url) => Err(UNRESOLVED),
            _ => Err("Requests to hosts and IP addresses not on the Allow List are denied"),
        }
    }
}

pub fn is_loopback(url: &Url) -> bool {
    address_of(url).is_some_and(|address| address.is_loopback())
}

pub fn resolves(url: &Url) -> bool {
    !url.domain().is_some_and(|name| [".test", ".invalid", ".example"].iter().any(|end| name.ends_with(end)))
}

fn address_of(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.to_canonical()),
        Host::Domain(name) => (name == "localhost").then_some(Ipv4Addr::LOCALHOST.into()),
    }
}

fn local_refusal(address: IpAddr) -> Option<&'static str> {
    const RANGES: &[(&[&str], &str)] = &[
        (&["127.0.0.1", "0.0.0.0", "::1", "::"], "Requests to localhost are not allowed"),
        (&["127.0.0.0/8"], "Requests to loopback addresses are not allowed"),
        (
            &["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"],
            "Requests to the local network are not allowed",
        ),
        (&["169.254.0.0/16", "fe80::/10"], "Requests to the link local network are not allowed"),
        (&["100.64.0.0/10"], "Requests to the shared address space are not allowed"),
    ];
    let found = RANGES.iter().find(|(ranges, _)| ranges.iter().any(|range| is_in_range(address, range)));
    found.map(|(_, reason)| *reason)
}

/// Tells whether an entry of the list of allowed hosts covers the URL.
fn covers(entry: &str, url: &Url) -> bool {
    let port = format!(":{}", url.port_or_known_default().unwrap_or_default());
    let host = entry.strip_suffix(&port).unwrap_or(entry).trim_matches(['[', ']']);
    url.domain().is_some_and(|name| name.eq_ignore_ascii_case(host))
        || address_of(url).is_some_and(|address| is_in_range(address, host))
}

/// `range` is an address, with or without the length of a prefix.
fn is_in_range(address: IpAddr, range: &str) -> bool {
    let (network, length) = range.split_once('/').unwrap_or((range, "128"));
    let (common, width) = match (address, network.parse()) {
        (IpAddr::V4(address), Ok(IpAddr::V4(network))) => ((address.to_bits() ^ network.to_bits()).leading_zeros(), 32),
        (IpAddr::V6(address), Ok(IpAddr::V6(network))) => {
            ((address.to_bits() ^ network.to_bits()).leading_zeros(), 128)
        }
        _ => return false,
    };
    length.parse().is_ok_and(|length: u32| common >= length.min(width))
}
