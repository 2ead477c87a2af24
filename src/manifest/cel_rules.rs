//! The CEL rules of a schema.
//!
//! kube's own validator compiles a regular expression at each use, and converts an object anew at each level of it. This
//! has its functions, and does neither.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use kube::core::cel::KubeCelExt;
use kube::core::cel::cel::extractors::This;
use kube::core::cel::cel::{self, Context, Program};
use regex::Regex;
use serde_json::Value;

thread_local! {
    /// Only our own CRDs give patterns, so it stays small.
    static PATTERNS: RefCell<HashMap<String, Option<Regex>>> = RefCell::default();
    static FUNCTIONS: Context<'static> = functions();
}

/// `None` if it is no regular expression.
pub fn with_pattern<T>(pattern: &str, apply: impl FnOnce(&Regex) -> T) -> Option<T> {
    PATTERNS.with_borrow_mut(|patterns| {
        if !patterns.contains_key(pattern) {
            patterns.insert(pattern.into(), Regex::new(pattern).ok());
        }
        patterns[pattern].as_ref().map(apply)
    })
}

fn functions() -> Context<'static> {
    let mut context = Context::default().with_all();
    context.add_function("matches", |This(text): This<Arc<String>>, pattern: Arc<String>| {
        with_pattern(&pattern, |regex| regex.is_match(&text)).unwrap_or_default()
    });
    context.add_function("findAll", |This(text): This<Arc<String>>, pattern: Arc<String>| {
        let found =
            with_pattern(&pattern, |regex| Vec::from_iter(regex.find_iter(&text).map(|found| found.as_str().into())));
        Arc::<Vec<cel::Value>>::new(found.unwrap_or_default())
    });
    context
}

/// By the text of each rule.
#[derive(Default)]
pub struct CelRules(HashMap<String, Option<Program>>);

impl CelRules {
    /// The messages of those rules of `schema` itself that `value` breaks.
    pub fn violations<'a>(&mut self, schema: &'a Value, value: &Value) -> Vec<&'a str> {
        let Some(rules) = schema["x-kubernetes-validations"].as_array() else { return Vec::new() };
        FUNCTIONS.with(|functions| {
            let mut scope = functions.new_inner_scope();
            scope.add_variable_from_value("self", to_cel(value));
            let mut holds = |rule: &str| {
                if !self.0.contains_key(rule) {
                    self.0.insert(rule.into(), Program::compile(rule).ok());
                }
                self.0[rule].as_ref().is_some_and(|program| program.execute(&scope) == Ok(cel::Value::Bool(true)))
            };
            let broken = rules.iter().filter(|rule| !holds(rule["rule"].as_str().unwrap_or_default()));
            broken.filter_map(|rule| rule["message"].as_str()).collect()
        })
    }
}

fn to_cel(value: &Value) -> cel::Value {
    match value {
        Value::Null => cel::Value::Null,
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => number.as_i64().map_or_else(|| number.as_f64().unwrap_or_default().into(), Into::into),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => cel::Value::List(Vec::from_iter(items.iter().map(to_cel)).into()),
        Value::Object(fields) => {
            HashMap::<_, _>::from_iter(fields.iter().map(|(key, field)| (key.clone(), to_cel(field)))).into()
        }
    }
}
