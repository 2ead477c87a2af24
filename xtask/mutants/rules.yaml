# The safety rules that `cargo xtask simulate --mutants` switches off, one at a time, in a copy of the source.
#
#   name         The name for `--mutants NAME`.
#   rule         What the operator guarantees.
#   file, code   Where it does so. The code must occur in the file exactly once, which a unit test checks.
#   switched     What the copy has in its place. CODE stands for the code, and OFF is true while this rule is off. With
#                OFF false it must do what the code does. Evaluate OFF as late as possible: a seed that never evaluates
#                it is not run for this rule.
#   explanation  Why no seed has to notice, and which test covers the rule instead.

# Writes to a hook

- name: surplus
  rule: Surplus hooks are deleted
  file: src/engine/execute.rs
  code: executor.remove_surplus(&plan).await?;
  switched: if plan.surplus.iter().all(|(_, why)| *why == Surplus::Drained) || !OFF { CODE }

- name: placement-first
  rule: A project is recorded on the object before its first hook is made
  file: src/controller/webhook/apply.rs
  code: "self.record_placement(&Placement { id: hooks.target().id(), ..here.clone() }).await?;"
  switched: if !is_first_hook_here || !OFF { CODE }

- name: secret-with-url
  rule: A secret is sent only together with the spec's URL
  file: src/engine/update_in_place.rs
  code: _ => with_values = true,
  switched: >-
    (HiddenField::Keyed(key_kind, key), Some(Value::Secret(value)))
    if !must_send_all && Hooks::key_has_endpoint(key) && OFF => {
    let value = secrecy::ExposeSecret::expose_secret(value).to_string();
    set_keys.push(Step::SetKey { id: hook.id, key_kind: *key_kind, key: key.clone(), value });
    } CODE

- name: replace-for-headers
  rule: A hook with headers is replaced when its URL changes
  file: src/engine/planner.rs
  code: wants_any(KeyKind::CustomHeaders)
  switched: CODE && !OFF

- name: retire-first
  rule: A replaced hook is retired before it is deleted
  file: src/engine/drain_replaced_hook.rs
  code: "!drain.period.is_zero() && !ownership_mark::is_retired(hook)"
  switched: CODE && !OFF

- name: drain-period
  rule: A retired hook stays for the whole drain period
  file: src/engine/drain_replaced_hook.rs
  code: now < retired.until.0
  switched: CODE && !OFF

- name: keep-delivering
  rule: Of two hooks with one mark, the one that delivers is kept
  file: src/engine/planner.rs
  code: hook.alert_status == AlertStatus::TemporarilyDisabled
  switched: CODE && !OFF

- name: other-owner
  rule: Pruning leaves a hook that has another owner's mark
  file: src/engine/planner.rs
  code: Ownership::of(hook.description()) != Ownership::Unmarked
  switched: (CODE && !OFF)

- name: spare-claimed
  rule: Pruning spares a hook that is about to be adopted
  file: src/engine/planner.rs
  code: (context.is_claimed)(hook)
  switched: CODE && !OFF

# Who may write, and where

- name: fence
  rule: A former leader writes nothing
  file: src/controller/cluster/leader_write_fence.rs
  code: if self.is_open()
  switched: CODE || OFF

- name: retry-after
  rule: A 429 pauses every request with that token
  file: src/gitlab/client.rs
  code: budget.pause_for(retry_after);
  switched: if !OFF { CODE }

- name: grant-before-write
  rule: The grant is checked again before a write
  file: src/controller/webhook/apply.rs
  code: prepared.plan.writes() && !checks_path_before_reading
  switched: CODE && !(inputs.permit.is_limited() && OFF)

- name: grant-before-removal
  rule: The grant is checked again before a removal
  file: src/controller/webhook/remove_hooks.rs
  code: let Err(error) = permit.check_current_path(&mut hooks).await
  switched: CODE && !OFF

- name: foreign-id
  rule: A numeric ID needs evidence on another GitLab
  file: src/controller/webhook/apply.rs
  code: "&& prepared.plan.creates_or_adopts()"
  switched: CODE && !OFF

- name: webhook-fallback
  rule: A fallback connection moves no hook to another GitLab
  file: src/controller/access/instance_guard.rs
  code: on_other_gitlabs.iter().find(|place| uses_namespaced_connection(place))
  switched: CODE && !OFF

- name: child-gitlab
  rule: A child uses only the GitLab on which its Set found the project
  file: src/controller/webhook/instance_change.rs
  code: listed_on.as_ref() == Some(&here.gitlab_url)
  switched: CODE || OFF

# Deletion

- name: orphan
  rule: Orphan keeps the hook
  file: src/engine/remove.rs
  code: policy == DeletionPolicy::Orphan
  switched: CODE && !OFF

- name: twins
  rule: A deletion removes duplicates too
  file: src/engine/remove.rs
  code: hooks.delete(hook.id).await?;
  switched: if ours.iter().skip(1).any(|twin| twin.id == hook.id) && OFF { continue; } CODE

