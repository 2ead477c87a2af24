//! Makes the keyed digests by which glhook recognises secrets without storing them: the tags in a hook's mark, and the
//! fingerprint in an object's status. Both are stored, so their bytes must not change: see `docs/stored-formats.md`.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, Mac};
use secrecy::{ExposeSecret, SecretString};
use sha2::Sha256;

use super::hidden_field::HiddenField;
use super::mark::Identity;

/// The ID of a fingerprint key has this many characters.
const KEY_ID_LENGTH: usize = 8;
/// The digest of one hidden value in a mark has this many characters of base64, which hold 42 bits.
const TAG_DIGEST_LENGTH: usize = 7;

/// A `FingerprintKey` is the HMAC key for digests of secrets. It is derived from the GitLab API token, so that somebody
/// who can only read a hook's mark cannot use it to test guesses at a secret.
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
        key.id = key.digest(["key id"], KEY_ID_LENGTH);
        key
    }

    /// Returns the key's public ID. It is stored beside each digest, so that a new API token is not mistaken for a
    /// change to the secrets.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Tells whether the `status.fingerprint` of an object was made with this key.
    pub fn is_key_of(&self, fingerprint: &str) -> bool {
        fingerprint.starts_with(&self.id)
    }

    /// Returns the tag that stands for one hidden value in a mark: a letter for the kind of field, and a short digest.
    /// The digest covers the hook's owner too, so that nobody can see that two hooks share a secret.
    pub(super) fn tag(&self, identity: &Identity, field: &HiddenField, value: &str) -> String {
        let letter = field.letter();
        let parts = [&identity.owner.0, &identity.object, letter, field.key().unwrap_or_default(), value];
        format!("{letter}{}", self.digest(parts, TAG_DIGEST_LENGTH))
    }

    /// Returns the first `characters` of the HMAC of `parts`, in URL-safe base64. Each part is hashed after its length,
    /// so that moving text from one part to the next changes the digest.
    pub(super) fn digest<'a>(&self, parts: impl IntoIterator<Item = &'a str>, characters: usize) -> String {
        let mut mac = self.mac.clone();
        for part in parts {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part.as_bytes());
        }
        let encoded = BASE64_URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes());
        encoded[..characters].to_owned()
    }
}
