use serde_json::{Value, json};

use super::{CREATED_AT, DAY_OF_MARKING, RUNNERS_TOKEN, extend, fields, web_url};
use crate::gitlab::paths::{below, leaf};
use crate::gitlab::roles::Grantee;
use crate::gitlab::{Caller, GroupState, Parent, Role, State};

pub fn group(state: &State, caller: &Caller, id: u64) -> Value {
    let group = &state.groups[&id];
    let is_marked = state.group_is(&group.path, GroupState::MarkedForDeletion);
    let mut shown = json!({
        "id": id,
        "name": group.name,
        "path": leaf(&group.path),
        "full_name": full_name(state, &group.path, &group.name),
        "full_path": group.path,
        "parent_id": state.groups_above(&group.path).last(),
        "web_url": web_url(state, &format!("groups/{}", group.path)),
        "visibility": group.visibility.name(),
        "archived": state.is_group_archived(id),
        "marked_for_deletion_on": is_marked.then_some(DAY_OF_MARKING),
        "shared_with_groups": shares(state, Parent::Group(id)),
        "created_at": CREATED_AT,
        "organization_id": 1,
        "two_factor_grace_period": 48,
        "project_creation_level": "developer",
        "subgroup_creation_level": "maintainer",
        "default_branch_protection": 2,
        "default_branch_protection_defaults": {
            "allowed_to_push": [{"access_level": 40}],
            "allowed_to_merge": [{"access_level": 40}],
            "allow_force_push": false,
            "developer_can_initial_push": false,
        },
        "enabled_git_access_protocol": "all",
        "duo_namespace_access_rules": [],
    });
    let constant = fields(&[
        (json!("enabled"), "shared_runners_setting wiki_access_level"),
        (json!(true), "emails_enabled show_diff_preview_in_email lfs_enabled math_rendering_limits_enabled"),
        (json!(true), "request_access_enabled"),
        (json!(false), "share_with_group_lock require_two_factor_authentication emails_disabled membership_lock"),
        (json!(false), "lock_math_rendering_limits_enabled prevent_sharing_groups_outside_hierarchy"),
        (json!(null), "description auto_devops_enabled mentions_disabled default_branch avatar_url ldap_cn"),
        (json!(null), "ldap_access max_artifacts_size prevent_forking_outside_group shared_runners_minutes_limit"),
        (json!(null), "extra_shared_runners_minutes_limit"),
    ]);
    extend(&mut shown, constant);
    if state.has_rights_of(caller, Parent::Group(id), Role::Owner) {
        shown["runners_token"] = RUNNERS_TOKEN.into();
    }
    shown
}

/// Renders the group or the user's namespace at `path`. Only an Owner is told the plan.
pub fn namespace(state: &State, path: &str, is_owner: bool) -> Value {
    let mut shown = basic_namespace(state, path);
    if is_owner {
        let projects = below(&state.paths, path).filter(|(_, inside)| matches!(inside, Parent::Project(_))).count();
        extend(&mut shown, json!({"projects_count": projects, "root_repository_size": null}));
        extend(&mut shown, json!({"members_count_with_descendants": 1}));
    }
    if state.settings.enterprise {
        shown["billable_members_count"] = 1.into();
    }
    if state.settings.enterprise && is_owner {
        extend(&mut shown, json!({"plan": state.settings.plan, "trial": false, "trial_ends_on": null}));
    }
    shown
}

pub(super) fn basic_namespace(state: &State, path: &str) -> Value {
    let user = state.user_named(path);
    json!({
        "id": user.map(|user| user.id).or_else(|| state.group_at(path)),
        "name": state.namespace_name(path),
        "path": leaf(path),
        "kind": if user.is_some() { "user" } else { "group" },
        "full_path": path,
        "parent_id": state.groups_above(path).last(),
        "avatar_url": null,
        "web_url": web_url(state, &if user.is_some() { path.to_owned() } else { format!("groups/{path}") }),
    })
}

/// Joins the names of the namespaces above `path` and the `name` of what is there.
pub(super) fn full_name(state: &State, path: &str, name: &str) -> String {
    let above = path.match_indices('/').map(|(end, _)| state.namespace_name(&path[..end]));
    Vec::from_iter(above.chain([name])).join(" / ")
}

pub(super) fn shares(state: &State, parent: Parent) -> Value {
    let share = |id| {
        let group = state.groups.get(&id)?;
        Some(json!({
            "group_id": id,
            "group_name": group.name,
            "group_full_path": group.path,
            "group_access_level": state.grants.get(parent, Grantee::Group(id))? as u8,
            "expires_at": null,
        }))
    };
    state.grants.invited_groups(parent).filter_map(share).collect()
}
