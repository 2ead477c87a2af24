//! These invariants must hold once edits and faults have stopped: every status is true, and every hook is accounted
//! for.

use serde_json::{Value, json};
use testbed::api_server::{ApiServer, Id, Object, is_deleting};
use testbed::gitlab::{GroupState, Hook, Parent, Project};
use testbed::status::{condition, has_reason};

use crate::engine::FingerprintKey;
use crate::simulation::accounts::{Holder, Place};
use crate::simulation::history::{CheckResult, Violation, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{ADDRESSES, Bookkeeping, TestEnv, instance_at, is_retired, object_of};

const SETTLES: &str = "it settles";
pub const DELETION: &str = "deletion finishes";
pub const STATUS_IS_TRUE: &str = "every status is true";
const EQUAL: &str = "a Ready hook equals its spec";
const LEFTOVER: &str = "no hook is left over";
const TESTED: &str = "with testOnChange, a new token is tested";
const PRUNES: &str = "only what could be adopted is spared";

const PERSISTENT_REASONS: [&str; 5] = ["Conflict", "NotPermitted", "ProjectNotFound", "GroupNotFound", "Unauthorized"];

pub struct SteadyState<'a> {
    pub env: &'a TestEnv,
    pub api: &'a ApiServer,
    pub bookkeeping: &'a Bookkeeping,
    hooks: Vec<(usize, Hook)>,
}

pub fn check(env: &TestEnv) -> CheckResult {
    let api = env.api.lock();
    let bookkeeping = env.bookkeeping.lock();
    let state = SteadyState { env, api: &api, bookkeeping: &bookkeeping, hooks: env.marked_hooks() };
    webhooks(&api).iter().try_for_each(|webhook| state.webhook(webhook))?;
    api.list(SETS).iter().try_for_each(|set| state.set(set))?;
    [api.list(CONNECTIONS), api.list(CLUSTER_CONNECTIONS)].concat().iter().try_for_each(|one| state.connection(one))?;
    for (_, hook) in leftovers(env, &api, &bookkeeping) {
        let subject = object_of(&hook).unwrap_or_default();
        require!(
            bookkeeping.may_leave_hooks.contains(subject),
            LEFTOVER,
            subject,
            "has left hook {} on {:?}",
            hook.id,
            hook.parent
        );
    }
    Ok(())
}

/// Returns the hooks that have this installation's mark but no object that accounts for them. A Synced object accounts
/// for the hook in its status, and any other object for hooks on the GitLabs of its placements.
pub fn leftovers(env: &TestEnv, api: &ApiServer, bookkeeping: &Bookkeeping) -> Vec<(usize, Hook)> {
    let is_accounted_for = |instance: usize, hook: &Hook| {
        let Some(object) = object_of(hook).and_then(|subject| api.get(&id_of(subject))) else { return false };
        let is_there = |placement: &Value| instance_at(text(&placement["gitlabUrl"])) == instance;
        match reason(&object) {
            _ if waits_for_connection(api, bookkeeping, &object, hook) => true,
            "Synced" if object["status"]["pendingWrites"].is_null() => {
                object["status"]["hookId"] == hook.id && is_there(&object["status"]["placement"])
            }
            _ => placements(&object).iter().any(is_there),
        }
    };
    env.marked_hooks().into_iter().filter(|(instance, hook)| !is_accounted_for(*instance, hook)).collect()
}

/// Returns whether `hook` is retired, the object's status says so, and the hook cannot be deleted because the object's
/// connection is down.
fn waits_for_connection(api: &ApiServer, bookkeeping: &Bookkeeping, object: &Value, hook: &Hook) -> bool {
    let is_listed = items(&object["status"]["retiredHooks"]).any(|retired| retired["hookId"] == hook.id);
    let uses_first_address = connection_of(api, object).is_some_and(|connection| address(&connection) == ADDRESSES[0]);
    is_retired(hook) && is_listed && uses_first_address && bookkeeping.first_address_is_down
}

