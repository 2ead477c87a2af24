//! Reads and writes the mark, which is the last line of a hook's description in GitLab. The mark says which object owns
//! the hook, as an owner reference does in Kubernetes, and holds digests of the values that GitLab never shows again.
//!
//! `docs/stored-formats.md` describes the format, which every later release must be able to read.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use crate::gitlab::Hook;

/// Every version of the ownership mark in a hook's description starts with this prefix and a digit.
const PREFIX: &str = "glhook:v";
/// GitLab refuses a description with more characters than this.
const MAX_DESCRIPTION_LENGTH: usize = 2048;

/// An `OwnerId` names one installation of glhook, so that several can manage hooks on the same project.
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

/// An `Identity` names the owner of a hook: an installation of glhook, and one of its objects.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub owner: OwnerId,
    /// The Kubernetes object that owns the hook is written as `namespace/name`.
    pub object: String,
}

impl Identity {
    pub fn new(owner: &OwnerId, namespace: &str, name: &str) -> Self {
        Self { owner: owner.clone(), object: format!("{namespace}/{name}") }
    }
}

/// A `Mark` is the parsed line in a hook's description that says who owns the hook, and which tokens, headers and URL
/// variables glhook has sent to it.
#[derive(Clone, Debug, PartialEq)]
pub struct Mark {
    pub identity: Identity,
    /// The record of sent values is `None` if the object owns the hook but has not yet written the hook's tokens,
    /// headers and URL variables.
    pub sent_values: Option<SentValues>,
    /// A hook is inherited if another object has orphaned it and left it to this one. The new owner keeps it, and
    /// deletes any hook that it has created itself in the meantime.
    pub is_inherited: bool,
    /// A hook is retired once another hook has taken its place. Its events are off from this time on, and it stays only
    /// so that GitLab can deliver what it had queued for it.
    pub retired_at: Option<Timestamp>,
}

/// `SentValues` is the record, kept in a hook's description, of the tokens, headers and URL variables that were last
/// sent to GitLab. Those values cannot be read back, so a spec is compared with this record instead.
#[derive(Clone, Debug, PartialEq)]
pub struct SentValues {
    /// The key ID names the HMAC key under which the hook's tokens, headers and URL variables were digested. It changes
    /// with the GitLab API token.
    pub key_id: String,
    /// This is the time at which the hook's tokens, headers and URL variables were last sent all together, in Unix
    /// seconds.
    pub sent_at: i64,
    /// A tag is a short keyed digest of the value of one token, header or URL variable, made by
    /// [`FingerprintKey::tag`](super::FingerprintKey::tag).
    pub tags: BTreeSet<String>,
    /// For a hook with a token, this is the [`url_digest`] of the URL that the token was sent with. GitLab clears the
    /// token when the URL changes, and before 19.0 does not show that it has. glhook 0.1.0 did not record this field.
    pub url: Option<String>,
    /// This flag says that the hook's payload template came from a Secret, so that no command prints the template, even
    /// after it has been taken out of the spec.
    pub has_secret_template: bool,
}

/// Returns a short digest of a hook's URL, to be stored in the hook's description. The digest needs no key, since
/// whoever can read the description can read the URL.
pub fn url_digest(url: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&Sha256::digest(url)[..6])
}

/// `Ownership` is what a hook's description says about who manages the hook.
#[derive(Clone, Debug, PartialEq)]
pub enum Ownership {
    Unmarked,
    Marked(Mark),
    /// The ownership mark is damaged, or was written by a later version of glhook. The hook then counts as belonging to
    /// another installation of glhook.
    Unreadable,
}

impl Ownership {
    pub fn of(description: &str) -> Self {
        match split(description).mark_line {
            None => Self::Unmarked,
            Some(line) => Mark::parse(line).map_or(Self::Unreadable, Self::Marked),
        }
    }

    /// Returns the hook's owner, if its description has an ownership mark that can be parsed.
    pub fn identity(&self) -> Option<&Identity> {
        if let Self::Marked(mark) = self { Some(&mark.identity) } else { None }
    }
}

/// A `Partition` divides a project's hooks into those of one object and all the rest. The retired hooks of other
/// objects are in none of its parts, since they take no events and are about to go.
pub struct Partition<'a> {
    /// These are the object's hooks that are not retired.
    pub ours: Vec<&'a Hook>,
    pub retired: Vec<&'a Hook>,
    pub others: Vec<&'a Hook>,
}

