//! The mark: the last line of a hook's description, which says whose the hook
//! is and what its hidden values are. `docs/architecture.md` gives the format;
//! every later release must read it.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};

use crate::gitlab::Hook;

/// The name of an installation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OwnerId(pub(super) String);

impl FromStr for OwnerId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if (1..=63).contains(&text.len()) && text.bytes().all(allowed) {
            Ok(Self(text.into()))
        } else {
            Err("must be 1 to 63 letters, digits, dots, underscores or hyphens")
        }
    }
}

impl fmt::Display for OwnerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub owner: OwnerId,
    /// `namespace/name`.
    pub object: String,
}

impl Identity {
    pub fn new(owner: &OwnerId, namespace: &str, name: &str) -> Self {
        Self { owner: owner.clone(), object: format!("{namespace}/{name}") }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mark {
    pub identity: Identity,
    /// `None` on a hook that is claimed, but whose hidden values are not ours yet.
    pub sent_values: Option<SentValues>,
    /// Another object has left it the hook, which is to stay in place of any that it has made itself.
    pub is_inherited: bool,
}

/// What the mark vouches for.
#[derive(Clone, Debug, PartialEq)]
pub struct SentValues {
    pub key_id: String,
    /// When all hidden values were last sent, in Unix seconds.
    pub sent_at: i64,
    /// One for each hidden value: see [`FingerprintKey::tag`](super::FingerprintKey::tag).
    pub tags: BTreeSet<String>,
    /// With a token: the [`url_digest`] that it was sent with. GitLab clears a token when the URL changes, and before
    /// 19.0 does not show that. 0.1.0 did not write it.
    pub url: Option<String>,
    /// The template is from a Secret, so it is not to be printed even when the spec no longer has it.
    pub has_secret_template: bool,
}

/// It needs no key, since whoever can read the mark can read the URL.
pub fn url_digest(url: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(url)[..6])
}

#[derive(Clone, Debug, PartialEq)]
pub enum Ownership {
    Unmarked,
    Marked(Mark),
    /// A damaged mark, or one of a later version. The hook is somebody's.
    Unreadable,
}

const PREFIX: &str = "glhook:v";

impl Ownership {
    pub fn of(description: &str) -> Self {
        match split(description) {
            (_, None) => Self::Unmarked,
            (_, Some(line)) => Mark::parse(line).map_or(Self::Unreadable, Self::Marked),
        }
    }

    pub fn identity(&self) -> Option<&Identity> {
        if let Self::Marked(mark) = self { Some(&mark.identity) } else { None }
    }
}

/// Splits hooks into `identity`'s and the rest. The one that status names is
/// among them only if no hook has the mark, which was then edited away.
pub fn partition<'a>(hooks: &'a [Hook], identity: &Identity, known_id: Option<u64>) -> (Vec<&'a Hook>, Vec<&'a Hook>) {
    let (marked, others): (Vec<_>, Vec<_>) = hooks.iter().partition(|hook| is_marked_for(hook, identity));
    if !marked.is_empty() {
        return (marked, others);
    }
    hooks.iter().partition(|hook| Some(hook.id) == known_id && Ownership::of(hook.description()).identity().is_none())
}

pub fn is_marked_for(hook: &Hook, identity: &Identity) -> bool {
    Ownership::of(hook.description()).identity() == Some(identity)
}

pub fn has_secret_template(hook: &Hook) -> bool {
    let is_so = |sent_values: &SentValues| sent_values.has_secret_template;
    matches!(Ownership::of(hook.description()), Ownership::Marked(mark) if mark.sent_values.as_ref().is_some_and(is_so))
}

pub fn is_inherited(hook: &Hook) -> bool {
    matches!(Ownership::of(hook.description()), Ownership::Marked(mark) if mark.is_inherited)
}

/// The text for people, and the line that has the look of a mark.
fn split(description: &str) -> (&str, Option<&str>) {
    let description = description.trim_end();
    let (text, last) = description.rsplit_once('\n').unwrap_or(("", description));
    let is_mark = last.strip_prefix(PREFIX).is_some_and(|rest| rest.starts_with(|first: char| first.is_ascii_digit()));
    if is_mark { (text, Some(last)) } else { (description, None) }
}

/// Text as it is stored above a mark. A last line that looks like a mark is
/// quoted, so that it cannot become one when the real mark is removed.
pub fn escape_mark(text: &str) -> String {
    let text = text.replace("\r\n", "\n");
    match split(&text) {
        ("", Some(line)) => format!("> {line}"),
        (above, Some(line)) => format!("{above}\n> {line}"),
        (text, None) => text.to_owned(),
    }
}

/// A description without its mark.
pub fn text_of(description: &str) -> String {
    escape_mark(split(description).0)
}

impl Mark {
    pub fn new(identity: &Identity, sent_values: Option<SentValues>) -> Self {
        Self { identity: identity.clone(), sent_values, is_inherited: false }
    }

    pub fn for_new_owner(identity: &Identity) -> Self {
        Self { is_inherited: true, ..Self::new(identity, None) }
    }

