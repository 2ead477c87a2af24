//! Makes the keyed digests by which glhook recognises secrets without storing them: the tags in a hook's description,
//! one for each token, header and URL variable, and `status.fingerprint`, the hash of a whole hook as last applied.
//! Both are stored, so their bytes must not change: see `docs/stored-formats.md`.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use secrecy::{ExposeSecret, SecretString};
use sha2::Sha256;

use super::hidden_field::HiddenField;
use super::ownership_mark::Identity;

/// The public ID of the HMAC key for digests of secrets has this many characters.
const KEY_ID_LENGTH: usize = 8;
/// The digest of one token, header or URL variable, as a hook's description stores it, has this many characters of
/// base64, which hold 42 bits.
const TAG_DIGEST_LENGTH: usize = 7;

/// A `FingerprintKey` is the HMAC key for digests of secrets. It is derived from the GitLab API token, so that somebody
/// who can only read the digests in a hook's description cannot use them to test guesses at a secret.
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

    /// Returns the HMAC key's public ID. It is stored beside each digest of secrets, so that a new GitLab API token,
    /// which changes the key, is not mistaken for a change to the secrets.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Tells whether an object's `status.fingerprint`, the hash of its hook as last applied, was made with this HMAC
    /// key.
    pub fn is_key_of(&self, fingerprint: &str) -> bool {
        fingerprint.starts_with(&self.id)
    }

    /// Returns the tag that stands for one token, header or URL variable in a hook's description: a letter for the kind
    /// of field, and a short digest of the value. The digest covers the hook's owner too, so that nobody can see that
    /// two hooks share a secret.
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
