//! The TLS settings of a connection to GitLab: which server certificates it trusts, and which client certificate it
//! presents.

mod error;
mod provider;
mod verifier;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, Error};
use secrecy::{ExposeSecret, SecretString};

pub use self::error::TlsError;
pub use self::provider::CRYPTO_PROVIDER;
use self::verifier::{Bundle, Trust, Verifier};

#[derive(Default)]
pub struct Tls {
    /// The bundle holds PEM certificates that are trusted in addition to the system's root certificates.
    pub ca_bundle: Option<String>,
    pub client_certificate: Option<ClientCertificate>,
    pub insecure_skip_verify: bool,
}

/// A `ClientCertificate` is a certificate chain and its private key for mutual TLS, both in PEM.
pub struct ClientCertificate {
    pub chain: String,
    pub key: SecretString,
}

impl Tls {
    /// Returns every TLS setting as an optional string, so that the settings can be hashed.
    pub(super) fn parts(&self) -> [Option<&str>; 4] {
        let certificate = self.client_certificate.as_ref();
        [
            self.ca_bundle.as_deref(),
            certificate.map(|certificate| &*certificate.chain),
            certificate.map(|certificate| certificate.key.expose_secret()),
            self.insecure_skip_verify.then_some("insecure"),
        ]
    }

    /// Builds the rustls configuration for these settings. The error is a message for the user.
    pub fn config(&self) -> Result<ClientConfig, String> {
        let provider = &*CRYPTO_PROVIDER;
        let setup_error = |error: Error| format!("cannot set up TLS: {error}");
        let bundle = self.ca_bundle.as_deref().map(|pem| certificates(pem, "the CA bundle")).transpose()?;
        let trust = if self.insecure_skip_verify {
            Trust::SkipVerification
        } else {
            Trust::Roots { bundle: bundle.map(Bundle::new).transpose().map_err(setup_error)? }
        };
        let verifier = Arc::new(Verifier { trust, algorithms: provider.signature_verification_algorithms });
        let config = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let config = config.map_err(setup_error)?.dangerous().with_custom_certificate_verifier(verifier);

        Ok(match &self.client_certificate {
            Some(certificate) => config.with_client_cert_resolver(Arc::new(certificate.load(provider)?)),
            None => config.with_no_client_auth(),
        })
    }
}

impl ClientCertificate {
    /// Parses the chain and the key, and checks only that they belong together. The rest is for the server to judge,
    /// whereas rustls's own check refuses a certificate of X.509 version 1.
    fn load(&self, provider: &CryptoProvider) -> Result<SingleCertAndKey, String> {
        let chain = certificates(&self.chain, "the client certificate")?;
        let key = PrivateKeyDer::from_pem_slice(self.key.expose_secret().as_bytes())
            .map_err(|_| "the client key holds no PEM private key, or an encrypted one")?;
        let key = provider.key_provider.load_private_key(key).map_err(
            |_| "the client key is damaged, or is none of RSA of 2048 to 4096 bits, ECDSA on a NIST curve and Ed25519",
        )?;
        // Only webpki's parser for trust anchors reads every version. Nothing is trusted by this.
        let parsed = webpki::anchor_from_trusted_cert(&chain[0]).map_err(|_| "the client certificate is damaged")?;
        if key.public_key().is_some_and(|public_key| public_key != webpki::spki_for_anchor(&parsed)) {
            return Err("the client key is not that of the client certificate".into());
        }
        Ok(CertifiedKey::new(chain, key).into())
    }
}

/// Parses one or more PEM certificates. `what` names their source in the error message.
fn certificates(pem: &str, what: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(format!("{what} holds no PEM certificate")),
    }
}
