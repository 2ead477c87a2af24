//! Tests the planning and writing of hooks against the GitLab simulator: which requests each change takes, and that any
//! sequence of specs, outside edits and lost replies ends in one correct hook.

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
use crate::gitlab::{ClientPool, Credentials, HookScope, PoolOptions, Target};

const DRAIN_PERIOD: Duration = Duration::from_secs(300);
const OTHER_TOKEN: &str = "glpat-another-token";

/// A `Spec` describes a hook for a test. The tests pretend that each key of a Secret holds its own name, so a `token`
/// of `abc` means both that the manifest refers to the key `abc` and that GitLab should get the token `abc`.
#[derive(Clone, Debug, Default)]
struct Spec {
    url: &'static str,
    token: Option<&'static str>,
    signs: bool,
    /// In this map and in `variables`, a value that starts with `secret` goes into the test's manifest as a reference
    /// to a Secret, and any other value goes in as a literal.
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
            let pair = |(name, value): (&&str, &&str)| {
                if value.starts_with("secret") {
                    json!({"name": name, "valueFrom": secret_ref("s", value)})
                } else {
                    json!({"name": name, "value": value})
                }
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
        assert_eq!(hook.url, self.url);
        // GitLab treats an empty token as no token.
        assert_eq!(hook.token.as_deref().filter(|token| !token.is_empty()), self.token);
        assert_eq!(hook.signing_token, self.signs.then(signing_token));
        assert_eq!(stored(&hook.custom_headers), json!(self.headers));
        assert_eq!(stored(&hook.url_variables), json!(self.variables));
    }
}

/// A `Write` is a request to change a hook that the simulated GitLab has received. The variants for one header or URL
/// variable hold the name of that header or variable.
#[derive(Clone, Debug, PartialEq)]
enum Write {
    Create,
    Update,
    Retire,
    Delete,
    SetHeader(String),
    DeleteHeader(String),
    DeleteVariable(String),
}

impl Write {
    fn of(call: simulator::Call) -> Self {
        // The path of a request for one header or URL variable is `/api/v4/projects/PROJECT/hooks/ID/KIND/KEY`.
        let kind_and_key = call.request.target.splitn(8, '/').nth(7).map(|rest| rest.split_once('/').unwrap());
        match (call.request.method.as_str(), kind_and_key) {
            ("POST", None) => Self::Create,
            ("PUT", None) if call.request.body.contains(" retired=") => Self::Retire,
            ("PUT", None) => Self::Update,
            ("DELETE", None) => Self::Delete,
            ("PUT", Some(("custom_headers", key))) => Self::SetHeader(key.into()),
            ("DELETE", Some(("custom_headers", key))) => Self::DeleteHeader(key.into()),
            ("DELETE", Some(("url_variables", key))) => Self::DeleteVariable(key.into()),
            _ => panic!("an unexpected write: {:?}", call.request),
        }
    }
}

struct Fixture {
    gitlab: GitLab,
    pool: ClientPool,
}

