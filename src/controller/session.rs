//! From a connection's name to a client for it.

use std::sync::Arc;

use secrecy::ExposeSecret;

use super::context::Context;
use super::grants::{self, Grant, Permit};
use super::object::{Connection, Key};
use super::pace::digest;
use super::references::{Holder, Source, read};
use crate::api::{CaBundle, ConnectionRef, Kind};
use crate::engine::{FingerprintKey, Problem, Reason};
use crate::gitlab::{Address, Client, Credentials};

/// A connection with its token. It goes on working after the connection or its Secret is deleted.
pub struct Session {
    pub connection: Key,
    pub client: Client,
    pub fingerprint_key: FingerprintKey,
    /// Changes with the address, the token, the CA bundle or the rate.
    pub revision: u64,
    /// The UID and generation of the connection that `grants` come from.
    edition: u64,
    grants: Vec<Arc<Grant>>,
}

fn edition(connection: &Connection) -> u64 {
    digest((connection.uid(), connection.generation()))
}

/// The connections that a reference can mean, in order of preference.
pub fn candidates(namespace: &str, reference: &ConnectionRef) -> Vec<Key> {
    reference.kinds().map(|kind| Key::new(kind, namespace, &reference.name)).collect()
}

/// The session that `dependent` refers to. It is triggered when anything that went into it changes.
pub async fn resolve(context: &Context, dependent: &Key, reference: &ConnectionRef) -> Result<Arc<Session>, Problem> {
    let candidates = candidates(&dependent.namespace, reference);
    for key in &candidates {
        context.references.depend(dependent, Source::Connection(key.clone()));
        if let Some(connection) = context.connections.get(key) {
            return open(context, dependent, key, &connection)
                .await
                .map_err(|problem| Problem { message: format!("{} {}: {problem}", key.kind, key.name), ..problem });
        }
    }
    let kinds: Vec<_> = candidates.iter().map(|key| key.kind.to_string()).collect();
    let blind =
        !context.installation.serves_cluster_connections && reference.kind.as_deref() != Some("GitLabConnection");
    Err(Reason::ConnectionNotFound.because(format!(
        "there is no {} named {}; create it, or correct connectionRef{}",
        kinds.join(" or "),
        reference.name,
        if blind { " (this operator has no permission to read cluster connections)" } else { "" }
    )))
}

pub async fn open(
    context: &Context,
    dependent: &Key,
    key: &Key,
    connection: &Connection,
) -> Result<Arc<Session>, Problem> {
    let full_spec = connection.spec.as_ref().map_err(Clone::clone)?;
    let spec = &full_spec.connection;
    let address: Address = spec.url.parse().map_err(|why| Reason::InvalidSpec.because(format!("url {why}")))?;
    let allowed = &context.options().allowed_gitlabs;
    if !allowed.is_empty() && !allowed.contains(&address) {
        let allowed = Vec::from_iter(allowed.iter().map(Address::as_str)).join(", ");
        return Err(Reason::NotPermitted.because(format!("the operator may not call {address}; use one of: {allowed}")));
    }
    let namespace = key.scope().unwrap_or(&context.installation.namespace);
    let token = read(context, dependent, Holder::Secret, namespace, &spec.token.secret_key_ref).await?;
    let ca_bundle = match &spec.ca_bundle {
        Some(CaBundle { secret_key_ref: Some(pem), .. }) => {
            Some(read(context, dependent, Holder::Secret, namespace, pem).await?)
        }
        Some(CaBundle { config_map_key_ref: Some(pem), .. }) => {
            Some(read(context, dependent, Holder::ConfigMap, namespace, pem).await?)
        }
        _ => None,
    };
    let (token, ca_bundle) = (token.expose_secret().trim(), ca_bundle.as_ref().map(ExposeSecret::expose_secret));
    let (revision, edition) = (digest((&address, token, ca_bundle, spec.requests_per_second)), edition(connection));

    let mut sessions = context.sessions.lock();
    if let Some(session) =
        sessions.get(key).filter(|session| (session.revision, session.edition) == (revision, edition))
    {
        return Ok(session.clone());
    }
    let credentials = Credentials {
        address,
        token: token.into(),
        ca_bundle: ca_bundle.map(Into::into),
        requests_per_second: spec.requests_per_second.unsigned_abs(),
    };
    let session = Arc::new(Session {
        connection: key.clone(),
        fingerprint_key: FingerprintKey::new(&credentials.token),
        client: context.gitlab.client(credentials).map_err(|why| Reason::InvalidSpec.because(why))?,
        grants: grants::compile(&full_spec.grants)?,
        revision,
        edition,
    });
    sessions.insert(key.clone(), session.clone());
    Ok(session)
}

impl Session {
    /// What `dependent` may do through this session.
    pub fn permit(&self, context: &Context, dependent: &Key, pruning: bool) -> Result<Permit, Problem> {
        if self.connection.kind == Kind::GitLabConnection {
            return Ok(Permit::Unlimited);
        }
        // A remembered session must not bring back a grant that has been withdrawn since.
        let grants = match context.connections.get(&self.connection).filter(|live| edition(live) != self.edition) {
            Some(live) => &grants::compile(&live.spec.as_ref().map_err(Clone::clone)?.grants)?,
            None => &self.grants,
        };
        let namespace = &*dependent.namespace;
        context.references.depend(dependent, Source::NamespaceLabels(namespace.into()));
        Permit::of(&self.connection.name, grants, namespace, context.namespace_labels.read().get(namespace), pruning)
    }
}
