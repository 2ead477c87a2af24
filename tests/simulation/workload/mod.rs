//! The workload is the random actions of tenants, cluster administrators and GitLab maintainers.

mod administrators;
mod helpers;
mod maintainers;
pub mod manifests;
mod tenants;

pub use self::helpers::Workload;

#[derive(Clone, Copy)]
pub enum Action {
    Immediate(fn(&mut Workload) -> Option<()>),
    Restore,
}

/// The workload chooses from these actions. Each is listed with its relative weight.
const ACTIONS: &[(Action, usize)] = &[
    (Action::Immediate(Workload::add_webhook), 8),
    (Action::Immediate(Workload::edit_webhook), 10),
    (Action::Immediate(Workload::move_webhook), 5),
    (Action::Immediate(Workload::change_connection), 2),
    (Action::Immediate(Workload::suspend_or_resume), 2),
    (Action::Immediate(Workload::request_check), 2),
    (Action::Immediate(Workload::delete_webhook), 5),
    (Action::Immediate(Workload::reshard), 3),
    (Action::Immediate(Workload::add_set), 4),
    (Action::Immediate(Workload::edit_template), 5),
    (Action::Immediate(Workload::edit_filter), 2),
    (Action::Immediate(Workload::delete_set), 2),
    (Action::Immediate(Workload::edit_child), 2),
    (Action::Immediate(Workload::forge_child), 1),
    (Action::Immediate(Workload::provision), 3),
    (Action::Immediate(Workload::rotate), 6),
    (Action::Immediate(Workload::touch_secret), 1),
    (Action::Immediate(Workload::delete_secret), 1),
    (Action::Immediate(Workload::change_grants), 2),
    (Action::Immediate(Workload::migrate), 3),
    (Action::Immediate(Workload::delete_connection), 2),
    (Action::Immediate(Workload::delete_namespace), 1),
    (Action::Immediate(Workload::roll_out), 1),
    (Action::Immediate(Workload::kill_replica), 2),
    (Action::Immediate(Workload::pause_replica), 2),
    (Action::Immediate(Workload::change_project), 2),
    (Action::Immediate(Workload::change_group), 1),
    (Action::Immediate(Workload::add_project), 2),
    (Action::Immediate(Workload::tamper), 4),
    (Action::Immediate(Workload::add_foreign_hook), 3),
    (Action::Immediate(Workload::start_outage), 1),
    (Action::Immediate(Workload::toggle_first_address), 1),
    (Action::Immediate(Workload::push), 2),
    (Action::Restore, 1),
];

/// Chooses the actions for one round, and repeats each as often as its weight. A round has only some of the actions, so
/// that rare combinations occur more often.
pub fn choose_actions() -> Vec<Action> {
    let chosen = ACTIONS.iter().filter(|_| fastrand::bool());
    chosen.flat_map(|(action, weight)| vec![*action; *weight]).collect()
}

impl Workload {
    pub async fn perform(&mut self, action: Action) {
        match action {
            Action::Immediate(perform) => perform(self),
            Action::Restore => self.restore().await,
        };
    }
}
