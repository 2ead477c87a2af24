//! The cryptography behind every TLS connection. It is ring's, and RustCrypto's for what ring lacks and private CAs
//! use: the curve P-521, and ECDSA with SHA-512.

use std::sync::{Arc, LazyLock};

use p521::ecdsa::signature::Signer as _;
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use p521::elliptic_curve::sec1::ToSec1Point;
use rustls::crypto::{
    ActiveKeyExchange, CryptoProvider, KeyProvider, SharedSecret, SupportedKxGroup, WebPkiSupportedAlgorithms,
};
use rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, PrivateKeyDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
    alg_id,
};
use rustls::sign::{Signer, SigningKey, public_key_to_spki};
use rustls::{Error, NamedGroup, PeerMisbehaved, SignatureAlgorithm, SignatureScheme};
use sha2::{Digest, Sha256, Sha384, Sha512};

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is what kube uses by default")]
static RING: LazyLock<CryptoProvider> = LazyLock::new(rustls::crypto::ring::default_provider);

pub static CRYPTO_PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let mut provider = RING.clone();
    provider.signature_verification_algorithms = with_more_ecdsa(provider.signature_verification_algorithms);
    // In TLS 1.2, a server whose key is on a curve takes only clients that offer that curve for the key exchange.
    provider.kx_groups.push(&P521Group);
    provider.key_provider = &Keys;
    Arc::new(provider)
});

/// These are the combinations that ring lacks. In TLS 1.3 a scheme means only the first algorithm that is listed for
/// it, which for SHA-512 must be the one on P-521.
static MORE_ECDSA: [Ecdsa; 5] = [
    Ecdsa(Curve::P521, Hash::Sha512),
    Ecdsa(Curve::P521, Hash::Sha384),
    Ecdsa(Curve::P521, Hash::Sha256),
    Ecdsa(Curve::P384, Hash::Sha512),
    Ecdsa(Curve::P256, Hash::Sha512),
];

/// Adds [`MORE_ECDSA`] to ring's algorithms. The lists are leaked, because rustls takes static ones.
fn with_more_ecdsa(ring: WebPkiSupportedAlgorithms) -> WebPkiSupportedAlgorithms {
    let mut all = ring.all.to_vec();
    let mut mapping = Vec::from_iter(ring.mapping.iter().map(|(scheme, algorithms)| (*scheme, algorithms.to_vec())));
    mapping.push((SignatureScheme::ECDSA_NISTP521_SHA512, Vec::new()));
    for ecdsa in &MORE_ECDSA {
        all.push(ecdsa);
        for (scheme, algorithms) in &mut mapping {
            if *scheme == ecdsa.scheme() {
                algorithms.push(ecdsa);
            }
        }
    }
    let mapping = Vec::from_iter(mapping.into_iter().map(|(scheme, algorithms)| (scheme, &*algorithms.leak())));
    WebPkiSupportedAlgorithms { all: all.leak(), mapping: mapping.leak() }
}

#[derive(Debug)]
enum Curve {
    P256,
    P384,
    P521,
}

#[derive(Debug)]
enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Debug)]
struct Ecdsa(Curve, Hash);

impl Ecdsa {
    /// Returns the scheme under which a handshake is signed in this way. In TLS 1.2, a scheme fixes only the hash.
    fn scheme(&self) -> SignatureScheme {
        match self.1 {
            Hash::Sha256 => SignatureScheme::ECDSA_NISTP256_SHA256,
            Hash::Sha384 => SignatureScheme::ECDSA_NISTP384_SHA384,
            Hash::Sha512 => SignatureScheme::ECDSA_NISTP521_SHA512,
        }
    }

    fn verify(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), p521::ecdsa::Error> {
        let digest = match self.1 {
            Hash::Sha256 => Sha256::digest(message).to_vec(),
            Hash::Sha384 => Sha384::digest(message).to_vec(),
            Hash::Sha512 => Sha512::digest(message).to_vec(),
        };
        match self.0 {
            Curve::P256 => p256::ecdsa::VerifyingKey::from_sec1_bytes(key)?
                .verify_prehash(&digest, &p256::ecdsa::Signature::from_der(signature)?),
            Curve::P384 => p384::ecdsa::VerifyingKey::from_sec1_bytes(key)?
                .verify_prehash(&digest, &p384::ecdsa::Signature::from_der(signature)?),
            Curve::P521 => p521::ecdsa::VerifyingKey::from_sec1_bytes(key)?
                .verify_prehash(&digest, &p521::ecdsa::Signature::from_der(signature)?),
        }
    }
}

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        self.verify(key, message, signature).map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        match self.0 {
            Curve::P256 => alg_id::ECDSA_P256,
            Curve::P384 => alg_id::ECDSA_P384,
            Curve::P521 => alg_id::ECDSA_P521,
        }
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        match self.1 {
            Hash::Sha256 => alg_id::ECDSA_SHA256,
            Hash::Sha384 => alg_id::ECDSA_SHA384,
            Hash::Sha512 => alg_id::ECDSA_SHA512,
        }
    }
}

