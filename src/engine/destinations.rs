//! Matches a hook's URL against the `destinations` of a grant. The functions here do no I/O.
//!
//! GitLab reads a URL with one parser when it saves a hook and with another, Ruby's `URI.parse`, when it delivers. The
//! resolver then has its own ideas about numeric hosts. So a URL has an [`Origin`] only if it is spelt in a way that
//! all of them read alike, and a URL without one matches no destination.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Reason, SyncError};
use crate::api::DESTINATION_FORM;

const WILDCARD: &str = "*";
/// DNS allows a name this many characters, not counting a dot at its end.
const MAX_NAME_LENGTH: usize = 253;

/// An `Origin` is the scheme, host and port that GitLab calls for a URL. It cannot be printed, because the host may
/// come from a Secret.
#[derive(Clone)]
pub struct Origin {
    is_https: bool,
    host: Host,
    port: u16,
}

#[derive(Clone)]
enum Host {
    Address(IpAddr),
    /// The name is in lower case. A dot at its end is kept, since it turns the resolver's search domains off:
    /// `ci.dev` may be a Service in the namespace `dev`, while `ci.dev.` is on the internet.
    Name(Box<str>),
}

impl Origin {
    /// Returns the origin of a URL whose variables are filled in, or `None` if parsers could disagree about it. A
    /// placeholder that is left before the path also gives `None`.
    pub fn of(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let authority = rest.split(['/', '?', '#']).next()?;
        let (login, host_and_port) = authority.split_once('@').unwrap_or(("", authority));
        let is_valid_in_login = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~!$&'()*+,;=:%".contains(&byte);
        if !login.bytes().all(is_valid_in_login) || host_and_port.contains(WILDCARD) {
            return None;
        }
        Self::from_parts(&scheme.to_ascii_lowercase(), host_and_port)
    }

    /// Parses what a URL and a destination have in common. Labels of the host may be wildcards.
    fn from_parts(scheme: &str, host_and_port: &str) -> Option<Self> {
        let (is_https, default_port) = match scheme {
            "http" => (false, 80),
            "https" => (true, 443),
            _ => return None,
        };
        let (host, port) = match host_and_port.rsplit_once(':') {
            Some((host, port)) if !host_and_port.ends_with(']') => (host, parse_port(port)?),
            _ => (host_and_port, default_port),
        };
        Some(Self { is_https, host: Host::parse(host)?, port })
    }
}

fn parse_port(text: &str) -> Option<u16> {
    if text.starts_with(['0', '+']) { None } else { text.parse().ok() }
}

impl Host {
    fn parse(text: &str) -> Option<Self> {
        if let Some(bracketed) = text.strip_prefix('[') {
            let address: Ipv6Addr = bracketed.strip_suffix(']')?.parse().ok()?;
            return Some(Self::Address(address.into()));
        }
        let name = text.strip_suffix('.').unwrap_or(text);
        let last_label = name.rsplit('.').next()?;
        // Resolvers also take `127.1`, `0x7f000001` and `0177.0.0.1` for addresses. Only the usual form is accepted.
        if last_label.starts_with(|first: char| first.is_ascii_digit()) {
            let address: Ipv4Addr = text.parse().ok()?;
            return Some(Self::Address(address.into()));
        }
        // Anybody can make a name that starts with given labels, so `10.0.0.*` would not mean what it seems to.
        if last_label == WILDCARD && text != WILDCARD {
            return None;
        }
        let is_valid = name.len() <= MAX_NAME_LENGTH && name.split('.').all(is_label_or_wildcard);
        is_valid.then(|| Self::Name(text.to_ascii_lowercase().into()))
    }

    /// Tells whether this host of a destination covers the `host` of a URL.
    fn covers(&self, host: &Self) -> bool {
        match (self, host) {
            (Self::Address(allowed), Self::Address(address)) => allowed == address,
            (Self::Name(pattern), Self::Name(name)) => labels_match(pattern, name),
            _ => false,
        }
    }
}

fn is_label_or_wildcard(label: &str) -> bool {
    let is_valid_in_label = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    label == WILDCARD || (!label.is_empty() && label.bytes().all(is_valid_in_label))
}

