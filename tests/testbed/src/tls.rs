//! Certificates for the simulator and its clients.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::gitlab::GitLab;
use crate::server::Server;

/// It signs client certificates.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Result<Self> {
        let mut description = CertificateParams::default();
        description.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Ok(Self(CertifiedIssuer::self_signed(description, KeyPair::generate()?)?))
    }

    /// A certificate and its key, in PEM.
    pub fn issue(&self) -> Result<[String; 2]> {
        let key = KeyPair::generate()?;
        let certificate = CertificateParams::new(["glhook".to_owned()])?.signed_by(&key, &self.0)?;
        Ok([certificate.pem(), key.serialize_pem()])
    }
}

/// Returns the path of a file in `tests/testbed/certificates`. Each `.pem` there holds a certificate and then its CA's.
pub fn fixture(name: &str) -> PathBuf {
    crate::in_repo("tests/testbed/certificates").join(name)
}

/// A `FixtureServer` is a simulator with the project `acme/shop`. It serves HTTPS with a [`fixture`] until dropped.
pub struct FixtureServer(Server);

impl FixtureServer {
    pub async fn start(certificate: &str, version: &'static rustls::SupportedProtocolVersion) -> Result<Self> {
        let provider = Arc::new(crate::crypto());
        let key = provider.key_provider.load_private_key(PrivateKeyDer::from_pem_file(fixture("p256.key"))?)?;
        // `with_single_cert` would refuse a certificate of version 1.
        let identity = CertifiedKey::new(vec![CertificateDer::from_pem_file(fixture(certificate))?], key);
        let config = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[version])?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        let gitlab = Arc::new(GitLab::in_process("https://127.0.0.1", |_| 200));
        gitlab.state().add_project("acme/shop");
        let answer = move |request| {
            let gitlab = gitlab.clone();
            async move { Some(gitlab.answer(request).await) }
        };
        Ok(Self(Server::start(0, Some(Arc::new(config).into()), answer).await?))
    }

    pub fn url(&self) -> &str {
        &self.0.url
    }
}

/// With a self-signed certificate of this description, which it gives in PEM. With `clients`, it takes only theirs.
pub(crate) fn acceptor(description: CertificateParams, clients: Option<&Authority>) -> Result<(TlsAcceptor, String)> {
    let (key, provider) = (KeyPair::generate()?, Arc::new(crate::crypto()));
    let certificate = description.self_signed(&key)?;
    let verifier = match clients {
        Some(Authority(issuer)) => {
            let mut roots = RootCertStore::empty();
            roots.add(issuer.der().clone())?;
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![certificate.der().clone()], PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    Ok((Arc::new(config).into(), certificate.pem()))
}