- name: lost-write
  rule: A deletion waits for a write that got no answer
  file: src/controller/webhook/deletion.rs
  code: "&& !writes.is_past_deadline(began)"
  switched: CODE && !OFF

- name: outage
  rule: A deletion waits out an outage, also past the grace period
  file: src/controller/webhook/deletion.rs
  code: "!waits_without_limit && self.ends <= now.wall"
  switched: self.ends <= now.wall && (!waits_without_limit || OFF)

- name: last-policy
  rule: A child goes under its Set's last deletionPolicy
  file: src/controller/webhook/deletion.rs
  code: let template = set_spec.template.spec.deletion_settings();
  switched: >-
    CODE if own.as_ref().is_ok_and(|own| own.deletion_policy != template.deletion_policy) && OFF { return own; }

# Sets

- name: look-up-absent
  rule: A project that a listing lacks is looked up before its child goes
  file: src/discovery/listed.rs
  code: Whereabouts::Unlisted(reference) => self.sighting_of_unlisted(query, reference),
  switched: Whereabouts::Unlisted(_) if OFF => return Membership::Left, CODE

- name: failed-look-up
  rule: A child stays while the look-up of its project fails
  file: src/discovery/membership.rs
  code: Sighting::Failed(error) => return Membership::Doubtful(error.clone()),
  switched: Sighting::Failed(_) if OFF => return Membership::Left, CODE

- name: keep-hook
  rule: The child of a project that cannot be seen leaves its hook
  file: src/controller/webhook/remove_hooks.rs
  code: self.object.annotation(KEEP_HOOK).is_some()
  switched: CODE && !OFF

- name: group-moved
  rule: A group that moved before its listing is listed again
  file: src/discovery/listed.rs
  code: "!self.scope.contains(project, true)"
  switched: CODE && !OFF

- name: group-moved-later
  rule: A group that moved between its listing and a look-up is listed again
  file: src/discovery/listed.rs
  code: query.client.group_within_limit(group.id).await?.path != group.path
  switched: CODE && !OFF
  explanation: >-
    It takes a listing that lacks a project which the token can see, and the storms have none.
    `a_group_that_is_renamed_after_an_empty_listing_keeps_its_hooks` covers it

- name: group-path-taken
  rule: A Set does not follow its path to another group
  file: src/discovery/resolve_scope.rs
  code: "&& is_in_use(query, earlier).await?"
  switched: CODE && !OFF

- name: user-namespace
  rule: A user's ID is never compared with a project's path
  file: src/discovery/membership.rs
  code: let is_named_by_number = user.parse::<u64>().is_ok();
  switched: CODE if is_named_by_number && OFF { return Some(self.scope.contains(project, true)); }

- name: unresolved-repository
  rule: A repository that cannot be resolved still names its child
  file: src/discovery/deployed.rs
  code: unresolved.insert(path);
  switched: if !paths_with_child.contains(path) || !OFF { CODE }

- name: set-grant
  rule: A Set takes only the projects that it is granted
  file: src/discovery/membership.rs
  code: Some(true) | None if !rules.permission.allows(&project.path)
  switched: CODE && !OFF

- name: set-fallback
  rule: A fallback connection that shows other projects changes no child
  file: src/controller/set/connection_change.rs
  code: Err(Reason::ConnectionNotFound.because(format!(
  switched: if OFF { return Ok(&here.connection); } CODE

- name: migration
  rule: In a migration, the old child waits for the new hook
  file: src/controller/set/departures.rs
  code: successor.is_none() && !would_wait_for_ever
  switched: CODE && !OFF

- name: take-back
  rule: A Set takes back only a child that has its label
  file: src/controller/set/child_template.rs
  code: child.label(SET_LABEL) == Some(name) && is_released()
  switched: is_released() && (child.label(SET_LABEL) == Some(name) || OFF)

- name: max-removals
  rule: Removals beyond maxRemovals wait for approval
  file: src/controller/set/departures.rs
  code: self.allowed.is_some_and(|allowed| !allowed.contains(&id))
  switched: CODE && !OFF

- name: recent-removals
  rule: Earlier removals within the interval count towards maxRemovals
  file: src/controller/set/removal_limit.rs
  code: record.recent.retain(|removals| self.is_within_interval(removals));
  switched: CODE if !record.recent.is_empty() && OFF { record.recent.clear(); }

- name: canaries
  rule: An edit reaches the rest only once the canaries are Ready with it
  file: src/controller/set/canaries.rs
  code: child.is_ready() && template.is_made_from(template.spec, id, child)
  switched: template.is_made_from(template.spec, id, child) && (child.is_ready() || OFF)

# Crashes

- name: pending-writes
  rule: A write that could land late is noted in the status first
  file: src/controller/webhook/write_journal.rs
  code: let status = WebhookStatus {
  switched: if OFF { return Ok(()); } CODE
  explanation: >-
    In the storms a late write lands within 12 s, before a dead leader's Lease has run out.
    `tests/e2e/crashes.rs` covers it
