//! Making clients. Those with the same GitLab and token share a budget, and only equal ones share more.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use super::client::{Client, ClientInner};
use super::token_state::TokenState;
use super::transport::Transport;
use super::version::VersionCache;
use super::weak_map::WeakMap;
use super::{Address, PoolOptions, Redactor, Tls, auth_headers};

pub struct Credentials {
    pub address: Address,
    pub token: SecretString,
    /// For a gateway before GitLab.
    pub headers: Vec<(String, SecretString)>,
    pub tls: Tls,
    pub requests_per_second: u32,
}

type Sha256Digest = [u8; 32];

fn hash_parts<'a>(parts: impl IntoIterator<Item = Option<&'a str>>) -> Sha256Digest {
    let add = |hash: Sha256, part: Option<&str>| {
        hash.chain_update(part.map_or(usize::MAX, str::len).to_le_bytes()).chain_update(part.unwrap_or_default())
    };
    parts.into_iter().fold(Sha256::new(), add).finalize().into()
}

impl Credentials {
    /// Of all that decides what answer a request gets.
    pub fn digest(&self) -> Sha256Digest {
        let headers = self.headers.iter().flat_map(|(name, value)| [name, value.expose_secret()]);
        let texts = [self.address.as_str(), self.token.expose_secret()].into_iter().chain(headers);
        hash_parts(self.tls.parts().into_iter().chain(texts.map(Some)))
    }

    fn redactor(&self) -> Redactor {
        let mut redactor = Redactor::default();
        redactor.add(self.token.clone());
        // What follows a scheme such as Bearer can be echoed without it.
        let values = self.headers.iter().map(|(_, value)| value.expose_secret().trim());
        values
            .flat_map(|value| value.rsplit(' ').take(1).chain([value]))
            .for_each(|part| redactor.add_unless_short(part));
        redactor
    }
}

pub struct Pool {
    options: Arc<PoolOptions>,
    /// By what they trust and show: each loads the system's roots, so there should be few.
    transports: Mutex<WeakMap<Sha256Digest, Box<dyn Transport>>>,
    token_states: Mutex<WeakMap<Sha256Digest, TokenState>>,
    versions: Mutex<WeakMap<Sha256Digest, VersionCache>>,
}

impl Pool {
    pub fn new(options: PoolOptions) -> Self {
        let options = Arc::new(options);
        Self { options, transports: Mutex::default(), token_states: Mutex::default(), versions: Mutex::default() }
    }

    /// Fails, with a sentence for the user, on a token, header or certificate that cannot be one.
    pub fn client(&self, credentials: Credentials) -> Result<Client, String> {
        let token_state = hash_parts([credentials.address.as_str(), credentials.token.expose_secret()].map(Some));
        let redactor = credentials.redactor();
        let inner = ClientInner {
            headers: auth_headers::request_headers(&credentials.token, &credentials.headers)?,
            transport: self.transport(&credentials.tls)?,
            token_state: self.token_states.lock().get_or_default(token_state),
            version: self.versions.lock().get_or_default(credentials.digest()),
            options: self.options.clone(),
            gap: Duration::from_secs(1) / credentials.requests_per_second.max(1),
            address: credentials.address,
        };
        Ok(Client::new(inner, redactor))
    }

    fn transport(&self, tls: &Tls) -> Result<Arc<Box<dyn Transport>>, String> {
        let (mut transports, name) = (self.transports.lock(), hash_parts(tls.parts()));
        match transports.get(&name) {
            Some(transport) => Ok(transport),
            None => Ok(transports.insert(name, (self.options.connector)(tls)?)),
        }
    }
}