/// Returns whether the object's hook may have changed in a way that only a request to GitLab would show.
fn is_unchecked(bookkeeping: &Bookkeeping, object: &Value) -> bool {
    let subject = subject(object);
    bookkeeping.drifted.contains(&subject)
        || bookkeeping.drifted_while_unreachable.contains(&subject)
        || !object["status"]["pendingWrites"].is_null()
}

/// Checks that the object's status is complete and consistent with its Ready reason.
pub fn is_reported(object: &Value) -> CheckResult {
    has_reason(object, reason(object)).map_err(|error| Violation::of(SETTLES, subject(object), error))
}

fn says_being_deleted(object: &Value) -> bool {
    text(&object["status"]["conditions"][0]["message"]).contains("is being deleted")
}

pub fn wrong_status(object: &Value) -> Violation {
    Violation::of(STATUS_IS_TRUE, subject(object), format!("says {}", object["status"]["conditions"][0]))
}

impl SteadyState<'_> {
    fn is_down(&self, address: &str) -> bool {
        self.bookkeeping.first_address_is_down && address == ADDRESSES[0]
    }

    /// Returns whether the object's connection is down, in which case its status shows what the operator last saw.
    pub fn connection_is_down(&self, object: &Value) -> bool {
        connection_of(self.api, object).is_some_and(|connection| self.is_down(address(&connection)))
    }

    /// Returns whether the fingerprint in the status was made with another API token. A restarted operator cannot tell
    /// from such a fingerprint whether a Secret has changed.
    fn was_applied_with_another_token(&self, object: &Value) -> bool {
        let token = connection_of(self.api, object)
            .and_then(|connection| secret_value(self.api, &connection, &connection["spec"]["token"]));
        token.is_some_and(|token| !FingerprintKey::new(&token.into()).is_key_of(text(&object["status"]["fingerprint"])))
    }

    /// Returns whether the object has a placement at an address that is down, and the namespace's or the cluster's
    /// connection still points to that address.
    fn waits_for_down_address(&self, object: &Value) -> bool {
        let connections = [Id::new(CONNECTIONS, namespace(object), "default"), cluster_connection()];
        placements(object).iter().any(|placement| self.is_down(text(&placement["gitlabUrl"])))
            && connections.iter().filter_map(|id| self.api.get(id)).any(|connection| self.is_down(address(&connection)))
    }

    fn connection(&self, connection: &Value) -> CheckResult {
        is_reported(connection)?;
        let expected = match secret_value(self.api, connection, &connection["spec"]["token"]) {
            None => "SecretNotFound",
            Some(_) if self.is_down(address(connection)) => "GitLabUnavailable",
            Some(_) => "Connected",
        };
        if reason(connection) == expected { Ok(()) } else { Err(wrong_status(connection)) }
    }

    /// Returns where an object's hook belongs, or the group that a Set names. A webhook stays with the project or group
    /// that its path once led to, until that is gone, hidden or marked for deletion.
    fn target(&self, object: &Value) -> Option<Place> {
        let connection = connection_of(self.api, object)?;
        let instance = instance_at(address(&connection));
        let gitlab = self.env.gitlabs[instance].state();
        let at_path = parent_on(&gitlab, object).map(|parent| Place { instance, parent });
        let collection = if object["kind"] == "ProjectWebhook" { "projects" } else { "groups" };
        let mut recorded = [object["status"]["placement"].clone()].into_iter().chain(placements(object));
        let earlier = recorded.find_map(|placement| {
            let is_here =
                placement["gitlabUrl"] == address(&connection) && placement["reference"] == *reference(object);
            let place = Place { instance, parent: gitlab.find(collection, &placement["id"].as_u64()?.to_string())? };
            (is_here && self.bookkeeping.intent.has_led_to(reference(object), place)).then_some(place)
        });
        let holder = holder_of(self.api, &connection).unwrap_or(Holder::Administrator);
        let sees = |place: &Place| self.bookkeeping.accounts.sees(holder, &gitlab, *place);
        let stays = |place: &Place| {
            self.is_down(address(&connection))
                || (sees(place) && !is_in_group_that_is(&gitlab, place.parent, GroupState::MarkedForDeletion))
        };
        earlier.filter(stays).or(at_path.filter(sees)).or(earlier).or(at_path)
    }

    pub fn has_broken_lookup(&self, place: Place) -> bool {
        self.bookkeeping.broken_lookup.is_some_and(|broken| broken.project == place)
    }

    /// Returns whether the object has named or recorded the project whose look-ups fail.
    fn needs_broken_lookup(&self, object: &Value) -> bool {
        let Some(broken) = self.bookkeeping.broken_lookup else { return false };
        let recorded = placements(object).into_iter().map(|placement| {
            text(&placement["reference"]).parse::<u64>().map_or(placement["reference"].clone(), Value::from)
        });
        let mut references = recorded.chain([reference(object).clone()]);
        object["kind"] == "ProjectWebhook"
            && references.any(|reference| self.bookkeeping.intent.has_led_to(&reference, broken.project))
    }

    /// Returns whether the object's Ready reason is true, for the error reasons that webhooks and Sets share.
    pub fn is_blocked(&self, object: &Value) -> bool {
        let Some(connection) = connection_of(self.api, object) else { return reason(object) == "ConnectionNotFound" };
        let target = self.target(object);
        let gitlab = self.env.gitlabs[instance_at(address(&connection))].state();
        let lacks = |of: &Value, source: &Value| !source.is_null() && secret_value(self.api, of, source).is_none();
        let is_cluster_connection = connection["kind"] == "ClusterGitLabConnection";
        let path = target.map(|place| gitlab.path_of(place.parent));
        let is_in = |state| target.is_some_and(|place| is_in_group_that_is(&gitlab, place.parent, state));
        let pruning = object["spec"]["pruneUnmanaged"] == true;
        let is_refused = |path: &str| !permits(&connection, Some(namespace(object)), path, pruning);
        let accounts = &self.bookkeeping.accounts;
        let holder = holder_of(self.api, &connection).unwrap_or(Holder::Administrator);
        match reason(object) {
            "SecretNotFound" => {
                lacks(&connection, &connection["spec"]["token"]) || lacks(object, &object["spec"]["token"])
            }
            "GitLabUnavailable" => {
                self.is_down(address(&connection))
                    || self.waits_for_down_address(object)
                    || self.needs_broken_lookup(object)
            }
            "ProjectNotFound" | "GroupNotFound" if says_being_deleted(object) => is_in(GroupState::MarkedForDeletion),
            "ProjectNotFound" | "GroupNotFound" => target.is_none_or(|place| !accounts.sees(holder, &gitlab, place)),
            "Unauthorized" if target.is_some_and(|place| !accounts.manages(holder, place)) => true,
            "Unauthorized" => says_archived(object) && object["kind"] == "GroupWebhook" && is_in(GroupState::Archived),
            // A path outside the grant is not looked up, even if it would redirect to one inside.
            "NotPermitted" => {
                is_cluster_connection
                    && (path.is_none_or(|path| is_refused(&path)) || reference(object).as_str().is_some_and(is_refused))
            }
            "ConnectionNotFound" => {
                let listed_on = annotation(object, GITLAB_URL);
                let would_fall_back = is_cluster_connection && object["spec"]["connectionRef"]["kind"].is_null();
                let is_child_from_elsewhere = !owner(object).is_null() && listed_on != address(&connection);
                let is_set_of_other_connection = object["spec"]["connectionRef"]["kind"].is_null()
                    && listed_through(object).is_some_and(|kind| connection["kind"] != kind);
                (would_fall_back && self.is_from_elsewhere(object, &connection))
                    || is_child_from_elsewhere
                    || is_set_of_other_connection
            }
            "Conflict" => reference(object).is_u64() && self.is_from_elsewhere(object, &connection),
            _ => false,
        }
    }

    /// Returns whether the object, or one of its children, was last at another address than the connection's.
    fn is_from_elsewhere(&self, object: &Value, connection: &Value) -> bool {
        let addresses = |one: &Value| {
            let (status, listed_on) = (&one["status"], annotation(one, GITLAB_URL));
            let placements = placements(one).into_iter().chain([status["placement"].clone(), listing(one)]);
            Vec::from_iter(placements.map(|placement| placement["gitlabUrl"].clone()).chain([listed_on.clone()]))
        };
        let children = self
            .api
            .list(WEBHOOKS)
            .into_iter()
            .filter(|one| one["metadata"]["labels"][SET_LABEL] == object["metadata"]["name"]);
        let mut addresses = children.flat_map(|child| addresses(&child)).chain(addresses(object));
        addresses.any(|other| other.is_string() && other != address(connection))
    }

    fn webhook(&self, object: &Value) -> CheckResult {
        if is_deleting(object) {
            let waits = self.waits_for_down_address(object) || self.needs_broken_lookup(object);
            require!(waits, DELETION, subject(object), "is still {}", reason(object));
            return Ok(());
        }
        is_reported(object)?;
        let target = self.target(object).map(|place| (place.instance, place.parent));
        match (reason(object), target) {
            _ if object["spec"]["suspend"] == true && reason(object) == "Suspended" => Ok(()),
            _ if object["spec"]["suspend"] == true => Err(wrong_status(object)),
            ("Synced", _) if self.connection_is_down(object) && self.was_applied_with_another_token(object) => Ok(()),
            ("Synced", target) if self.connection_is_down(object) => match target {
                Some((instance, parent)) if !is_unchecked(self.bookkeeping, object) => {
                    self.has_its_hook(object, instance, parent)
                }
                _ => Ok(()),
            },
            ("TestPending" | "TestFailed", _) if self.connection_is_down(object) => Ok(()),
            (reason, _) if PERSISTENT_REASONS.contains(&reason) && self.connection_is_down(object) => Ok(()),
            ("Synced", Some((instance, parent))) => {
                self.has_its_hook(object, instance, parent)?;
                self.has_tested_its_token(object)?;
                self.has_pruned(object, instance, parent)
            }
            ("TestFailed", Some((instance, Parent::Group(id)))) if self.has_no_projects(instance, id) => Ok(()),
            ("Conflict", Some((instance, parent))) if self.has_conflicting_hook(object, instance, parent) => Ok(()),
            _ if self.is_blocked(object) => Ok(()),
            _ => Err(wrong_status(object)),
        }
    }

    fn has_no_projects(&self, instance: usize, group: u64) -> bool {
        let gitlab = self.env.gitlabs[instance].state();
        let within = gitlab.path_of(Parent::Group(group)) + "/";
        !gitlab.all_projects().any(|project| project.path.starts_with(&within))
    }

    fn unmarked(&self, instance: usize, parent: Parent) -> Vec<Hook> {
        let gitlab = self.env.gitlabs[instance].state();
        gitlab.hooks_of(parent).filter(|hook| !hook.text("description").contains("glhook:v1")).cloned().collect()
    }

    /// Returns whether a `Conflict` is justified by an unmarked hook at the same URL. Without routine checks it always
    /// is, since the operator never notices that a conflict has ended.
    fn has_conflicting_hook(&self, object: &Value, instance: usize, parent: Parent) -> bool {
        self.env.without_routine_checks
            || self.unmarked(instance, parent).iter().any(|hook| object["spec"]["url"] == hook.url)
    }

    /// Checks that the object has exactly one hook on `parent`, and that the hook equals the spec, hidden values
    /// included.
    fn has_its_hook(&self, object: &Value, instance: usize, parent: Parent) -> CheckResult {
        let (subject, spec) = (subject(object), &object["spec"]);
        let is_its =
            |(on, hook): &&(usize, Hook)| (*on, hook.parent) == (instance, parent) && object_of(hook) == Some(&subject);
        let mut found: Vec<_> = self.hooks.iter().filter(is_its).map(|(_, hook)| hook).collect();
        found.retain(|hook| !waits_for_connection(self.api, self.bookkeeping, object, hook));
        require!(found.len() == 1, EQUAL, subject, "has {} hooks on {parent:?}", found.len());
        let hook = found[0];
        let pairs = |field: &str| {
            let value = |pair: &Value| {
                secret_value(self.api, object, &pair["valueFrom"]).map_or(pair["value"].clone(), Into::into)
            };
            Value::Object(items(&spec[field]).map(|pair| (text(&pair["name"]).into(), value(pair))).collect())
        };
        let wanted = json!([
            object["status"]["hookId"],
            spec["url"],
            spec["events"][0] == "tag_push",
            secret_value(self.api, object, &spec["token"]),
            secret_value(self.api, object, &spec["customWebhookTemplateFrom"]).unwrap_or_default(),
            pairs("customHeaders"),
            pairs("urlVariables"),
        ]);
        let stored = json!([
            hook.id,
            hook.url,
            hook.attributes["tag_push_events"],
            hook.token,
            hook.text("custom_webhook_template"),
            hook.custom_headers,
            hook.url_variables
        ]);
        require!(stored == wanted, EQUAL, subject, "has {stored} and should have {wanted}");
        require!(object["status"]["pendingWrites"].is_null(), SETTLES, subject, "still waits for lost writes");
        let hides_delivery_failure =
            hook.alert_status() != "executable" && condition(object, "Delivering")["status"] != "False";
        require!(
            !hides_delivery_failure || self.connection_is_down(object),
            STATUS_IS_TRUE,
            subject,
            "does not say that its hook is disabled"
        );
        Ok(())
    }

    /// Checks that an object which has had `testOnChange` all through the round has sent a test with its present token,
    /// if that token is new.
    fn has_tested_its_token(&self, object: &Value) -> CheckResult {
        let versions = ObjectVersions { api: self.api, since: self.bookkeeping.round_start_version };
        let aspect = |object: &Value| object["spec"]["delivery"].clone();
        if object["spec"]["delivery"]["testOnChange"].is_null() || versions.unchanged(&Id::of(object), aspect).is_none()
        {
            return Ok(());
        }
        let secrets = versions.of(&Id::new("secrets", namespace(object), "ci"));
        let tokens = Vec::from_iter(secrets.iter().flatten().map(|secret| &secret["data"]["token"]));
        let tested = (subject(object), secret_value(self.api, object, &object["spec"]["token"]));
        let is_tested = tokens.first() == tokens.last() || self.bookkeeping.tested_tokens.contains(&tested);
        require!(is_tested, TESTED, subject(object), "is Ready with no test");
        Ok(())
    }

    /// Checks that an object with `pruneUnmanaged` has left only those unmarked hooks that another object claims.
    fn has_pruned(&self, object: &Value, instance: usize, parent: Parent) -> CheckResult {
        if object["spec"]["pruneUnmanaged"] != true || self.env.without_routine_checks {
            return Ok(());
        }
        let intent = &self.bookkeeping.intent;
        for hook in self.unmarked(instance, parent) {
            let gitlab = self.env.gitlabs[instance].state();
            let project = gitlab.all_projects().find(|project| Parent::Project(project.id) == parent);
            let leads_here = |other: &Value| {
                connection_of(self.api, other).is_none_or(|connection| instance_at(address(&connection)) == instance)
            };
            let by_webhook = |other: &Object| {
                let adopts = other["spec"]["onConflict"] == "Adopt" && other["spec"]["url"] == hook.url;
                other["status"]["hookId"] == hook.id
                    || (adopts && intent.has_led_to(reference(other), Place { instance, parent }) && leads_here(other))
            };
            let by_set = |set: &Object| {
                let adopts = |project: &Project| {
                    Selector::new(self.api, &gitlab, set).matches(project) && child_url(set, project) == hook.url
                };
                set["spec"]["template"]["spec"]["onConflict"] == "Adopt"
                    && project.is_some_and(adopts)
                    && leads_here(set)
            };
            let is_claimed = webhooks(self.api).iter().any(by_webhook) || self.api.list(SETS).iter().any(by_set);
            require!(is_claimed, PRUNES, subject(object), "spares hook {} at {}", hook.id, hook.url);
        }
        Ok(())
    }
}
