//! This module decides what counts as a credential, both for masking output and for `glhook import`, which keeps
//! credentials out of the manifests that it prints.
//!
//! Nothing says which parts of a URL or a text are secret, so the decision is a heuristic. It goes by a part's
//! position, by the name that it has, and by how random it looks.

mod in_text;
mod in_url;
mod randomness;

pub use in_text::{find_in_text, masked_in_text};
pub use in_url::{Credential, REDACTED, VARIABLE, find, has_token_format, masked, masked_url};
