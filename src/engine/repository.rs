//! The address of a Git repository, as people write it, and the project that it names on a GitLab. Pure.

use percent_encoding::percent_decode_str;
use url::Url;

use crate::gitlab::Address;

const LONGEST_ADDRESS: usize = 2048;

/// It holds none of the credentials that an address can have. All is in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Repository {
    host: Box<str>,
    /// `None` for the usual one of HTTP or HTTPS.
    port: Option<u16>,
    is_web: bool,
    path: Box<str>,
}

impl Repository {
    /// `None` for what is no remote Git repository, such as `oci://`.
    pub fn parse(address: &str) -> Option<Self> {
        let url = as_url(Some(address.trim()).filter(|address| address.len() <= LONGEST_ADDRESS)?)?;
        let is_web = match url.scheme() {
            "http" | "https" => true,
            "ssh" | "git+ssh" | "ssh+git" | "git" => false,
            _ => return None,
        };
        let path = percent_decode_str(url.path()).decode_utf8_lossy().to_lowercase();
        let path = Vec::from_iter(path.split('/').filter(|segment| !segment.is_empty())).join("/");
        let path = path.strip_suffix(".git").unwrap_or(&path).trim_end_matches('/');
        Some(Self { host: normalize_host(url.host_str()?).into(), port: url.port(), is_web, path: path.into() })
    }

    /// Its project's path, if it is on this GitLab. `aliases` are more names of that, each with or without a port.
    pub fn path_on(&self, gitlab: &Address, aliases: &[String]) -> Option<&str> {
        let base = Url::parse(gitlab.as_str()).ok()?;
        let sub_path = percent_decode_str(base.path()).decode_utf8_lossy().to_lowercase();
        let below = match sub_path.trim_matches('/') {
            // An address for SSH never has GitLab's sub-path.
            _ if !self.is_web => Some(&*self.path),
            "" => Some(&*self.path),
            sub_path => self.path.strip_prefix(sub_path).and_then(|rest| rest.strip_prefix('/')),
        };
        let is_own_host = normalize_host(base.host_str()?) == *self.host && (!self.is_web || self.port == base.port());
        let path = match aliases.iter().any(|alias| self.is_at(alias)) {
            true => below.unwrap_or(&self.path),
            false => below.filter(|_| is_own_host)?,
        };
        // GitLab serves its registries of charts and packages below this, and no group can have the name.
        (!path.starts_with("api/")).then_some(path)
    }

    fn is_at(&self, alias: &str) -> bool {
        let usual_ports: &[u16] = if self.is_web { &[80, 443] } else { &[22] };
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

/// Reads `user@host:path` too, also behind `ssh://`.
fn as_url(address: &str) -> Option<Url> {
    let short_form = match address.split_once("://") {
        None => address,
        Some((scheme, rest)) => match Url::parse(address) {
            Err(url::ParseError::InvalidPort) if scheme.eq_ignore_ascii_case("ssh") => rest,
            parsed => return parsed.ok(),
        },
    };
    let colon = short_form.find("]:").map(|bracket| bracket + 1).or_else(|| short_form.find(':'))?;
    let (host, path) = (&short_form[..colon], &short_form[colon + 1..]);
    Url::parse(&format!("ssh://{host}/{path}")).ok().filter(|_| !host.contains('/'))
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
        let (plain, below, local) = ("https://git.example.com", "https://git.example.com/Lab", "http://[::1]:8080");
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
