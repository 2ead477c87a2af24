//! Explains a failed TLS handshake. rustls's own text for most of them is a Rust value, with algorithms as lists of
//! bytes.

use std::error::Error as StdError;

use jiff::Timestamp;
use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, Error};

use super::verifier::NO_ROOTS;

const REISSUE: &str = "have it issued again with RSA of 2048 bits or more, ECDSA on a NIST curve or Ed25519, and with SHA-256 or stronger";

/// These are the algorithms and curves that a certificate may use and glhook may lack, by the DER encoding of their
/// object identifiers.
const ALGORITHM_NAMES: [(&[u8], &str); 20] = [
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x04", "RSA with MD5"),
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x05", "RSA with SHA-1"),
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0e", "RSA with SHA-224"),
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a", "RSA-PSS with a key of that type or unusual parameters"),
    (b"\x06\x07\x2a\x86\x48\xce\x3d\x04\x01", "ECDSA with SHA-1"),
    (b"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x01", "ECDSA with SHA-224"),
    (b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x02", "DSA"),
    (b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x0a", "ECDSA with SHA-3"),
    (b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x0e", "RSA with SHA-3"),
    (b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x11", "ML-DSA-44"),
    (b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x12", "ML-DSA-65"),
    (b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x03\x13", "ML-DSA-87"),
    (b"\x06\x03\x2b\x65\x71", "Ed448"),
    (b"\x06\x08\x2a\x81\x1c\xcf\x55\x01\x83\x75", "SM2"),
    (b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x01", "the curve P-192"),
    (b"\x06\x05\x2b\x81\x04\x00\x21", "the curve P-224"),
    (b"\x06\x05\x2b\x81\x04\x00\x0a", "the curve secp256k1"),
    (b"\x06\x09\x2b\x24\x03\x03\x02\x08\x01\x01", "a Brainpool curve"),
    (b"\x06\x07\x2a\x86\x48\xce\x3d\x01\x01", "a curve that is given by its parameters and not by its name"),
    (b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01", "an elliptic curve other than P-256, P-384 and P-521"),
];

/// A `TlsError` says why a handshake failed and what to do about it. Its text stays the same while the cause does.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{problem}")]
pub struct TlsError {
    pub problem: String,
    pub advice: &'static str,
}

impl TlsError {
    /// Returns the explanation of a TLS error among the sources of `error`, or `None` if there is none to explain.
    pub fn find_in(error: &(dyn StdError + 'static)) -> Option<Self> {
        // An `io::Error` skips the error that it wraps when it is asked for its source.
        let chain = std::iter::successors(Some(error), |&error| match error.downcast_ref::<std::io::Error>() {
            Some(wrapper) => Some(wrapper.get_ref()? as &(dyn StdError + 'static)),
            None => error.source(),
        });
        chain.filter_map(|error| error.downcast_ref()).find_map(Self::explain)
    }

    fn explain(error: &Error) -> Option<Self> {
        match error {
            Error::InvalidCertificate(error) => {
                let Self { problem, advice } = Self::of_certificate(error);
                Some(Self { problem: format!("invalid peer certificate: {problem}"), advice })
            }
            Error::General(problem) if problem == NO_ROOTS => Some(Self::new(
                problem,
                "install the system's, or give GitLab's CA with --ca-file (caBundle in a connection)",
            )),
            Error::AlertReceived(AlertDescription::HandshakeFailure | AlertDescription::ProtocolVersion) => {
                Some(Self::new(
                    "the server refused the TLS handshake",
                    "if it wants a client certificate, give --client-cert (clientCertificate in a connection); otherwise \
                 its key, ciphers or TLS version is one that glhook does not support, such as Ed448, CBC or TLS 1.1",
                ))
            }
            _ => None,
        }
    }

    fn of_certificate(error: &CertificateError) -> Self {
        let unsupported =
            |id| Self::new(format!("it or its CA uses {}, which glhook does not support", algorithm_name(id)), REISSUE);
        match error {
            CertificateError::UnknownIssuer => {
                Self::new("its issuer is not trusted", "give its CA with --ca-file (caBundle in a connection)")
            }
            CertificateError::NotValidForNameContext { .. } => Self::new(error, "use a name that its certificate has"),
            CertificateError::ExpiredContext { not_after, .. } => {
                Self::new(format!("it expired at {}", date(*not_after)), "renew its certificate")
            }
            CertificateError::NotValidYetContext { not_before, .. } => {
                Self::new(format!("it is not valid before {}", date(*not_before)), "check this machine's clock")
            }
            CertificateError::UnsupportedSignatureAlgorithmContext { signature_algorithm_id: id, .. }
            | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext {
                public_key_algorithm_id: id, ..
            } => unsupported(id),
            CertificateError::BadSignature => Self::new(
                "a signature is wrong, or was made with an RSA key of under 2048 bits",
                "check that the CA is the one that signed it, and replace any key that short",
            ),
            CertificateError::Other(other) => match other.0.downcast_ref() {
                Some(webpki::Error::UnsupportedCertVersion) => Self::new(
                    "it is of X.509 version 1, which cannot list its host names",
                    "have it issued again with a subjectAltName, or skip verification",
                ),
                Some(webpki::Error::CaUsedAsEndEntity) => Self::new(
                    "it is marked as a CA, and is not itself trusted",
                    "give that very certificate with --ca-file (caBundle in a connection)",
                ),
                _ => Self::new(other, "have it issued again as a server's certificate"),
            },
            _ => Self::new(error, "have it issued again as a server's certificate"),
        }
    }

    fn new(problem: impl ToString, advice: &'static str) -> Self {
        Self { problem: problem.to_string(), advice }
    }
}

/// Returns the name of an algorithm. `id` is the DER encoding of its object identifier and then of its parameters.
fn algorithm_name(id: &[u8]) -> &'static str {
    let known = ALGORITHM_NAMES.iter().find(|(oid, _)| id.windows(oid.len()).any(|window| window == *oid));
    known.map_or("an uncommon algorithm", |(_, name)| name)
}

fn date(time: UnixTime) -> Timestamp {
    let seconds = i64::try_from(time.as_secs()).unwrap_or(i64::MAX);
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)
}
