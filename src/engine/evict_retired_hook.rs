//! Decides which retired hook gives up its place when GitLab's limit on hooks leaves no room for a new one. The
//! functions here do no I/O.

use std::sync::LazyLock;

use regex::Regex;

use super::ownership_mark::{Identity, Ownership};
use crate::gitlab::{GitLabError, Hook};

/// This pattern finds a number in brackets, which are full-width in Chinese and Japanese.
static NUMBER_IN_BRACKETS: LazyLock<Regex> =
    LazyLock::new(|| Regex::new("[(（][0-9]+[^ 0-9]{0,2}[)）]").expect("a valid regex"));

/// Tells whether GitLab refused to create a hook because the project or group is full.
///
/// GitLab translates this message, "Maximum number of project hooks (100) exceeded", so it is recognised by the limit
/// in brackets. No other refusal of a hook has a bare number in brackets.
pub fn is_limit_reached(error: &GitLabError) -> bool {
    matches!(error, GitLabError::Rejected(message) if NUMBER_IN_BRACKETS.is_match(message))
}

/// Chooses the retired hook to delete before its drain period is over, so that the object `identity` can create one.
///
/// The hook that was retired first is chosen, since its queue is the likeliest to be empty. A replacement may also take
/// the place of another object's retired hook, or else the objects of a project with one free place could only rotate a
/// secret once in each drain period. Another installation's hooks are never chosen.
pub fn hook_to_give_way(hooks: &[Hook], identity: &Identity, is_replacement: bool) -> Option<u64> {
    let retirement = |hook: &Hook| {
        let Ownership::Marked(mark) = Ownership::of(hook.description()) else { return None };
        let may_go = if is_replacement { mark.identity.owner == identity.owner } else { mark.identity == *identity };
        if may_go { Some((mark.retired_at?, hook.id)) } else { None }
    };
    hooks.iter().filter_map(retirement).min().map(|(_, id)| id)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_limit_is_recognised_in_any_language_and_no_other_refusal_passes_for_it() {
        let is_limit = |message: &str| is_limit_reached(&GitLabError::Rejected(message.into()));
        assert!(is_limit("Maximum number of project hooks (100) exceeded"));
        assert!(is_limit("Höchstzahl von group hooks (50) überschritten"));
        assert!(is_limit("超过project hooks的最大数量（100）"));
        assert!(!is_limit("Invalid url given"));
        assert!(!is_limit("Name is too long (maximum is 55 characters)"));
    }

    #[test]
    fn only_a_retired_hook_of_this_installation_gives_way() {
        let hook = |id: u64, fields: &str| -> Hook {
            serde_json::from_value(json!({"id": id, "url": "", "description": format!("glhook:v1 {fields}")})).unwrap()
        };
        let hooks = [
            hook(1, "owner=prod object=shop/ci"),
            hook(2, "owner=other object=shop/ci retired=1"),
            hook(3, "owner=prod object=shop/ci retired=3"),
            hook(4, "owner=prod object=shop/chat retired=2"),
        ];
        let identity = Identity::new(&"prod".parse().unwrap(), "shop", "ci");
        assert_eq!(hook_to_give_way(&hooks, &identity, true), Some(4));
        assert_eq!(hook_to_give_way(&hooks, &identity, false), Some(3));
        assert_eq!(hook_to_give_way(&hooks[..2], &identity, true), None);
    }
}
