//! Reads the table of safety rules, and puts each rule's switch into the text of its source file.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use testbed::in_repo;

pub const TABLE: &str = "xtask/mutants/rules.yaml";

/// A `Rule` is one entry of the table, whose opening comment describes the fields.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: String,
    pub rule: String,
    file: String,
    code: String,
    switched: String,
    pub explanation: Option<String>,
}

pub fn read() -> Result<Vec<Rule>> {
    serde_yaml::from_str(&fs::read_to_string(in_repo(TABLE))?).context(TABLE)
}

/// Returns the text of each file that has a rule, with all its switches, by its path in the checkout.
pub fn switched_sources(rules: &[Rule]) -> Result<BTreeMap<&str, String>> {
    let mut sources = BTreeMap::new();
    for rule in rules {
        let source = match sources.remove(&*rule.file) {
            Some(source) => source,
            None => fs::read_to_string(in_repo(&rule.file))
                .with_context(|| format!("cannot read {}; correct the rule {} in {TABLE}", rule.file, rule.name))?,
        };
        sources.insert(&*rule.file, rule.put_switch_into(&source)?);
    }
    Ok(sources)
}

impl Rule {
    fn put_switch_into(&self, source: &str) -> Result<String> {
        let Self { name, file, code, switched, .. } = self;
        let count = source.matches(code).count();
        ensure!(count == 1, "{file} has `{code}` {count} times, not once; correct the rule {name} in {TABLE}");
        ensure!(switched.contains("OFF"), "the rule {name} in {TABLE} has no OFF");
        let switch = format!("crate::is_switched_off({name:?})");
        Ok(source.replace(code, &switched.replace("OFF", &switch).replace("CODE", code)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_code_of_each_rule_is_in_the_source_once() {
        switched_sources(&read().unwrap()).unwrap();
    }

    #[test]
    fn each_rule_has_a_name_of_its_own() {
        let rules = read().unwrap();
        assert_eq!(BTreeSet::from_iter(rules.iter().map(|rule| &rule.name)).len(), rules.len());
    }

    #[test]
    fn a_switch_needs_one_place() {
        let rule = "{name: a, rule: A, file: a.rs, code: is_due, switched: CODE && !OFF}";
        let rule: Rule = serde_yaml::from_str(rule).unwrap();
        assert_eq!(rule.put_switch_into("if is_due {}").unwrap(), r#"if is_due && !crate::is_switched_off("a") {}"#);
        for (source, complaint) in [("if is_late {}", "0 times"), ("is_due || is_due", "2 times")] {
            assert!(rule.put_switch_into(source).unwrap_err().to_string().contains(complaint));
        }
    }
}