/// Tells whether `name` has the labels of `pattern`, in which each wildcard stands for one or more.
fn labels_match(pattern: &str, name: &str) -> bool {
    let labels = Vec::from_iter(name.split('.'));
    // Entry `n` says whether the part of the pattern that has been read matches the first `n` labels.
    let mut matched = vec![false; labels.len() + 1];
    matched[0] = true;
    for wanted in pattern.split('.') {
        let mut next = vec![false; matched.len()];
        for (index, label) in labels.iter().enumerate() {
            next[index + 1] = match wanted {
                WILDCARD => matched[index] || next[index],
                _ => matched[index] && wanted == *label,
            };
        }
        matched = next;
    }
    matched[labels.len()]
}

/// `Destinations` is the parsed `destinations` of one grant. An empty list allows nothing.
pub struct Destinations(Vec<Origin>);

impl Destinations {
    /// Fails with `InvalidSpec` on the first entry that is malformed.
    pub fn new(entries: &[String]) -> Result<Self, SyncError> {
        let parse = |entry: &String| {
            let origin = entry.split_once("://").and_then(|(scheme, rest)| Origin::from_parts(scheme, rest));
            origin.ok_or_else(|| Reason::InvalidSpec.because(format!("the destination {entry:?} {DESTINATION_FORM}")))
        };
        entries.iter().map(parse).collect::<Result<_, _>>().map(Self)
    }

    pub fn allows(&self, origin: &Origin) -> bool {
        self.0.iter().any(|allowed| {
            allowed.is_https == origin.is_https && allowed.port == origin.port && allowed.host.covers(&origin.host)
        })
    }
}

#[cfg(test)]
mod tests {
    use regex::Regex;

    use super::*;
    use crate::api::Kind;
    use crate::engine::url_matching::fill;

    fn allows(destination: &str, url: &str) -> bool {
        let destinations = Destinations::new(&[destination.into()]).unwrap();
        Origin::of(url).is_some_and(|origin| destinations.allows(&origin))
    }

    #[test]
    fn a_url_is_judged_by_the_host_that_gitlab_would_call() {
        for url in [
            "https://ci.acme.example",
            "https://a.b.c.acme.example/x",
            "HTTPS://CI.Acme.Example:443/x",
            "https://me:p%40ss@ci.acme.example/",
            "https://other.example:80@ci.acme.example/",
            "https://ci.acme.example/@other.example",
            "https://ci.acme.example?@other.example",
            "https://ci.acme.example#@other.example",
            "https://ci.acme.example/{unknown}?next=http://other.example",
            "https://xn--bcher-kva.my_team.acme.example/",
        ] {
            assert!(allows("https://*.acme.example", url), "{url}");
        }
        for url in [
            "https://acme.example/",
            "https://.acme.example/",
            "https://a..acme.example/",
            "https://notacme.example/",
            "https://ci.acme.example.other.example/",
            "https://ci.acme.example./",
            "https://*.acme.example/",
            "http://ci.acme.example/",
            "http://ci.acme.example:443/",
            "https://ci.acme.example:8443/",
            "https://ci.acme.example:/",
            "https://ci.acme.example:0443/",
            "https://ci.acme.example:+443/",
            "https://ci.acme.example:65979/",
            "https://ci.acme.example:443:443/",
            "https://other.example/.acme.example/",
            "https://other.example?.acme.example/",
            "https://other.example#.acme.example/",
            "https://other.example#@ci.acme.example/",
            "https://other.example\\.acme.example/",
            "https://other.example\\@ci.acme.example/",
            "https://ci.acme.example\\@other.example/",
            "https://ci.acme.example@other.example/",
            "https://ci.acme.example:443@other.example/",
            "https://a@other.example@ci.acme.example/",
            "https://other.example%2f.acme.example/",
            "https://other.example;.acme.example/",
            "https://other.example\0.acme.example/",
            "https://other.example\n.acme.example/",
            "https://other.example\u{ff0f}.acme.example/",
            "https://\u{212a}.acme.example/",
            "https://%63i.acme.example/",
            "https://[::1].acme.example/",
            "https://{unknown}.acme.example/",
            "https://{unknown}@ci.acme.example/",
            "https://ci.acme.example{unknown}",
            "https:///ci.acme.example/",
            "https:ci.acme.example",
            " https://ci.acme.example/",
            "//other.example/https://ci.acme.example/",
            "",
        ] {
            assert!(!allows("https://*.acme.example", url), "{url:?}");
        }
    }

