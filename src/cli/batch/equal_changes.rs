//! Finds the hooks that change in the same way, so that the text report can print each change once. The functions here
//! do no I/O.

use std::collections::HashMap;

/// A change that fewer hooks than this share is printed for each of them.
const SMALLEST_GROUP: usize = 3;

/// A `Group` is the hooks that share a change.
#[derive(Debug, PartialEq)]
pub struct Group<'a, T> {
    pub change: &'a T,
    /// The hooks are given by their positions in the list that [`group`] was given.
    pub members: Vec<usize>,
}

/// Groups hooks by their changes, in the order in which each group's first hook comes. Each hook has one or more ways
/// to write its change, the literal one first, and joins the group of the way that most hooks have. A hook that shares
/// its change with too few others is a group by itself, with the literal change.
pub fn group<T: Eq + std::hash::Hash>(hooks: &[Vec<T>]) -> Vec<Group<'_, T>> {
    let mut counts = HashMap::<&T, usize>::new();
    for ways in hooks {
        for (position, way) in ways.iter().enumerate() {
            if !ways[..position].contains(way) {
                *counts.entry(way).or_default() += 1;
            }
        }
    }
    let mut by_change = HashMap::<&T, Vec<usize>>::new();
    for (position, ways) in hooks.iter().enumerate() {
        // `max_by_key` returns the last of several equal items, and the first way is to be preferred.
        if let Some(commonest) = ways.iter().rev().max_by_key(|way| counts[way]) {
            by_change.entry(commonest).or_default().push(position);
        }
    }
    let mut groups = Vec::new();
    for (change, members) in by_change {
        if members.len() >= SMALLEST_GROUP {
            groups.push(Group { change, members });
        } else {
            groups.extend(members.into_iter().map(|member| Group { change: &hooks[member][0], members: vec![member] }));
        }
    }
    groups.sort_by_key(|group| group.members[0]);
    groups
}

/// A `Placeholder` is one of the `$(project.…)` of a Set's template, with the text that it stands for in one project.
#[derive(Clone)]
pub struct Placeholder {
    pub name: &'static str,
    pub value: String,
}

/// Returns `text` with each placeholder put in the place of its value, which undoes what a Set's template does. A value
/// counts only as a whole word. Where several values begin at one place, the longest is taken, and then the first.
pub fn with_placeholders(text: &str, placeholders: &[Placeholder]) -> String {
    let mut result = String::with_capacity(text.len());
    let mut rest = text;
    let mut is_within_word = false;
    while let Some(next) = rest.chars().next() {
        let is_next_word = |placeholder: &&Placeholder| {
            let after = rest.strip_prefix(&placeholder.value);
            !placeholder.value.is_empty() && after.is_some_and(|after| !after.starts_with(char::is_alphanumeric))
        };
        let candidates = placeholders.iter().rev().filter(is_next_word);
        if !is_within_word && let Some(found) = candidates.max_by_key(|placeholder| placeholder.value.len()) {
            result.push_str(found.name);
            rest = &rest[found.value.len()..];
        } else {
            result.push(next);
            rest = &rest[next.len_utf8()..];
            is_within_word = next.is_alphanumeric();
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hook_joins_the_largest_group_that_it_can() {
        let hooks = [
            vec!["a/1", "a/$"],
            vec!["b/1", "b/$"],
            vec!["a/1", "a/$"],
            vec!["b/2", "b/$"],
            vec!["a/1", "a/$"],
            vec!["a/2", "a/$"],
            vec!["c", "c"],
            vec!["c", "c"],
            vec!["c", "$"],
        ];
        let groups = Vec::from_iter(group(&hooks).into_iter().map(|group| (*group.change, group.members)));
        assert_eq!(groups, [("a/$", vec![0, 2, 4, 5]), ("b/1", vec![1]), ("b/2", vec![3]), ("c", vec![6, 7, 8])]);
    }

    #[test]
    fn only_whole_words_become_placeholders() {
        let placeholders = [("ID", "1"), ("NAME", "acme"), ("PATH", "acme/é"), ("NONE", "")]
            .map(|(name, value)| Placeholder { name, value: value.into() });
        assert_eq!(with_placeholders("v1/1/12/acme/é?acme=acme/éé", &placeholders), "v1/ID/12/PATH?NAME=NAME/éé");
    }
}
