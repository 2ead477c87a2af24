//! Making clients, so that those with the same GitLab and token share what they must.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::HeaderValue;
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use super::account::Account;
use super::client::{Client, Endpoint};
use super::registry::Registry;
use super::transport::Transport;
use super::{Address, PoolOptions};

pub struct Credentials {
    pub address: Address,
    pub token: SecretString,
    /// PEM certificates to trust besides the system's.
    pub ca_bundle: Option<String>,
    pub requests_per_second: u32,
}

pub struct Pool {
    options: Arc<PoolOptions>,
    /// By CA bundle: each loads the system's roots, so there should be few.
    transports: Mutex<Registry<Option<String>, Box<dyn Transport>>>,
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
            transport: self.transport(credentials.ca_bundle)?,
            account: self.accounts.lock().get_or_default(account),
            options: self.options.clone(),
            address: credentials.address,
            gap: Duration::from_secs(1) / credentials.requests_per_second.max(1),
            token: credentials.token,
            authorization,
        }))
    }

    fn transport(&self, ca_bundle: Option<String>) -> Result<Arc<Box<dyn Transport>>, String> {
        let mut transports = self.transports.lock();
        if let Some(transport) = transports.get(&ca_bundle) {
            return Ok(transport);
        }
        let transport = (self.options.connector)(ca_bundle.as_deref())?;
        Ok(transports.insert(ca_bundle, transport))
    }
}
