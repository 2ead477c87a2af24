//! Parses the URL of a Git repository, in any of the forms that Git accepts for HTTP and SSH, and finds the path of the
//! project that it names on a given GitLab. The functions here do no I/O.

use percent_encoding::percent_decode_str;
use url::Url;

use crate::gitlab::Address;

const LONGEST_ADDRESS: usize = 2048;

/// A `Repository` is the parsed URL of a remote Git repository, in lower case. It keeps none of the credentials that
/// the URL may have had.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Repository {
    host: Box<str>,
    /// The port is `None` if the URL has none, or has the default port of HTTP or HTTPS.
    port: Option<u16>,
    is_http: bool,
    path: Box<str>,
}

impl Repository {
    /// Parses a repository's URL. Returns `None` for anything but a remote Git repository, such as an `oci://` URL.
    pub fn parse(address: &str) -> Option<Self> {
        let address = address.trim();
        if address.len() > LONGEST_ADDRESS {
            return None;
        }
        let url = as_url(address)?;
        let is_http = match url.scheme() {
            "http" | "https" => true,
            "ssh" | "git+ssh" | "ssh+git" | "git" => false,
            _ => return None,
        };
        let path = percent_decode_str(url.path()).decode_utf8_lossy().to_lowercase();
        let path = Vec::from_iter(path.split('/').filter(|segment| !segment.is_empty())).join("/");
        let path = path.strip_suffix(".git").unwrap_or(&path).trim_end_matches('/');
        Some(Self { host: normalize_host(url.host_str()?).into(), port: url.port(), is_http, path: path.into() })
    }

    /// Returns the path of the repository's project, if the repository is hosted on `gitlab`. `aliases` are other host
    /// names of that GitLab, each with or without a port.
    pub fn path_on(&self, gitlab: &Address, aliases: &[String]) -> Option<&str> {
        let base = Url::parse(gitlab.as_str()).ok()?;
        let path_below_base = self.path_below(&base);
        let is_own_host = normalize_host(base.host_str()?) == *self.host && (!self.is_http || self.port == base.port());
        let path = if aliases.iter().any(|alias| self.is_at(alias)) {
            path_below_base.unwrap_or(&self.path)
        } else if is_own_host {
            path_below_base?
        } else {
            return None;
        };
        // A path below `api/` is one of GitLab's registries of charts and packages. It is never a project, because no
        // group can be named `api`.
        if path.starts_with("api/") {
            return None;
        }
        Some(path)
    }

    /// Returns the repository's path without the sub-path that GitLab is served under, such as `/gitlab`. Returns
    /// `None` if an HTTP URL is outside that sub-path.
    fn path_below(&self, base: &Url) -> Option<&str> {
        let sub_path = percent_decode_str(base.path()).decode_utf8_lossy().to_lowercase();
        let sub_path = sub_path.trim_matches('/');
        // An SSH URL never includes the sub-path that GitLab's web server is served under.
        if !self.is_http || sub_path.is_empty() {
            return Some(&self.path);
        }
        self.path.strip_prefix(sub_path)?.strip_prefix('/')
    }

    /// Tells whether the repository is on the host `alias`. If the alias has a port, the repository's port must match
    /// too.
    fn is_at(&self, alias: &str) -> bool {
        let usual_ports: &[u16] = if self.is_http { &[80, 443] } else { &[22] };
        match alias.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse::<u16>().ok()?))) {
            Some((host, port)) => {
                normalize_host(host) == *self.host && self.port.map_or(usual_ports.contains(&port), |own| own == port)
            }
            None => normalize_host(alias) == *self.host,
        }
    }
}

fn normalize_host(host: &str) -> String {
    host.trim_end_matches('.').to_lowercase()
}

