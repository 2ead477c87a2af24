//! The keys in a label selector. The API server has checked its syntax, and does all matching.

/// A requirement is `key`, `!key`, or a key and then an operator with its values.
pub fn keys_in(selector: &str) -> Vec<&str> {
    let mut is_in_values = false;
    let ends_requirement = |character| {
        is_in_values = (is_in_values || character == '(') && character != ')';
        character == ',' && !is_in_values
    };
    selector.split(ends_requirement).filter_map(key_of).collect()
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
