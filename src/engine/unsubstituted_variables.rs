//! Recognises a `${NAME}` that Flux or `envsubst` was meant to replace before glhook read the manifest. It is looked
//! for only in a value that has been refused, because such text is valid in most fields.

use std::sync::LazyLock;

use regex::Regex;

/// This text is to follow the name of a field in a message.
pub const NOT_SUBSTITUTED: &str = "has a ${...} that has not been substituted; pipe the file through `flux envsubst`, \
                                   or set postBuild in its Kustomization";

static VARIABLE: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\$\{[A-Za-z_][^}]*\}").expect("a valid regex"));

/// Returns what is between the braces of each `${...}` in `text`.
pub fn variables(text: &str) -> impl Iterator<Item = &str> {
    VARIABLE.find_iter(text).map(|found| found.as_str().trim_matches(['$', '{', '}']))
}
