//! Commits through the API. Each is a push, and queues deliveries as one does.

use std::sync::Arc;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::Context;
use super::input::{missing, not_allowed};
use crate::gitlab::delivery::enqueue_push;
use crate::gitlab::entities::web_url;
use crate::gitlab::replies::forbidden;
use crate::gitlab::repository::{Branch, Commit, DEFAULT_BRANCH};
use crate::gitlab::{Parent, Reply, Role, message};

pub(super) fn create(context: &mut Context, id: u64) -> Result<Reply, Reply> {
    let name = context.input.required("branch")?;
    let mut commit = new_commit(context, context.input.required("commit_message")?);
    let actions = context.input.all().get("actions").and_then(Value::as_array).ok_or_else(|| missing("actions"))?;
    let project = &context.state.projects[&id];
    let repository = &project.repository;
    let is_protected = repository.is_empty() || name == repository.default_branch();
    context.require_role(Parent::Project(id), if is_protected { Role::Maintainer } else { Role::Developer })?;
    if context.state.is_archived(project) {
        return Err(forbidden());
    }
    let start = context.input.text("start_branch")?.unwrap_or_else(|| name.clone());
    let mut branch = match repository.branches.get(&start) {
        Some(_) if start != name && repository.branches.contains_key(&name) => {
            return Err(message(400, format!("A branch called '{name}' already exists.")));
        }
        Some(branch) => branch.clone(),
        None if repository.is_empty() => Branch::default(),
        None => return Err(message(400, "You can only create or edit files when you are on a branch")),
    };
    for action in actions {
        apply(action, &mut branch, &mut commit)?;
    }
    let shown = json!({
        "id": commit.id,
        "short_id": commit.id[..8],
        "parent_ids": Vec::from_iter(branch.commits.last().map(|parent| &parent.id)),
        "title": commit.title(),
        "message": commit.message,
        "author_name": commit.author,
        "author_email": commit.author_email(),
        "created_at": format!("{:.3}", commit.at),
        "web_url": web_url(context.state, &format!("{}/-/commit/{}", project.path, commit.id)),
        "project_id": id,
    });
    branch.commits.push(commit);
    push(context, id, name, branch);
    Ok(Reply::json(201, shown))
}

pub(super) fn add_readme(context: &mut Context, id: u64, branch: Option<String>) {
    let readme = "README.md".to_owned();
    let commit = Commit { added: vec![readme.clone()], ..new_commit(context, "Initial commit".into()) };
    let name = branch.unwrap_or_else(|| DEFAULT_BRANCH.into());
    push(context, id, name, Branch { commits: vec![commit], files: [readme].into() });
}

fn new_commit(context: &mut Context, message: String) -> Commit {
    let digest = Sha256::digest(context.state.next_id().to_be_bytes());
    let id = digest[..20].iter().map(|byte| format!("{byte:02x}")).collect();
    Commit { id, message, author: context.caller.user.username.clone(), at: crate::clock::now(), ..Commit::default() }
}

fn apply(action: &Value, branch: &mut Branch, commit: &mut Commit) -> Result<(), Reply> {
    let file = action["file_path"].as_str().ok_or_else(|| missing("actions[0][file_path]"))?.to_owned();
    match (action["action"].as_str(), branch.files.contains(&file)) {
        (Some("create"), true) => return Err(message(400, "A file with this name already exists")),
        (Some("update" | "delete"), false) => return Err(message(400, "A file with this name doesn't exist")),
        (Some("create"), false) => {
            branch.files.insert(file.clone());
            commit.added.push(file);
        }
        (Some("update"), true) => commit.modified.push(file),
        (Some("delete"), true) => {
            branch.files.remove(&file);
            commit.removed.push(file);
        }
        _ => return Err(not_allowed("actions[0][action]")),
    }
    Ok(())
}

/// Stores a branch whose last commit is new.
fn push(context: &mut Context, id: u64, name: String, branch: Branch) {
    let repository = Arc::make_mut(&mut context.state.project_mut(id).repository);
    repository.default_branch.get_or_insert_with(|| name.clone());
    let before = repository.branches.insert(name.clone(), branch).and_then(|mut old| old.commits.pop());
    enqueue_push(context.state, id, &context.caller.user, &name, before.as_ref().map(|commit| commit.id.as_str()));
}
