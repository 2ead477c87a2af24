//! This module defines the custom resources of `glhook.dev/v1alpha1`, their CRDs, and the names of glhook's finalizer,
//! label and annotations. `docs/stored-formats.md` describes what those annotations hold.
//!
//! A doc comment on a type that derives `JsonSchema`, or on one of its fields, becomes a description in the CRD, which
//! `kubectl explain` shows. Notes for developers on those types are therefore plain `//` comments.

mod argocd_flux_kinds;
mod cel_rules;
mod connection;
mod connection_ref;
mod crd;
mod destination_schema;
mod duration;
mod kind;
mod max_removals;
mod path_or_id;
mod set;
mod set_status;
mod status;
mod value_source;
mod webhook;

pub use argocd_flux_kinds::GitOpsKind;
pub use connection::{ClusterGitLabConnectionSpec, GitLabConnectionSpec, Grant, RESERVED_HEADERS};
pub use connection_ref::ConnectionRef;
pub use destination_schema::DESTINATION_FORM;
pub use duration::{Period, period_or_zero};
pub use kind::Kind;
pub use max_removals::MaxRemovals;
pub use path_or_id::PathOrId;
pub use set::{DeployedBy, ProjectScope, ProjectSelector, ProjectSource, ProjectWebhookSetSpec};
pub use set_status::{HeldRemovals, PendingRemovals, RecentRemovals, RemovalRecord, SetFailure, SetStatus};
pub use status::{
    ConnectionStatus, DeliveryStatus, HandledFailures, PendingWrites, Placement, RetiredHook, SparedHook, WebhookStatus,
};
pub use value_source::{KeyRef, ValueRef};
pub use webhook::{
    ConflictPolicy, DeletionPolicy, DeletionSettings, Delivery, Event, HookSettings, ResendFailed, Strategy,
    WebhookSpec,
};

pub const GROUP: &str = "glhook.dev";
pub const API_VERSION: &str = "glhook.dev/v1alpha1";

pub const FINALIZER: &str = "glhook.dev/finalizer";
/// A user sets this annotation to a new value to make the operator reconcile the object with GitLab at once. The
/// operator then also sends the hook's tokens, headers and URL variables again, whose values GitLab never shows.
pub const RECONCILE_REQUESTED_AT: &str = "glhook.dev/reconcile-requested-at";
/// This annotation names the existing hook in GitLab that a manifest was imported from. With it, `onConflict: Adopt`
/// may take over only that hook.
pub const IMPORTED_FROM: &str = "glhook.dev/imported-from";
/// This annotation lists every project, group or instance where the object may have a hook, as a JSON list of
/// [`Placement`]s.
pub const PLACEMENTS: &str = "glhook.dev/placements";
/// A user sets this annotation on a Set to `status.pendingRemovals.approval`, to let the removals go that
/// `spec.maxRemovals` holds back.
pub const APPROVE_REMOVALS: &str = "glhook.dev/approve-removals";
/// This annotation on a Set with `spec.canaries` holds, as JSON, the last `spec.template.spec` that went to all
/// children. A project that appears or is renamed while an edit waits for its canaries gets that template.
pub const STABLE_TEMPLATE: &str = "glhook.dev/stable-template";
/// This label is on each ProjectWebhook that a Set has created, and holds the name of the Set.
pub const SET_LABEL: &str = "glhook.dev/set";
/// This annotation on a Set's child, a ProjectWebhook that the Set has created, holds the full path of the child's
/// project, since the child's spec has only the ID.
pub const PROJECT_PATH: &str = "glhook.dev/project-path";
/// This annotation on a Set's child lists the keys of the labels that the Set put on the child. It tells those labels
/// apart from labels that others have added.
pub const SET_LABEL_KEYS: &str = "glhook.dev/set-label-keys";
/// This annotation on a Set's child holds the name of the child's project, so that the Set's template can be filled in
/// without a call to GitLab.
pub const PROJECT_NAME: &str = "glhook.dev/project-name";
/// This annotation on a Set's child holds the URL of the GitLab on which the Set found the child's project. The project
/// ID in the child's spec is valid only on that GitLab.
pub const GITLAB_URL: &str = "glhook.dev/gitlab-url";
/// This annotation on the child of a Set with `deployedBy` lists the paths by which Argo CD or Flux names the child's
/// project, which can be old ones. It tells the Set which child to keep while one of those paths cannot be resolved.
pub const REPOSITORIES: &str = "glhook.dev/repositories";
/// This annotation on a Set is a copy of its `status.listing`, which a restore from a backup can lose.
pub const LISTING: &str = "glhook.dev/listing";
/// This annotation on a Set's child holds the last value of the Set's [`RECONCILE_REQUESTED_AT`] annotation that was
/// handled for the child, so that the Set passes each reconcile request on only once.
pub const SET_HANDLED_REQUEST: &str = "glhook.dev/set-request";
/// A Set puts this annotation on a child before it deletes the child only because its project cannot be seen. The
/// deletion then makes no call to GitLab, so a project that comes back still has its hook. The value is ignored.
pub const KEEP_HOOK: &str = "glhook.dev/keep-hook";