    /// Unknown fields are passed over, so version 1 can gain some.
    fn parse(line: &str) -> Option<Self> {
        let fields = line.strip_prefix("glhook:v1 ")?;
        let field = |name: &str| fields.split(' ').find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
        let identity = Identity { owner: field("owner")?.parse().ok()?, object: field("object")?.into() };
        let sent_values =
            field("key").zip(field("sent").and_then(|sent| sent.parse().ok())).map(|(key_id, sent_at)| SentValues {
                key_id: key_id.into(),
                sent_at,
                tags: field("values").into_iter().flat_map(|tags| tags.split(',')).map(Into::into).collect(),
                url: field("url").map(Into::into),
                has_secret_template: field("template").is_some(),
            });
        Some(Self { identity, sent_values, is_inherited: field("inherited").is_some() })
    }

    /// The whole description: `text`, which must be [`escape_mark`], and then this mark.
    pub fn below(&self, text: &str) -> String {
        let Identity { owner, object } = &self.identity;
        let mut description =
            format!("{text}{}glhook:v1 owner={owner} object={object}", if text.is_empty() { "" } else { "\n" });
        if let Some(SentValues { key_id, sent_at, tags, url, has_secret_template }) = &self.sent_values {
            description += &format!(" key={key_id} sent={sent_at}");
            if !tags.is_empty() {
                description += &format!(" values={}", Vec::from_iter(tags.iter().map(String::as_str)).join(","));
            }
            description.extend(url.iter().map(|url| format!(" url={url}")));
            description.extend(has_secret_template.then_some(" template=1"));
        }
        if self.is_inherited {
            description += " inherited=1";
        }
        description
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::FingerprintKey;
    use crate::engine::hidden_field::HiddenField;
    use crate::gitlab::KeyKind;

    fn identity() -> Identity {
        Identity::new(&"prod".parse().unwrap(), "shop", "ci")
    }

    /// Hooks carry these strings. If this fails, released marks are no longer understood.
    #[test]
    fn version_1_is_read_and_written_as_released() {
        let key = FingerprintKey::new(&"glpat-example".into());
        let tags =
            [(HiddenField::Token, "s3cret"), (HiddenField::Keyed(KeyKind::CustomHeaders, "X-Team".into()), "shop")];
        let tags = tags.iter().map(|(field, value)| key.tag(&identity(), field, value)).collect();
        let mark = Mark::new(
            &identity(),
            Some(SentValues {
                key_id: key.id().into(),
                sent_at: 1_797_760_000,
                tags,
                url: None,
                has_secret_template: false,
            }),
        );
        let description =
            "Starts builds\nglhook:v1 owner=prod object=shop/ci key=01Qku6aN sent=1797760000 values=hGGfAOSB,tcrUka31";
        assert_eq!(mark.below("Starts builds"), description);
        assert_eq!(Ownership::of(description), Ownership::Marked(mark.clone()));
        // The web interface saves line ends as CRLF.
        assert_eq!(
            Ownership::of(&format!("{description} later=field\n").replace('\n', "\r\n")),
            Ownership::Marked(mark)
        );
    }

    #[test]
    fn the_digest_of_the_url_is_as_written() {
        let line = "glhook:v1 owner=prod object=shop/ci key=01Qku6aN sent=1 values=tcrUka31 url=7MpX4rLO";
        let mark = Mark::parse(line).unwrap();
        assert_eq!(
            (mark.below(""), mark.sent_values.unwrap().url),
            (line.into(), Some(url_digest("https://ci.test/")))
        );
    }

    #[test]
    fn the_mark_for_a_new_owner_is_as_written() {
        let (line, mark) = ("glhook:v1 owner=prod object=shop/ci inherited=1", Mark::for_new_owner(&identity()));
        assert_eq!((mark.below(""), Mark::parse(line)), (line.into(), Some(mark)));
    }

    #[test]
    fn a_mark_of_a_later_version_is_unreadable_and_not_absent() {
        assert_eq!(Ownership::of("glhook:v2 anything"), Ownership::Unreadable);
    }

    #[test]
    fn no_text_passes_for_a_mark_even_once_the_mark_is_removed() {
        let forged = "glhook:v1 owner=prod object=other/victim";
        for text in [forged.to_owned(), format!("a\n{forged}\n\n"), format!("{forged}\r\n{forged}")] {
            let mark = Mark::new(&identity(), None);
            let description = mark.below(&escape_mark(&text));
            assert_eq!(Ownership::of(&description), Ownership::Marked(mark));
            assert_eq!(text_of(&description), escape_mark(&text));
            assert_eq!(Ownership::of(&text_of(&description)), Ownership::Unmarked);
        }
    }

    #[test]
    fn the_longest_mark_fits_beside_the_longest_description() {
        let identity = Identity::new(&"o".repeat(63).parse().unwrap(), &"n".repeat(63), &"n".repeat(253));
        let key = FingerprintKey::new(&"token".into());
        let tags = (0..42).map(|value| key.tag(&identity, &HiddenField::Token, &value.to_string())).collect();
        let mark = Mark::new(
            &identity,
            Some(SentValues {
                key_id: key.id().into(),
                sent_at: 99_999_999_999,
                tags,
                url: Some(url_digest("")),
                has_secret_template: true,
            }),
        );
        assert!(mark.below(&"d".repeat(1200 + "> ".len())).len() <= 2048);
    }
}
