//! Extracts the label keys from `--selector`, which limits an operator to one shard of the cluster's objects. A Set
//! copies its own labels with those keys to its children, so that they are in its shard.
//!
//! Nothing here validates or matches a selector, because the API server does both.

/// Returns the key of each requirement in a label selector. A requirement is `key`, `!key`, or a key followed by an
/// operator and its values.
pub fn keys_in(selector: &str) -> Vec<&str> {
    let mut keys = Vec::new();
    let mut start = 0;
    let mut is_in_parentheses = false;
    for (index, character) in selector.char_indices() {
        match character {
            '(' => is_in_parentheses = true,
            ')' => is_in_parentheses = false,
            // In a label selector, a comma within parentheses separates values, as in `tier in (a,b)`. Any other comma
            // separates requirements.
            ',' if !is_in_parentheses => {
                keys.extend(key_of(&selector[start..index]));
                start = index + 1;
            }
            _ => {}
        }
    }
    keys.extend(key_of(&selector[start..]));
    keys
}

fn key_of(requirement: &str) -> Option<&str> {
    let ends_key = |character: char| character.is_whitespace() || "!=<>(".contains(character);
    requirement.split(ends_key).find(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_and_operators_are_not_taken_for_keys() {
        for (selector, expected) in [
            ("shard=team", vec!["shard"]),
            ("shard == team, tier!=web", vec!["shard", "tier"]),
            ("shard in (a, team),example.com/tier notin(web,in)", vec!["shard", "example.com/tier"]),
            (" ! canary , shard,size>2", vec!["canary", "shard", "size"]),
            ("in in (in),empty=", vec!["in", "empty"]),
            ("", vec![]),
        ] {
            assert_eq!(keys_in(selector), expected, "{selector}");
        }
    }
}
