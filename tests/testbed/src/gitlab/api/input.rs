//! A request's parameters, from its query and its JSON or form body, with the errors that Grape gives for them.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::gitlab::{Reply, Request, Role, Visibility, error, params};

pub struct Input(BTreeMap<String, Value>);

pub fn missing(name: &str) -> Reply {
    error(400, format!("{name} is missing"))
}

pub fn not_allowed(name: &str) -> Reply {
    error(400, format!("{name} does not have a valid value"))
}

impl Input {
    pub fn of(request: &Request) -> Self {
        let (_, query) = request.target.split_once('?').unwrap_or_default();
        let is_form = request.header("Content-Type") == Some("application/x-www-form-urlencoded");
        let form = if is_form { request.body.as_str() } else { "" };
        let mut all = BTreeMap::new();
        for (name, value) in [query, form].into_iter().flat_map(|text| url::form_urlencoded::parse(text.as_bytes())) {
            match name.strip_suffix("[]") {
                Some(name) => {
                    let list = all.entry(name.to_owned()).or_insert(Value::Array(Vec::new()));
                    list.as_array_mut().into_iter().for_each(|items| items.push(value.as_ref().into()));
                }
                None => drop(all.insert(name.into_owned(), value.as_ref().into())),
            }
        }
        if let Value::Object(body) = request.json() {
            all.extend(body);
        }
        Self(all)
    }

    pub fn all(&self) -> &BTreeMap<String, Value> {
        &self.0
    }

    pub fn text(&self, name: &str) -> Result<Option<String>, Reply> {
        self.0.get(name).map_or(Ok(None), |value| params::text(name, value))
    }

    pub fn required(&self, name: &str) -> Result<String, Reply> {
        self.text(name)?.ok_or_else(|| missing(name))
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, Reply> {
        let text = self.text(name)?.filter(|text| !text.is_empty());
        text.map(|text| text.parse().map_err(|_| params::invalid(name))).transpose()
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, Reply> {
        match self.text(name)?.map(|text| text.to_lowercase()).as_deref() {
            None | Some("") => Ok(None),
            Some("true" | "1") => Ok(Some(true)),
            Some("false" | "0") => Ok(Some(false)),
            Some(_) => Err(params::invalid(name)),
        }
    }

    /// Takes an array, or text with commas.
    pub fn list(&self, name: &str) -> Option<Vec<String>> {
        let items = match self.0.get(name)? {
            Value::Array(items) => Vec::from_iter(items.iter().filter_map(Value::as_str)),
            other => other.as_str()?.split(',').collect(),
        };
        Some(items.into_iter().map(str::trim).filter(|item| !item.is_empty()).map(String::from).collect())
    }

    pub fn role(&self, name: &str) -> Result<Option<Role>, Reply> {
        self.number(name)?.map(|level| Role::of_level(level).ok_or_else(|| not_allowed(name))).transpose()
    }

    pub fn visibility(&self) -> Result<Option<Visibility>, Reply> {
        let named = |name: String| Visibility::ALL.into_iter().find(|visibility| visibility.name() == name);
        self.text("visibility")?.map(|name| named(name).ok_or_else(|| not_allowed("visibility"))).transpose()
    }
}
