//! Trusting a CA bundle as curl and Go do.
//!
//! `openssl req -x509` marks a self-signed certificate as a CA, and rustls refuses any such one from a server. Here a
//! certificate that is itself in the bundle is trusted, while it is valid and for its own host names only.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

/// It trusts `pem` besides the system's roots. The error is a sentence for the user.
pub fn trusting(pem: &str) -> Result<ClientConfig, String> {
    let bundle = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    if bundle.is_empty() {
        return Err("the CA bundle holds no PEM certificate".into());
    }
    let provider = CryptoProvider::get_default().ok_or("no TLS provider is installed")?;
    let set_up = || {
        let usual = rustls_platform_verifier::Verifier::new_with_extra_roots(bundle.clone(), provider.clone())?;
        let config = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        Ok(config
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { usual, bundle }))
            .with_no_client_auth())
    };
    set_up().map_err(|error: Error| format!("cannot set up TLS: {error}"))
}

#[derive(Debug)]
struct Verifier {
    usual: rustls_platform_verifier::Verifier,
    bundle: Vec<CertificateDer<'static>>,
}

/// webpki checks a certificate's dates before either of these.
fn is_only_about_its_issuer(error: &Error) -> bool {
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
        Error::InvalidCertificate(CertificateError::Other(other)) => {
            matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
        }
        _ => false,
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(certificate, intermediates, name, ocsp_response, now) {
            Err(error) if is_only_about_its_issuer(&error) && self.bundle.contains(certificate) => {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
