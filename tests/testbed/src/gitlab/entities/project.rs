use std::sync::LazyLock;

use serde_json::{Value, json};

use super::group::{basic_namespace, full_name, shares};
use super::{CREATED_AT, DAY_OF_MARKING, RUNNERS_TOKEN, extend, fields, http_url, ssh_url, web_url};
use crate::gitlab::paths::{home, leaf};
use crate::gitlab::roles::Grantee;
use crate::gitlab::{Caller, Parent, Project, Role, State};

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// What `simple=true` asks for. It does not tell whether the project is archived or marked for deletion.
    Simple,
    Full,
    /// The full form, and the caller's roles.
    WithAccess,
    /// The same and `import_error`, which no listing has.
    Single,
}

/// Returns JSON text. Most fields are the same for every project, and long listings would be slow to build as values.
pub fn project(state: &State, caller: &Caller, project: &Project, form: Form) -> String {
    let mut shown = simple(state, project);
    if form == Form::Simple {
        return shown.to_string();
    }
    let parent = Parent::Project(project.id);
    let marked_on = project.marked_for_deletion.then_some(DAY_OF_MARKING);
    let more = json!({
        "archived": state.is_archived(project),
        "marked_for_deletion_at": marked_on,
        "marked_for_deletion_on": marked_on,
        "empty_repo": project.repository.is_empty(),
        "description_html": project.description.as_ref().map(|text| format!("<p>{text}</p>")).unwrap_or_default(),
        "shared_with_groups": shares(state, parent),
        "_links": links(state, project),
    });
    extend(&mut shown, more);
    if state.has_rights_of(caller, parent, Role::Maintainer) {
        shown["runners_token"] = RUNNERS_TOKEN.into();
    }
    if form != Form::Full {
        shown["permissions"] = permissions(state, caller, project);
    }
    if form == Form::Single {
        shown["import_error"] = Value::Null;
    }
    let varying = shown.to_string();
    format!("{},{}", &varying[..varying.len() - 1], &CONSTANT[1..])
}

fn simple(state: &State, project: &Project) -> Value {
    json!({
        "id": project.id,
        "description": project.description,
        "name": project.name,
        "name_with_namespace": full_name(state, &project.path, &project.name),
        "path": leaf(&project.path),
        "path_with_namespace": project.path,
        "namespace": basic_namespace(state, home(&project.path)),
        "default_branch": project.repository.default_branch(),
        "visibility": state.visibility_of(Parent::Project(project.id)).name(),
        "topics": project.topics,
        "tag_list": project.topics,
        "web_url": web_url(state, &project.path),
        "ssh_url_to_repo": ssh_url(state, project),
        "http_url_to_repo": http_url(state, project),
        "readme_url": null,
        "avatar_url": null,
        "forks_count": 0,
        "star_count": 0,
        "created_at": CREATED_AT,
        "last_activity_at": CREATED_AT,
    })
}

fn links(state: &State, project: &Project) -> Value {
    let own = web_url(state, &format!("api/v4/projects/{}", project.id));
    let mut links = json!({"self": own, "repo_branches": format!("{own}/repository/branches")});
    for name in ["issues", "merge_requests", "labels", "events", "members", "cluster_agents"] {
        links[name] = format!("{own}/{name}").into();
    }
    links
}

fn permissions(state: &State, caller: &Caller, project: &Project) -> Value {
    let access = |role: Role| json!({"access_level": role as u8, "notification_level": 3});
    let direct = caller.token.user.and_then(|user| state.grants.get(Parent::Project(project.id), Grantee::User(user)));
    let group = state.group_at(home(&project.path)).filter(|_| !project.foreign);
    let through_group = group.and_then(|group| state.role_of(caller, Parent::Group(group)));
    json!({"project_access": direct.map(access), "group_access": through_group.map(access)})
}

/// The fields of the full form that never change, as a JSON object.
static CONSTANT: LazyLock<String> = LazyLock::new(|| {
    let mut constant = json!({
        "creator_id": 1,
        "updated_at": CREATED_AT,
        "open_issues_count": 0,
        "import_status": "none",
        "repository_object_format": "sha1",
        "container_expiration_policy": {
            "enabled": false,
            "cadence": "1d",
            "keep_n": 10,
            "older_than": "90d",
            "name_regex": ".*",
            "name_regex_keep": null,
            "next_run_at": CREATED_AT,
        },
        "build_git_strategy": "fetch",
        "build_timeout": 3600,
        "ci_default_git_depth": 20,
        "ci_id_token_sub_claim_components": ["project_path", "ref_type", "ref"],
        "ci_pipeline_variables_minimum_override_role": "developer",
        "resource_group_default_process_mode": "unordered",
        "auto_cancel_pending_pipelines": "enabled",
        "auto_devops_deploy_strategy": "continuous",
        "pages_access_level": "private",
        "security_and_compliance_access_level": "private",
        "merge_method": "merge",
        "squash_option": "default_off",
        "compliance_frameworks": [],
    });
    extend(&mut constant, fields(&[(json!(true), ON), (json!(false), OFF), (json!(null), UNSET)]));
    for feature in ENABLED_FEATURES.split_whitespace() {
        constant[format!("{feature}_access_level")] = "enabled".into();
    }
    constant.to_string()
});

const ENABLED_FEATURES: &str = "analytics builds container_registry environments feature_flags forking infrastructure \
    issues merge_requests model_experiments model_registry monitor package_registry releases repository requirements \
    snippets wiki";
const ON: &str = "auto_devops_enabled autoclose_referenced_issues can_create_merge_request_in \
    ci_allow_fork_pipelines_to_run_in_parent_project ci_forward_deployment_enabled \
    ci_forward_deployment_rollback_allowed ci_separated_caches container_registry_enabled emails_enabled \
    enforce_auth_checks_on_uploads group_runners_enabled issues_enabled jobs_enabled keep_latest_artifact lfs_enabled \
    merge_requests_enabled packages_enabled printing_merge_request_link_enabled public_jobs \
    remove_source_branch_after_merge request_access_enabled security_and_compliance_enabled shared_runners_enabled \
    show_diff_preview_in_email snippets_enabled warn_about_potentially_unwanted_characters wiki_enabled";
const OFF: &str = "ci_job_token_scope_enabled ci_push_repository_for_job_token_allowed emails_disabled \
    only_allow_merge_if_all_discussions_are_resolved only_allow_merge_if_pipeline_succeeds requirements_enabled \
    resolve_outdated_diff_discussions restrict_user_defined_variables service_desk_enabled";
const UNSET: &str = "allow_merge_on_skipped_pipeline ci_config_path ci_delete_pipelines_in_seconds import_type \
    import_url issue_branch_template max_artifacts_size merge_commit_template merge_request_title_regex \
    merge_request_title_regex_description runner_token_expiration_interval service_desk_address \
    squash_commit_template suggestion_commit_message";
