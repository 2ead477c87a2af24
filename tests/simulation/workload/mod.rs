//! What people do.

mod administrators;
mod helpers;
mod maintainers;
pub mod manifests;
mod tenants;

pub use self::helpers::People;

#[derive(Clone, Copy)]
pub enum Action {
    Instant(fn(&mut People) -> Option<()>),
    Push,
    Restore,
}

/// Each with its weight.
const ACTIONS: &[(Action, usize)] = &[
    (Action::Instant(People::add_webhook), 8),
    (Action::Instant(People::edit_webhook), 10),
    (Action::Instant(People::move_webhook), 5),
    (Action::Instant(People::change_connection), 2),
    (Action::Instant(People::suspend_or_resume), 2),
    (Action::Instant(People::request_check), 2),
    (Action::Instant(People::delete_webhook), 5),
    (Action::Instant(People::reshard), 3),
    (Action::Instant(People::add_set), 4),
    (Action::Instant(People::edit_template), 5),
    (Action::Instant(People::edit_filter), 2),
    (Action::Instant(People::delete_set), 2),
    (Action::Instant(People::meddle_with_child), 2),
    (Action::Instant(People::forge_child), 1),
    (Action::Instant(People::provision), 3),
    (Action::Instant(People::rotate), 6),
    (Action::Instant(People::touch_secret), 1),
    (Action::Instant(People::delete_secret), 1),
    (Action::Instant(People::regrant), 2),
    (Action::Instant(People::migrate), 3),
    (Action::Instant(People::delete_connection), 2),
    (Action::Instant(People::delete_namespace), 1),
    (Action::Instant(People::roll_out), 1),
    (Action::Instant(People::kill_replica), 2),
    (Action::Instant(People::pause_replica), 2),
    (Action::Instant(People::change_project), 2),
    (Action::Instant(People::change_group), 1),
    (Action::Instant(People::add_project), 2),
    (Action::Instant(People::tamper), 4),
    (Action::Instant(People::add_foreign_hook), 3),
    (Action::Instant(People::go_down), 1),
    (Action::Instant(People::retire_or_revive_old_name), 1),
    (Action::Push, 2),
    (Action::Restore, 1),
];

/// The actions of one storm, each as often as its weight. With only some of them, rare pairs meet more often.
pub fn repertoire() -> Vec<Action> {
    let chosen = ACTIONS.iter().filter(|_| fastrand::bool());
    chosen.flat_map(|(action, weight)| vec![*action; *weight]).collect()
}

impl People {
    pub async fn act(&mut self, action: Action) {
        match action {
            Action::Instant(act) => act(self),
            Action::Push => self.push().await,
            Action::Restore => self.restore().await,
        };
    }
}
