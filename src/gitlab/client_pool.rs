//! Creates GitLab clients, and lets them share what they safely can.
//!
//! Clients with the same GitLab and token share a client-side rate limiter. Clients with the same TLS settings share an
//! HTTP transport. The cached GitLab version is shared only if the address, token, headers and TLS settings are all
//! equal.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use super::client::{Client, ClientInner};
use super::idle_sockets::{CountedTransport, IdleSockets};
use super::per_token_limits::TokenState;
use super::transport::Transport;
use super::version::VersionCache;
use super::weak_map::WeakMap;
use super::{Address, PoolOptions, Redactor, Tls, auth_headers};

/// `Credentials` hold all the settings that are needed to create a client for one GitLab.
pub struct Credentials {
    pub address: Address,
    pub token: SecretString,
    /// These extra headers are sent with every request, for a gateway or proxy in front of GitLab.
    pub headers: Vec<(String, SecretString)>,
    pub tls: Tls,
    pub requests_per_second: u32,
}

type Sha256Digest = [u8; 32];

/// Hashes a list of optional strings. Each string is preceded by its length, so that different lists never produce the
/// same input to the hash.
fn hash_parts<'a>(parts: impl IntoIterator<Item = Option<&'a str>>) -> Sha256Digest {
    let mut hasher = Sha256::new();
    for part in parts {
        let length = part.map_or(usize::MAX, str::len);
        hasher.update(length.to_le_bytes());
        hasher.update(part.unwrap_or_default());
    }
    hasher.finalize().into()
}

impl Credentials {
    /// Returns a hash of every setting that can affect the reply to a request: the address, the token, the headers and
    /// the TLS settings.
    pub fn digest(&self) -> Sha256Digest {
        let headers = self.headers.iter().flat_map(|(name, value)| [name, value.expose_secret()]);
        let texts = [self.address.as_str(), self.token.expose_secret()].into_iter().chain(headers);
        hash_parts(self.tls.parts().into_iter().chain(texts.map(Some)))
    }

    /// Returns a redactor that hides the token and the values of the extra headers for a gateway in front of GitLab.
    fn redactor(&self) -> Redactor {
        let mut redactor = Redactor::default();
        redactor.add(self.token.clone());
        for (_, value) in &self.headers {
            let value = value.expose_secret().trim();
            // In a header value such as `Bearer abc`, a server may echo the last word alone, so that is hidden too.
            if let Some(last_word) = value.rsplit(' ').next() {
                redactor.add_unless_short(last_word);
            }
            redactor.add_unless_short(value);
        }
        redactor
    }
}

/// A `ClientPool` creates GitLab clients. It keeps what they share, such as HTTP transports and rate limiters, only for
/// as long as some client uses it.
pub struct ClientPool {
    options: Arc<PoolOptions>,
    /// HTTP transports are keyed by a hash of their TLS settings. They are shared because each one has its own
    /// sockets and its own copy of the CA bundle.
    transports: Mutex<WeakMap<Sha256Digest, Box<dyn Transport>>>,
    idle_sockets: Arc<IdleSockets>,
    /// The rate limiters and locks of each API token are keyed by a hash of the GitLab's address and the token.
    token_states: Mutex<WeakMap<Sha256Digest, TokenState>>,
    /// Each cached GitLab version is keyed by [`Credentials::digest`], a hash of the client's address, token, headers
    /// and TLS settings.
    versions: Mutex<WeakMap<Sha256Digest, VersionCache>>,
}

impl ClientPool {
    pub fn new(options: PoolOptions) -> Self {
        let options = Arc::new(options);
        Self {
            options,
            transports: Mutex::default(),
            idle_sockets: Arc::default(),
            token_states: Mutex::default(),
            versions: Mutex::default(),
        }
    }

    /// Creates a client. Fails with a message for the user if the token, a header or a certificate is malformed.
    pub fn client(&self, credentials: Credentials) -> Result<Client, String> {
        let token_key = hash_parts([credentials.address.as_str(), credentials.token.expose_secret()].map(Some));
        let redactor = credentials.redactor();
        let inner = ClientInner {
            headers: auth_headers::request_headers(&credentials.token, &credentials.headers)?,
            transport: self.transport(&credentials.tls)?,
            token_state: self.token_states.lock().get_or_default(token_key),
            version: self.versions.lock().get_or_default(credentials.digest()),
            options: self.options.clone(),
            gap: Duration::from_secs(1) / credentials.requests_per_second.max(1),
            address: credentials.address,
        };
        Ok(Client::new(inner, redactor))
    }

    fn transport(&self, tls: &Tls) -> Result<Arc<Box<dyn Transport>>, String> {
        let mut transports = self.transports.lock();
        let key = hash_parts(tls.parts());
        if let Some(transport) = transports.get(&key) {
            return Ok(transport);
        }
        let transport = (self.options.connector)(tls)?;
        let counted = CountedTransport { transport, tls_digest: key, idle_sockets: self.idle_sockets.clone() };
        Ok(transports.insert(key, Box::new(counted)))
    }
}
