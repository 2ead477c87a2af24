//! From a connection's name to a client for it.

use std::sync::Arc;

use secrecy::ExposeSecret;

use crate::api::{ConnectionRef, Kind};
use crate::controller::cluster::Secrets;
use crate::controller::key::Key;
use crate::controller::known::{Connection, Holder, Known, Session, ca_bundle_ref};
use crate::controller::schedule::digest;
use crate::engine::{FingerprintKey, Problem, Reason};
use crate::gitlab::{Address, Credentials, Pool};

pub struct Access<'a> {
    pub known: &'a Known,
    pub secrets: &'a Secrets<'a>,
    pub pool: Pool,
    /// `--allow-gitlab-url`
    pub allowed: &'a [Address],
    pub serves_cluster_connections: bool,
}

impl Access<'_> {
    /// The session that a reference in `namespace` means now. It calls no GitLab.
    pub async fn resolve(&self, namespace: &str, reference: &ConnectionRef) -> Result<Arc<Session>, Problem> {
        let (key, connection) = self.known.connection(namespace, reference).ok_or_else(|| self.not_found(reference))?;
        self.open(&key, &connection).await.map_err(|problem| problem.within(format!("{} {}", key.kind, key.name)))
    }

    pub async fn open(&self, key: &Key, connection: &Connection) -> Result<Arc<Session>, Problem> {
        let spec = &connection.spec.as_ref().map_err(Clone::clone)?.connection;
        let address = self.allowed_address(&spec.url)?;
        let token = self.secrets.read(key, Holder::Secret, &spec.token.secret_key_ref).await?;
        let ca_bundle = match ca_bundle_ref(connection) {
            Some((holder, reference)) => Some(self.secrets.read(key, holder, reference).await?),
            None => None,
        };
        self.known.fault_in_grants(key).map_or(Ok(()), Err)?;

        let (token, ca_bundle) = (token.expose_secret().trim(), ca_bundle.as_ref().map(ExposeSecret::expose_secret));
        let revision = digest((&address, token, ca_bundle, spec.requests_per_second));
        if let Some(session) = self.known.sessions.get(key).filter(|session| session.revision == revision) {
            return Ok(session);
        }
        let credentials = Credentials {
            address,
            token: token.into(),
            ca_bundle: ca_bundle.map(Into::into),
            requests_per_second: spec.requests_per_second.unsigned_abs(),
        };
        Ok(self.known.sessions.keep(Session {
            connection: key.clone(),
            fingerprint_key: FingerprintKey::new(&credentials.token),
            client: self.pool.client(credentials).map_err(|why| Reason::InvalidSpec.because(why))?,
            revision,
            reach: Default::default(),
            probing: Default::default(),
        }))
    }

    fn allowed_address(&self, url: &str) -> Result<Address, Problem> {
        let address: Address = url.parse().map_err(|why| Reason::InvalidSpec.because(format!("url {why}")))?;
        if self.allowed.is_empty() || self.allowed.contains(&address) {
            return Ok(address);
        }
        let allowed = Vec::from_iter(self.allowed.iter().map(Address::as_str)).join(", ");
        Err(Reason::NotPermitted.because(format!("the operator may not call {address}; use one of: {allowed}")))
    }

    fn not_found(&self, reference: &ConnectionRef) -> Problem {
        let kinds = Vec::from_iter(reference.kinds().map(<&str>::from)).join(" or ");
        let is_blind =
            !self.serves_cluster_connections && reference.kinds().any(|kind| kind == Kind::ClusterGitLabConnection);
        Reason::ConnectionNotFound.because(format!(
            "there is no {kinds} named {}; create it, or correct connectionRef{}",
            reference.name,
            if is_blind { " (this operator has no permission to read cluster connections)" } else { "" }
        ))
    }
}
