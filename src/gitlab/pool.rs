//! Making clients, so that those with the same GitLab and token share what they must.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::HeaderValue;
use reqwest::{Certificate, Method};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use super::budget::Budget;
use super::client::{Client, Endpoint};
use super::instance::VersionCache;
use super::{Address, Target};
use crate::text::root_cause;

pub struct Credentials {
    pub address: Address,
    pub token: SecretString,
    /// PEM certificates to trust besides the system's.
    pub ca_bundle: Option<String>,
    pub requests_per_second: u32,
}

type RequestObserver = Box<dyn Fn(&Method, Option<u16>) + Send + Sync>;

pub struct PoolOptions {
    /// The deadline of each call.
    pub timeout: Duration,
    /// Asked just before each write, after any wait for the budget.
    pub may_write: Box<dyn Fn() -> bool + Send + Sync>,
    /// Told of each request, with the status of its reply if it got one.
    pub on_request: RequestObserver,
}

impl PoolOptions {
    pub fn with_timeout(timeout: Duration) -> Self {
        Self { timeout, may_write: Box::new(|| true), on_request: Box::new(|_, _| ()) }
    }
}

/// What all users of one token at one GitLab share.
#[derive(Default)]
pub(super) struct Account {
    pub budget: Budget,
    pub version: VersionCache,
    pub locks: Mutex<Registry<Target, tokio::sync::Mutex<()>>>,
}

/// Values that live for as long as somebody uses them.
pub(super) struct Registry<K, V>(HashMap<K, Weak<V>>);

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: std::hash::Hash + Eq, V> Registry<K, V> {
    fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.get(key)?.upgrade()
    }

    fn insert(&mut self, key: K, value: V) -> Arc<V> {
        self.0.retain(|_, value| value.strong_count() > 0);
        let value = Arc::new(value);
        self.0.insert(key, Arc::downgrade(&value));
        value
    }

    pub fn get_or_default(&mut self, key: K) -> Arc<V>
    where
        V: Default,
    {
        self.get(&key).unwrap_or_else(|| self.insert(key, V::default()))
    }
}

pub struct Pool {
    options: Arc<PoolOptions>,
    /// By CA bundle: each loads the system's roots, so there should be few.
    transports: Mutex<Registry<Option<String>, reqwest::Client>>,
    accounts: Mutex<Registry<(Address, [u8; 32]), Account>>,
}

impl Pool {
    pub fn new(options: PoolOptions) -> Self {
        Self { options: Arc::new(options), transports: Mutex::default(), accounts: Mutex::default() }
    }

    /// Fails, with a sentence for the user, on a token or CA bundle that cannot be one.
    pub fn client(&self, credentials: Credentials) -> Result<Client, String> {
        let token = credentials.token.expose_secret();
        let header = HeaderValue::from_str(&format!("Bearer {token}")).ok();
        let mut authorization = header
            .filter(|_| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()))
            .ok_or("the API token is empty, or has spaces or other characters that no token has")?;
        authorization.set_sensitive(true);
        let account = (credentials.address.clone(), Sha256::digest(token).into());
        Ok(Client::new(Endpoint {
            http: self.transport(credentials.ca_bundle)?,
            account: self.accounts.lock().get_or_default(account),
            options: self.options.clone(),
            address: credentials.address,
            gap: Duration::from_secs(1) / credentials.requests_per_second.max(1),
            token: credentials.token,
            authorization,
        }))
    }

    /// Proxies come from `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`.
    fn transport(&self, ca_bundle: Option<String>) -> Result<Arc<reqwest::Client>, String> {
        let mut transports = self.transports.lock();
        if let Some(transport) = transports.get(&ca_bundle) {
            return Ok(transport);
        }
        let roots = match &ca_bundle {
            None => Vec::new(),
            Some(pem) => Certificate::from_pem_bundle(pem.as_bytes())
                .ok()
                .filter(|roots| !roots.is_empty())
                .ok_or("the CA bundle holds no PEM certificate")?,
        };
        let transport = reqwest::Client::builder()
            .user_agent(concat!("glhook/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(self.options.timeout / 3)
            .timeout(self.options.timeout)
            .tls_certs_merge(roots)
            .build()
            .map_err(|error| format!("cannot set up TLS: {}", root_cause(&error)))?;
        Ok(transports.insert(ca_bundle, transport))
    }
}