impl Fixture {
    async fn start() -> Self {
        crate::install_crypto();
        let gitlab = GitLab::start().await.unwrap();
        gitlab.state().tokens.insert(OTHER_TOKEN.into(), Token::default());
        Self { gitlab, pool: ClientPool::new(PoolOptions::with_timeout(Duration::from_secs(30))) }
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

    /// Plans and sends the writes that make the project's hook equal to `spec`. Nothing is remembered from earlier
    /// calls, not even the hook's ID, just as when the operator reconciles an object that has no status.
    async fn converge(&self, project: &str, spec: &Spec, token: &str) -> Result<Applied, SyncError> {
        self.converge_with_drain(project, spec, token, DRAIN_PERIOD).await
    }

    /// Does the same with another drain period. A period of zero has the effect of waiting for retired hooks to drain.
    async fn converge_with_drain(
        &self,
        project: &str,
        spec: &Spec,
        token: &str,
        period: Duration,
    ) -> Result<Applied, SyncError> {
        let desired = spec.desired();
        let key = FingerprintKey::new(&token.into());
        let context = PlanContext {
            key: &key,
            now: 0,
            hidden: HiddenValuePolicy::ResendAfter(Duration::MAX),
            known_id: None,
            drain: Drain { period, clock: || jiff::Timestamp::UNIX_EPOCH },
            listed_as_retired: &[],
            is_claimed: &|_| false,
            is_copy: &|_| false,
        };
        let mut hooks = self.client(token).hooks(Target::new(HookScope::Project, project));
        let prepared = prepare(&mut hooks, &desired, &context, ReadMode::Both).await?;
        prepared.execute(&mut hooks, &desired, &context, &mut NoJournal).await
    }

    /// Returns the write requests in the simulated GitLab's log of calls, and empties that log.
    fn take_writes(&self) -> Vec<Write> {
        self.gitlab.take_calls().into_iter().filter(simulator::Call::is_write).map(Write::of).collect()
    }
}

fn is_ours(hook: &simulator::Hook) -> bool {
    hook.text("description").contains("glhook:v1 owner=test object=shop/ci")
}

fn is_retired(hook: &simulator::Hook) -> bool {
    is_ours(hook) && hook.text("description").contains(" retired=")
}

fn is_working(hook: &simulator::Hook) -> bool {
    is_ours(hook) && !is_retired(hook)
}

/// Checks that a call to GitLab, made within one drain period, leaves every queued delivery a way to arrive. It may
/// delete only a duplicate that is younger than a working hook, and may retire a hook but not change a retired one.
fn assert_no_delivery_is_lost(call: &simulator::Call) {
    for before in call.before.iter().filter(|hook| is_ours(hook)) {
        let Some(after) = call.after.iter().find(|hook| hook.id == before.id) else {
            let has_older_hook = call.after.iter().any(|hook| is_working(hook) && hook.id < before.id);
            assert!(has_older_hook && !is_retired(before), "{:?} deletes {before:?}", call.request);
            continue;
        };
        if is_retired(before) {
            assert_eq!(before, after);
        } else if is_retired(after) {
            let mut switched_off = before.clone();
            switched_off.attributes = after.attributes.clone();
            assert_eq!(*after, switched_off);
            for event in ["push_events", "tag_push_events", "confidential_note_events"] {
                assert_ne!(after.attributes[event], true);
            }
        }
    }
}

#[tokio::test]
async fn with_no_drain_period_a_replaced_hook_is_deleted_at_once() {
    let fixture = Fixture::start().await;
    let spec = |value| Spec::at("https://a.test/{k}").variable("k", value);
    fixture.gitlab.state().add_project("acme/shop");
    fixture.converge("acme/shop", &spec("1"), TOKEN).await.unwrap();
    fixture.take_writes();
    fixture.converge_with_drain("acme/shop", &spec("2"), TOKEN, Duration::ZERO).await.unwrap();
    assert_eq!(fixture.take_writes(), [Write::Create, Write::Delete]);
}

#[tokio::test]
async fn a_replaced_hook_that_gitlab_refuses_to_change_is_deleted_if_no_wait_is_left() {
    let fixture = Fixture::start().await;
    fixture.gitlab.state().add_project("acme/shop");
    fixture.converge("acme/shop", &Spec::at("http://127.0.0.1:1/"), TOKEN).await.unwrap();
    fixture.gitlab.state().settings.allow_local_requests = false;
    fixture.take_writes();
    fixture.converge("acme/shop", &Spec::at("https://a.test/").header("H", "1"), TOKEN).await.unwrap();
    assert_eq!(fixture.take_writes(), [Write::Create, Write::Retire, Write::Delete]);
}

#[tokio::test]
async fn each_change_takes_the_cheapest_route_that_has_no_gap() {
    use Write::*;

    let a = || Spec::at("https://a.test/1");
    let b = || Spec::at("https://b.test/1");
    let template = || Spec::at("https://a.test/{k}");
    let with_most_headers = |prefix: &'static str| {
        let names = (0..20).map(|number| &*format!("{prefix}{number}").leak());
        Spec { headers: names.map(|name| (name, "secret")).collect(), ..a() }
    };
    let old_names = with_most_headers("Old").headers.into_keys();
    let make_room_then_update = old_names.map(|name| DeleteHeader(name.into())).chain([Update]).collect();
    let cases = [
        (a(), b(), vec![Update]),
        (a().header("H", "1"), b(), vec![Update]),
        (a(), template().variable("k", "secret2"), vec![Update]),
        (a().header("H", "1"), template().variable("k", "1").header("H", "1"), vec![Update]),
        (
            template().variable("k", "1"),
            Spec::at("https://a.test/{n}").variable("n", "1"),
            vec![Update, DeleteVariable("k".into())],
        ),
        (a().header("H", "secret1"), a().header("H", "secret2"), vec![Update]),
        (a(), a().header("H", "1"), vec![SetHeader("H".into()), Update]),
        (a().header("H", "1"), a().header("H", "2"), vec![Update, SetHeader("H".into()), Update]),
        (a().header("H", "1"), a(), vec![Update, DeleteHeader("H".into())]),
        (a().header("X.Y", "1"), a().header("X.Y", "2"), vec![Update]),
        (with_most_headers("Old"), with_most_headers("New"), make_room_then_update),
        (a().header("X.Y", "1"), a(), vec![Create, Retire]),
        (a(), b().header("H", "1"), vec![Create, Retire]),
        (template().variable("k", "secret1"), template().variable("k", "secret2"), vec![Create, Retire]),
    ];
    let fixture = Fixture::start().await;
    for (index, (from, to, expected)) in cases.into_iter().enumerate() {
        let project = format!("acme/p{index}");
        fixture.gitlab.state().add_project(&project);
        fixture.converge(&project, &from, TOKEN).await.unwrap();
        fixture.take_writes();
        fixture.converge(&project, &to, TOKEN).await.unwrap();
        assert_eq!(fixture.take_writes(), expected, "from {from:?} to {to:?}");
        to.assert_is(fixture.gitlab.hooks(&project).last().unwrap());
    }
}

