//! Finds in the cache's indexes the objects that might adopt an unmarked hook. The cost does not grow with the number of
//! objects that wait to adopt other hooks.

use std::collections::BTreeSet;

use crate::controller::cache::{Cache, IndexKey};
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::url_matching::{canonical, possible_ends, possible_starts};
use crate::gitlab::Hook;

/// A webhook that names its project by an old path can be found only by its URL, which any number of webhooks on other
/// projects may share. So a search by URL ends after this many.
const MAX_FOUND_BY_URL: usize = 64;

/// Returns the webhooks that wait to adopt `hook` by its ID, or by a URL on its project or group. That has the ID that
/// the hook shows, and `path` if the caller knows it. Also returns some of those whose spec has any path and a URL like
/// the hook's: the first of `namespace`, and the first of all namespaces.
pub fn webhooks(cache: &Cache, hook: &Hook, path: Option<&str>, namespace: Option<&str>) -> BTreeSet<ObjectKey> {
    let mut found = BTreeSet::from_iter(cache.webhooks.find(&IndexKey::AdoptsHook(hook.id), None, usize::MAX));
    let id = hook.parent_id().map(|id| id.to_string());
    for reference in id.into_iter().chain(path.map(str::to_lowercase)) {
        found.extend(cache.webhooks.find(&IndexKey::AdoptsOn(&reference), None, usize::MAX));
    }
    let find = |key: &IndexKey, namespace: Option<&str>, limit| cache.webhooks.find(key, namespace, limit);
    found.extend(by_url(find, &hook.url, None, MAX_FOUND_BY_URL));
    if namespace.is_some() {
        found.extend(by_url(find, &hook.url, namespace, MAX_FOUND_BY_URL));
    }
    found
}

/// Returns up to `limit` of the Sets whose children adopt, and whose template has a URL like that of `hook`.
pub fn sets(cache: &Cache, hook: &Hook, limit: usize) -> BTreeSet<ObjectKey> {
    by_url(|key, namespace, limit| cache.sets.find(key, namespace, limit), &hook.url, None, limit)
}

/// Returns up to `limit` objects whose URL is `url`, or has placeholders and begins and ends as `url` does. `find`
/// searches the index of one store.
fn by_url(
    find: impl Fn(&IndexKey, Option<&str>, usize) -> Vec<ObjectKey>,
    url: &str,
    namespace: Option<&str>,
    limit: usize,
) -> BTreeSet<ObjectKey> {
    let mut found = BTreeSet::from_iter(find(&IndexKey::AdoptsAt(&canonical(url)), namespace, limit));
    let ends = possible_ends(url);
    for start in possible_starts(url) {
        if find(&IndexKey::AdoptsAtStart(&start), namespace, 1).is_empty() {
            continue;
        }
        for end in &ends {
            found.extend(find(&IndexKey::AdoptsAtStartAndEnd(&start, end), namespace, limit - found.len()));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::api::Kind;
    use crate::controller::cache::{SeenIn, Webhook, from_json};

    #[test]
    fn adopters_of_other_hooks_are_not_even_candidates() {
        let cache = Cache::new("home");
        let add = |name: &str, project: Value, url: &str| {
            let spec = json!({"project": project, "url": url, "onConflict": "Adopt"});
            let webhook: Webhook = from_json(json!({"metadata": {"generation": 1}, "spec": spec}));
            cache.observe(&ObjectKey::new(Kind::ProjectWebhook, "a", name), webhook, SeenIn::List);
        };
        for number in 100..200 {
            let path = json!(format!("acme/p{number}"));
            add(&format!("same-url-{number}"), number.into(), "https://old.test/{v}");
            add(&format!("other-start-{number}"), path.clone(), "https://ci.test/{v}");
            add(&format!("other-end-{number}"), path.clone(), &format!("https://{{v}}/p{number}"));
            add(&format!("other-url-{number}"), path, "https://ci.test/");
        }
        add("by-id", 7.into(), "https://old.test/{v}");
        add("by-path", "ACME/shop".into(), "https://elsewhere.test/{v}");
        add("by-pattern", "acme/old".into(), "https://OLD.test/{v}/Key");
        add("by-url", "acme/old".into(), "https://old.test/shop/key");

        let hook = from_value(json!({"id": 1, "project_id": 7, "url": "https://old.test:443/shop/key"})).unwrap();
        let found = webhooks(&cache, &hook, Some("acme/Shop"), Some("a"));
        assert_eq!(Vec::from_iter(found.iter().map(|key| &*key.name)), ["by-id", "by-path", "by-pattern", "by-url"]);

        for number in 0..200 {
            add(&format!("any-{number}"), format!("acme/p{number}").into(), "https://{v}");
        }
        assert!(webhooks(&cache, &hook, None, None).len() <= 1 + MAX_FOUND_BY_URL);
    }
}
