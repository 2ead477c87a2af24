//! The key of the digests in marks and fingerprints.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, Mac};
use secrecy::{ExposeSecret, SecretString};
use sha2::Sha256;

use super::hidden_field::HiddenField;
use super::mark::Identity;

/// Derived from the API token, so that those who can read a mark cannot test guesses against it.
#[derive(Clone)]
pub struct FingerprintKey {
    mac: Hmac<Sha256>,
    id: String,
}

impl FingerprintKey {
    pub fn new(api_token: &SecretString) -> Self {
        let keyed = |key: &[u8]| Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        let derived = keyed(api_token.expose_secret().as_bytes()).chain_update("glhook fingerprint v1").finalize();
        let mut key = Self { mac: keyed(&derived.into_bytes()), id: String::new() };
        key.id = key.digest(["key id"], 8);
        key
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether a fingerprint of a whole hook is under this key.
    pub fn has_made(&self, fingerprint: &str) -> bool {
        fingerprint.starts_with(&self.id)
    }

    /// The slot's letter and 42 bits. The identity is mixed in, so that equal secrets on two hooks do not show.
    pub(super) fn tag(&self, identity: &Identity, field: &HiddenField, value: &str) -> String {
        let letter = field.letter();
        let parts = [&identity.owner.0, &identity.object, letter, field.key().unwrap_or_default(), value];
        format!("{letter}{}", self.digest(parts, 7))
    }

    pub(super) fn digest<'a>(&self, parts: impl IntoIterator<Item = &'a str>, characters: usize) -> String {
        let mac = parts
            .into_iter()
            .fold(self.mac.clone(), |mac, part| mac.chain_update((part.len() as u64).to_be_bytes()).chain_update(part));
        BASE64_URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes())[..characters].to_owned()
    }
}
