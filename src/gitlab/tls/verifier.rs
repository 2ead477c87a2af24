//! Decides whether to trust a server's certificate.
//!
//! A CA bundle is trusted in the same way as by curl and Go. `openssl req -x509` marks a self-signed certificate as a
//! CA, and rustls refuses a CA certificate from a server. So the verifier here also trusts a server certificate that is
//! itself in the bundle, but only while it is valid and only for its own host names.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use rustls_platform_verifier::Verifier as Platform;

pub const NO_ROOTS: &str = "this machine has no CA certificates";

#[derive(Debug)]
pub struct Verifier {
    pub trust: Trust,
    pub algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
pub enum Trust {
    Roots {
        platform: Platform,
        bundle: Vec<CertificateDer<'static>>,
    },
    /// The machine has no root certificates, and there is no bundle. Plain HTTP needs none, so only a handshake fails.
    NoRoots,
    /// Any certificate is taken, and so is any signature of the handshake. That signature only shows that the server
    /// has the certificate's key, which proves nothing where anybody may bring a certificate of their own.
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
        let (platform, bundle) = match &self.trust {
            Trust::Roots { platform, bundle } => (platform, bundle),
            Trust::NoRoots => return Err(Error::General(NO_ROOTS.into())),
            Trust::SkipVerification => return Ok(ServerCertVerified::assertion()),
        };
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