#[tokio::test]
async fn a_variable_that_changed_along_with_the_api_token_is_still_replaced() {
    let fixture = Fixture::start().await;
    let spec = |value| Spec::at("https://a.test/{k}").variable("k", value).header("H", "1");
    fixture.gitlab.state().add_project("acme/shop");
    fixture.converge("acme/shop", &spec("secret1"), TOKEN).await.unwrap();
    let outcome = fixture.converge("acme/shop", &spec("secret2"), OTHER_TOKEN).await.unwrap();
    assert!(matches!(outcome.plan.action, Action::Replace { .. }));
    spec("secret2").assert_is(&fixture.gitlab.hooks("acme/shop")[1]);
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
            for name in url_matching::placeholders(url) {
                variables.entry(name).or_insert(filler);
            }
            Spec { url, token, signs, headers, variables, settings }
        },
    )
}

/// Generates edits that a maintainer makes by hand, each as a method, a path below the hook and a body. All are edits
/// that GitLab shows. Overwriting the value of a token, header or URL variable leaves no trace, and is undone only when
/// glhook periodically sends all of those again.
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
    // Each case has three specs. It applies the first, edits the hook by hand, and applies the second while one request
    // to GitLab, or its reply, is lost. It then applies `specs[last]`, which may be any of the three, and lets the
    // retired hooks drain.
    let cases =
        ([specs(), specs(), specs()], 0..3usize, outside_edits(), 0..6usize, any::<bool>(), [tokens(), tokens()]);

    let config = Config { cases: 600, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let result = TestRunner::new(config).run(&cases, |(specs, last, edits, lost_request, commits, tokens)| {
        let gitlab = &fixture.gitlab;
        let project = &format!("acme/p{}", projects.get());
        projects.set(projects.get() + 1);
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
            gitlab.inject(move |_| (requests.next() == Some(lost_request)).then(|| fault.clone()));
            let _ = fixture.converge(project, &specs[1], tokens[0]).await;
            gitlab.heal();
            fixture.converge(project, &specs[last], tokens[1]).await.unwrap();

            for call in gitlab.take_calls().iter().filter(|call| call.before.iter().any(is_working)) {
                assert!(call.after.iter().any(is_working), "no hook is left after {:?}", call.request);
                assert_no_delivery_is_lost(call);
                let written = call.after.iter().filter(|hook| edits.is_empty() && !call.before.contains(hook));
                for hook in written {
                    let wanted_by_all = |name: &&&str| specs.iter().all(|spec| spec.headers.contains_key(**name));
                    for name in specs[0].headers.keys().filter(wanted_by_all) {
                        assert!(hook.custom_headers.contains_key(*name));
                    }
                    assert!(hook.token.is_some() || specs.iter().any(|spec| spec.token.is_none()));
                }
            }
            assert_eq!(gitlab.hooks(project).into_iter().filter(is_working).count(), 1);
            let while_draining = fixture.converge(project, &specs[last], tokens[1]).await.unwrap();
            assert!(!while_draining.plan.writes(), "{:?}", while_draining.plan);
            fixture.converge_with_drain(project, &specs[last], tokens[1], Duration::ZERO).await.unwrap();

            let (ours, others): (Vec<_>, Vec<_>) = gitlab.hooks(project).into_iter().partition(is_ours);
            assert_eq!(ours.len(), 1);
            assert_eq!(others, foreign);
            specs[last].assert_is(&ours[0]);
            let again = fixture.converge(project, &specs[last], tokens[1]).await.unwrap();
            assert!(!again.plan.writes() && again.plan.unsupported_error().is_none(), "{:?}", again.plan);
        });
        Ok(())
    });
    result.unwrap();
}