/// Picks out the hooks whose description has the ownership mark of `identity`. If only retired ones have it, or none,
/// somebody may have edited the mark away, so the hook with `known_id` from the object's status counts as the object's,
/// unless it is marked for another object.
pub fn partition<'a>(hooks: &'a [Hook], identity: &Identity, known_id: Option<u64>) -> Partition<'a> {
    let mut partition = Partition { ours: Vec::new(), retired: Vec::new(), others: Vec::new() };
    for hook in hooks {
        match Ownership::of(hook.description()) {
            Ownership::Marked(mark) if mark.identity == *identity && mark.retired_at.is_some() => {
                partition.retired.push(hook);
            }
            Ownership::Marked(mark) if mark.identity == *identity => partition.ours.push(hook),
            Ownership::Marked(mark) if mark.retired_at.is_some() => {}
            _ => partition.others.push(hook),
        }
    }
    if partition.ours.is_empty() {
        let has_lost_its_mark =
            |hook: &mut &Hook| Some(hook.id) == known_id && Ownership::of(hook.description()).identity().is_none();
        partition.ours = partition.others.extract_if(.., has_lost_its_mark).collect();
    }
    partition
}

pub fn is_marked_for(hook: &Hook, identity: &Identity) -> bool {
    Ownership::of(hook.description()).identity() == Some(identity)
}

/// Tells whether the mark in the hook's description says that its payload template came from a Secret, and so must not
/// be printed.
pub fn has_secret_template(hook: &Hook) -> bool {
    let Ownership::Marked(mark) = Ownership::of(hook.description()) else { return false };
    mark.sent_values.is_some_and(|sent_values| sent_values.has_secret_template)
}

/// Tells whether the mark in the hook's description says that another object orphaned the hook and left it to its
/// present owner.
pub fn is_inherited(hook: &Hook) -> bool {
    matches!(Ownership::of(hook.description()), Ownership::Marked(mark) if mark.is_inherited)
}

/// Returns when the hook was retired, according to the mark in its description.
pub fn retired_at(hook: &Hook) -> Option<Timestamp> {
    let Ownership::Marked(mark) = Ownership::of(hook.description()) else { return None };
    mark.retired_at
}

/// Tells whether another hook has taken this one's place, so that it only waits to be deleted.
pub fn is_retired(hook: &Hook) -> bool {
    retired_at(hook).is_some()
}

/// Returns the hook's description with a mark which says that the object `identity` retired the hook at `now`.
///
/// The digests of the hook's secret values are left out, because a retired hook is never compared with a spec again and
/// the longest mark has no room for another field. The text above the mark is cut if somebody has left too little room.
pub fn retired_description(hook: &Hook, identity: &Identity, now: Timestamp) -> String {
    let sent_values = match Ownership::of(hook.description()) {
        Ownership::Marked(mark) => mark.sent_values,
        Ownership::Unmarked | Ownership::Unreadable => None,
    };
    let sent_values = sent_values.map(|sent| SentValues { tags: BTreeSet::new(), url: None, ..sent });
    let mark = Mark { retired_at: Some(now), ..Mark::new(identity, sent_values) };
    let room = MAX_DESCRIPTION_LENGTH.saturating_sub(mark.below("").len() + "\n".len());
    mark.below(&String::from_iter(text_of(hook.description()).chars().take(room)))
}

/// `DescriptionParts` is a hook's description, split into the text for people and glhook's ownership mark.
struct DescriptionParts<'a> {
    text: &'a str,
    /// The mark line is the description's last line, if that starts with `glhook:v` and a digit. It may still fail to
    /// parse.
    mark_line: Option<&'a str>,
}

fn split(description: &str) -> DescriptionParts<'_> {
    let description = description.trim_end();
    let (text, last_line) = description.rsplit_once('\n').unwrap_or(("", description));
    let after_prefix = last_line.strip_prefix(PREFIX);
    if after_prefix.is_some_and(|rest| rest.starts_with(|first: char| first.is_ascii_digit())) {
        DescriptionParts { text, mark_line: Some(last_line) }
    } else {
        DescriptionParts { text: description, mark_line: None }
    }
}

/// Returns the text of a hook's description in the form that is stored above the ownership mark. If its last line looks
/// like a mark, that line is quoted with `> `, so that it cannot pass for one when the real mark is removed.
pub fn escape_mark(text: &str) -> String {
    let text = text.replace("\r\n", "\n");
    let DescriptionParts { text, mark_line } = split(&text);
    match mark_line {
        Some(line) if text.is_empty() => format!("> {line}"),
        Some(line) => format!("{text}\n> {line}"),
        None => text.to_owned(),
    }
}

/// Returns a hook's description without the ownership mark on its last line.
pub fn text_of(description: &str) -> String {
    escape_mark(split(description).text)
}

impl Mark {
    pub fn new(identity: &Identity, sent_values: Option<SentValues>) -> Self {
        Self { identity: identity.clone(), sent_values, is_inherited: false, retired_at: None }
    }

