//! The engine against the simulator.

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};
use testbed::gitlab::{self as simulator, Fault, GitLab, TOKEN, Token};
use testbed::kubernetes::secret_ref;

use super::*;
use crate::api::Kind;
use crate::gitlab::{Credentials, HookScope, Pool, PoolOptions, Target};

const OTHER_TOKEN: &str = "glpat-another-token";

/// A spec whose Secret keys are their own values, so that a test can see both at once.
#[derive(Clone, Debug, Default)]
struct Spec {
    url: &'static str,
    token: Option<&'static str>,
    signs: bool,
    /// A value that starts with `secret` comes from a Secret.
    headers: BTreeMap<&'static str, &'static str>,
    variables: BTreeMap<&'static str, &'static str>,
    settings: Value,
}

fn signing_token() -> String {
    format!("whsec_{}=", "A".repeat(43))
}

impl Spec {
    fn at(url: &'static str) -> Self {
        Self { url, settings: json!({}), ..Self::default() }
    }

    fn header(mut self, name: &'static str, value: &'static str) -> Self {
        self.headers.insert(name, value);
        self
    }

    fn variable(mut self, name: &'static str, value: &'static str) -> Self {
        self.variables.insert(name, value);
        self
    }

    fn desired(&self) -> DesiredHook {
        let pairs = |pairs: &BTreeMap<&str, &str>| {
            let pair = |(name, value): (&&str, &&str)| match value.starts_with("secret") {
                true => json!({"name": name, "valueFrom": secret_ref("s", value)}),
                false => json!({"name": name, "value": value}),
            };
            pairs.iter().map(pair).collect()
        };
        let mut spec = self.settings.clone();
        spec["url"] = self.url.into();
        spec["token"] = self.token.map(|token| secret_ref("s", token)).into();
        spec["signingToken"] = self.signs.then(|| secret_ref("s", &signing_token())).into();
        spec["customHeaders"] = pairs(&self.headers);
        spec["urlVariables"] = pairs(&self.variables);
        let identity = Identity::new(&"test".parse().unwrap(), "shop", "ci");
        let spec = serde_json::from_value(spec).unwrap();
        DesiredHook::new(Kind::ProjectWebhook, identity, &spec, &|reference| match reference {
            crate::api::ValueRef::Secret(secret) => Some(format!("{}\n", secret.key).into()),
            _ => None,
        })
        .unwrap()
    }

    fn assert_is(&self, hook: &simulator::Hook) {
        let stored = |pairs| serde_json::to_value(pairs).unwrap();
        // To GitLab an empty token is none.
        assert_eq!((&*hook.url, hook.token.as_deref().filter(|token| !token.is_empty())), (self.url, self.token));
        assert_eq!(hook.signing_token, self.signs.then(signing_token));
        assert_eq!(
            (stored(&hook.custom_headers), stored(&hook.url_variables)),
            (json!(self.headers), json!(self.variables))
        );
    }
}

struct Fixture {
    gitlab: GitLab,
    pool: Pool,
}

impl Fixture {
    async fn start() -> Self {
        crate::install_crypto();
        let gitlab = GitLab::start().await.unwrap();
        gitlab.state().tokens.insert(OTHER_TOKEN.into(), Token::default());
        Self { gitlab, pool: Pool::new(PoolOptions::with_timeout(Duration::from_secs(30))) }
    }

    fn client(&self, token: &str) -> crate::gitlab::Client {
        let address = self.gitlab.url().parse().unwrap();
        self.pool
            .client(Credentials {
                address,
                token: token.into(),
                headers: Vec::new(),
                tls: Default::default(),
                requests_per_second: 1_000_000,
            })
            .unwrap()
    }

    /// As after a restart with no status.
    async fn converge(&self, project: &str, spec: &Spec, token: &str) -> Result<Applied, SyncError> {
        let (desired, key) = (spec.desired(), FingerprintKey::new(&token.into()));
        let context = PlanContext {
            key: &key,
            now: 0,
            hidden: HiddenValuePolicy::ResendAfter(Duration::MAX),
            known_id: None,
            is_claimed: &|_| false,
        };
        let mut hooks = self.client(token).hooks(Target::new(HookScope::Project, project));
        prepare(&mut hooks, &desired, &context, ReadMode::Both)
            .await?
            .execute(&mut hooks, &desired, &context, &mut NoJournal)
            .await
    }

