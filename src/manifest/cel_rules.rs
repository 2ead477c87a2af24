//! This file evaluates the CEL rules of a CRD schema (`x-kubernetes-validations`), as the API server does.
//!
//! kube has a CEL validator, but it compiles a regular expression each time that a rule uses one, and it converts an
//! object to CEL values again at each level of nesting. This file uses kube's CEL functions, but caches the
//! compiled expressions, and converts only the values that have rules.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use kube::core::cel::KubeCelExt;
use kube::core::cel::cel::extractors::This;
use kube::core::cel::cel::{self, Context, Program};
use regex::Regex;
use serde_json::Value;

thread_local! {
    /// This cache holds each compiled regular expression under its pattern. It needs no eviction, because patterns
    /// come only from glhook's own CRDs and never from the input.
    static PATTERNS: RefCell<HashMap<String, Option<Regex>>> = RefCell::default();
    static FUNCTIONS: Context<'static> = functions();
}

/// Calls `apply` with the compiled form of `pattern`, which is cached. Returns `None` if the pattern is not a valid
/// regular expression.
pub fn with_pattern<T>(pattern: &str, apply: impl FnOnce(&Regex) -> T) -> Option<T> {
    PATTERNS.with_borrow_mut(|patterns| {
        if !patterns.contains_key(pattern) {
            patterns.insert(pattern.into(), Regex::new(pattern).ok());
        }
        patterns[pattern].as_ref().map(apply)
    })
}

/// Returns kube's CEL functions, with `matches` and `findAll` replaced by versions that cache their compiled patterns.
fn functions() -> Context<'static> {
    let mut context = Context::default().with_all();
    context.add_function("matches", |This(text): This<Arc<String>>, pattern: Arc<String>| {
        with_pattern(&pattern, |regex| regex.is_match(&text)).unwrap_or_default()
    });
    context.add_function("findAll", |This(text): This<Arc<String>>, pattern: Arc<String>| {
        let find_all = |regex: &Regex| Vec::from_iter(regex.find_iter(&text).map(|found| found.as_str().into()));
        Arc::<Vec<cel::Value>>::new(with_pattern(&pattern, find_all).unwrap_or_default())
    });
    context
}

/// `CelRules` evaluates CEL rules, and compiles each rule only the first time that it is used.
#[derive(Default)]
pub struct CelRules {
    /// Each compiled rule is stored under its source text. `None` stands for a rule that does not compile.
    programs: HashMap<String, Option<Program>>,
}

impl CelRules {
    /// Evaluates the rules that are attached directly to `schema`, not those of its nested fields, and returns the
    /// message of each rule that `value` violates.
    pub fn evaluate<'a>(&mut self, schema: &'a Value, value: &Value) -> Vec<&'a str> {
        let Some(rules) = schema["x-kubernetes-validations"].as_array() else { return Vec::new() };
        FUNCTIONS.with(|functions| {
            let mut scope = functions.new_inner_scope();
            scope.add_variable_from_value("self", to_cel(value));
            let mut messages = Vec::new();
            for rule in rules {
                // A CEL rule that fails to compile or to run counts as violated.
                let program = self.compile(rule["rule"].as_str().unwrap_or_default());
                let is_satisfied = program.is_some_and(|program| program.execute(&scope) == Ok(cel::Value::Bool(true)));
                if !is_satisfied && let Some(message) = rule["message"].as_str() {
                    messages.push(message);
                }
            }
            messages
        })
    }

    fn compile(&mut self, rule: &str) -> Option<&Program> {
        if !self.programs.contains_key(rule) {
            self.programs.insert(rule.into(), Program::compile(rule).ok());
        }
        self.programs[rule].as_ref()
    }
}

fn to_cel(value: &Value) -> cel::Value {
    match value {
        Value::Null => cel::Value::Null,
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => integer.into(),
            None => number.as_f64().unwrap_or_default().into(),
        },
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => cel::Value::List(Vec::from_iter(items.iter().map(to_cel)).into()),
        Value::Object(fields) => {
            HashMap::<_, _>::from_iter(fields.iter().map(|(key, field)| (key.clone(), to_cel(field)))).into()
        }
    }
}