/// Parses a repository's address as a URL. It also accepts Git's short form for SSH, `user@host:path`, with or without
/// `ssh://` in front.
fn as_url(address: &str) -> Option<Url> {
    let short_form = match address.split_once("://") {
        None => address,
        Some((scheme, rest)) => match Url::parse(address) {
            Err(url::ParseError::InvalidPort) if scheme.eq_ignore_ascii_case("ssh") => rest,
            parsed => return parsed.ok(),
        },
    };
    let colon = short_form.find("]:").map(|bracket| bracket + 1).or_else(|| short_form.find(':'))?;
    let host = &short_form[..colon];
    let path = &short_form[colon + 1..];
    if host.contains('/') {
        return None;
    }
    Url::parse(&format!("ssh://{host}/{path}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path_of(address: &str, gitlab: &str) -> Option<String> {
        let aliases = ["SSH.example.com".into(), "mirror.example.com:8443".into()];
        Repository::parse(address)?.path_on(&gitlab.parse().unwrap(), &aliases).map(Into::into)
    }

    #[test]
    fn every_spelling_of_an_address_names_the_same_project() {
        for address in [
            "https://git.example.com/acme/shop",
            "https://git.example.com/acme/shop.git",
            " HTTPS://Git.Example.COM.:443/Acme/Shop.GIT/\n",
            "http://git.example.com//acme/sh%6Fp/?ref=main#top",
            "https://deploy:p%40ss@git.example.com/acme/shop.git",
            "ssh://git@git.example.com/acme/shop",
            "ssh://git@GIT.example.com:2222/acme/shop.git/",
            "ssh://git@git.example.com:acme/shop.git",
            "git+ssh://git@git.example.com/acme/shop.git",
            "git@git.example.com:acme/shop.git",
            "git.example.com:/acme/shop",
            "git@ssh.example.com:acme/shop.git",
            "ssh://git@ssh.example.com:443/acme/shop.git",
            "https://mirror.example.com:8443/acme/shop",
        ] {
            assert_eq!(path_of(address, "https://git.example.com").as_deref(), Some("acme/shop"), "{address}");
        }
    }

    #[test]
    fn only_addresses_on_this_gitlab_count() {
        let plain = "https://git.example.com";
        let below = "https://git.example.com/Lab";
        let local = "http://[::1]:8080";
        for (address, gitlab, expected) in [
            ("https://github.com/acme/shop", plain, None),
            ("https://git.example.com.evil.test/acme/shop", plain, None),
            ("https://git.example.com@evil.test/acme/shop", plain, None),
            ("https://git.example.com:8443/acme/shop", plain, None),
            ("https://mirror.example.com/acme/shop", plain, None),
            ("oci://git.example.com/acme/shop", plain, None),
            ("git.example.com/acme/shop", plain, None),
            ("https://git.example.com/api/v4/projects/1/packages/helm/stable", plain, None),
            ("https://git.example.com/lab/acme/shop.git", below, Some("acme/shop")),
            ("https://git.example.com/laboratory/shop.git", below, None),
            ("git@git.example.com:lab/shop.git", below, Some("lab/shop")),
            ("https://ssh.example.com/lab/acme/shop.git", below, Some("acme/shop")),
            ("git@git.example.com:42/shop.git", plain, Some("42/shop")),
            ("http://[::1]:8080/acme/shop", local, Some("acme/shop")),
            ("git@[::1]:acme/shop", local, Some("acme/shop")),
            ("http://[::1]:9090/acme/shop", local, None),
        ] {
            assert_eq!(path_of(address, gitlab).as_deref(), expected, "{address}");
        }
    }

    #[test]
    fn no_address_panics_or_leaves_its_password_behind() {
        let pieces =
            ["https://", "ssh://", "me:s3cr3t@", "git.example.com", ":", "]:", "[", "/", "é", "%", ".git", "22"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let address = String::from_iter((0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]));
            path_of(&address, "https://git.example.com/lab");
        }
        let parsed = Repository::parse("https://me:s3cr3t@git.example.com/acme/shop?token=s3cr3t");
        assert!(!format!("{:?}", parsed.unwrap()).contains("s3cr3t"));
    }
}
