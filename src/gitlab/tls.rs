//! The TLS settings of a connection to GitLab: which server certificates it trusts, and which client certificate it
//! presents.
//!
//! A CA bundle is trusted in the same way as by curl and Go. `openssl req -x509` marks a self-signed certificate as a
//! CA, and rustls refuses a CA certificate from a server. So the verifier here also trusts a server certificate that is
//! itself in the bundle, but only while it is valid and only for its own host names.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use rustls_platform_verifier::Verifier as Platform;
use secrecy::{ExposeSecret, SecretString};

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
    pub(super) fn config(&self) -> Result<ClientConfig, String> {
        let provider = CryptoProvider::get_default().ok_or("no TLS provider is installed")?;
        let setup_error = |error: Error| format!("cannot set up TLS: {error}");
        let bundle = self.ca_bundle.as_deref().map(|pem| certificates(pem, "the CA bundle")).transpose()?;
        let trust = if self.insecure_skip_verify {
            Trust::SkipVerification
        } else {
            let bundle = bundle.unwrap_or_default();
            let platform = Platform::new_with_extra_roots(bundle.clone(), provider.clone()).map_err(setup_error)?;
            Trust::Roots { platform, bundle }
        };
        let verifier = Arc::new(Verifier { trust, algorithms: provider.signature_verification_algorithms });
        let config = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let config = config.map_err(setup_error)?.dangerous().with_custom_certificate_verifier(verifier);

        let Some(ClientCertificate { chain, key }) = &self.client_certificate else {
            return Ok(config.with_no_client_auth());
        };
        let chain = certificates(chain, "the client certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key.expose_secret().as_bytes())
            .map_err(|_| "the client key holds no PEM private key, or an encrypted one")?;
        config.with_client_auth_cert(chain, key).map_err(|error| match error {
            Error::InconsistentKeys(_) => "the client key is not that of the client certificate".into(),
            error => format!("the client certificate or its key cannot be used: {error}"),
        })
    }
}

/// Parses one or more PEM certificates. `what` names their source in the error message.
fn certificates(pem: &str, what: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(format!("{what} holds no PEM certificate")),
    }
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
enum Trust {
    Roots { platform: Platform, bundle: Vec<CertificateDer<'static>> },
    SkipVerification,
}

/// Returns whether a certificate was refused only because its issuer is unknown or because it is itself a CA. webpki
/// checks the dates of a certificate before either of these, so such a certificate is known to be within its dates.
fn is_issuer_error(error: &Error) -> bool {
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
        let Trust::Roots { platform, bundle } = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        match platform.verify_server_cert(certificate, intermediates, name, ocsp_response, now) {
            Err(error) if is_issuer_error(&error) && bundle.contains(certificate) => {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
