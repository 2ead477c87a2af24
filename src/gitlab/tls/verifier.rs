//! Decides whether to trust a server's certificate.
//!
//! A CA bundle is trusted in the same way as by curl and Go. `openssl req -x509` marks a self-signed certificate as a
//! CA, and rustls refuses a CA certificate from a server. So the verifier here also trusts a server certificate that is
//! itself in the bundle, but only while it is valid and only for its own host names.

use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use rustls_platform_verifier::Verifier as Platform;

use super::provider::CRYPTO_PROVIDER;

pub const NO_ROOTS: &str = "this machine has no CA certificates";

#[derive(Debug)]
pub struct Verifier {
    pub trust: Trust,
    pub algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
pub enum Trust {
    /// The system's root certificates are trusted, and so is the bundle.
    Roots { bundle: Option<Bundle> },
    /// Any certificate is taken, and so is any signature of the handshake. That signature only shows that the server
    /// has the certificate's key, which proves nothing where anybody may bring a certificate of their own.
    SkipVerification,
}

/// A `Bundle` holds the certificates that one connection trusts besides the system's.
#[derive(Debug)]
pub struct Bundle {
    certificates: Vec<CertificateDer<'static>>,
    roots: Arc<WebPkiServerVerifier>,
}

impl Bundle {
    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Result<Self, Error> {
        let mut store = RootCertStore::empty();
        for certificate in &certificates {
            store.add(certificate.clone())?;
        }
        let roots = WebPkiServerVerifier::builder_with_provider(store.into(), CRYPTO_PROVIDER.clone()).build();
        Ok(Self { certificates, roots: roots.map_err(|error| Error::General(error.to_string()))? })
    }
}

/// Returns the system's root certificates, which the whole process shares, or `None` if there are none.
///
/// They are loaded by the first handshake that needs them, so plain HTTP needs none. A failure is not remembered,
/// because its cause can pass, as a shortage of file descriptors does.
fn system_roots() -> Option<&'static Platform> {
    static ROOTS: OnceLock<Platform> = OnceLock::new();
    if let Some(roots) = ROOTS.get() {
        return Some(roots);
    }
    let loaded = Platform::new(CRYPTO_PROVIDER.clone()).ok()?;
    Some(ROOTS.get_or_init(|| loaded))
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
        let Trust::Roots { bundle } = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let verify = |roots: &dyn ServerCertVerifier| {
            roots.verify_server_cert(certificate, intermediates, name, ocsp_response, now)
        };
        let by_system = || system_roots().map(|roots| verify(roots));
        let Some(bundle) = bundle else { return by_system().unwrap_or_else(|| Err(Error::General(NO_ROOTS.into()))) };
        let Err(bundle_error) = verify(&*bundle.roots) else { return Ok(ServerCertVerified::assertion()) };
        // If neither trusts the certificate, the error that says more is that of the one which knows its issuer.
        let result = match by_system() {
            Some(Ok(verified)) => Ok(verified),
            Some(Err(system_error)) if bundle_error == CertificateError::UnknownIssuer.into() => Err(system_error),
            Some(Err(_)) | None => Err(bundle_error),
        };
        match result {
            Err(error) if is_issuer_error(&error) && bundle.certificates.contains(certificate) => {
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
        match self.trust {
            Trust::SkipVerification => Ok(HandshakeSignatureValid::assertion()),
            _ => verify_tls12_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trust {
            Trust::SkipVerification => Ok(HandshakeSignatureValid::assertion()),
            _ => verify_tls13_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