    /// Each write as its method and what follows the hook's ID.
    fn take_writes(&self) -> Vec<String> {
        let writes = self.gitlab.take_calls().into_iter().filter(simulator::Call::is_write);
        let key = |target: &str| target.splitn(8, '/').nth(7).map(|key| format!(" {key}")).unwrap_or_default();
        writes.map(|call| call.request.method + &key(&call.request.target)).collect()
    }
}

fn is_ours(hook: &simulator::Hook) -> bool {
    hook.text("description").contains("glhook:v1 owner=test object=shop/ci")
}

#[tokio::test]
async fn each_change_takes_the_cheapest_route_that_has_no_gap() {
    let (a, b, template) =
        (|| Spec::at("https://a.test/1"), || Spec::at("https://b.test/1"), || Spec::at("https://a.test/{k}"));
    let full = |first: &'static str| {
        let names = (0..20).map(|number| &*format!("{first}{number}").leak());
        Spec { headers: names.map(|name| (name, "secret")).collect(), ..a() }
    };
    let crowded: Vec<_> =
        full("Old").headers.keys().map(|name| format!("DELETE custom_headers/{name}")).chain(["PUT".into()]).collect();
    let replace = &["POST", "DELETE"][..];
    let fixture = Fixture::start().await;
    for (index, (from, to, expected)) in [
        (a(), b(), &["PUT"][..]),
        (a().header("H", "1"), b(), &["PUT"]),
        (a(), template().variable("k", "secret2"), &["PUT"]),
        (a().header("H", "1"), template().variable("k", "1").header("H", "1"), &["PUT"]),
        (
            template().variable("k", "1"),
            Spec::at("https://a.test/{n}").variable("n", "1"),
            &["PUT", "DELETE url_variables/k"],
        ),
        (a().header("H", "secret1"), a().header("H", "secret2"), &["PUT"]),
        (a(), a().header("H", "1"), &["PUT custom_headers/H", "PUT"]),
        (a().header("H", "1"), a().header("H", "2"), &["PUT", "PUT custom_headers/H", "PUT"]),
        (a().header("H", "1"), a(), &["PUT", "DELETE custom_headers/H"]),
        (a().header("X.Y", "1"), a().header("X.Y", "2"), &["PUT"]),
        (full("Old"), full("New"), &Vec::from_iter(crowded.iter().map(String::as_str))),
        (a().header("X.Y", "1"), a(), replace),
        (a(), b().header("H", "1"), replace),
        (template().variable("k", "secret1"), template().variable("k", "secret2"), replace),
    ]
    .into_iter()
    .enumerate()
    {
        let project = format!("acme/p{index}");
        fixture.gitlab.state().add_project(&project);
        fixture.converge(&project, &from, TOKEN).await.unwrap();
        fixture.take_writes();
        fixture.converge(&project, &to, TOKEN).await.unwrap();
        assert_eq!(fixture.take_writes(), expected, "from {from:?} to {to:?}");
        to.assert_is(&fixture.gitlab.hooks(&project)[0]);
    }
}

#[tokio::test]
async fn a_variable_that_changed_along_with_the_api_token_is_still_replaced() {
    let (fixture, spec) =
        (Fixture::start().await, |value| Spec::at("https://a.test/{k}").variable("k", value).header("H", "1"));
    fixture.gitlab.state().add_project("acme/shop");
    fixture.converge("acme/shop", &spec("secret1"), TOKEN).await.unwrap();
    let outcome = fixture.converge("acme/shop", &spec("secret2"), OTHER_TOKEN).await.unwrap();
    assert!(matches!(outcome.plan.action, Action::Replace { .. }));
    spec("secret2").assert_is(&fixture.gitlab.hooks("acme/shop")[0]);
}

fn specs() -> impl Strategy<Value = Spec> {
    let value = || select(&["1", "2", "secret1", "secret2"][..]);
    let pairs = |names: &'static [&'static str]| prop::collection::btree_map(select(names), value(), 0..3);
    let urls = select(
        &[
            "https://a.test/1",
            "https://b.test/1",
            "https://a.test/{k}",
            "https://a.test/{n}",
            "https://a.test/{k}/{a.b}",
        ][..],
    );
    let settings = select(vec![
        json!({}),
        json!({"events": [], "name": "", "description": "two\r\nlines\n", "enableSslVerification": false}),
        json!({"events": ["tag_push", "confidential_note"], "branchFilter": {"pattern": " release/* "}}),
        json!({"branchFilter": {"strategy": "regex", "pattern": " ^a$"}, "customWebhookTemplate": "{\"a\": {{b}}}"}),
        json!({"branchFilter": {"strategy": "all_branches"}, "description": "glhook:v1 owner=other object=a/b"}),
    ]);
    let token = prop::option::of(select(&["secret1", "secret2"][..]));
    (urls, token, any::<bool>(), pairs(&["H", "G", "X.Y"]), pairs(&["k", "n", "a.b"]), value(), settings).prop_map(
        |(url, token, signs, headers, mut variables, filler, settings)| {
            destination::placeholders(url).for_each(|name| _ = variables.entry(name).or_insert(filler));
            Spec { url, token, signs, headers, variables, settings }
        },
    )
}