    /// Returns the ownership mark that an object puts on its hook when it orphans the hook and leaves it to `identity`.
    pub fn for_new_owner(identity: &Identity) -> Self {
        Self { is_inherited: true, ..Self::new(identity, None) }
    }

    /// Parses an ownership mark in version 1 of its format. Unknown fields are ignored, so that a later release can add
    /// some to this version.
    fn parse(line: &str) -> Option<Self> {
        let fields = line.strip_prefix("glhook:v1 ")?;
        let field = |name: &str| fields.split(' ').find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
        let identity = Identity { owner: field("owner")?.parse().ok()?, object: field("object")?.into() };
        let sent_at = field("sent").and_then(|sent| sent.parse().ok());
        let sent_values = field("key").zip(sent_at).map(|(key_id, sent_at)| SentValues {
            key_id: key_id.into(),
            sent_at,
            tags: field("values").into_iter().flat_map(|tags| tags.split(',')).map(Into::into).collect(),
            url: field("url").map(Into::into),
            has_secret_template: field("template").is_some(),
        });
        // A time that cannot be read still means that the hook is retired, and counts as long ago.
        let time = |seconds: &str| Timestamp::from_second(seconds.parse().ok()?).ok();
        let retired_at = field("retired").map(|seconds| time(seconds).unwrap_or_default());
        Some(Self { identity, sent_values, is_inherited: field("inherited").is_some(), retired_at })
    }

    /// Returns a hook's whole description: `text`, and this ownership mark on a line below it. The caller must have
    /// passed `text` through [`escape_mark`].
    pub fn below(&self, text: &str) -> String {
        let Identity { owner, object } = &self.identity;
        let line_break = if text.is_empty() { "" } else { "\n" };
        let mut description = format!("{text}{line_break}glhook:v1 owner={owner} object={object}");
        if let Some(SentValues { key_id, sent_at, tags, url, has_secret_template }) = &self.sent_values {
            description += &format!(" key={key_id} sent={sent_at}");
            if !tags.is_empty() {
                let tags = Vec::from_iter(tags.iter().map(String::as_str)).join(",");
                description += &format!(" values={tags}");
            }
            if let Some(url) = url {
                description += &format!(" url={url}");
            }
            if *has_secret_template {
                description += " template=1";
            }
        }
        if self.is_inherited {
            description += " inherited=1";
        }
        if let Some(retired_at) = self.retired_at {
            description += &format!(" retired={}", retired_at.as_second());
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

    /// Hooks in GitLab have ownership marks such as this one in their descriptions. If this test fails, glhook no
    /// longer understands the marks that its releases have written.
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
        // GitLab's web interface saves a description with CRLF line ends.
        assert_eq!(
            Ownership::of(&format!("{description} later=field\n").replace('\n', "\r\n")),
            Ownership::Marked(mark)
        );
    }

    #[test]
    fn the_digest_of_the_url_is_as_written() {
        let line = "glhook:v1 owner=prod object=shop/ci key=01Qku6aN sent=1 values=tcrUka31 url=7MpX4rLO";
        let mark = Mark::parse(line).unwrap();
        assert_eq!(mark.below(""), line);
        assert_eq!(mark.sent_values.unwrap().url, Some(url_digest("https://ci.test/")));
    }

    #[test]
    fn the_mark_for_a_new_owner_is_as_written() {
        let line = "glhook:v1 owner=prod object=shop/ci inherited=1";
        let mark = Mark::for_new_owner(&identity());
        assert_eq!(mark.below(""), line);
        assert_eq!(Mark::parse(line), Some(mark));
    }

    fn retired(description: &str) -> String {
        let hook = serde_json::from_value(serde_json::json!({"id": 1, "url": "", "description": description})).unwrap();
        retired_description(&hook, &identity(), Timestamp::constant(1_800_000_000, 0))
    }

    #[test]
    fn the_mark_of_a_retired_hook_is_as_written() {
        let before =
            "Text\nglhook:v1 owner=prod object=shop/ci key=01Qku6aN sent=1 values=tcrUka31 url=7MpX4rLO template=1";
        let after = "Text\nglhook:v1 owner=prod object=shop/ci key=01Qku6aN sent=1 template=1 retired=1800000000";
        assert_eq!(retired(before), after);
    }

    #[test]
    fn a_hook_with_the_longest_description_can_be_retired() {
        let description = retired(&"가".repeat(MAX_DESCRIPTION_LENGTH));
        assert_eq!(description.chars().count(), MAX_DESCRIPTION_LENGTH);
        assert!(description.ends_with("가\nglhook:v1 owner=prod object=shop/ci retired=1800000000"));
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
