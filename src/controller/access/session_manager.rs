//! Resolves a `connectionRef` to a session: finds the connection, reads its Secrets and builds its GitLab client.

use std::sync::Arc;

use secrecy::ExposeSecret;

use super::session::{Session, Sessions};
use crate::api::{ConnectionRef, GitLabConnectionSpec, Kind, ValueRef};
use crate::controller::cache::{Cache, Connection};
use crate::controller::change_hashes::ConfigRevision;
use crate::controller::cluster::SecretReader;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{FingerprintKey, Reason, SyncError, with_prefix};
use crate::gitlab::{Address, ClientCertificate, ClientPool, Credentials, Tls};

/// The `SessionManager` builds a session, a GitLab client with its circuit breaker, for each connection, and reuses it
/// until the connection's settings change.
pub struct SessionManager<'a> {
    pub cache: &'a Cache,
    pub sessions: &'a Sessions,
    pub secrets: &'a SecretReader<'a>,
    pub pool: ClientPool,
    /// These are the GitLab addresses that `--allow-gitlab-url` lets connections use. If there are none, any address is
    /// allowed.
    pub allowed: &'a [Address],
    /// This is false if the operator has no permission to read ClusterGitLabConnections.
    pub serves_cluster_connections: bool,
}

impl SessionManager<'_> {
    /// Returns the GitLab client of the connection that `reference` names from `namespace`. It makes no call to GitLab.
    pub async fn resolve(&self, namespace: &str, reference: &ConnectionRef) -> Result<Arc<Session>, SyncError> {
        let (key, connection) = self.cache.connection(namespace, reference).ok_or_else(|| self.not_found(reference))?;
        self.open(&key, &connection).await.map_err(|error| error.context(format!("{} {}", key.kind, key.name)))
    }

    /// Returns a connection's GitLab client. The existing one is reused, with its circuit breaker, unless the
    /// connection's settings or credentials have changed.
    pub async fn open(&self, key: &ObjectKey, connection: &Connection) -> Result<Arc<Session>, SyncError> {
        let spec = &connection.spec.as_ref().map_err(Clone::clone)?.connection;
        let mut credentials = Box::pin(self.credentials(key, spec)).await?;
        let ca_bundle = match &spec.ca_bundle {
            Some(bundle) => Some(self.secrets.read_shared(key, bundle.reference()).await?),
            None => None,
        };
        if let Some(error) = self.cache.grants_error(key) {
            return Err(error);
        }

        // Every reconcile comes through here, and a CA bundle can be large, so it is copied only for a new session.
        let bundle_digest = ca_bundle.as_ref().map(|bundle| bundle.digest);
        let revision = ConfigRevision::of((credentials.digest(), bundle_digest, credentials.requests_per_second));
        if let Some(session) = self.sessions.get(key).filter(|session| session.revision == revision) {
            return Ok(session);
        }
        credentials.tls.ca_bundle = ca_bundle.map(|bundle| bundle.text.expose_secret().into());
        Ok(self.sessions.insert(Session {
            connection: key.clone(),
            fingerprint_key: FingerprintKey::new(&credentials.token),
            client: self.pool.client(credentials).map_err(|why| Reason::InvalidSpec.because(why))?,
            revision,
            breaker: Default::default(),
            probe_lock: Default::default(),
        }))
    }

    /// Reads the token, the client certificate and the header values that a connection refers to. The CA bundle is
    /// left out.
    async fn credentials(&self, key: &ObjectKey, spec: &GitLabConnectionSpec) -> Result<Credentials, SyncError> {
        let read = async |reference| self.secrets.read(key, reference).await;
        let address = self.allowed_address(&spec.url)?;
        let token = read(spec.token.reference()).await?.expose_secret().trim().into();

        let mut tls = Tls { insecure_skip_verify: spec.insecure_skip_verify, ..Tls::default() };
        if let Some(certificate) = &spec.client_certificate {
            let chain = read(ValueRef::Secret(&certificate.chain)).await?.expose_secret().into();
            let private_key = read(ValueRef::Secret(&certificate.key)).await?;
            tls.client_certificate = Some(ClientCertificate { chain, key: private_key });
        }
        let mut headers = Vec::new();
        for header in &spec.headers {
            let text = header.value.as_deref().or(header.prefix.as_deref()).unwrap_or_default();
            let value = match &header.value_from {
                Some(source) => with_prefix(text, read(source.reference()).await?.expose_secret().trim()),
                None => text.into(),
            };
            headers.push((header.name.clone(), value.into()));
        }
        Ok(Credentials { address, token, headers, tls, requests_per_second: spec.requests_per_second.unsigned_abs() })
    }

    /// Parses a connection's URL, and fails if `--allow-gitlab-url` does not allow it.
    fn allowed_address(&self, url: &str) -> Result<Address, SyncError> {
        let address: Address = url.parse().map_err(|why| Reason::InvalidSpec.because(format!("url {why}")))?;
        if self.allowed.is_empty() || self.allowed.contains(&address) {
            return Ok(address);
        }
        let allowed = Vec::from_iter(self.allowed.iter().map(Address::as_str)).join(", ");
        Err(Reason::NotPermitted.because(format!("the operator may not call {address}; use one of: {allowed}")))
    }

    fn not_found(&self, reference: &ConnectionRef) -> SyncError {
        let kinds = Vec::from_iter(reference.kinds().map(<&str>::from)).join(" or ");
        let lacks_permission =
            !self.serves_cluster_connections && reference.kinds().any(|kind| kind == Kind::ClusterGitLabConnection);
        let hint = if lacks_permission { " (this operator has no permission to read cluster connections)" } else { "" };
        Reason::ConnectionNotFound
            .because(format!("there is no {kinds} named {}; create it, or correct connectionRef{hint}", reference.name))
    }
}