/// Edits that GitLab shows. A maintainer who overwrites a hidden value leaves no trace; the resync is for that.
fn outside_edits() -> impl Strategy<Value = Vec<(&'static str, &'static str, Value)>> {
    let edits = vec![
        ("PUT", "", json!({"url": "https://elsewhere.test/"})),
        ("PUT", "", json!({"token": "", "push_events": false, "name": null})),
        ("PUT", "", json!({"signing_token": null, "tag_push_events": null, "enable_ssl_verification": null})),
        ("PUT", "", json!({"custom_headers": [{"key": "Z.Z", "value": "z"}]})),
        ("PUT", "/custom_headers/Extra", json!({"value": "z"})),
        ("PUT", "/url_variables/extra", json!({"value": "z"})),
        ("DELETE", "/custom_headers/H", json!({})),
        ("DELETE", "", json!({})),
    ];
    prop::collection::vec(select(edits), 0..3)
}

#[test]
fn from_any_state_and_after_any_interruption_there_is_one_right_hook() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let fixture = runtime.block_on(Fixture::start());
    let _connections = [TOKEN, OTHER_TOKEN].map(|token| fixture.client(token));
    let projects = std::cell::Cell::new(0);
    let tokens = || select(&[TOKEN, TOKEN, OTHER_TOKEN][..]);
    // The last spec is the interrupted one, the first one again, or a third.
    let cases =
        ([specs(), specs(), specs()], 0..3usize, outside_edits(), 0..6usize, any::<bool>(), [tokens(), tokens()]);

    let config = Config { cases: 600, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let result = TestRunner::new(config).run(&cases, |(specs, last, edits, served, commits, tokens)| {
        let (gitlab, project) = (&fixture.gitlab, &format!("acme/p{}", projects.replace(projects.get() + 1)));
        runtime.block_on(async {
            gitlab.state().add_project(project);
            gitlab.add_hook(project, json!({"url": "https://foreign.test/", "token": "theirs"}));
            let foreign = gitlab.hooks(project);
            let id = fixture.converge(project, &specs[0], TOKEN).await.unwrap().hook.id;
            for (method, path, body) in &edits {
                gitlab.by_hand(method, project, &format!("{id}{path}"), body.clone());
            }
            gitlab.take_calls();

            let mut requests = 0..;
            let fault = if commits { Fault::CommitThenDrop } else { Fault::Drop };
            gitlab.inject(move |_| (requests.next() == Some(served)).then(|| fault.clone()));
            let _ = fixture.converge(project, &specs[1], tokens[0]).await;
            gitlab.heal();
            fixture.converge(project, &specs[last], tokens[1]).await.unwrap();

            for call in gitlab.take_calls().iter().filter(|call| call.before.iter().any(is_ours)) {
                assert!(call.after.iter().any(is_ours), "no hook is left after {:?}", call.request);
                let written = call.after.iter().filter(|hook| edits.is_empty() && !call.before.contains(hook));
                for hook in written {
                    let wanted_by_all = |name: &&&str| specs.iter().all(|spec| spec.headers.contains_key(**name));
                    assert!(
                        specs[0]
                            .headers
                            .keys()
                            .filter(wanted_by_all)
                            .all(|name| hook.custom_headers.contains_key(*name))
                    );
                    assert!(hook.token.is_some() || specs.iter().any(|spec| spec.token.is_none()));
                }
            }
            let (ours, others): (Vec<_>, Vec<_>) = gitlab.hooks(project).into_iter().partition(is_ours);
            assert_eq!((ours.len(), others), (1, foreign));
            specs[last].assert_is(&ours[0]);
            let again = fixture.converge(project, &specs[last], tokens[1]).await.unwrap();
            assert!(!again.plan.writes() && again.plan.unsupported_error().is_none(), "{:?}", again.plan);
        });
        Ok(())
    });
    result.unwrap();
}