    #[test]
    fn wildcards_ports_and_addresses_mean_what_the_manual_says() {
        for (destination, url, expected) in [
            ("http://argocd.*.svc", "http://argocd.a.b.svc:80/", true),
            ("http://argocd.*.svc", "http://argocd.svc/", false),
            ("https://*.*.Example", "https://a.b.example/", true),
            ("https://*.*.example", "https://a.example/", false),
            ("https://*.a.example", "https://b.a.example.a.example/", true),
            ("https://ci.example", "https://a.ci.example/", false),
            ("https://ci.example.", "https://ci.example./", true),
            ("https://ci.example.", "https://ci.example/", false),
            ("https://ci.example:443", "https://ci.example/", true),
            ("https://ci.example:8443", "https://ci.example:8443/", true),
            ("https://ci.example:8443", "https://ci.example/", false),
            ("https://*", "https://any.example/", true),
            ("https://*", "https://192.0.2.1/", false),
            ("https://*", "https://0xc0000201/", false),
            ("https://*", "https://[2001:db8::1]/", false),
            ("http://192.0.2.1", "http://192.0.2.1/", true),
            ("http://192.0.2.1", "http://192.0.513/", false),
            ("http://192.0.2.1", "http://192.0.2.1./", false),
            ("http://192.0.2.10", "http://192.0.2.010/", false),
            ("http://192.0.2.1", "http://[::ffff:192.0.2.1]/", false),
            ("http://[2001:db8::1]:81", "http://[2001:DB8:0::1]:81/", true),
            ("http://[2001:db8::1]", "http://[2001:db8::1]/", true),
            ("http://[2001:db8::1]", "http://[2001:db8::1%25eth0]/", false),
        ] {
            assert_eq!(allows(destination, url), expected, "{destination} {url}");
        }
        assert!(!Destinations::new(&[]).unwrap().allows(&Origin::of("https://ci.example").unwrap()));
    }

    #[test]
    fn a_variable_counts_wherever_it_is_and_is_filled_in_once() {
        for (template, value, expected) in [
            ("https://{v}.acme.example/x", "ci", true),
            ("https://{v}.acme.example/x", "other.example/", false),
            ("https://{v}.acme.example/x", "{v}", false),
            ("https://ci.acme.example{v}", "@other.example", false),
            ("https://ci.acme.example:{v}/", "443", true),
            ("https://ci.acme.example:{v}/", "443@other.example", false),
            ("https://{v}@ci.acme.example/", "other.example/", false),
            ("{v}://ci.acme.example/", "https", true),
            ("{v}://ci.acme.example/", "https://other.example/", false),
        ] {
            let url = fill(template, |_| Some(value)).unwrap();
            assert_eq!(allows("https://*.acme.example", &url), expected, "{template} {value}");
        }
    }

    #[test]
    fn the_crd_and_the_parser_accept_the_same_entries() {
        let crd = Kind::ClusterGitLabConnection.crd();
        let spec = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
        let entry_schema = &spec["properties"]["grants"]["items"]["properties"]["destinations"]["items"];
        let pattern = Regex::new(entry_schema["pattern"].as_str().unwrap()).unwrap();
        let valid = "https://* https://*:1 http://A_b.*.svc. https://*.a.b:65535 http://0.10.199.255 http://[::1]:80 http://1.a";
        let malformed = "a.b * ftp://a.b HTTPS://a.b *://a.b https:// https://a.b/ https://a.b?c https://me@a.b \
                         https://a*.b https://**.b https://a.* https://*. https://a..b https://.a https://é.b \
                         https://a.b: https://a.b:0 https://a.b:* https://a.b:65536 https://a.b:080 http://10.0.0.* \
                         http://*.0.0.1 http://10.1 http://10.0.0.256 http://10.0.0.01 http://10.0.0.0/8 http://::1";
        for (entries, expected) in [(valid, true), (malformed, false)] {
            for entry in entries.split(' ') {
                assert_eq!(Destinations::new(&[entry.into()]).is_ok(), expected, "{entry}");
                assert_eq!(pattern.is_match(entry), expected, "{entry}");
            }
        }
    }
}