#[derive(Debug)]
struct P521Group;

impl SupportedKxGroup for P521Group {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let mut bytes = p521::FieldBytes::default();
        RING.secure_random.fill(&mut bytes)?;
        // The 66 bytes hold 521 bits. They then exceed the curve's order with a probability of about 2^-260.
        bytes[0] &= 1;
        let secret = p521::SecretKey::from_bytes(&bytes).map_err(|_| Error::FailedToGetRandomBytes)?;
        Ok(Box::new(P521Exchange { public_key: secret.public_key().to_sec1_point(false), secret }))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

struct P521Exchange {
    secret: p521::SecretKey,
    public_key: p521::Sec1Point,
}

impl ActiveKeyExchange for P521Exchange {
    fn complete(self: Box<Self>, peer_key: &[u8]) -> Result<SharedSecret, Error> {
        let peer_key = p521::PublicKey::from_sec1_bytes(peer_key).map_err(|_| PeerMisbehaved::InvalidKeyShare)?;
        Ok(self.secret.diffie_hellman(&peer_key).raw_secret_bytes().as_slice().into())
    }

    fn pub_key(&self) -> &[u8] {
        self.public_key.as_bytes()
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

/// `Keys` loads the private key of a client certificate.
#[derive(Debug)]
struct Keys;

impl KeyProvider for Keys {
    fn load_private_key(&self, key: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, Error> {
        RING.key_provider.load_private_key(key.clone_key()).or_else(|error| {
            let secret = p521::SecretKey::from_der(key.secret_der()).map_err(|_| error)?;
            Ok(Arc::new(P521Key(secret.into())) as Arc<dyn SigningKey>)
        })
    }
}

#[derive(Clone, Debug)]
struct P521Key(p521::ecdsa::SigningKey);

impl SigningKey for P521Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        if offered.contains(&self.scheme()) { Some(Box::new(self.clone())) } else { None }
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(public_key_to_spki(&alg_id::ECDSA_P521, self.0.verifying_key().to_sec1_point(false)))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl Signer for P521Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let signature: p521::ecdsa::Signature =
            self.0.try_sign(message).map_err(|error| Error::General(error.to_string()))?;
        Ok(signature.to_der().as_bytes().into())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ECDSA_NISTP521_SHA512
    }
}

#[cfg(test)]
mod tests {
    use rustls::pki_types::CertificateDer;
    use rustls::pki_types::pem::PemObject;
    use rustls::server::WebPkiClientVerifier;
    use rustls::version::{TLS12, TLS13};
    use rustls::{ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection};
    use testbed::tls::fixture;

    use super::*;

    fn send(from: &mut Connection, to: &mut Connection) {
        let mut bytes = Vec::new();
        from.write_tls(&mut bytes).unwrap();
        let mut unread = &bytes[..];
        while !unread.is_empty() {
            to.read_tls(&mut unread).unwrap();
            to.process_new_packets().unwrap();
        }
    }

    #[test]
    fn a_handshake_can_use_p_521_throughout() {
        let chain = Vec::from_iter(CertificateDer::pem_file_iter(fixture("key-P-521.pem")).unwrap().flatten());
        let key = PrivateKeyDer::from_pem_file(fixture("p521.key")).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(chain[1].clone()).unwrap();
        let provider = Arc::new(CryptoProvider { kx_groups: vec![&P521Group], ..(**CRYPTO_PROVIDER).clone() });
        for version in [&TLS12, &TLS13] {
            let clients = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone());
            let server = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[version]);
            let server = server.unwrap().with_client_cert_verifier(clients.build().unwrap());
            let server = server.with_single_cert(chain.clone(), key.clone_key()).unwrap();
            let client = ClientConfig::builder_with_provider(CRYPTO_PROVIDER.clone());
            let client = client.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots.clone());
            let client = client.with_client_auth_cert(chain.clone(), key.clone_key()).unwrap();

            let mut server = ServerConnection::new(server.into()).unwrap().into();
            let mut client = ClientConnection::new(client.into(), "127.0.0.1".try_into().unwrap()).unwrap().into();
            for _ in 0..3 {
                send(&mut client, &mut server);
                send(&mut server, &mut client);
            }
            assert!(!client.is_handshaking() && !server.is_handshaking(), "{version:?}");
        }
    }
}
