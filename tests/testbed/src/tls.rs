//! Certificates for the simulator and its clients.

use std::sync::Arc;

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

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
